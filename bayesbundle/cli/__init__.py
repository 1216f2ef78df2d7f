"""The command line: arguments, progress and exit codes."""

from bayesbundle.cli.entry import main

__all__ = ["main"]
