"""Carrying input values to states and definitions, by an accurate bundle or by the solver."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesbundle.bundle.bundle import as_shown
from bayesbundle.bundle.core import BundleCore
from bayesbundle.bundle.flow import Flow
from bayesbundle.bundle.region import Region
from bayesbundle.dataset.dataset import Dataset, Group
from bayesbundle.dataset.derived import derived_values
from bayesbundle.expressions.arrays import by_name, evaluate
from bayesbundle.model.spec import ModelSpec
from bayesbundle.ode.schedule import Schedule
from bayesbundle.ode.solver import TIGHT, WORKING
from bayesbundle.propagation.random_paths import RandomPaths
from bayesbundle.propagation.source import Source
from bayesbundle.runtime.types import Array, Progress
from bayesbundle.training.local import TARGET, Scores, region_around, train_around
from bayesbundle.training.task import Task, Unsolvable, common_schedule
from bayesbundle.verdict.propagation import MOST_ERROR

# The rms error that training aims for, as a share of each state's spread at each time.
_AIM = 0.005
# A bundle is chosen with room to spare, since other draws will check it.
_CHOSEN_ERROR = MOST_ERROR / 1.5
# A given bundle is set aside if it covers less of the draws, since the solver answers the rest.
_LEAST_COVERED = 0.9
# Points fill a box if their sd is this share of its width. Uniform ones have 0.29.
_FILLS_BOX = 0.27


def of_group(values: Mapping[str, Array], g: int) -> dict[str, Array]:
    """Return group g's values (draws, 1), from arrays (draws, 1 or groups)."""
    return {key: x[:, [g % x.shape[1]]] for key, x in values.items()}


def known_along(
    spec: ModelSpec, schedule: Schedule, values: Mapping[str, Array], times: Array, states: Array
) -> dict[str, Array]:
    """Return all that a formula may read along one group's states (draws, times, states)."""
    system = spec.system
    moving = system.forcings_at(schedule, times, values) | by_name(system.states, states)
    return {**values, **moving, system.time: times}


@dataclass(eq=False)
class Propagator:
    """A function from the values of the `known` names to the quantities in `names`: group by group,
    the states, the definitions that change with time, and the derived quantities. With process
    noise, steps are chosen to suit the `pilot` values, and paths heed any `fitted` data set."""

    spec: ModelSpec
    groups: Sequence[Group]
    known: Sequence[str]
    times: Array
    bundle: BundleCore | None = None
    rtol: float = WORKING / 10
    pilot: Mapping[str, Array] | None = None
    fitted: Dataset | None = None

    @classmethod
    def of(cls, source: Source, times: Array) -> "Propagator":
        return cls(source.spec, source.groups, source.names, times, fitted=source.fitted)

    def __post_init__(self) -> None:
        spec, system, groups = self.spec, self.spec.system, self.groups
        self.flows = [
            Flow(system, g.schedule, self.times, self.bundle, self.rtol, fast=True) for g in groups
        ]
        self.paths = None
        if self.pilot:
            self.paths = RandomPaths(spec, groups, self.times, self.pilot, self.fitted)
        lacking = spec.moving_definitions(self.known)
        self.definitions = {key: spec.definitions[key] for key in lacking if not lacking[key]}
        keys = (*system.visible_states, *self.definitions, *spec.quantities.keys)
        self.names = [f"{key}[{g.label}]" if g.label else key for g in groups for key in keys]
        self.is_state = np.tile(np.arange(len(keys)) < len(system.visible_states), len(groups))
        self.is_derived = [key in spec.quantities.keys for _ in groups for key in keys]

    def inputs(self, values: Mapping[str, Array]) -> Array:
        """Stack the system's inputs as an array (draws, groups, inputs)."""
        count = len(next(iter(values.values()), [0]))
        out = np.empty((count, len(self.groups), len(self.spec.system.inputs)))
        for i, key in enumerate(self.spec.system.inputs):
            out[..., i] = values[key]
        return out

    def __call__(self, values: Mapping[str, Array]) -> tuple[Array, Array]:
        """Return the quantities (draws, times, names), and the share of each draw's groups that the
        bundle answered."""
        inputs, parts, shares = self.inputs(values), [], []
        derived = derived_values(self.spec, self.groups, values, self.times.max()).values()
        for g, flow in enumerate(self.flows):
            if self.paths:
                states, inside = self.paths.states(g, values), np.zeros(len(inputs), bool)
            else:
                states, inside = flow.states(inputs[:, g])
            extras = evaluate(
                list(self.definitions.values()),
                known_along(self.spec, flow.schedule, of_group(values, g), self.times, states),
            )
            extras += [x[:, [g % x.shape[1]]] for x in derived]
            parts += [
                as_shown(states, self.spec.system),
                *(np.broadcast_to(x, states.shape[:2])[..., None] for x in extras),
            ]
            shares.append(inside)
        return np.concatenate(parts, -1), np.mean(shares, 0)


