"""What the line asks of a way to take draws, once its search has ended."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from bayesbundle.inference.draw.interface import Chains
from bayesbundle.likelihood.interface import LogDensity, Parameterisation
from bayesbundle.likelihood.target import Target, outputs_by_jobs
from bayesbundle.likelihood.target_kernel import COST, LOG_DENSITY
from bayesbundle.ode.solver import TIGHT, WORKING
from bayesbundle.runtime.jobs import SECOND, Jobs
from bayesbundle.runtime.types import Array
from bayesbundle.verdict.verification import Verification

# Dearer solves are most of a sampler's work, and worth a looser tolerance.
_DEAR_SOLVE = 1e-4 * SECOND
# The solver's tolerances that are tried, and the most nats that one may cost.
_LOOSER, _HARMLESS_ERROR = (1e-4, 1e-5), 0.02

Exact = TypeVar("Exact", bound=LogDensity)
# It gives the log evidence and its standard error.
Evidence = Callable[[], tuple[float, float]]


class Doubts(NamedTuple):
    problems: list[str]
    caveats: list[str]
    mode_shares: list[float]


class Engine(ABC):
    notes: list[str]

    @property
    @abstractmethod
    def exact(self) -> LogDensity:
        """The solver's density."""

    @property
    @abstractmethod
    def solve_cost(self) -> float: ...

    @abstractmethod
    def sample(self) -> Chains: ...

    @abstractmethod
    def remedy(
        self, chains: Chains, check: Verification, ess: float
    ) -> Callable[[], object] | None:
        """A way that costs more and assumes less, if the draws need one and one is left. `ess` is
        zero for chains that have not converged."""

    @abstractmethod
    def doubts(self, chains: Chains, evidence: Evidence) -> Doubts:
        """Whether the search found the posterior, and the chains weighed its modes."""

    @property
    def coordinates(self) -> Parameterisation:
        return self.exact.coordinates

    @property
    def network(self) -> Target | None:
        return None

    @property
    def sampled(self) -> Target:
        """What the draws follow."""
        return self.exact

    @property
    def probes(self) -> Array:
        """Likely points that the solver chose, if the draws follow a network."""
        return np.zeros((0, self.exact.dimension))

    @property
    def needs_gradient(self) -> bool:
        """Whether a point is lost to the draws if the solver gives it no gradient."""
        return False

    @property
    def facts(self) -> dict[str, object]:
        """For run.json."""
        return {}

    def tightened(self, exact: Exact, reason: str) -> Exact:
        self.notes.append(f"The solver's tolerance was tightened, because {reason}.")
        return replace(exact, rtol=TIGHT)


def loosened(jobs: Jobs, exact: Exact, points: Array, cost: float) -> tuple[Exact, float]:
    """Solved as roughly as leaves the density at these points as it is; and a solve's cost then."""
    if is_worth_loosening(exact, cost):
        usual = outputs_by_jobs(jobs, exact, points, cost)
        for looser in (replace(exact, rtol=rtol) for rtol in _LOOSER):
            out = outputs_by_jobs(jobs, looser, points, cost)
            if np.allclose(out[:, LOG_DENSITY], usual[:, LOG_DENSITY], 0, _HARMLESS_ERROR):
                return looser, cost * (out[:, COST].sum() / usual[:, COST].sum())
    return exact, cost


def is_worth_loosening(exact: LogDensity, cost: float) -> bool:
    return cost > _DEAR_SOLVE and exact.rtol == WORKING
