"""What the results that carry their own record of checks have in common."""

import copy
from typing import Any


class Judged:
    """A result with the record of its checks."""

    _run: dict[str, Any]

    @property
    def run(self) -> dict[str, Any]:
        """The record of how this was found, as in run.json."""
        return copy.deepcopy(self._run)

    @property
    def trustworthy(self) -> bool:
        """Whether it passed all its checks."""
        return bool(self._run["trustworthy"])
