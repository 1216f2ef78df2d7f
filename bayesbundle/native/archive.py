"""The kernels' machine code, as one zip of object files for each processor and source version.

Installing writes an archive into the package. If that one does not fit, because the wheel was
built on another processor or a kernel was edited, the first use writes one into the user's cache.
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

from bayesbundle.native.llvm import processor
from bayesbundle.native.sources import PACKAGE, digest, source_digest
from bayesbundle.runtime.threads import Stopped, check_stop

PATTERN = "kernels-*.zip"
# This many archives serve a few environments on each kind of node in a cluster. Each is under 1 MB.
_MAX_CACHED = 20


def file_name() -> str:
    """Return the name of the archive that fits this machine and this source."""
    return PATTERN.replace("*", digest((sys.platform, processor(), source_digest())))


def read(path: Path) -> dict[str, bytes]:
    """Return an archive's object files, or none if it is missing or damaged, since damaged machine
    code would crash the process."""
    try:
        with zipfile.ZipFile(path) as archive:
            return {name: archive.read(name) for name in archive.namelist()}
    except (OSError, EOFError, RuntimeError, ValueError, zipfile.BadZipFile, zlib.error):
        return {}


@contextlib.contextmanager
def _cache() -> Iterator[Path]:
    """Yield a writable folder under a lock, so that concurrent processes do not all compile."""
    from platformdirs import user_cache_path

    with contextlib.ExitStack() as stack:
        try:
            folder = user_cache_path("bayesbundle", appauthor=False, ensure_exists=True)
            lock = stack.enter_context(open(folder / "lock", "wb"))
        except OSError:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        else:
            # Windows and some network drives have no such locks.
            with contextlib.suppress(ImportError, OSError):
                import fcntl

                fcntl.flock(lock, fcntl.LOCK_EX)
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


@functools.cache
def objects() -> dict[str, bytes]:
    """Return the object file of each entry by its qualified name, compiling them if need be."""
    name = file_name()
    if installed := read(PACKAGE / name):
        return installed
    with _cache() as folder:
        if cached := read(folder / name):
            return cached
        _compile(folder)
        for old in sorted(folder.glob(PATTERN), key=os.path.getmtime)[:-_MAX_CACHED]:
            old.unlink(missing_ok=True)
        return read(folder / name)
