"""Training a whole bundle around the draws of a posterior, for a model file or a traced program.

Both hold some draws out (`_hold_out`), find the bundle's inputs and the likelihood's scores at the
others, and hand those to `train_around`.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from bayesbundle.bundle.core import BundleCore
from bayesbundle.dataset.dataset import states_read
from bayesbundle.expressions.arrays import evaluate
from bayesbundle.expressions.derivatives import gradient
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.interface import LogDensity
from bayesbundle.likelihood.prediction import cell_values, solve_groups
from bayesbundle.likelihood.tape.density import TapeDensity, slopes_in_states
from bayesbundle.likelihood.tape.tape import FlowStep
from bayesbundle.likelihood.target import Evaluator, log_densities
from bayesbundle.ode.schedule import Schedule
from bayesbundle.ode.solver import TIGHT
from bayesbundle.runtime.types import Array, Progress
from bayesbundle.training.local import ATTEMPTS, Scores, region_around, train_around
from bayesbundle.training.task import Task, Unsolvable, common_schedule

# Beyond this error, in nats, importance weights cannot repair a bundle.
USABLE_ERROR = 0.6
# Fewer draws cannot both give a region its shape and test the bundle.
_FEWEST_DRAWS = 10
# The likelihood's derivatives are averaged over about so many draws. They only weigh the loss.
_SCORED = 40
# A cloud is a data set's coordinates together with draws from its posterior.
Cloud = tuple[Coordinates, Array]


class NoBundle(Exception):
    """No bundle can be trained. The message says why."""


@contextmanager
def _solvable() -> Iterator[None]:
    """Raise NoBundle if the solver fails in too much of a region that is trained on."""
    try:
        yield
    except Unsolvable:
        raise NoBundle("the equations have no solution in much of the region") from None


def _hold_out(
    density: LogDensity, points: Array, solves: int
) -> tuple[Array, Callable[..., float]]:
    """Set aside up to a third of the points, each of which costs so many `solves`.

    Return the others, and a function of bundles that gives the sd of their error in log density at
    the points set aside.
    """
    if len(points) < _FEWEST_DRAWS:
        raise NoBundle("there are too few draws to train around")
    held_out, shown = np.split(points, [min(len(points) // 3, max(4000 // solves, 40))])
    truth = log_densities(replace(density, rtol=TIGHT), held_out)
    if not (solved := np.isfinite(truth)).any():
        raise NoBundle("the solver fails at its tight tolerance")

    def error_of(*bundles: BundleCore) -> float:
        errors = log_densities(density.through(bundles), held_out[solved]) - truth[solved]
        return float(errors.std()) if np.isfinite(errors).all() else np.inf

    return shown, error_of


def _mean_squares(slopes: Array, states: Array) -> list[Array]:
    """Return the two arrays of `Scores`, from the derivatives in the states (points, entries)."""
    both = (slopes + 0 * states, slopes * states)
    return [(np.nan_to_num(x, posinf=0, neginf=0) ** 2).mean(0) for x in both]


def _model_scores(coordinates: Coordinates, points: Array) -> Iterator[tuple[Array, ...]]:
    """Yield a part of `Scores` for each state that each observed column reads."""
    dataset, values = coordinates.dataset, coordinates.values(points)
    states = solve_groups(dataset, values)
    for series in dataset.series:
        known = cell_values(dataset, series, values, states)
        for key, (state, index) in states_read(dataset.spec, series).items():
            (slopes,) = evaluate(gradient([series.log_likelihood], [key]), known)
            pairs = zip(series.group, index, strict=True)
            times = np.array([dataset.groups[g].times[i] for g, i in pairs])
            yield times, np.full(len(times), state), *_mean_squares(slopes, known[key])


def _model_task(clouds: Sequence[Cloud], schedule: Schedule, inputs: Array, end: float) -> Task:
    """Return the task of covering these inputs, up to `end` or the data's last time."""
    spec, datasets = clouds[0][0].spec, [coordinates.dataset for coordinates, _ in clouds]
    end = max(end, spec.end or -np.inf, *(dataset.end for dataset in datasets))
    if not spec.system.inputs or end == spec.start:
        raise NoBundle("the solution depends on no parameter, or is never needed after the start")
    if any(dataset.settles for dataset in datasets):
        raise NoBundle("a bundle ends at a finite time, and a steady state is observed")
    support = np.tile([-np.inf, np.inf], (len(spec.system.inputs), 1))
    for i, key in enumerate(spec.system.inputs):
        for side, bound in enumerate(spec.priors[key].fixed_support if key in spec.priors else ()):
            if bound is not None:
                support[i, side] = bound
    return Task(spec.system, schedule, region_around(spec.system.inputs, support, inputs), end)


