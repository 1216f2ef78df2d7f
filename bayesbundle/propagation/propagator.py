"""Carrying input values to states and definitions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayesbundle.bundle.bundle import as_shown
from bayesbundle.bundle.core import BundleCore
from bayesbundle.bundle.flow import Flow
from bayesbundle.dataset.dataset import Dataset, Group
from bayesbundle.dataset.derived import derived_values
from bayesbundle.expressions.arrays import by_name, evaluate
from bayesbundle.expressions.graph import Expr
from bayesbundle.model.spec import ModelSpec
from bayesbundle.ode.schedule import Schedule
from bayesbundle.ode.solver import WORKING
from bayesbundle.propagation.jumps import split_at_jumps
from bayesbundle.propagation.random_paths import RandomPaths
from bayesbundle.propagation.source import Source
from bayesbundle.runtime.types import Array, Arrays


def rows_of(values: Mapping[str, Array], rows: Array | slice) -> Arrays:
    return {key: x[rows] for key, x in values.items()}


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
    the states, the definitions that change with time, and the derived quantities.

    It goes by way of the *parts* (draws, times, groups, parts), which are the states and then the
    smooth parts of the definitions. If the solver is `deep`, it follows states that decay far below
    their peaks. With process noise, steps are chosen to suit the `pilot` values, and paths heed any
    `fitted` data set. Any `asked` formulas take the place of the model's definitions.
    """

    spec: ModelSpec
    groups: Sequence[Group]
    known: Sequence[str]
    times: Array
    bundle: BundleCore | None = None
    rtol: float = WORKING / 10
    deep: bool = False
    pilot: Mapping[str, Array] | None = None
    fitted: Dataset | None = None
    asked: Mapping[str, Expr] | None = None

    @classmethod
    def of(cls, source: Source, times: Array) -> "Propagator":
        return cls(source.spec, source.groups, source.names, times, fitted=source.fitted)

    def __post_init__(self) -> None:
        spec, system, groups = self.spec, self.spec.system, self.groups
        self.flows = [
            Flow(system, g.schedule, self.times, self.bundle, self.rtol, fast=True, deep=self.deep)
            for g in groups
        ]
        self.paths = None
        if self.pilot:
            self.paths = RandomPaths(spec, groups, self.times, self.pilot, self.fitted)
        lacking = spec.moving_definitions(self.known)
        self.definitions = self.asked or {k: spec.definitions[k] for k in lacking if not lacking[k]}
        self._split = split_at_jumps(list(self.definitions.values()))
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

    def states(self, values: Mapping[str, Array]) -> tuple[list[Array], Array]:
        """Return each group's states (draws, times, states), and a mask of the draws for which the
        bundle gave them all."""
        inputs = self.inputs(values)
        if self.paths:
            paths = [self.paths.states(g, values) for g in range(len(self.groups))]
            return paths, np.zeros(len(inputs), bool)
        each = [flow.states(inputs[:, g]) for g, flow in enumerate(self.flows)]
        return [states for states, _ in each], np.all([inside for _, inside in each], 0)

    def parts_along(self, values: Mapping[str, Array], states: Sequence[Array]) -> Array:
        system, n = self.spec.system, len(self.spec.system.visible_states)
        parts = np.empty((*states[0].shape[:2], len(states), n + len(self._split.parts)))
        for g, (own, flow) in enumerate(zip(states, self.flows, strict=True)):
            known = known_along(self.spec, flow.schedule, of_group(values, g), self.times, own)
            parts[:, :, g, :n] = as_shown(own, system)
            for i, x in enumerate(evaluate(list(self._split.parts.values()), known), n):
                parts[:, :, g, i] = x
        return parts

    def parts(self, values: Mapping[str, Array]) -> Array:
        return self.parts_along(values, self.states(values)[0])

    def _from_parts(self, exprs: Sequence[Expr], parts: Array) -> Array:
        n, out = len(self.spec.system.visible_states), np.empty((*parts.shape[:-1], len(exprs)))
        for i, x in enumerate(evaluate(exprs, by_name(list(self._split.parts), parts[..., n:]))):
            out[..., i] = x
        return out

    def gaps(self, parts: Array) -> Array:
        """Return how far each definition is from each of its jumps, as an array (draws, gaps)."""
        return self._from_parts(self._split.gaps, parts).reshape(len(parts), -1)

    def defined(self, parts: Array) -> Array:
        """Return the definitions (draws, times, groups, definitions)."""
        return self._from_parts(self._split.wholes, parts)

    def quantities(self, values: Mapping[str, Array], parts: Array) -> Array:
        """Return the quantities (draws, times, names). The solver finds the derived ones."""
        pieces = [parts[..., : len(self.spec.system.visible_states)], self.defined(parts)]
        for x in derived_values(self.spec, self.groups, values, self.times.max()).values():
            pieces.append(np.broadcast_to(x[:, None, :, None], (*parts.shape[:-1], 1)))
        return np.concatenate(pieces, -1).reshape(*parts.shape[:2], -1)

    def __call__(self, values: Mapping[str, Array]) -> Array:
        return self.quantities(values, self.parts(values))


def resampled(
    values: Mapping[str, Array], weights: Array, count: int, rng: np.random.Generator
) -> tuple[dict[str, Array], Array]:
    """Choose about `count` distinct draws, favouring the heavy ones, and reweight them so that they
    stand for all."""
    chances = np.minimum(count * weights / (weights.sum() + 1e-300), 1)
    rows = np.flatnonzero(rng.random(len(weights)) < chances)
    rows = rows if len(rows) else np.arange(min(len(weights), count))
    return rows_of(values, rows), weights[rows] / (chances[rows] + 1e-300)
