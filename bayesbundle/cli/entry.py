"""The process around a command: its settings, and errors as an exit status."""

import atexit
import gc
import re
import sys
import warnings

from bayesbundle._errors import InputError, UntrustworthyWarning
from bayesbundle.cli.commands import BAD_INPUT, app


def _repeat_times(arguments: list[str]) -> list[str]:
    """`--times 1 2` as `--times 1 --times 2`, the only list that Click's options know."""
    result: list[str] = []
    for argument in arguments:
        if result[-2:-1] == ["--times"] and re.fullmatch(
            r"[-+]?[\d.]+(e[-+]?\d+)?", argument, re.I
        ):
            result.append("--times")
        result.append(argument)
    return result


def main() -> None:
    # The imports make a million long-lived objects, which the collector would scan many times.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    # The verdict is printed, so the warning would only repeat it.
    warnings.simplefilter("ignore", UntrustworthyWarning)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(_repeat_times(sys.argv[1:]), prog_name="bayesbundle")
    except InputError as error:
        from bayesbundle.cli.terminal import say

        say(f"Error: {error}", error=True)
        sys.exit(BAD_INPUT)