def train_on_draws(
    clouds: Sequence[Cloud],
    rng: np.random.Generator,
    progress: Progress,
    end: float = -np.inf,
    attempts: int = ATTEMPTS,
) -> tuple[BundleCore, float]:
    """Train one bundle around the posteriors of one or more data sets, up to their last time or
    `end`. Return it with its error in log likelihood, which is the one that four data sets in five
    stay within."""
    if clouds[0][0].spec.system.noise:
        raise NoBundle("a bundle holds no process noise")
    uses = [(g.schedule, g.times[-1]) for own, _ in clouds for g in own.dataset.groups]
    if (schedule := common_schedule(uses)) is None:
        raise NoBundle("doses or inputs differ between groups, or change too often for a bundle")
    tests, each, parts = [], [], list[tuple[Array, ...]]()
    for own, points in clouds:
        shown, test = _hold_out(Density(own), points, len(own.dataset.groups) * len(clouds))
        tests.append(test)
        each.append(np.concatenate(own.inputs(own.values(shown))))
        parts += _model_scores(own, shown[: _SCORED // len(clouds) + 1])
    inputs = np.concatenate(each)
    task = _model_task(clouds, schedule, inputs, end)
    if not parts:
        raise NoBundle("no observation depends on a state")

    def error_of(bundle: BundleCore) -> float:
        return float(np.quantile([test(bundle) for test in tests], 0.8, method="higher"))

    with _solvable():
        scores = Scores.joined(parts, len(clouds))
        return train_around(task, inputs, scores, error_of, rng, progress, attempts)


def _program_task(
    density: TapeDensity, flows: Sequence[FlowStep], points: Array
) -> tuple[Task, Array, Scores]:
    """Return the task for a program's solves of one system, with their inputs at these points and
    their scores."""
    system, evaluator = flows[0].entries.flow.system, Evaluator(density)
    schedule = common_schedule([(x.entries.flow.schedule, x.end) for x in flows])
    end = max(flow.end for flow in flows)
    if schedule is None or not system.start < end < np.inf:
        raise NoBundle("no one bundle holds the program's doses and times")
    slots = evaluator.run(points, x=evaluator.context.slots)[2]
    inputs = np.vstack([np.concatenate(slots[:, x.inputs_in(system.inputs)]) for x in flows])
    support = np.where(inputs.min(0)[:, None] > 0, [0, np.inf], [-np.inf, np.inf])
    states = evaluator.run(points[:_SCORED], x=evaluator.context.x)[2]
    squares = _mean_squares(slopes_in_states(density, points[:_SCORED], states), states)
    parts = [(*x.read_in(system.states), *(s[x.results] for s in squares)) for x in flows]
    task = Task(system, schedule, region_around(system.inputs, support, inputs), end)
    return task, inputs, Scores.joined(parts)


def train_for(
    density: LogDensity,
    points: Array,
    rng: np.random.Generator,
    progress: Progress,
    attempts: int = ATTEMPTS,
) -> tuple[list[BundleCore], float]:
    """Return a bundle for each system that the density solves, and their error together."""
    if isinstance(density, Density):
        clouds = [(density.coordinates, points)]
        bundle, error = train_on_draws(clouds, rng, progress, attempts=attempts)
        return [bundle], error
    assert isinstance(density, TapeDensity)
    shown, error_of = _hold_out(density, points, sum(len(x.inputs) for x in density.tape.flows))
    with _solvable():
        tasks = (_program_task(density, flows, shown) for flows in density.flows_by_system)
        bundles = [train_around(*x, error_of, rng, progress, attempts)[0] for x in tasks]
    return bundles, error_of(*bundles)
