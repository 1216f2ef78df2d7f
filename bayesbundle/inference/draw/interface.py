"""What every sampler is given and what it returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesbundle.inference.shape import Shape
from bayesbundle.likelihood.target import Evaluator, Target
from bayesbundle.runtime.jobs import JOB_COST, Jobs
from bayesbundle.runtime.threads import OutOfTime
from bayesbundle.runtime.types import Array, Arrays
from bayesbundle.verdict.diagnostics import Mixing, mixing

if TYPE_CHECKING:
    from bayesbundle.inference.draw.tempering import ChainTuning

COUNTS = ("by_bundle", "by_solver", "judged", "failures")
# A run keeps about so many draws. Past that, it thins those that are worth less than this each.
_MOST_KEPT, _DILUTE = 20_000, 0.25
# Chains that need so many times their length are far apart, and will not meet by going on.
_HOPELESS = 80
# They grow by a margin over what they seem to need, by this much at least, and not at all if the
# budget allows less than the margin.
_MARGIN, _LEAST_GROWTH = 1.1, 1.3
# Draws of each chain: for diagnostics to mean anything, and for a progress line to be cheap.
_FEWEST_TO_JUDGE, _MOST_JUDGED = 10, 50_000
# Past this R-hat the chains have not mixed, and their ESS says nothing of the time that they need.
_UNMIXED = 1.1


def counts_of(context: Any, exact: Any = None) -> Array:
    """Who answered the sampler's evaluations, the judge's solves, and the failures of both."""
    own = [getattr(context, key, 0) for key in COUNTS]
    return np.add(own, [0, 0, getattr(exact, "by_solver", 0), getattr(exact, "failures", 0)])


@dataclass(frozen=True, eq=False)
class Chains:
    """`points` are (chains, draws, dimension). `stats` are (chains, draws) under ArviZ's names,
    and include `lp`. `counts` are the COUNTS."""

    points: Array
    stats: Arrays
    counts: Array = field(default_factory=lambda: np.zeros(len(COUNTS), int))
    # Reasons, beyond R-hat and ESS, not to trust these chains.
    problems: list[str] = field(default_factory=list)
    # A ceiling on the ESS, from a sampler that knows better than the usual estimate.
    most_ess: float = np.inf

    @property
    def diverging(self) -> Array:
        return self.stats.get("diverging", np.zeros(self.points.shape[:2], bool))

    def followed_by(self, other: "Chains") -> "Chains":
        stats = {key: np.hstack([x, other.stats[key]]) for key, x in self.stats.items()}
        return Chains(np.hstack([self.points, other.points]), stats, self.counts + other.counts)

    def end_to_end(self, count: int) -> "Chains":
        """As so many longer chains."""
        stats = {key: x.reshape(count, -1) for key, x in self.stats.items()}
        return replace(
            self, points=self.points.reshape(count, -1, self.points.shape[2]), stats=stats
        )

    def halved(self) -> "Chains":
        """Every other draw. A divergence is not thinned away."""
        count = self.points.shape[1] // 2 * 2
        stats = {key: x[:, 1:count:2] for key, x in self.stats.items()}
        if "diverging" in stats:
            stats["diverging"] = stats["diverging"] | self.diverging[:, 0:count:2]
        return replace(self, points=self.points[:, 1:count:2], stats=stats)


class DrawsCutShort(OutOfTime):
    """Time ran out after warm-up, so the `chains` so far are draws like any others."""

    def __init__(self, reason: str, chains: Chains) -> None:
        super().__init__(reason)
        self.chains = chains


@dataclass(frozen=True)
class Goal:
    """Effective draws to reach, unless they would take more than this cost or growth."""

    ess: float
    most_cost: float = np.inf
    most_growth: float = 8


@dataclass(frozen=True, eq=False)
class Request:
    """`modes` are the known hills, heaviest first, and `anchors` (points, dimension) lie in the
    posterior. With `draws` None, a sampler runs until each of the `goals` is met or given up.
    It hands its draws so far to `keep`, in case time runs out."""

    modes: Sequence[Shape]
    anchors: Array
    chains: int = 4
    draws: int | None = None
    goals: Sequence[Goal] = (Goal(2000),)
    warmup: int = 200
    acceptance: float = 0.8
    keep: Callable[[Chains], None] = lambda chains: None
    # For compiled NUTS alone: the draws over all chains before it first looks at their ESS; the
    # sweeps to a draw; the exact density, if the target only proposes; and ladders that are
    # tuned already, with their points (chains, rungs, dimension).
    first_draws: int = 8000
    thin: int = 1
    exact: Target | None = None
    tuned: "tuple[ChainTuning, Array] | None" = None

    @property
    def homes(self) -> Array:
        """The mode in which each chain starts."""
        return np.arange(self.chains) % len(self.modes)

    def starts(self, jobs: Jobs, target: Target, rng: np.random.Generator, homes: Array) -> Array:
        given = (
            target,
            [self.modes[k] for k in homes.tolist()],
            self.anchors[:50],
            int(rng.integers(2**62)),
        )
        return jobs.one(partial(scattered, *given))["points"]


def scattered(target: Target, shapes: Sequence[Shape], anchors: Array, seed: int) -> Arrays:
    """A point in each shape, scattered wider than the posterior. One that is far less likely than
    the anchors is pulled in, so that no chain is lost on a plateau."""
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
    return {"points": points, "cost": np.array(evaluator.cost)}


def _growth(goal: Goal, state: Mixing, cost: float, growth: float) -> float:
    """How many times longer the chains should be for this goal."""
    needed, allowed = (
        state.shortfall(goal.ess),
        min(goal.most_cost / cost, goal.most_growth / growth),
    )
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
    """`advance(count, thin)` continues every chain by so many draws. `cost_each` is a guess at the
    cost of one sweep of one chain."""
    chains, thin, began, status = None, request.thin, jobs.cost, "first draws"
    wanted = first = request.draws or first
    first_sweeps, done, foreseeable = first * thin, 0, True
    while True:
        left = (wanted - done) * thin * cost_each * request.chains
        jobs.tell(status, left if foreseeable else np.inf)
        # Past the first look, no more than double, since early estimates are rough.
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
        if done < _FEWEST_TO_JUDGE:
            continue
        state = mixing(chains.points[:, -_MOST_JUDGED:] if request.draws else chains.points)
        status = f"ESS {state.ess:,.0f}, R-hat {state.r_hat:.3f}"
        foreseeable = bool(request.draws) or state.r_hat <= _UNMIXED
        if request.draws or done * thin < first_sweeps:
            continue
        growth = max(_growth(g, state, cost, done * thin / first_sweeps) for g in request.goals)
        wanted = int(done * growth)
        while done * request.chains > _MOST_KEPT and state.ess < _DILUTE * done * request.chains:
            chains, done, wanted, thin = chains.halved(), done // 2, wanted // 2, 2 * thin
        if wanted <= done:
            return chains


Sampler = Callable[[Target, Request, np.random.Generator, Jobs], Chains]
