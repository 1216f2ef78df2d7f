"""Commands as the user's shell reads them."""

import os
import re
import shlex
import subprocess
from collections.abc import Iterable

# Neither cmd.exe nor PowerShell needs quotes around a word of these characters.
_PLAIN = re.compile(r"[\w.:/\\+-]+")


def _for_windows(word: str) -> str:
    if _PLAIN.fullmatch(word):
        return word
    # A space makes the library quote the word, and escape the quotes and backslashes within it.
    return '"' + subprocess.list2cmdline([f" {word}"])[2:]


def command_text(words: Iterable[object]) -> str:
    return " ".join(map(_for_windows if os.name == "nt" else shlex.quote, map(str, words)))
