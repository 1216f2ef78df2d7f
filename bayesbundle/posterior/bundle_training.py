"""A whole bundle, trained where one or more posteriors are."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from bayesbundle.bundle.core import BundleCore
from bayesbundle.expressions.arrays import evaluate
from bayesbundle.expressions.derivatives import gradient
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.interface import LogDensity
from bayesbundle.likelihood.prediction import cell_values, solve_groups
from bayesbundle.likelihood.tape.density import TapeDensity, slopes_in_states
from bayesbundle.likelihood.tape.tape import FlowStep
from bayesbundle.likelihood.target import Evaluator, log_densities
from bayesbundle.model.spec import ModelSpec
from bayesbundle.ode.schedule import Schedule
from bayesbundle.ode.solver import TIGHT, WORKING
from bayesbundle.runtime.types import Array, Progress
from bayesbundle.training.local import ATTEMPTS, Scores, region_around, train_around
from bayesbundle.training.task import Task, Unsolvable, common_schedule

# Beyond this error, in nats, importance weights cannot repair a bundle.
USABLE_ERROR = 0.6
# The fewest draws to train around, and those at which the likelihood's slopes are taken.
_FEWEST_DRAWS, _SCORED = 10, 40
# A data set's coordinates, and draws from its posterior.
Cloud = tuple[Coordinates, Array]


class NoBundle(Exception):
    """Why none can be trained."""


def input_support(spec: ModelSpec) -> Array:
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
        for key, (state, view) in spec.looks(series.distribution).items():
            if state in spec.system.equations:
                (slope,) = evaluate(gradient([series.log_likelihood], [key]), known)
                pairs = zip(series.group, series.index(view), strict=True)
                x, times = known[key], np.array([dataset.groups[g].times[i] for g, i in pairs])
                squares = [
                    np.nan_to_num(s + 0 * x, posinf=0, neginf=0) ** 2 for s in (slope, slope * x)
                ]
                column = np.full(len(times), spec.system.states.index(state))
                parts.append((times, column, *(s.mean(0) for s in squares)))
    if not parts:
        raise NoBundle("no observation depends on a state")
    return Scores(*map(np.concatenate, zip(*parts, strict=True)))


def spread(errors: Array) -> float:
    return float(errors.std()) if np.isfinite(errors).all() else np.inf


def _task_around(clouds: Sequence[Cloud], schedule: Schedule, inputs: Array, end: float) -> Task:
    spec, datasets = clouds[0][0].spec, [coordinates.dataset for coordinates, _ in clouds]
    end = max(end, spec.end or -np.inf, *(dataset.end for dataset in datasets))
    if not spec.system.inputs or end == spec.start:
        raise NoBundle("the solution depends on no parameter, or is never needed after the start")
    if any(dataset.settles for dataset in datasets):
        raise NoBundle("a bundle ends at a finite time, and a steady state is observed")
    region = region_around(spec.system.inputs, input_support(spec), inputs)
    return Task(spec.system, schedule, region, end)


def _split(density: LogDensity, points: Array, solves: int) -> tuple[Array, Array, Array]:
    """Points that are held out, the solver's log density there, and points to train around.
    Each point costs so many `solves`."""
    if len(points) < _FEWEST_DRAWS:
        raise NoBundle("there are too few draws to train around")
    most = max(4000 // solves, 40)
    held_out, shown = np.split(points, [min(len(points) // 3, most)])
    truth = log_densities(replace(density, rtol=TIGHT), held_out)
    if not np.isfinite(truth).any():
        raise NoBundle("the solver fails at its tight tolerance")
    return held_out[np.isfinite(truth)], truth[np.isfinite(truth)], shown


def train_on_draws(
    clouds: Sequence[Cloud],
    rng: np.random.Generator,
    progress: Progress,
    end: float = -np.inf,
    attempts: int = ATTEMPTS,
) -> tuple[BundleCore, float]:
    """Train around the posteriors of one or more data sets, up to their last time or `end`. A
    third of the points are held out to judge the bundle, which must serve most data sets well.
    Returns it with its error in log likelihood."""
    schedule = common_schedule(
        [(g.schedule, g.times[-1]) for own, _ in clouds for g in own.dataset.groups]
    )
    if schedule is None:
        raise NoBundle("doses or inputs differ between groups, or change too often for a bundle")
    parts = [
        (own, *_split(Density(own), points, len(own.dataset.groups) * len(clouds)))
        for own, points in clouds
    ]
    each = [own.inputs(own.values(shown)) for own, _, _, shown in parts]
    inputs = np.concatenate([x.reshape(len(x) * x.shape[1], -1) for x in each])
    task = _task_around(clouds, schedule, inputs, end)

    def error_of(bundle: BundleCore) -> float:
        errors = [
            spread(log_densities(Density(own, bundle), held_out) - truth)
            for own, held_out, truth, _ in parts
        ]
        return float(np.quantile(errors, 0.8, method="higher"))

    with _solvable():
        scores = [scores_at(own, shown[: _SCORED // len(clouds) + 1]) for own, _, _, shown in parts]
        return train_around(task, inputs, Scores.mean(scores), error_of, rng, progress, attempts)


@contextmanager
def _solvable() -> Iterator[None]:
    try:
        yield
    except Unsolvable:
        raise NoBundle("the equations have no solution in much of the region") from None


def _lesson(
    density: TapeDensity, flows: Sequence[FlowStep], points: Array
) -> tuple[Task, Array, Scores]:
    """For flows of one system: the task, the inputs at these points, and the scores."""
    system, evaluator = flows[0].entries.flow.system, Evaluator(density)
    schedule = common_schedule([(x.entries.flow.schedule, x.end) for x in flows])
    end = max(flow.end for flow in flows)
    if schedule is None or not system.start < end < np.inf:
        raise NoBundle("no one bundle holds the program's doses and times")
    slots = evaluator.run(points, x=evaluator.context.slots)[2]
    inputs = np.vstack(
        [slots[:, x.inputs_in(system.inputs)].reshape(-1, len(system.inputs)) for x in flows]
    )
    support = np.where(inputs.min(0)[:, None] > 0, [0, np.inf], [-np.inf, np.inf])
    states = evaluator.run(points[:_SCORED], x=evaluator.context.x)[2]
    slopes = slopes_in_states(density, points[:_SCORED], states)
    squares = [(s**2).mean(0) for s in (slopes, slopes * states)]
    parts = [(*x.read_in(system.states), *(s[x.results] for s in squares)) for x in flows]
    task = Task(system, schedule, region_around(system.inputs, support, inputs), end)
    return task, inputs, Scores(*map(np.concatenate, zip(*parts, strict=True)))


def train_for(
    density: LogDensity,
    points: Array,
    rng: np.random.Generator,
    progress: Progress,
    attempts: int = ATTEMPTS,
) -> tuple[list[BundleCore], float]:
    """A bundle for each system that the density solves, and their error together."""
    if isinstance(density, Density):
        bundle, error = train_on_draws(
            [(density.coordinates, points)], rng, progress, attempts=attempts
        )
        return [bundle], error
    assert isinstance(density, TapeDensity)
    held_out, truth, shown = _split(density, points, sum(len(x.inputs) for x in density.tape.flows))

    def error_of(*bundles: BundleCore) -> float:
        return spread(log_densities(density.through(bundles), held_out) - truth)

    with _solvable():
        lessons = (_lesson(density, flows, shown) for flows in density.flows_by_system)
        bundles = [train_around(*x, error_of, rng, progress, attempts)[0] for x in lessons]
    return bundles, error_of(*bundles)
