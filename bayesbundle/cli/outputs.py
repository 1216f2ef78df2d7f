"""What each command writes into its folder and prints at the end."""

import contextlib
import dataclasses
import importlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import bayesbundle as bb
from bayesbundle._files import make_folder, write_csv, write_json
from bayesbundle._types import Progress
from bayesbundle.cli import terminal

_PICTURES = ("corner.png", "fit.png", "report.html")


@contextlib.contextmanager
def folder(path: Path) -> Iterator[None]:
    """Try the folder before the work begins, and leave no empty one behind after an error."""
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


def write_fit(posterior: "bb.Posterior", out: Path, plots: bool, progress: Progress) -> None:
    progress("write", 0.0)
    posterior.save(out)
    # An earlier fit's pictures must not stand beside this one's numbers.
    for name in _PICTURES:
        (out / name).unlink(missing_ok=True)
    if plots:
        from bayesbundle.report.style import png, write_png

        progress("write", 0.3)
        _import_corner()
        write_png(out / "corner.png", png(bb.plot_corner(posterior)))
        write_png(out / "fit.png", png(bb.plot_fit(posterior)))
    progress("write", 1.0)


def write_map(estimate: "bb.MapEstimate", out: Path) -> None:
    write_json(out / "map.json", {"format": 1, **dataclasses.asdict(estimate)})
    terminal.say(str(estimate))
    terminal.say(f"Results are in {out / 'map.json'}")


def write_propagation(
    result: "bb.propagation.Propagation",
    indices: Any,
    pair: tuple[str, str] | None,
    out: Path,
    plots: bool,
) -> None:
    result.save(out)
    for name in ("fan.png", "density.png", "sobol.png", "sobol.csv", "report.html"):
        (out / name).unlink(missing_ok=True)
    if indices is not None:
        write_csv(out / "sobol.csv", indices.reset_index())
    if plots:
        from bayesbundle.report.style import png, write_png

        pictures = {"fan": png(bb.plot_fan(result))}
        if pair:
            pictures["density"] = png(bb.plot_density(result, *pair))
        if indices is not None:
            pictures["sobol"] = png(bb.plot_sobol(indices))
        for name, content in pictures.items():
            write_png(out / f"{name}.png", content)


def show_propagation(result: "bb.propagation.Propagation", out: Path) -> None:
    terminal.show_table(result.summary().reset_index().to_dict("list"), "summary.csv")
    terminal.show_verdict(result.verdict, result.trustworthy, result.run["notes"])
    terminal.say(f"Results are in {out}")


def show_fit(posterior: "bb.Posterior", out: Path) -> None:
    run, summary = posterior.run, posterior.summary().drop(columns=["q50", "ess_tail"])
    terminal.show_table(summary.reset_index().to_dict("list"), "summary.csv")
    terminal.show_verdict(posterior.verdict, posterior.trustworthy, run["notes"])
    share = (
        f" answered {run['bundle_share']:.1%} of evaluations" if posterior.bundle else " sampled"
    )
    seconds = ", ".join(f"{stage} {time:.2f} s" for stage, time in run["seconds"].items())
    terminal.say(f"The {run['engine']}{share} ({seconds}). Results are in {out}")
