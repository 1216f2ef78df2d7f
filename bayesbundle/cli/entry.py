"""The process around a command: its settings, and errors as an exit status."""

import atexit
import gc
import os
import signal
import sys
import warnings
from collections.abc import Callable
from typing import Any, TextIO

from bayesbundle.cli.arguments import with_lists_repeated
from bayesbundle.cli.commands import app
from bayesbundle.cli.options import BAD_INPUT
from bayesbundle.runtime.errors import InputError, UntrustworthyWarning


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    from bayesbundle.cli.terminal import say

    say(f"Warning: {message}", error=True)


class _Forgiving:
    """A stream whose reader may go away, as `head` does, without ending the work."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def _try(self, action: Callable[[], object]) -> None:
        try:
            action()
        except OSError:
            # Otherwise Python would fail on what is left in the buffer, as it exits.
            os.dup2(os.open(os.devnull, os.O_WRONLY), self._stream.fileno())

    def write(self, text: str) -> int:
        self._try(lambda: self._stream.write(text))
        return len(text)

    def flush(self) -> None:
        self._try(self._stream.flush)


def main() -> None:
    # On macOS, the threads of Accelerate can be limited only before it is loaded.
    os.environ.setdefault("VECLIB_MAXIMUM_THREADS", "1")
    # The imports make a million long-lived objects, which the collector would scan many times.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    # The verdict is printed, so the warning would only repeat it.
    warnings.simplefilter("ignore", UntrustworthyWarning)
    warnings.showwarning = _show_warning
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    sys.stdout, sys.stderr = (x and _Forgiving(x) for x in (sys.stdout, sys.stderr))  # type: ignore[assignment]
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        app(with_lists_repeated(sys.argv[1:]), prog_name="bayesbundle")
    except (InputError, OSError, MemoryError) as error:
        from bayesbundle.cli.terminal import say

        short = "there is not enough memory. Ask for fewer draws or times."
        say(f"Error: {short if isinstance(error, MemoryError) else error}", error=True)
        sys.exit(BAD_INPUT)
