"""The kernels' machine code, as one zip of object files for each processor and source version.

Installing writes an archive into the package. A wheel also has one for the baseline of its
architecture, which serves on other processors. If none fits, as after a kernel was edited, the
first use writes one into the user's cache.
"""

import contextlib
import functools
import os
import subprocess
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

from bayesbundle.native.llvm import baseline, processor
from bayesbundle.native.sources import PACKAGE, digest, source_digest
from bayesbundle.runtime.errors import InputError
from bayesbundle.runtime.files import make_folder
from bayesbundle.runtime.locks import locked
from bayesbundle.runtime.threads import Stopped, check_stop

PATTERN = "kernels-*.zip"
# This many archives serve a few environments on each kind of node in a cluster. Each is under 1 MB.
_MAX_CACHED = 20


def file_name(chosen: tuple[str, str] | None = None) -> str:
    """Return the name of the archive for this source, and for this processor or the `chosen`
    one."""
    return PATTERN.replace("*", digest((sys.platform, chosen or processor(), source_digest())))


def read(path: Path) -> dict[str, bytes]:
    """Return an archive's object files, or none if it is missing or damaged, since damaged machine
    code would crash the process."""
    try:
        with zipfile.ZipFile(path) as archive:
            return {name: archive.read(name) for name in archive.namelist()}
    except (OSError, EOFError, RuntimeError, ValueError, zipfile.BadZipFile, zlib.error):
        return {}


def _cache_folder() -> Path:
    from platformdirs import user_cache_path

    return user_cache_path("bayesbundle", appauthor=False)


@contextlib.contextmanager
def _cache() -> Iterator[Path]:
    """Yield a writable folder under a lock, so that concurrent processes do not all compile."""
    with contextlib.ExitStack() as stack:
        try:
            folder = make_folder(_cache_folder())
        except InputError:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        with locked(folder, waits=True):
            yield folder


def _compile(folder: Path) -> None:
    """Write the archive into the folder from a subprocess, since numba compiles on one thread and
    cannot be interrupted."""
    print(
        "Compiling the solver and samplers for this processor. This takes under a minute, and "
        f"they are then kept in {folder}.",
        file=sys.stderr,
        flush=True,
    )
    paths = os.pathsep.join(filter(None, [str(PACKAGE.parent), *sys.path]))
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "bayesbundle.native.compile", folder],
            env=os.environ | {"PYTHONPATH": paths},
            stdout=log,
            stderr=log,
        )
        try:
            while process.poll() is None:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(0.1)
                check_stop()
        except (Stopped, KeyboardInterrupt):
            process.terminate()
            raise
        if process.returncode:
            log.seek(0)
            raise OSError(f"the kernels did not compile:\n{log.read().decode(errors='replace')}")


def _tuned_at_hand() -> dict[str, bytes]:
    return read(PACKAGE / file_name()) or read(_cache_folder() / file_name())


@functools.cache
def objects() -> dict[str, bytes]:
    """Return the object file of each entry by its qualified name, compiling them if need be."""
    return _tuned_at_hand() or read(PACKAGE / file_name(baseline())) or tuned_objects()


def tuned_objects() -> dict[str, bytes]:
    """Return the object files for this very processor, compiling them if need be."""
    if found := _tuned_at_hand():
        return found
    name = file_name()
    with _cache() as folder:
        if cached := read(folder / name):
            return cached
        _compile(folder)
        for old in sorted(folder.glob(PATTERN), key=os.path.getmtime)[:-_MAX_CACHED]:
            old.unlink(missing_ok=True)
        return read(folder / name)
