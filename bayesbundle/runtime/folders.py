"""A folder of results holds one run, whole.

A run's files are written into a hidden folder, which one rename marks as ready. Only then do the
old run's files go and the new ones come. Whoever next opens the folder completes that exchange if
it was cut short, and removes what never became ready.
"""

import contextlib
import hashlib
import json
import os
import shutil
import threading
import warnings
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

from bayesbundle.runtime.errors import InputError, InputWarning
from bayesbundle.runtime.files import is_open_elsewhere, make_folder, read_bytes, write_json
from bayesbundle.runtime.locks import locked
from bayesbundle.runtime.types import PathLike

BUNDLE = "bundle.safetensors"
RUN = "run.json"
# What each kind of result may write besides a summary, its run.json and a bundle. The first file
# marks a folder as that kind's.
FILES = {
    "fit": ("posterior.nc", "corner.png", "fit.png", "report.html"),
    "fit-many": ("fits.csv",),
    "propagate": ("draws.npz", "sobol.csv", "fan.png", "density.png", "sobol.png", "report.html"),
    "calibrate": ("ranks.csv", "ranks.png"),
}
# The answers to questions after a fit have files that users might name their own, such as
# profile.png. So each lists its files in its run.json, and only those go when it is replaced.
ANSWERS = (
    "identifiability",
    "predict",
    "choose",
    "design",
    "profile",
    "compare",
    "diagnose",
    "report",
)
# These take long to make again, so no other kind replaces them.
_EXPENSIVE = ("fit", "fit-many")
# The hidden folder has this name while it is written,
_UNFINISHED = ".unfinished"
# and this one once it is whole.
_READY = ".ready"
# This file in it lists the old run's files that must go.
_OUTDATED = ".outdated"
_local = threading.local()


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _held() -> dict[Path, Collection[Path]]:
    """Return the folders that this thread holds, each with the input files of its run."""
    return vars(_local).setdefault("held", {})


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(locked(folder, waits=False))
        except BlockingIOError:
            raise InputError(
                f"{folder}: another run is writing here. Wait for it, or choose another folder."
            ) from None
        yield


@contextlib.contextmanager
def holding(path: PathLike, inputs: Collection[Path] = ()) -> Iterator[Path]:
    """Keep other runs out of the folder, and tidy up after any that was killed."""
    folder = make_folder(path)
    if (key := folder.resolve()) in _held():
        yield folder
        return
    with _locked(folder):
        _held()[key] = inputs
        try:
            shutil.rmtree(folder / _UNFINISHED, ignore_errors=True)
            _exchange(folder)
            yield folder
        finally:
            del _held()[key]


def settle(folder: PathLike) -> None:
    """Complete an exchange of files that was cut short. Call this before reading a folder."""
    if os.path.isdir(Path(folder) / _READY):
        with holding(folder):
            pass


def _exchange(folder: Path) -> None:
    ready = folder / _READY
    if not ready.exists():
        return
    has_list = (ready / _OUTDATED).exists()
    outdated = [Path(x).name for x in json.loads(read_bytes(ready / _OUTDATED))] if has_list else []
    for name in (*outdated, *(path.name for path in ready.iterdir())):
        if is_open_elsewhere(folder / name):
            raise InputError(
                f"{folder / name}: this is open in another program. Close it. The new results are "
                "kept, and take the place of the old ones when the folder is next used."
            )
    for name in outdated:
        (folder / name).unlink(missing_ok=True)
    (ready / _OUTDATED).unlink(missing_ok=True)
    for path in sorted(ready.iterdir(), key=lambda path: path.name == RUN):
        path.replace(folder / path.name)
    ready.rmdir()


def _earlier_run(folder: Path) -> dict[str, Any] | None:
    with contextlib.suppress(OSError, ValueError):
        run = json.loads((folder / RUN).read_bytes())
        if isinstance(run, dict) and "format" in run and run.keys() & {"versions", "request"}:
            return run
    # Its run.json may be lost or damaged.
    return {} if any((folder / FILES[kind][0]).is_file() for kind in _EXPENSIVE) else None


def _listed(run: dict[str, Any]) -> list[str]:
    files = run.get("files")
    return [Path(str(name)).name for name in files] if isinstance(files, list) else []


