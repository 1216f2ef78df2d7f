"""Watching, or overruling, the bundles inside code that we did not write."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from bayesbundle.ode.solver import TIGHT


@dataclass
class Audit:
    """With `exact`, the solver answers for every bundle, to `rtol`. The rest is filled in by their
    calls. `failure` is the last that had no solution: its Flow, its inputs, and whether it carried
    sensitivities."""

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


def is_running() -> bool:
    return current.get() is not None


def count(inside: Any) -> None:
    """`inside` marks the points that a bundle answered."""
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
