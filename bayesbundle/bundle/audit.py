"""Recording, or overruling, the use of bundles inside a user's own code, such as a Pyro program."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from bayesbundle.ode.solver import TIGHT


@dataclass
class Audit:
    """A record of the solves made while it is `running`. With `exact`, the solver answers in place
    of every bundle, at the tolerance `rtol`.

    The solves fill in the other fields. `failure` describes the last one that had no solution: its
    Flow, its inputs, and whether it carried sensitivities.
    """

    exact: bool
    rtol: float = TIGHT
    by_bundle: int = 0
    by_solver: int = 0
    bundles: list[Any] = field(default_factory=list)
    failure: Any = None

    def note(self, bundle: Any) -> None:
        if bundle and bundle not in self.bundles:
            self.bundles.append(bundle)


current: ContextVar[Audit | None] = ContextVar("audit", default=None)


def count(inside: Any) -> None:
    """Add points to the current audit's counts. `inside` marks those that a bundle answered."""
    if record := current.get():
        record.by_bundle += int(inside.sum())
        record.by_solver += int((~inside).sum())


@contextmanager
def running(audit: Audit) -> Iterator[Audit]:
    token = current.set(audit)
    try:
        yield audit
    finally:
        current.reset(token)
