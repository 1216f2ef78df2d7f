"""What every sampler is given and what it returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayesbundle._types import Array, Progress
from bayesbundle.inference.shape import Shape
from bayesbundle.likelihood.target import Evaluator, Target
from bayesbundle.posterior.diagnostics import shortfall

# How many times its first length a run may grow to.
_MOST_GROWTH = 8


class StepCollapse(Exception):
    """The step size collapsed in warm-up."""


@dataclass(frozen=True, eq=False)
class Request:
    """`modes` are the known hills, heaviest first, and `anchors` (points, dimension) lie in the
    posterior. With `draws` None, a sampler runs until it has about `ess` effective draws."""

    modes: Sequence[Shape]
    anchors: Array
    chains: int = 4
    draws: int | None = None
    ess: int = 2000
    warmup: int = 400
    acceptance: float = 0.8
    # How many draws compiled NUTS takes, over all chains, before it looks at their ESS.
    first_draws: int = 8000
    # A sampler may raise StepCollapse if its transitions need more gradients than this.
    most_steps: float = np.inf

    def starts(self, target: Target, rng: np.random.Generator, homes: Array) -> Array:
        """A start in each of the modes `homes`, scattered wider than the posterior. One that is
        far less likely than the anchors is pulled in, so that no chain is lost on a plateau."""
        evaluator, d = Evaluator(target), target.dimension
        levels = evaluator.values(self.anchors)
        floor = np.median(levels) - 10 - 3 * d
        points = np.empty((len(homes), d))
        todo, spread = np.arange(len(homes)), 1.5
        for _ in range(30):
            for i in todo:
                points[i] = self.modes[homes[i]].place(spread * rng.standard_normal(d))
            todo, spread = todo[~(evaluator.values(points[todo]) > floor)], spread * 0.7
            if not len(todo):
                break
        points[todo] = self.anchors[np.argmax(levels)]
        return points

    @property
    def homes(self) -> Array:
        """The mode in which each chain starts."""
        return np.arange(self.chains) % len(self.modes)


@dataclass(frozen=True, eq=False)
class Chains:
    """`points` are (chains, draws, dimension). `stats` are (chains, draws) under ArviZ's names,
    and include `lp`. `contexts` are those of the target that the sampler used."""

    points: Array
    stats: dict[str, Array]
    contexts: list[Any]
    # Reasons, beyond R-hat and ESS, not to trust these chains.
    problems: list[str] = field(default_factory=list)
    # A ceiling on the ESS, from a sampler that knows better than the usual estimate.
    most_ess: float = np.inf

    @property
    def diverging(self) -> Array:
        return self.stats.get("diverging", np.zeros(self.points.shape[:2], bool))


def run_until_enough(
    advance: Callable[[int], tuple[Array, Array]], request: Request, first: int
) -> tuple[Array, Array]:
    """`advance(count)` continues every chain, and returns points and statistics."""
    points, stats = advance(request.draws or first)
    while request.draws is None and (done := points.shape[1]) < _MOST_GROWTH * first:
        factor = shortfall(points, request.ess)
        # Chains that are far apart will not meet by running a few times longer.
        if not 1 < factor < 10 * _MOST_GROWTH:
            break
        more = advance(min(int(done * max(1.2 * factor, 1.3)), _MOST_GROWTH * first) - done)
        points, stats = np.concatenate([points, more[0]], 1), np.concatenate([stats, more[1]], 1)
    return points, stats


Sampler = Callable[[Target, Request, np.random.Generator, Progress], Chains]
