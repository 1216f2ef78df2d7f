"""What each command writes into its folder and prints at the end."""

import contextlib
import dataclasses
import importlib
import os
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import bayesbundle as bb
from bayesbundle.cli import terminal
from bayesbundle.cli.quoting import command_text
from bayesbundle.runtime.files import (
    make_folder,
    write_bytes,
    write_csv,
    write_json,
    write_rows,
    write_text,
)
from bayesbundle.runtime.folders import ANSWERS, FILES, RUN, addition, holding, refuse_overwriting
from bayesbundle.runtime.types import Progress

# The seconds that writing a fit may take beyond its minutes.
_GRACE = 5.0
# A fit that stopped with fewer draws per chain than this has nothing to plot.
_FEWEST_PLOTTED = 10
# `check` should be quick, so it gives up on identifiability after so many seconds.
_IDENTIFIABILITY_SECONDS = 30.0
_PARAMETER_TABLE = "map_parameters.tsv"
# The commands that write no run.json: their files, each with a pattern for its first bytes.
_SINGLE_FILES = {
    "map": {"map.json": rb'^{\s*"format"'},
    "simulate": {"simulation.csv": rb"^(\w+,)?time,"},
    "check": {
        "cells.csv": rb"^group,time,column,value",
        "prior_predictive.png": rb"^.PNG",
        "identifiability.html": rb"^\s*<!doctype html>",
    },
}
# This pattern finds a bundle's description in its first bytes.
_BUNDLE_BEGINNING = rb'"bayesbundle":.*kind\W+bundle'
# So many bytes of a file are enough for each of these patterns.
_HEAD = 300


def _refuse_input(path: Path, inputs: Iterable[Path]) -> None:
    if path.exists() and any(x.exists() and path.samefile(x) for x in inputs):
        raise bb.InputError(f"{path}: this input would be overwritten. Choose another --out.")


def _refuse_other_file(path: Path, beginning: bytes, inputs: Sequence[Path]) -> None:
    """Raise if a file is there, unless its first bytes show that it is of the kind to write."""
    if not path.exists():
        return
    _refuse_input(path, inputs)
    with contextlib.suppress(OSError), open(path, "rb") as stream:
        if not (head := stream.read(_HEAD)) or re.search(beginning, head):
            return
    raise bb.InputError(
        f"{path}: this is another kind of file, and would be overwritten. Choose another --out."
    )


@contextlib.contextmanager
def folder(path: Path, command: str, *given: Path | None, plots: bool = True) -> Iterator[None]:
    """Try the folder before the work begins, and leave no empty one behind after an error. `given`
    are the files that the command reads."""
    is_new, inputs = not os.path.exists(path), [x for x in given if x]
    make_folder(path)
    try:
        is_run = command in (*FILES, *ANSWERS)
        with holding(path, inputs) if is_run else contextlib.nullcontext():
            if is_run:
                own = [
                    x for x in FILES.get(command, ()) if plots or not x.endswith((".png", ".html"))
                ]
                refuse_overwriting(path, command, [RUN, "summary.csv", *own])
            for name, beginning in _SINGLE_FILES.get(command, {}).items():
                _refuse_other_file(path / name, beginning, inputs)
            yield
    except BaseException:
        if is_new:
            with contextlib.suppress(OSError):
                path.rmdir()
        raise


def check_export(out: Path, bundle: Path) -> None:
    """Refuse to replace any file but an earlier export, such as a user's own C program."""
    if out.suffix.lower() in (".c", ".onnx"):
        _refuse_other_file(out, rb"bayesbundle", [bundle])


def checkpoint_beside(out: Path, model: Path, resume: bool) -> Path:
    """Check that a bundle can be written to `out`, and return the path of its checkpoint."""
    if os.path.isdir(out):
        raise bb.InputError(f"{out}: this is a folder. Name a file, such as bundle.safetensors.")
    make_folder(out.parent)
    _refuse_other_file(out, _BUNDLE_BEGINNING, [model])
    path = out.with_name(out.name + ".checkpoint")
    if path.exists() and not resume:
        raise bb.InputError(
            f"{path}: an unfinished run is here. Add --resume, or delete this file."
        )
    return path


@contextlib.contextmanager
def resumable(checkpoint: Path) -> Iterator[Path]:
    """On Ctrl-C, say how to resume, if the checkpoint has been written."""
    try:
        yield checkpoint
    except KeyboardInterrupt:
        if checkpoint.exists():
            terminal.say("Stopped. Repeat the command with --resume to go on.", error=True)
        raise


def import_corner() -> None:
    """Import corner without ArviZ, which takes seconds to import and is not needed for arrays."""
    hidden = "arviz" not in sys.modules
    if hidden:
        sys.modules["arviz"] = None  # type: ignore[assignment]
    try:
        importlib.import_module("corner")
    finally:
        if hidden:
            del sys.modules["arviz"]


def command_line() -> str:
    return command_text(["bayesbundle", *sys.argv[1:]])


def _write_report(result: Any, out: Path, more: dict[str, bytes]) -> None:
    from bayesbundle.report.figures import further_figures, main_figures
    from bayesbundle.report.page import write_page
    from bayesbundle.report.style import png

    pictures = {key: png(figure) for key, figure in main_figures(result)} | more
    with addition(out) as staging:
        for name, content in pictures.items():
            write_bytes(staging / f"{name}.png", content)
        if isinstance(result, bb.Posterior):
            pictures |= {key: png(figure) for key, figure in further_figures(result)}
        write_page(result, staging / "report.html", pictures, command_line())


