"""What both filters carry from one time to the next, and the times at which they stop."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from bayesbundle.dataset.dataset import Group, Series
from bayesbundle.expressions.arrays import evaluate
from bayesbundle.expressions.graph import Expr, name, walk, where
from bayesbundle.model.spec import ModelSpec
from bayesbundle.model.views import BEFORE
from bayesbundle.ode.schedule import distinct, position
from bayesbundle.ode.switches import JUMPS
from bayesbundle.ode.system import System
from bayesbundle.runtime.types import Array

# This flag is one when the copies that change() reads are renewed.
NEW_ROW = "is a new row"
# Switches in time are sought on a grid of this many points, and placed by so many bisections. The
# choice of steps has to find any that lie between two points.
_SWITCH_GRID = 20_001
_BISECTIONS = 50
# A switch within this share of the span of the start needs no stop of its own.
_AT_START = 1e-12


def is_filled(column: str) -> str:
    """Return the name of the flag that is one when the copies that a column reads are renewed."""
    return f"{column} is filled now"


class Variables:
    """The states, and then a copy of each that an observation reads at an earlier time.

    Attributes:
        names: All of them.
        flags: Those that renew the copies.
        renamed: For each column, the copy in place of each name of an earlier state.
    """

    def __init__(self, spec: ModelSpec) -> None:
        self._system, self._copies = spec.system, dict[str, tuple[str, str]]()
        self.renamed: dict[str, dict[Expr, Expr]] = {column: {} for column in spec.observations}
        for column, distribution in spec.observations.items():
            for key, (state, view) in spec.looks(distribution).items():
                if view and state in spec.system.places:
                    flag = NEW_ROW if view == BEFORE else is_filled(column)
                    self._copies[copy := f"{state} as it last was when {flag}"] = state, flag
                    self.renamed[column][name(key)] = name(copy)
        self.names = [*spec.system.states, *self._copies]
        self.flags = list(dict.fromkeys(flag for _, flag in self._copies.values()))

    @property
    def initial_values(self) -> list[Expr]:
        values, places = self._system.initial_values, self._system.places
        return [*values, *(values[places[state]] for state, _ in self._copies.values())]

    @property
    def after_stop(self) -> list[Expr]:
        """The variables once the flagged copies are renewed and any boluses are given."""
        copies = (where(name(flag), name(x), name(key)) for key, (x, flag) in self._copies.items())
        return [*self._system.after_bolus, *copies]


@dataclass(eq=False)
class Stop:
    """A time at which something is observed, given or asked for. `slots` are the schedule's values
    from then on, with that time's boluses. `cells` are pairs of a series and one of its cells."""

    time: float
    slots: dict[str, float]
    cells: list[tuple[Series, int]] = field(default_factory=list)
    flags: set[str] = field(default_factory=set)


def switch_times(system: System, end: float) -> Array:
    """Return the times up to `end` at which a condition on the time alone changes the rates or the
    noise. Steps that stop there need not be short to see it."""
    exprs = [*system.rates, *(g for column in system.diffusion.values() for g in column)]
    grid, found = np.linspace(system.start, end, _SWITCH_GRID), [np.zeros(0)]
    for node in (x for x in walk(exprs) if x.op in JUMPS and x.names == {system.time}):
        (levels,) = evaluate([node], {system.time: grid})
        changes = np.flatnonzero(levels[1:] != levels[:-1])
        low, high = grid[changes], grid[changes + 1]
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_before = evaluate([node], {system.time: middle})[0] == levels[changes]
            low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
        found.append(high[high - system.start > _AT_START * (end - system.start)])
    return np.concatenate(found)


def stops_of(
    spec: ModelSpec, group: Group, series: Sequence[Series], more: Array
) -> tuple[list[Stop], Array]:
    """Return a group's stops from the start on, and the stop of each of the times `more`. The
    `series` hold this group's cells alone."""
    system, schedule, start = spec.system, group.schedule, spec.start
    wanted = np.concatenate([[start], group.times, more])
    changes = schedule.times[(schedule.times >= start) & (schedule.times <= wanted.max())]
    times, stops = distinct(np.concatenate([wanted, changes]), start), []
    is_change = np.isin(np.arange(len(times)), position(times, changes, start))
    for time, row, changes_now in zip(
        times, position(schedule.times, times, start), is_change, strict=True
    ):
        values = schedule.values[row] if row >= 0 else np.zeros(len(system.slots))
        slots = dict(zip(system.slots, values.tolist(), strict=True))
        stops.append(Stop(time, slots if changes_now else without_boluses(spec, slots)))
    of_row = position(times, group.times, start)
    for k in of_row:
        stops[k].flags.add(NEW_ROW)
    for own in series:
        for cell, k in enumerate(of_row[own.time]):
            stops[k].cells.append((own, cell))
            stops[k].flags.add(is_filled(own.column))
    return stops, position(times, more, start)


def without_boluses(spec: ModelSpec, slots: dict[str, float]) -> dict[str, float]:
    return slots | dict.fromkeys(spec.system.tracks[0].boluses, 0.0)
