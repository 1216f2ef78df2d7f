"""Looking for a place where failed solves cut the posterior off.

A sampler takes a failed solve for a point of zero density. That is right where the density has
faded anyway. It is wrong where a likely point lies next to a failure. So step out from the draws,
and where a solve fails, bisect back to the edge and look at the density.

An edge beyond which a state blows up is the model's own: there is no solution there to be missed.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from bayesbundle.inference.attempt import Setup
from bayesbundle.inference.draw.interface import Chains
from bayesbundle.likelihood.interface import LogDensity
from bayesbundle.likelihood.target import Evaluator
from bayesbundle.likelihood.target_kernel import LOG_DENSITY
from bayesbundle.ode.failure_kernel import Cause
from bayesbundle.runtime.jobs import SECOND, Jobs
from bayesbundle.runtime.types import Array, Arrays
from bayesbundle.verdict.coverage import high_density_floor
from bayesbundle.verdict.facts import FailureEdge
from bayesbundle.verdict.verification import TIGHTER

# One step out is taken for every so many draws,
_DRAWS_EACH = 8
# as far as the steps cost no more than this,
_STEPS_COST = 2 * SECOND
# and within these limits, of which the lower can still show the share that the verdict allows.
_STEP_COUNT_LIMITS = (200, 600)
# A step goes about this share of a posterior sd in each direction.
_REACH = 0.5
# This many bisections place an edge to a thousandth of the step.
_BISECTIONS = 10
# A blow-up is confirmed this share of the step past the edge.
_PAST_THE_EDGE = 0.05
# Failed solves are slow, and this many edges in one job settle the matter.
_MOST_EDGES = 6
# The solver's own codes for a failure are positive.
_NO_GRADIENT = -1
# That code has this cause and remedy.
_WITHOUT_GRADIENT = (
    "the likelihood has a value and no finite gradient",
    "Look for a root, power or log of something that is zero",
)
_FALSE_BLOW_UP_REMEDY = "Rewrite its equation so that it turns back if it overshoots"


def _evaluate(evaluator: Evaluator, point: Array, with_gradient: bool) -> tuple[float, int]:
    """Return the log density, and the code of its failure or zero."""
    context = evaluator.context
    context.last_failure = 0
    lp = evaluator.run(point, with_gradient)[0][LOG_DENSITY]
    if np.isfinite(lp) or context.last_failure:
        return lp, context.last_failure
    return lp, _NO_GRADIENT * bool(with_gradient and np.isfinite(evaluator.values(point)))


def _blows_up_anyway(evaluator: Evaluator, density: LogDensity, point: Array) -> bool:
    """Return whether a far more accurate solve blows up too. The solver's own error can carry a
    state over an equilibrium, to where it does blow up. The cost is added to the evaluator's."""
    tighter = Evaluator(replace(density, rtol=density.rtol / TIGHTER))
    _, cause = _evaluate(tighter, point, False)
    evaluator.cost += tighter.cost
    return cause == Cause.BLOW_UP


def _probe(density: LogDensity, with_gradient: bool, floor: float, pairs: Array) -> Arrays:
    """For each pair of a draw and a point beside it, return the code of a failure that begins
    between them at a log density over `floor`, or zero."""
    evaluator, causes = Evaluator(density), np.zeros(len(pairs), int)
    for i in np.flatnonzero(~np.isfinite(evaluator.run(pairs[:, 1], with_gradient)[0][:, 0])):
        (inside, outside), (_, cause) = pairs[i], _evaluate(evaluator, pairs[i, 1], with_gradient)
        for _ in range(_BISECTIONS if cause else 0):
            middle = (inside + outside) / 2
            lp, failure = _evaluate(evaluator, middle, with_gradient)
            if not failure and lp < floor:
                cause = 0
                break
            inside, outside = (inside, middle) if failure else (middle, outside)
        past = outside + _PAST_THE_EDGE * (pairs[i, 1] - pairs[i, 0])
        if cause == Cause.BLOW_UP and not _blows_up_anyway(evaluator, density, past):
            cause = Cause.STEP_VANISHED
        causes[i] = cause
        if np.count_nonzero(causes[causes != Cause.BLOW_UP]) >= _MOST_EDGES:
            break
    return evaluator.with_cost(causes=causes)


def failure_edge(
    jobs: Jobs, setup: Setup, chains: Chains, rng: np.random.Generator
) -> FailureEdge | None:
    density, points, with_gradient = setup.exact, chains.flat_points, setup.needs_solver_gradient
    cost_each = setup.solve_cost * (density.gradient_ratio if with_gradient else 1)
    affordable = min(_STEPS_COST / (cost_each + 1), len(points) / _DRAWS_EACH)
    count = int(np.clip(affordable, *_STEP_COUNT_LIMITS))
    # The difference of two draws has the posterior's own shape, and twice its variance.
    draws, a, b = points[rng.integers(len(points), size=(3, count))]
    beside = draws + (a - b) * rng.uniform(0, 2 * _REACH / np.sqrt(2), (count, 1))
    floor = high_density_floor(chains.stats["lp"])
    job_for = partial(partial, _probe, density, with_gradient, floor)
    causes = jobs.each(job_for, np.stack([draws, beside], 1), cost_each)["causes"]
    if not causes.any():
        return None
    gave_up = (causes != 0) & (causes != Cause.BLOW_UP)
    is_edge = gave_up if gave_up.any() else causes != 0
    evaluator = Evaluator(density)
    failed = _evaluate(evaluator, beside[is_edge.argmax()], with_gradient)[1] > 0
    cause, remedy = density.describe_failure(evaluator.context) if failed else _WITHOUT_GRADIENT
    if gave_up.any() and evaluator.context.last_failure == Cause.BLOW_UP:
        cause, remedy = f"{cause}, though not at a tighter tolerance", _FALSE_BLOW_UP_REMEDY
    return FailureEdge(float(is_edge.mean()), cause, remedy, is_blow_up=not gave_up.any())
