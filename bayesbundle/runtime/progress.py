"""Progress as lines of text, for a log or a script."""

import sys
import time

from bayesbundle.runtime.types import Stage

# Lines about one stage are at least this far apart, so that a log stays short.
_SECONDS_APART = 10.0


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def status_of(stage: str) -> str:
    """Return the detail and the time left that a `Stage` carries, or nothing for a plain name."""
    if not isinstance(stage, Stage):
        return ""
    left = f"about {duration(stage.seconds_left)} left" if stage.seconds_left else ""
    return ", ".join(filter(None, [stage.detail, left]))


class Lines:
    """A `Progress` that writes to stderr: each new stage, and now and then how it is going, if
    that has changed. It says nothing for the first `quiet` seconds."""

    def __init__(self, quiet: float = 0.0) -> None:
        self._seen: set[str] = set()
        self._line, self._written = "", time.monotonic()
        self._quiet_until = self._written + quiet

    def __call__(self, stage: str, done: float) -> None:
        now, line = time.monotonic(), f"{stage} ... {status_of(stage)}".rstrip()
        due = now > self._written + _SECONDS_APART and done < 1 and line != self._line
        if now >= self._quiet_until and (due or stage not in self._seen):
            print(line, file=sys.stderr, flush=True)
            self._seen.add(stage)
            self._line, self._written = line, now