def write_fit(
    posterior: "bb.Posterior", out: Path, plots: bool, progress: Progress, seconds_left: float
) -> None:
    """Write a fit's folder. When time is up, whatever needs more solves is left out."""
    from bayesbundle.posterior.posterior import posterior_core, write_folder
    from bayesbundle.runtime.checkpoint import remove_checkpoint
    from bayesbundle.runtime.threads import OutOfTime, time_limit

    result, saved = posterior_core(posterior), False
    progress("write", 0.0)
    try:
        with time_limit(max(seconds_left, 0) + _GRACE):
            posterior.save(out)
            saved = True
            if plots and result.shape[1] >= _FEWEST_PLOTTED:
                progress("write", 0.3)
                import_corner()
                _write_report(posterior, out, {})
    except OutOfTime:
        if not saved:
            write_folder(result, out, with_solves=False)
        terminal.say(
            "There was no time for the report. Make it with the command `bayesbundle report`.",
            error=True,
        )
    if result.finished:
        remove_checkpoint(out / "checkpoint")
    progress("write", 1.0)


def check_parameter_table(model: "bb.Model", out: Path) -> None:
    if translation := model._spec.translation:
        _refuse_input(out / _PARAMETER_TABLE, translation.files)


def write_map(estimate: "bb.MapEstimate", model: "bb.Model", out: Path) -> None:
    if (translation := model._spec.translation) and translation.parameter_rows:
        # An earlier map.json must not stand beside this table.
        (out / "map.json").unlink(missing_ok=True)
        write_text(out / _PARAMETER_TABLE, translation.parameter_table(estimate.parameters))
    write_json(out / "map.json", {"format": 1, **dataclasses.asdict(estimate)})
    terminal.say(str(estimate))
    terminal.say(f"Results are in {out / 'map.json'}")


def write_check(model: Path, data: Path | None, out: Path, plots: bool) -> None:
    from bayesbundle.dataset.binding import bind
    from bayesbundle.dataset.reading import CELL_COLUMNS, cell_rows, long_form
    from bayesbundle.model.model import spec_of

    dataset = bind(spec_of(model), data)
    for name in ("prior_predictive.png", "identifiability.html"):
        (out / name).unlink(missing_ok=True)
    write_rows(out / "cells.csv", CELL_COLUMNS, cell_rows(dataset))
    terminal.say("\n".join(long_form(dataset)))
    terminal.say(f"Every observation that a fit would use is in {out / 'cells.csv'}")
    if plots:
        from bayesbundle.report.fit_plot import plot_prior_predictive
        from bayesbundle.report.style import png

        write_bytes(out / "prior_predictive.png", png(plot_prior_predictive(dataset)))
        terminal.say(f"What the priors expect of them is in {out / 'prior_predictive.png'}")
    _show_identifiability(dataset, out / "identifiability.html" if plots else None)


def _show_identifiability(dataset: Any, page: Path | None) -> None:
    from bayesbundle.analysis.identifiability import identifiability_of
    from bayesbundle.runtime.threads import OutOfTime, in_threads, time_limit

    try:
        with time_limit(_IDENTIFIABILITY_SECONDS):
            (found,) = in_threads(identifiability_of, [dataset])
    except OutOfTime:
        terminal.say(
            "\nIdentifiability would take long, so it is left to bayesbundle.identifiability."
        )
        return
    except bb.InputError as error:
        terminal.say(f"\nIdentifiability was not checked. {error}")
        return
    terminal.say(f"\n{found.verdict}")
    if page:
        bb.write_report(found, page)
        terminal.say(f"More on that is in {page}")


def write_simulation(table: Any, out: Path) -> None:
    write_csv(path := out / "simulation.csv", table)
    terminal.say(f"{len(table):,} rows of {table.shape[1]:,} columns are in {path}")


def write_propagation(
    result: "bb.propagation.Propagation",
    indices: Any,
    pair: tuple[str, str] | None,
    out: Path,
    plots: bool,
) -> None:
    result.save(out)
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
    if plots and not calibration.ranks().empty:
        from bayesbundle.report.style import png

        write_bytes(out / "ranks.png", png(bb.plot_ranks(calibration)))


def show_result(result: Any, out: Path, with_table: bool = True) -> None:
    """Print any result that has a summary, a verdict and a run."""
    if with_table and len(summary := result.summary()):
        terminal.show_table(summary.reset_index().to_dict("list"), "summary.csv")
    terminal.show_verdict(result.verdict, result.trustworthy, result.run["notes"])
    terminal.say(f"Results are in {out}")


def show_fit(posterior: "bb.Posterior", out: Path) -> None:
    from bayesbundle.posterior.core import evidence_line, shared_first
    from bayesbundle.posterior.posterior import posterior_core

    # summary() would import pandas for this alone.
    run, table = posterior.run, posterior_core(posterior).table
    rows = shared_first(table["parameter"])
    shown = [key for key in table if key not in ("q50", "ess_tail")]
    terminal.say("\n".join([*run["read"], ""]))
    terminal.show_table({key: table[key][rows].tolist() for key in shown}, "summary.csv")
    remarks = evidence_line(run) + run["notes"] + posterior.advice
    terminal.show_verdict(posterior.verdict, posterior.trustworthy, remarks)
    what = f"The {run['engine']} sampled" if run["finished"] else "It stopped early"
    if run["finished"] and run["engine"] == "bundle":
        what = f"The bundle answered {run['bundle_share']:.1%} of evaluations"
    if run["sampler"] == "importance":
        terminal.say(f"Results are in {out}")
        return
    seconds = ", ".join(f"{stage} {time:.2f} s" for stage, time in run["seconds"].items())
    terminal.say(f"{what} ({seconds}). Results are in {out}")
