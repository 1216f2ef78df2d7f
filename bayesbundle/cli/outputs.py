"""What each command writes into its folder and prints at the end."""

import contextlib
import dataclasses
import importlib
import shlex
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import bayesbundle as bb
from bayesbundle._files import make_folder, write_bytes, write_csv, write_json, write_text
from bayesbundle._types import Progress
from bayesbundle.cli import terminal

# The seconds that writing a fit may take beyond its minutes.
_GRACE = 5.0
_FEWEST_PLOTTED = 10
_PARAMETER_TABLE = "map_parameters.tsv"
_LATE_REPORT = 'bayesbundle.write_report(bayesbundle.Posterior.load(DIR), "report.html")'


@contextlib.contextmanager
def folder(path: Path, command: str) -> Iterator[None]:
    """Try the folder before the work begins, and leave no empty one behind after an error."""
    for marker, owner in (("posterior.nc", "fit"), ("fits.csv", "fit-many")):
        # The other commands write a summary.csv and a run.json.
        if command not in (owner, "map", "simulate") and (path / marker).exists():
            raise bb.InputError(
                f"{path}: the results of {owner} here would be overwritten. Choose another --out."
            )
    is_new = not path.exists()
    make_folder(path)
    try:
        yield
    except BaseException:
        if is_new:
            with contextlib.suppress(OSError):
                path.rmdir()
        raise


@contextlib.contextmanager
def checkpoint_beside(out: Path, resume: bool) -> Iterator[Path]:
    if out.is_dir():
        raise bb.InputError(f"{out}: this is a folder. Name a file, such as bundle.safetensors.")
    make_folder(out.parent)
    path = out.with_name(out.name + ".checkpoint")
    if path.exists() and not resume:
        raise bb.InputError(
            f"{path}: an unfinished run is here. Add --resume, or delete this file."
        )
    try:
        yield path
    except KeyboardInterrupt:
        if path.exists():
            terminal.say("Stopped. Repeat the command with --resume to go on.", error=True)
        raise


def _import_corner() -> None:
    """corner imports ArviZ if it can, which takes seconds and is not needed for arrays."""
    hidden = "arviz" not in sys.modules
    if hidden:
        sys.modules["arviz"] = None  # type: ignore[assignment]
    try:
        importlib.import_module("corner")
    finally:
        if hidden:
            del sys.modules["arviz"]


def _remove(out: Path, *names: str) -> None:
    """An earlier run's pictures must not stand beside this one's numbers."""
    for name in names:
        (out / name).unlink(missing_ok=True)


def _write_report(result: Any, out: Path, more: dict[str, bytes]) -> None:
    from bayesbundle.report.page import main_pictures, write_page

    pictures = main_pictures(result) | more
    for name, content in pictures.items():
        write_bytes(out / f"{name}.png", content)
    write_page(result, out / "report.html", pictures, shlex.join(["bayesbundle", *sys.argv[1:]]))


@contextlib.contextmanager
def checkpoint_in(out: Path) -> Iterator[Path]:
    try:
        yield out / "checkpoint"
    except KeyboardInterrupt:
        if (out / "checkpoint").exists():
            terminal.say("Stopped. Repeat the command with --resume to go on.", error=True)
        raise


def write_fit(
    posterior: "bb.Posterior", out: Path, plots: bool, progress: Progress, seconds_left: float
) -> None:
    """When time is up, whatever needs more solves is left out."""
    from bayesbundle._threads import OutOfTime, time_limit
    from bayesbundle.inference.checkpoint import remove_checkpoint
    from bayesbundle.posterior.posterior import posterior_core, write_folder

    result, saved = posterior_core(posterior), False
    progress("write", 0.0)
    _remove(out, "corner.png", "fit.png", "report.html")
    try:
        with time_limit(max(seconds_left, 0) + _GRACE):
            posterior.save(out)
            saved = True
            if plots and result.shape[1] >= _FEWEST_PLOTTED:
                progress("write", 0.3)
                _import_corner()
                _write_report(posterior, out, {})
    except OutOfTime:
        if not saved:
            write_folder(result, out, with_solves=False)
        terminal.say(f"There was no time for the report. Add it with {_LATE_REPORT}.", error=True)
    if result.finished:
        remove_checkpoint(out / "checkpoint")
    progress("write", 1.0)


