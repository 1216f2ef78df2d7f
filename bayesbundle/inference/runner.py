"""A runner carries out plans. It keeps what it has learned from one plan to the next, but never
chooses a route itself."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from bayesbundle.inference.attempt import Attempt, Setup
from bayesbundle.inference.draw.interface import Chains
from bayesbundle.inference.plan import Plan, Preparation
from bayesbundle.likelihood.interface import LogDensity, Parameterisation
from bayesbundle.likelihood.target import outputs_by_jobs
from bayesbundle.likelihood.target_kernel import COST, LOG_DENSITY
from bayesbundle.runtime.jobs import SECOND, Jobs
from bayesbundle.runtime.types import Array
from bayesbundle.verdict.convergence import LEAST_ESS
from bayesbundle.verdict.facts import ModeVisits, SearchFacts

# Dear chains aim for this ESS, which leaves a margin over the least that the verdict accepts.
SAFE_ESS = 1.25 * LEAST_ESS
# Solves that cost more than this are most of a sampler's work, and worth a looser tolerance.
DEAR_SOLVE = 1e-4 * SECOND
# The relative tolerances that are tried, the loosest first.
_LOOSE_RTOLS = (1e-4, 1e-5)
# A change of this many nats in the log density is far under what verification calls negligible.
_HARMLESS_ERROR = 0.02

Exact = TypeVar("Exact", bound=LogDensity)
# A runner hands its latest chains to such a function, in case time runs out.
Keep = Callable[[Parameterisation, Chains], None]


class Runner(ABC):
    # The plan that was last prepared.
    plan: Plan
    # Whether the last draws were given all the work that draws may cost.
    had_full_budget = False

    @abstractmethod
    def prepare(self, plan: Plan, last: Attempt | None) -> Preparation:
        """Do the training and adapting that this plan adds. `last` holds the latest draws."""

    @abstractmethod
    def sample(self) -> Chains:
        """Take draws by the plan that was last prepared."""

    @abstractmethod
    def setup(self) -> Setup:
        """Return what the draws would be taken with at present."""

    @abstractmethod
    def search_support(self, chains: Chains) -> tuple[SearchFacts, ModeVisits | None]:
        """Return how well the search supports these draws, and which modes they visit."""


def loosened(jobs: Jobs, exact: Exact, points: Array, cost: float) -> tuple[Exact, float]:
    """Return the density at the loosest tolerance that does not change it at these points, and
    what a solve then costs."""
    usual = outputs_by_jobs(jobs, exact, points, cost)
    for looser in (replace(exact, rtol=rtol) for rtol in _LOOSE_RTOLS):
        out = outputs_by_jobs(jobs, looser, points, cost)
        if np.allclose(out[:, LOG_DENSITY], usual[:, LOG_DENSITY], 0, _HARMLESS_ERROR):
            return looser, cost * (out[:, COST].sum() / usual[:, COST].sum())
    return exact, cost
