"""The process around a command: its settings, and errors as an exit status."""

import atexit
import gc
import sys
import warnings

from bayesbundle._errors import InputError, UntrustworthyWarning
from bayesbundle.cli.arguments import with_lists_repeated
from bayesbundle.cli.commands import BAD_INPUT, app


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    from bayesbundle.cli.terminal import say

    say(f"Warning: {message}", error=True)


def main() -> None:
    # The imports make a million long-lived objects, which the collector would scan many times.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    # The verdict is printed, so the warning would only repeat it.
    warnings.simplefilter("ignore", UntrustworthyWarning)
    warnings.showwarning = _show_warning
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(with_lists_repeated(sys.argv[1:]), prog_name="bayesbundle")
    except InputError as error:
        from bayesbundle.cli.terminal import say

        say(f"Error: {error}", error=True)
        sys.exit(BAD_INPUT)
