"""The command line: arguments, progress and exit codes."""

from bayesbundle.cli.commands import main

__all__ = ["main"]
