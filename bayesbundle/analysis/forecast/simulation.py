"""Solving one group of a setting, and drawing what would be observed of it."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesbundle.analysis.forecast.cells import AskedCells, alone
from bayesbundle.analysis.forecast.groups import generator
from bayesbundle.analysis.forecast.setting import ForecastSetting
from bayesbundle.dataset.binding import rebind
from bayesbundle.dataset.dataset import Dataset, Group
from bayesbundle.dataset.rows import is_new
from bayesbundle.expressions.arrays import evaluate, evaluate_stacked
from bayesbundle.expressions.graph import log, name
from bayesbundle.likelihood.noise.estimates import fitted_path
from bayesbundle.likelihood.noise.particles import HiddenPath
from bayesbundle.likelihood.prediction import cell_values, centre_of, solve_groups
from bayesbundle.model.distribution import VALUE
from bayesbundle.model.observations import HAS_EARLIER
from bayesbundle.model.views import FILLED, seen_as
from bayesbundle.ode.solver import solve, solve_deeply
from bayesbundle.propagation.propagator import known_along, of_group
from bayesbundle.runtime.types import Array, Arrays


class Observed(NamedTuple):
    """What would be measured in some cells, and the centres of its noise: (draws, cells)."""

    draws: Array
    centres: Array


class Simulation:
    """The states of a setting's i-th group, at some `times` and at all that some `cells` read.

    Attributes:
        states: An array (draws, all those times, states).
        unresolved: The share of the draws whose process noise no step is short enough for.
        is_afresh: Whether a fitted group's random path had to start anew, and ignore its data.
    """

    def __init__(
        self,
        setting: ForecastSetting,
        i: int,
        times: Array,
        cells: Sequence[AskedCells] = (),
    ) -> None:
        self._setting, self._g, self._spec = setting, setting.chosen[i], setting.spec
        self._group = setting.dataset.groups[self._g]
        own = of_group(setting.values, i)
        self.values = {key: np.broadcast_to(x, (setting.count, 1)) for key, x in own.items()}
        self._times = np.unique(
            np.concatenate([times, *(x for c in cells for x in c.times.values())])
        )
        self.unresolved, self.is_afresh = 0.0, False
        self.states = self._random_states() if self._spec.system.noise else self._solved()

    def _solved(self) -> Array:
        system, schedule = self._spec.system, self._group.schedule
        inputs = evaluate_stacked(list(map(name, system.inputs)), self.values)[:, 0]
        # The log of a state needs its digits even after it has decayed far.
        is_deep = any(x.family.exponentiated for x in self._spec.observations.values())
        solver = solve_deeply if is_deep or self._setting.deep else solve
        return solver(system, self._times, inputs, schedule, self._setting.rtol).states

    def along(self, states: Array) -> "Simulation":
        """Return the same simulation with other states."""
        other = copy.copy(self)
        other.states = states
        return other

    def _heeded(self) -> Dataset | None:
        """Return the fitted cells that still hold under the scenario, for its model."""
        setting, joined = self._setting, self._setting.dataset
        fitted = dict(zip(setting.fitted.labels, setting.fitted.groups, strict=True))
        if not (before := fitted.get(self._group.label)):
            return None
        until = min(setting.unchanged_until, before.times[-1])
        is_same = before.covariates == self._group.covariates
        is_same &= before.schedule.agrees_with(self._group.schedule, until)
        self.is_afresh = not is_same or until <= joined.spec.start < before.times[-1]
        if self.is_afresh:
            return None
        dataset = joined
        if self._spec is not joined.spec:
            spec, columns = self._spec, setting.model.renamed(joined.columns) | joined.columns
            dataset = replace(
                rebind(spec, columns, joined.source, joined.origin), lines=joined.lines
            )
        is_joined = joined is not setting.fitted
        kept = (x.take(~is_new(joined, x)) if is_joined else x for x in dataset.series)
        return replace(dataset, series=[x for x in kept if len(x.row)]).until(until)

    def _random_states(self) -> Array:
        flat, group = {key: x[:, 0] for key, x in self.values.items()}, self._group
        heeded = self._heeded()
        if heeded and any(np.any(x.group == self._g) for x in heeded.series):
            path, particles = fitted_path(heeded, self._g, self._times, flat)
        else:
            unseen = Group(group.label, np.zeros(0), group.schedule, group.covariates)
            path, particles = HiddenPath(self._spec, unseen, self._times, flat), 1
        self.unresolved = path.step_counts.unresolved
        return path.run(flat, particles, generator(self._setting.seed, "path", group.label)).states

    def known_at(self, times: Array) -> Arrays:
        """Return the value of every name at some of the times, as arrays that broadcast to (draws,
        times)."""
        states = self.states[:, np.searchsorted(self._times, times)]
        return known_along(self._spec, self._group.schedule, self.values, times, states)

    def known_in(self, cells: AskedCells) -> Arrays:
        """Return the value of every name that some cells read."""
        seen = {view: self.known_at(times) for view, times in cells.times.items()}
        looks = self._spec.looks(alone(self._spec.observations[cells.column]))
        known = self.values | self._setting.model.renamed(cells.data)
        # A scenario may make a formula read the time in a view in which it did not before.
        return known | {key: seen[view][own] for key, (own, view) in looks.items()}

    def centres(self, cells: AskedCells) -> Array:
        """Return the centres (draws, cells) of the cells' noise."""
        centres = centre_of(alone(self._spec.observations[cells.column]), self.known_in(cells))
        return np.broadcast_to(centres, (self._setting.count, len(cells.times[""])))

    def observed(self, cells: AskedCells) -> Observed:
        """Draw the cells. Equal seeds give equal noise, so that scenarios stay paired."""
        given, known = self._spec.observations[cells.column], self.known_in(cells)
        shape, distribution = (self._setting.count, len(cells.times[""])), alone(given)
        rng = generator(self._setting.seed, "noise", self._group.label, cells.column)
        centres = self.centres(cells)
        if distribution.kind == "Hazard":
            # An event is forecast as whether it has happened by then.
            chances = -np.expm1(-np.cumsum(centres, 1))
            return Observed((rng.random((shape[0], 1)) < chances) + 0 * chances, chances)
        if distribution.discrete:
            return Observed(distribution.draw(rng, known, shape), centres)
        scores = rng.standard_normal(shape[::-1]).T
        if HAS_EARLIER in given.names:
            scores = self._correlated(cells, known, scores)
        return Observed(distribution.quantile(special.ndtr(scores), known), centres)

    def _correlated(self, cells: AskedCells, known: Arrays, scores: Array) -> Array:
        """Return standardised noise that goes on from the column's last fitted residual."""
        given, times = self._spec.observations[cells.column], cells.times[""]
        last_time, last = self._last_residual(cells.column, times[0])
        follows = np.append(last_time > -np.inf, np.ones(len(times) - 1))
        earlier = np.append(max(last_time, self._spec.start), times[:-1])
        known = known | {seen_as(self._spec.time, FILLED): earlier, HAS_EARLIER: follows}
        known[self._spec.time] = times
        (fresh,) = evaluate([given.args[1] / alone(given).args[1]], known)
        fresh, scores = np.broadcast_to(fresh, scores.shape), scores.copy()
        for k in range(len(times)):
            kept = np.sqrt(np.maximum(1 - fresh[:, k] ** 2, 0))
            last = scores[:, k] = kept * last + fresh[:, k] * scores[:, k]
        return scores

    def _last_residual(self, column: str, first: float) -> tuple[float, Array]:
        """Return the time of the group's last fitted cell and its residual in each draw, if that
        comes before the time `first`."""
        fitted, nothing = self._setting.fitted, (-np.inf, np.zeros(1))
        if self._group.label not in fitted.labels:
            return nothing
        data = fitted.of_group(g := fitted.labels.index(self._group.label))
        series = next((x for x in data.series if x.column == column), None)
        if series is None or series.data[fitted.spec.time].max() >= first:
            return nothing
        series, values = (
            series.take(series.time.argmax(0, keepdims=True)),
            of_group(self._setting.draws, g),
        )
        known = cell_values(data, series, values, solve_groups(data, values, self._setting.rtol))
        (mean, sd), y = alone(series.distribution).args, name(VALUE)
        score = ((log(y) if series.distribution.family.exponentiated else y) - mean) / sd
        return float(series.data[fitted.spec.time][0]), evaluate([score], known)[0].ravel()
