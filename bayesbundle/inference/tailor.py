"""The second step of a fit: a bundle made to measure for the posterior that was located."""

import numpy as np

from bayesbundle._types import Array, Progress
from bayesbundle.bundle.surrogate import Surrogate
from bayesbundle.expressions.arrays import evaluate
from bayesbundle.expressions.derivatives import gradient
from bayesbundle.inference.target import log_densities
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.prediction import cell_values, solve_groups
from bayesbundle.model.spec import Spec, earlier
from bayesbundle.ode.solver import TIGHT, WORKING
from bayesbundle.training.local import Scores, region_around, train_around
from bayesbundle.training.task import Task, Unsolvable, common_schedule

# Beyond this error, in nats, importance weights cannot repair a bundle.
USABLE_ERROR = 0.6


class NoBundle(Exception):
    """Why the solver must do the sampling."""


def input_support(spec: Spec) -> Array:
    """Each input's fixed bounds (inputs, 2)."""
    support = np.tile([-np.inf, np.inf], (len(spec.system.inputs), 1))
    for i, key in enumerate(spec.system.inputs):
        for side, bound in enumerate(spec.priors[key].support if key in spec.priors else ()):
            if bound is not None and bound.op == "number":
                support[i, side] = bound.value
    return support


def scores_at(coordinates: Coordinates, points: Array) -> Scores:
    dataset, values = coordinates.dataset, coordinates.values(points)
    states, spec, parts = solve_groups(dataset, values, WORKING), dataset.spec, []
    for series in dataset.series:
        known = cell_values(dataset, series, values, states)
        for i, state in enumerate(spec.system.states):
            for rename in (str, earlier):
                if rename(state) in known:
                    (slope,) = evaluate(gradient([series.log_likelihood], [rename(state)]), known)
                    x, times = known[rename(state)], series.data[rename(spec.time)]
                    squares = [
                        np.nan_to_num(s + 0 * x, posinf=0, neginf=0) ** 2
                        for s in (slope, slope * x)
                    ]
                    parts.append((times, np.full(len(times), i), *(s.mean(0) for s in squares)))
    if not parts:
        raise NoBundle("no observation depends on a state")
    return Scores(*map(np.concatenate, zip(*parts, strict=True)))


def spread(errors: Array) -> float:
    return float(errors.std()) if np.isfinite(errors).all() else np.inf


def task_around(coordinates: Coordinates, inputs: Array, end: float) -> Task:
    dataset, spec = coordinates.dataset, coordinates.spec
    schedule = common_schedule([(group.schedule, group.times[-1]) for group in dataset.groups])
    if not spec.system.inputs or end == spec.start:
        raise NoBundle("the solution depends on no parameter, or is never needed after the start")
    if schedule is None:
        raise NoBundle("doses or inputs differ between groups, or change too often for a bundle")
    region = region_around(spec.system.inputs, input_support(spec), inputs)
    return Task(spec.system, schedule, region, end)


def tailor(
    coordinates: Coordinates, points: Array, rng: np.random.Generator, progress: Progress
) -> Surrogate:
    """Train around posterior `points`, of which a third are held out to judge the bundle."""
    dataset, groups = coordinates.dataset, len(coordinates.dataset.groups)
    held_out, shown = np.split(points, [min(len(points) // 3, max(4000 // groups, 40))])
    inputs = coordinates.inputs(coordinates.values(shown))
    inputs = inputs.reshape(len(shown) * groups, -1)
    task = task_around(coordinates, inputs, max(dataset.end, dataset.spec.end or -np.inf))
    truth = log_densities(Density(coordinates, rtol=TIGHT), held_out)
    held_out, truth = held_out[np.isfinite(truth)], truth[np.isfinite(truth)]
    if not len(truth):
        raise NoBundle("the solver fails at its tight tolerance")

    def error_of(surrogate: Surrogate) -> float:
        return spread(log_densities(Density(coordinates, surrogate), held_out) - truth)

    try:
        scores = scores_at(coordinates, shown[:40])
        surrogate, error = train_around(task, inputs, scores, error_of, rng, progress)
    except Unsolvable:
        raise NoBundle("the equations have no solution in much of the region") from None
    if error > USABLE_ERROR:
        raise NoBundle(f"training left an error of {error:.2g} nats in the log likelihood")
    return surrogate