def _refuse_users_files(folder: Path, names: Iterable[str]) -> None:
    for path in (folder / name for name in sorted(names) if (folder / name).exists()):
        raise InputError(
            f"{path}: this is no earlier result, and it would be overwritten. Move it, or choose "
            "another folder."
        )


def _is_input(path: Path) -> bool:
    inputs = _held().get(path.parent.resolve(), ())
    return path.exists() and any(x.exists() and path.samefile(x) for x in inputs)


def _refuse_others(folder: Path, kind: str, names: Iterable[str]) -> None:
    """Raise if writing `names` would replace an input, a file that is no earlier run's, or an
    expensive result of another kind."""
    for other in _EXPENSIVE:
        if other != kind and (folder / FILES[other][0]).exists():
            raise InputError(
                f"{folder}: the results of {other} here would be overwritten. Choose another."
            )
    earlier = _earlier_run(folder)
    for path in (folder / name for name in names):
        if path.exists() and (earlier is None or _is_input(path) or not path.is_file()):
            what = "this input" if _is_input(path) else "this is no earlier result, and it"
            raise InputError(
                f"{path}: {what} would be overwritten. Move it, or choose another folder."
            )


def refuse_overwriting(folder: Path, kind: str, names: Collection[str]) -> None:
    """Raise before the work begins if its files, of these `names`, could not be written."""
    _refuse_others(folder, kind, names)
    for path in filter(is_open_elsewhere, (folder / name for name in names)):
        raise InputError(f"{path}: this is open in another program. Close it.")


def is_users_bundle(folder: Path) -> bool:
    """Return whether the folder holds a bundle that no earlier run made."""
    path, run = folder / BUNDLE, _earlier_run(folder) or {}
    if not path.is_file():
        return path.exists()
    if "own_bundle" in run:
        return run["own_bundle"] != digest(read_bytes(path))
    return run.get("engine") != "bundle" and not run.get("gibbs")


@contextlib.contextmanager
def _staged(folder: Path, outdated: list[str]) -> Iterator[Path]:
    staging = make_folder(folder / _UNFINISHED)
    try:
        yield staging
        write_json(staging / _OUTDATED, outdated)
        staging.rename(folder / _READY)
        _exchange(folder)
    except InputError as error:
        raise InputError(str(error).replace(str(staging), str(folder))) from None
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be written ({error.strerror}). Free some space or choose another."
        ) from None
    finally:
        shutil.rmtree(staging, ignore_errors=True)
        with contextlib.suppress(OSError, InputError):
            _exchange(folder)


@contextlib.contextmanager
def new_run(
    path: PathLike, kind: str, run: dict[str, Any], bundle: bytes | None = None
) -> Iterator[Path]:
    """Yield a folder for a run's other files. With run.json and the bundle, they then replace an
    earlier run's. A command's run also removes the earlier pictures, which in Python are the
    caller's own."""
    by_command = Path(path).resolve() in _held()
    with holding(path) as folder:
        _refuse_others(folder, kind, (RUN, "summary.csv", *FILES.get(kind, ())[:1]))
        every = [name for names in FILES.values() for name in names[: None if by_command else 1]]
        earlier = _earlier_run(folder)
        outdated = [] if earlier is None else [RUN, "summary.csv", *every, *_listed(earlier)]
        outdated = [x for x in outdated if (folder / x).is_file() and not _is_input(folder / x)]
        users = is_users_bundle(folder)
        kept = users or _is_input(folder / BUNDLE)
        there = read_bytes(folder / BUNDLE) if kept else bundle
        if bundle and there != bundle and not _is_input(folder / BUNDLE):
            message = f"{folder / BUNDLE} is not from an earlier run, so it stays, and this run's "
            warnings.warn(message + "bundle is not saved. Move it to save one.", InputWarning, 3)
        with _staged(folder, outdated + [BUNDLE] * (not kept)) as staging:
            yield staging
            if bundle and not kept:
                (staging / BUNDLE).write_bytes(bundle)
            own_bundle = digest(there) if there and not users else None
            record = run | {"own_bundle": own_bundle}
            if kind in ANSWERS:
                record["files"] = names = sorted(path.name for path in staging.iterdir())
                _refuse_users_files(folder, set(names) - set(outdated))
            write_json(staging / RUN, record)


@contextlib.contextmanager
def addition(path: PathLike) -> Iterator[Path]:
    """Yield a folder for files that join the run, all or none."""
    with holding(path) as folder, _staged(folder, []) as staging:
        yield staging
