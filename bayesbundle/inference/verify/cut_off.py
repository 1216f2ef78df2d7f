"""Whether failed solves cut the posterior off.

A sampler takes a failed solve for a point of zero density. That is right where the density has
faded anyway, as before a blow-up. It is wrong where a likely point lies next to a failure. So
step out from the draws, and where a solve fails, bisect back to the edge and look at the density.
"""

from functools import partial

import numpy as np

from bayesbundle.likelihood.interface import LogDensity
from bayesbundle.likelihood.target import Evaluator
from bayesbundle.likelihood.target_kernel import LOG_DENSITY
from bayesbundle.runtime.jobs import SECOND, Jobs
from bayesbundle.runtime.types import Array, Arrays

# There is a probe for every so many draws, within these limits.
_DRAWS_EACH, _FEWEST_PROBES, _MOST_PROBES, _PROBES_COST = 8, 200, 600, 2 * SECOND
# A probe steps by about this share of a posterior sd in each direction.
_REACH = 0.5
_HALVINGS, _MOST_EDGES = 10, 6
# If a larger share of probes cross a likely edge, the posterior is not to be trusted.
_SERIOUS = 0.005
_NO_GRADIENT = -1
_WITHOUT_GRADIENT = (
    "the likelihood has a value and no finite gradient",
    "Look for a root, power or log of something that is zero",
)


def _try(evaluator: Evaluator, point: Array, with_gradient: bool) -> tuple[float, int]:
    """The log density, and why it could not be had, or zero."""
    context = evaluator.context
    context.last_failure = 0
    level = evaluator.run(point, with_gradient)[0][LOG_DENSITY]
    if np.isfinite(level) or context.last_failure:
        return level, context.last_failure
    return level, _NO_GRADIENT * bool(with_gradient and np.isfinite(evaluator.values(point)))


def _probe(density: LogDensity, with_gradient: bool, floor: float, pairs: Array) -> Arrays:
    """For each (draw, probe), the cause of a failure that begins above `floor`, or zero."""
    evaluator, causes = Evaluator(density), np.zeros(len(pairs), int)
    for i in np.flatnonzero(~np.isfinite(evaluator.run(pairs[:, 1], with_gradient)[0][:, 0])):
        (inside, outside), (_, cause) = pairs[i], _try(evaluator, pairs[i, 1], with_gradient)
        for _ in range(_HALVINGS if cause else 0):
            middle = (inside + outside) / 2
            level, failure = _try(evaluator, middle, with_gradient)
            if not failure and level < floor:
                cause = 0
                break
            inside, outside = (inside, middle) if failure else (middle, outside)
        causes[i] = cause
        # Failed solves are slow, and so many edges settle the matter.
        if np.count_nonzero(causes) >= _MOST_EDGES:
            break
    return {"causes": causes, "cost": np.array(evaluator.cost)}


def cut_off(
    jobs: Jobs,
    density: LogDensity,
    points: Array,
    levels: Array,
    with_gradient: bool,
    rng: np.random.Generator,
    cost_each: float,
) -> tuple[list[str], list[str]]:
    """Problems and caveats. `with_gradient` says whether the sampler needed the solver's."""
    cost_each *= density.gradient_ratio if with_gradient else 1
    affordable = min(_PROBES_COST / (cost_each + 1), len(points) / _DRAWS_EACH)
    count = int(np.clip(affordable, _FEWEST_PROBES, _MOST_PROBES))
    draws, a, b = points[rng.integers(len(points), size=(3, count))]
    probes = draws + (a - b) * rng.uniform(0, 2 * _REACH / np.sqrt(2), (count, 1))
    floor = float(np.quantile(levels, 0.001)) - 1
    work = partial(partial, _probe, density, with_gradient, floor)
    found = jobs.each(work, np.stack([draws, probes], 1), cost_each)
    if not (causes := found["causes"]).any():
        return [], []
    evaluator = Evaluator(density)
    failed = _try(evaluator, probes[np.argmax(causes != 0)], with_gradient)[1] > 0
    cause, remedy = density.describe_failure(evaluator.context) if failed else _WITHOUT_GRADIENT
    if np.mean(causes != 0) <= _SERIOUS:
        return [], [f"A thin tail may be missing: next to a few of the draws, {cause}."]
    return [
        f"The posterior is cut off where its density is still high, because there {cause}. What "
        f"lies beyond is missing. {remedy}, or exclude that region by the priors."
    ], []
