"""Locks between processes. The system lifts one however its process ends."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

# This file stands for its folder where a folder itself cannot be locked.
_LOCK_FILE = ".lock"


@contextlib.contextmanager
def locked(folder: Path, waits: bool) -> Iterator[None]:
    """Lock a folder against other processes. If one holds it, wait or else raise BlockingIOError.
    Some network drives have no locks, and then the folder goes without."""
    with contextlib.ExitStack() as stack:
        try:
            if sys.platform == "win32":
                import filelock

                lock = filelock.FileLock(folder / _LOCK_FILE, timeout=-1 if waits else 0)
                stack.enter_context(lock)
            else:
                import fcntl

                stack.callback(os.close, handle := os.open(folder, os.O_RDONLY))
                fcntl.flock(handle, fcntl.LOCK_EX | (0 if waits else fcntl.LOCK_NB))
        except (BlockingIOError, TimeoutError):
            raise BlockingIOError(f"{folder} is locked") from None
        except OSError:
            pass
        yield
