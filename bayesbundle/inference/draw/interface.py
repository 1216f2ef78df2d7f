"""What every sampler is given and what it returns.

A sampler is a module with a function `sample(target, request, rng, jobs)` that returns `Chains`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from bayesbundle.inference.draw.adaptation import ChainTuning
from bayesbundle.inference.shape import Shape
from bayesbundle.likelihood.target import Evaluator, Target
from bayesbundle.runtime.jobs import JOB_COST, Jobs
from bayesbundle.runtime.threads import OutOfTime
from bayesbundle.runtime.types import Array, Arrays
from bayesbundle.verdict.convergence import MOST_R_HAT, UNMIXED_R_HAT
from bayesbundle.verdict.diagnostics import Mixing, mixing
from bayesbundle.verdict.facts import Divergences

# A sampler counts the evaluations that a bundle and the solver answered, the solves made for
# delayed acceptance, and the solves that failed.
COUNTS = ("by_bundle", "by_solver", "delayed_acceptance", "failures")
# A run keeps about this many draws over all chains,
_MOST_KEPT = 20_000
# and thins any more if each is worth less than this share of an independent draw.
_DILUTE = 0.25
# Chains that need this many times their length are far apart, and will not meet by going on.
_HOPELESS = 80
# Chains grow by this margin over what they seem to need, and not at all if the budget allows less.
_MARGIN = 1.1
# They grow by at least this factor, so that their diagnostics are not computed too often.
_LEAST_GROWTH = 1.3
# They aim for this share of the excess in R-hat that the verdict allows.
_R_HAT_MARGIN = 0.8
# R-hat and the ESS are not computed on fewer draws per chain than this.
_FEWEST_DIAGNOSED = 10
# A fixed number of draws needs them only for the progress line, which uses at most this many.
_MOST_DIAGNOSED = 50_000
# Starting points are compared with this many anchors.
_COMPARED_ANCHORS = 50


def counts_of(context: Any, exact: Any = None) -> Array:
    """Return the COUNTS from the contexts of the sampled density and of any exact one."""
    own = [getattr(context, key, 0) for key in COUNTS]
    return np.add(own, [0, 0, getattr(exact, "by_solver", 0), getattr(exact, "failures", 0)])


@dataclass(frozen=True, eq=False)
class Chains:
    """`points` are (chains, draws, dimension). `stats` are (chains, draws) under ArviZ's names,
    and include `lp`, the log density. `counts` are the COUNTS."""

    points: Array
    stats: Arrays
    counts: Array = field(default_factory=lambda: np.zeros(len(COUNTS), int))
    divergences: Divergences = field(default_factory=Divergences)
    # A sampler that knows better than the usual estimate sets a ceiling on the ESS.
    most_ess: float = np.inf
    # It may also say how long its chains are in autocorrelation times.
    autocorrelation_times: float = np.inf

    @property
    def flat_points(self) -> Array:
        return self.points.reshape(-1, self.points.shape[2])

    def count(self, name: str) -> int:
        return int(self.counts[COUNTS.index(name)])

    @property
    def bundle_share(self) -> float:
        return self.count("by_bundle") / max(self.count("by_bundle") + self.count("by_solver"), 1)

    def followed_by(self, other: "Chains") -> "Chains":
        stats = {key: np.hstack([x, other.stats[key]]) for key, x in self.stats.items()}
        points, counts = np.hstack([self.points, other.points]), self.counts + other.counts
        return Chains(points, stats, counts, self.divergences + other.divergences)

    def end_to_end(self, count: int) -> "Chains":
        """Return the chains joined into `count` longer ones."""
        stats = {key: x.reshape(count, -1) for key, x in self.stats.items()}
        points = self.points.reshape(count, -1, self.points.shape[2])
        return replace(self, points=points, stats=stats)

    def halved(self) -> "Chains":
        """Return every other draw. A divergence is not thinned away."""
        count = self.points.shape[1] // 2 * 2
        stats = {key: x[:, 1:count:2] for key, x in self.stats.items()}
        if "diverging" in stats:
            stats["diverging"] = stats["diverging"] | self.stats["diverging"][:, 0:count:2]
        return replace(self, points=self.points[:, 1:count:2], stats=stats)


class DrawsCutShort(OutOfTime):
    """Time ran out after warm-up, so the `chains` so far are draws like any others."""

    def __init__(self, reason: str, chains: Chains) -> None:
        super().__init__(reason)
        self.chains = chains


@dataclass(frozen=True)
class Goal:
    """An ESS to reach, unless it would cost too much or lengthen the chains too many times."""

    ess: float
    most_cost: float = np.inf
    most_growth: float = 8


@dataclass(frozen=True, eq=False)
class Request:
    """`modes` are those that the search found, heaviest first. `anchors` (points, dimension) lie in
    the posterior. With `draws` None, a sampler runs until each of the `goals` is met or given up.
    It hands its draws so far to `keep`, in case time runs out."""

    modes: Sequence[Shape]
    anchors: Array
    chains: int = 4
    draws: int | None = None
    goals: Sequence[Goal] = (Goal(2000),)
    warmup: int = 200
    acceptance: float = 0.8
    keep: Callable[[Chains], None] = lambda chains: None
    # The rest is for compiled NUTS alone. It takes this many draws over all chains before it first
    # computes their ESS, with `thin` sweeps to a draw.
    first_draws: int = 8000
    thin: int = 1
    # With delayed acceptance, the target only proposes, and this density accepts or rejects.
    exact: Target | None = None
    # After an adaptation phase, its tuning and its points (chains, replicas, dimension) are kept.
    tuned: tuple[ChainTuning, Array] | None = None

    @property
    def homes(self) -> Array:
        """The mode in which each chain starts."""
        return np.arange(self.chains) % len(self.modes)

    def starts(self, jobs: Jobs, target: Target, rng: np.random.Generator, homes: Array) -> Array:
        shapes, anchors = [self.modes[k] for k in homes.tolist()], self.anchors[:_COMPARED_ANCHORS]
        job = partial(scattered, target, shapes, anchors, int(rng.integers(2**62)))
        return jobs.one(job)["points"]


def scattered(target: Target, shapes: Sequence[Shape], anchors: Array, seed: int) -> Arrays:
    """Return a point in each shape, scattered wider than the posterior. One that is far less likely
    than the anchors is pulled in, so that no chain is lost on a plateau."""
    evaluator, d, rng = Evaluator(target), target.dimension, np.random.default_rng(seed)
    lps = evaluator.values(anchors)
    floor, points = np.median(lps) - 10 - 3 * d, np.empty((len(shapes), d))
    todo, spread = np.arange(len(shapes)), 1.5
    for _ in range(30):
        for i in todo.tolist():
            points[i] = shapes[i].place(spread * rng.standard_normal(d))
        todo, spread = todo[~(evaluator.with_gradients(points[todo])[0] > floor)], spread * 0.7
        if not len(todo):
            break
    points[todo] = anchors[np.argmax(lps)]
    return evaluator.with_cost(points=points)


def _growth(goal: Goal, state: Mixing, cost: float, growth: float) -> float:
    """Return how many times longer the chains should be for this goal, given what they have cost
    and how many times they have grown so far."""
    for_r_hat = (state.r_hat - 1) / (_R_HAT_MARGIN * (MOST_R_HAT - 1))
    needed = max(_MARGIN * goal.ess / state.ess, for_r_hat)
    allowed = min(goal.most_cost / cost, goal.most_growth / growth)
    if not 1 < needed < _HOPELESS or allowed < _MARGIN:
        return 1.0
    return min(max(_MARGIN * needed, _LEAST_GROWTH), allowed)


def run_until_enough(
    advance: Callable[[int, int], Chains],
    request: Request,
    first: int,
    cost_each: float,
    jobs: Jobs,
) -> Chains:
    """Take `first` draws per chain, and then more until the request's goals are met or given up.

    `advance(count, thin)` continues every chain by so many draws. `cost_each` is a guess at the
    cost of one sweep of one chain.
    """
    chains, thin, began, status = None, request.thin, jobs.cost, "first draws"
    wanted = first = request.draws or first
    first_sweeps, done, foreseeable = first * thin, 0, True
    while True:
        left = (wanted - done) * thin * cost_each * request.chains
        jobs.tell(status, left if foreseeable else np.inf)
        # The chains at most double in one go, since early estimates of the ESS are rough.
        count = min(wanted - done, max(int(JOB_COST / cost_each / thin), 1), max(done, first))
        try:
            more = advance(count, thin)
        except OutOfTime as reason:
            if chains is None:
                raise
            raise DrawsCutShort(str(reason), chains) from None
        chains = more if chains is None else chains.followed_by(more)
        request.keep(chains)
        done, cost = done + count, jobs.cost - began + 1
        cost_each = cost / (done * thin * request.chains)
        if done == request.draws:
            return chains
        if done < _FEWEST_DIAGNOSED:
            continue
        state = mixing(chains.points[:, -_MOST_DIAGNOSED:] if request.draws else chains.points)
        status = str(state)
        foreseeable = bool(request.draws) or state.r_hat <= UNMIXED_R_HAT
        if request.draws or done * thin < first_sweeps:
            continue
        growth = max(_growth(g, state, cost, done * thin / first_sweeps) for g in request.goals)
        wanted = int(done * growth)
        while done * request.chains > _MOST_KEPT and state.ess < _DILUTE * done * request.chains:
            chains, done, wanted, thin = chains.halved(), done // 2, wanted // 2, 2 * thin
        if wanted <= done:
            return chains