def check_parameter_table(model: "bb.Model", out: Path) -> None:
    path, translation = out / _PARAMETER_TABLE, model._spec.translation
    if translation and path.exists() and any(map(path.samefile, translation.files)):
        raise bb.InputError(f"{path}: this input would be overwritten. Choose another --out.")


def write_map(estimate: "bb.MapEstimate", model: "bb.Model", out: Path) -> None:
    if (translation := model._spec.translation) and translation.parameter_rows:
        write_text(out / _PARAMETER_TABLE, translation.parameter_table(estimate.parameters))
    write_json(out / "map.json", {"format": 1, **dataclasses.asdict(estimate)})
    terminal.say(str(estimate))
    terminal.say(f"Results are in {out / 'map.json'}")


def write_simulation(table: Any, out: Path) -> None:
    write_csv(out / "simulation.csv", table)
    terminal.say(
        f"{len(table):,} rows of {table.shape[1]:,} columns are in {out / 'simulation.csv'}"
    )


def write_propagation(
    result: "bb.propagation.Propagation",
    indices: Any,
    pair: tuple[str, str] | None,
    out: Path,
    plots: bool,
) -> None:
    result.save(out)
    _remove(out, "fan.png", "density.png", "sobol.png", "sobol.csv", "report.html")
    if indices is not None:
        write_csv(out / "sobol.csv", indices.reset_index())
    if plots:
        from bayesbundle.report.style import png

        pictures = {}
        if pair:
            pictures["density"] = png(bb.plot_density(result, *pair))
        if indices is not None:
            pictures["sobol"] = png(bb.plot_sobol(indices))
        _write_report(result, out, pictures)


def write_calibration(calibration: "bb.Calibration", out: Path, plots: bool) -> None:
    calibration.save(out)
    _remove(out, "ranks.png")
    if plots and not calibration.ranks().empty:
        from bayesbundle.report.style import png

        write_bytes(out / "ranks.png", png(bb.plot_ranks(calibration)))


def show_result(result: Any, out: Path, with_table: bool = True) -> None:
    """For anything with a summary, a verdict and a run."""
    if with_table and len(summary := result.summary()):
        terminal.show_table(summary.reset_index().to_dict("list"), "summary.csv")
    terminal.show_verdict(result.verdict, result.trustworthy, result.run["notes"])
    terminal.say(f"Results are in {out}")


def show_fit(posterior: "bb.Posterior", out: Path) -> None:
    from bayesbundle.posterior.core import evidence_line, shared_first
    from bayesbundle.posterior.posterior import posterior_core

    # Not summary(), which would import pandas for this alone.
    run, table = posterior.run, posterior_core(posterior).table
    rows, shown = (
        shared_first(table["parameter"]),
        [k for k in table if k not in ("q50", "ess_tail")],
    )
    terminal.show_table({key: table[key][rows].tolist() for key in shown}, "summary.csv")
    remarks = evidence_line(run) + run["notes"] + posterior.advice
    terminal.show_verdict(posterior.verdict, posterior.trustworthy, remarks)
    share = (
        f" answered {run['bundle_share']:.1%} of evaluations"
        if run["engine"] == "bundle"
        else " sampled"
    )
    seconds = ", ".join(f"{stage} {time:.2f} s" for stage, time in run["seconds"].items())
    what = f"The {run['engine']}{share}" if run["finished"] else "It stopped early"
    terminal.say(f"{what} ({seconds}). Results are in {out}")