class SpotCheck:
    """The states of some draws at a tight tolerance, to measure a propagator's error by."""

    def __init__(self, propagator: Propagator, values: Mapping[str, Array], weights: Array) -> None:
        self.propagator, self.values = propagator, values
        quantities, _ = replace(propagator, bundle=None, rtol=TIGHT)(values)
        self.truth = quantities[..., propagator.is_state]
        self.solved: Array = np.asarray(np.isfinite(self.truth).all((1, 2)))
        self.weights = weights * self.solved / ((weights * self.solved).sum() + 1e-300)
        self.truth[~self.solved] = 0
        mean = np.tensordot(self.weights, self.truth, 1)
        spread = np.sqrt(np.tensordot(self.weights, (self.truth - mean) ** 2, 1))
        # Where a state hardly varies, its size stands in for its spread.
        self.spread = spread + 1e-3 * np.abs(mean) + 1e-10 * np.abs(mean).max(0) + 1e-100

    def error(self, propagator: Propagator) -> float:
        """Return the largest rms error over times and states, as a share of the spread."""
        states = propagator(self.values)[0][..., propagator.is_state]
        if propagator.bundle and np.any(np.isfinite(states).all((1, 2)) != self.solved):
            return np.inf
        misses = np.nan_to_num(states - self.truth) * self.solved[:, None, None]
        return float(np.max(np.sqrt(np.tensordot(self.weights, misses**2, 1)) / self.spread))


def _region(names: tuple[str, ...], inputs: Array) -> Region:
    """Return a box if the points fill one, and else an ellipsoid, in logs for positive inputs."""
    low, high = inputs.min(0), inputs.max(0)
    if np.all(inputs.std(0) > _FILLS_BOX * (high - low)):
        pad = np.minimum(0.05 * (high - low), np.where(low > 0, low / 2, np.inf))
        return Region.box(dict(zip(names, zip(low - pad, high + pad, strict=True), strict=True)))
    supports = np.stack([np.where(low > 0, 0, -np.inf), np.inf + 0 * low], 1)
    return region_around(names, supports, inputs)


def _train(
    check: SpotCheck, inputs: Array, rng: np.random.Generator, progress: Progress
) -> BundleCore | None:
    propagator, system = check.propagator, check.propagator.spec.system
    end, n = float(propagator.times.max()), len(system.visible_states)
    schedule = common_schedule([(group.schedule, end) for group in propagator.groups])
    if schedule is None or end == system.start or not check.solved.all():
        return None
    task = Task(system, schedule, _region(system.inputs, inputs), end)
    # The weights are scaled so that the trainer's target in nats corresponds to _AIM.
    precisions = (TARGET / _AIM / check.spread) ** 2
    weights = precisions / len(propagator.groups) / np.sqrt(check.spread.size)
    squares = weights * np.tensordot(check.weights, check.truth**2, 1)
    times, columns = np.meshgrid(propagator.times, np.arange(weights.shape[1]), indexing="ij")
    scores = Scores(times.ravel(), columns.ravel() % n, weights.ravel(), squares.ravel())

    def error_of(bundle: BundleCore) -> float:
        return check.error(replace(propagator, bundle=bundle)) * TARGET / _AIM

    try:
        bundle, error = train_around(task, inputs, scores, error_of, rng, progress)
    except Unsolvable:
        return None
    return bundle if error * _AIM / TARGET < _CHOSEN_ERROR else None


def resampled(
    values: Mapping[str, Array], weights: Array, count: int, rng: np.random.Generator
) -> tuple[dict[str, Array], Array]:
    """Choose about `count` distinct draws, favouring the heavy ones, and reweight them so that they
    stand for all."""
    chances = np.minimum(count * weights / (weights.sum() + 1e-300), 1)
    rows = np.flatnonzero(rng.random(len(weights)) < chances)
    rows = rows if len(rows) else np.arange(min(len(weights), count))
    return {key: x[rows] for key, x in values.items()}, weights[rows] / (chances[rows] + 1e-300)


def choose_propagator(
    solver: Propagator,
    given: BundleCore | None,
    values: Mapping[str, Array],
    weights: Array,
    rng: np.random.Generator,
    progress: Progress,
) -> tuple[Propagator, list[str]]:
    """Use the given bundle if it covers these draws and is accurate on them, else a new one, and
    else the solver. Return the propagator, and notes on what was decided."""
    check, notes = SpotCheck(solver, *resampled(values, weights, 300, rng)), list[str]()
    if given:
        propagator = replace(solver, bundle=given)
        share, error = check.weights @ propagator(check.values)[1], check.error(propagator)
        if share >= _LEAST_COVERED and error <= _CHOSEN_ERROR:
            return propagator, notes
        if solver.times.max() > given.end:
            fault = f"ends at time {given.end:g}"
        elif share < _LEAST_COVERED:
            fault = f"covers {share:.0%} of these inputs and times"
        else:
            fault = f"is off by {error:.1%} of the spread"
        notes.append(f"The bundle at hand {fault}, so it was set aside.")
    inputs = solver.inputs(values).reshape(len(weights) * len(solver.groups), -1)
    if not (np.isfinite(inputs).all() and np.ptp(inputs, axis=0).any()):
        return solver, notes
    if bundle := _train(check, inputs, rng, progress):
        return replace(solver, bundle=bundle), notes
    notes.append("No accurate bundle could be trained for these inputs, so the solver answered.")
    return solver, notes
