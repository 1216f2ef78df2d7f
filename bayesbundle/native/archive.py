"""The kernels' machine code: one zip of object files for each processor and version of the source.

Installing writes it into the package. Where that one does not fit, because the wheel was built on
another processor or a kernel was edited, the first use writes one into the user's cache.
"""

import contextlib
import functools
import hashlib
import os
import re
import subprocess
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

from bayesbundle.native.llvm import processor
from bayesbundle.runtime.threads import Stopped, check_stop

PACKAGE = Path(__file__).parent.parent
PATTERN = "kernels-*.zip"
# Enough for a few environments on the several kinds of node in a cluster. Each is under 1 MB.
_MOST_CACHED = 20


def kernel_files() -> list[Path]:
    return sorted(PACKAGE.rglob("*kernel.py"))


def file_name() -> str:
    """It changes with the processor, and with all that a kernel can take a constant from."""
    paths = {*kernel_files(), PACKAGE / "native" / "llvm.py"}
    for path in kernel_files():
        modules = re.findall(r"^from bayesbundle\.(\S+) import", path.read_text("utf-8"), re.M)
        paths |= {PACKAGE / f"{module.replace('.', '/')}.py" for module in modules}
    digest = hashlib.sha256(repr((sys.platform, processor())).encode())
    for path in sorted(paths):
        digest.update(path.read_bytes())
    return PATTERN.replace("*", digest.hexdigest()[:16])


def read(path: Path) -> dict[str, bytes]:
    """Nothing, unless all is whole: damaged machine code would crash the process."""
    try:
        with zipfile.ZipFile(path) as archive:
            return {name: archive.read(name) for name in archive.namelist()}
    except (OSError, EOFError, RuntimeError, ValueError, zipfile.BadZipFile, zlib.error):
        return {}


@contextlib.contextmanager
def _cache() -> Iterator[Path]:
    """A folder that can be written. Other processes wait for it, and do not all compile."""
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
    """In other processes, since numba compiles on one thread and cannot be interrupted."""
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
    """Each entry's object file, by its module and name."""
    name = file_name()
    if installed := read(PACKAGE / name):
        return installed
    with _cache() as folder:
        if cached := read(folder / name):
            return cached
        _compile(folder)
        for old in sorted(folder.glob(PATTERN), key=os.path.getmtime)[:-_MOST_CACHED]:
            old.unlink(missing_ok=True)
        return read(folder / name)
