"""A table matched to a model: groups, their times, and the observed cells."""

import datetime
import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bayesbundle.data import cells
from bayesbundle.expressions.graph import ONE, Expr, name, where
from bayesbundle.model.distribution import VALUE, Distribution
from bayesbundle.model.spec import STEADY, ModelSpec
from bayesbundle.ode.schedule import Schedule
from bayesbundle.runtime.types import Array, KeptOnWorkers

# The name of a cell's censoring: cells.EXACT, AT_MOST, ABOVE or BETWEEN; and of the last one's
# lower end.
LIMIT, LOWER = "the limit", "the lower limit"


def lower_limit(column: str) -> str:
    """The header of a column that bounds this one's cells such as <0.5 from below."""
    return f"{column} lower limit"


def index_in(view: str) -> str:
    """The name, in a series' data, of the index of the time that each cell sees in a view."""
    return f"index {view}"


@dataclass(frozen=True, eq=False)
class Group:
    """One experiment. `times` are distinct and ascend from the start time. The last is infinite if
    the steady state is observed."""

    label: str
    times: Array
    schedule: Schedule
    covariates: dict[str, float]


@dataclass(frozen=True, eq=False)
class Series:
    """One column's observed cells, in the table's order. Each has a `row` of the table, a
    `group`, an index `time` into that group's times, and its entry in each array of `data`."""

    column: str
    distribution: Distribution
    row: Array
    group: Array
    time: Array
    data: dict[str, Array]

    @property
    def values(self) -> Array:
        return self.data[VALUE]

    @property
    def is_steady(self) -> bool:
        return index_in(STEADY) in self.data

    def take(self, cells: Array) -> "Series":
        data = {key: values[cells] for key, values in self.data.items()}
        return replace(
            self, row=self.row[cells], group=self.group[cells], time=self.time[cells], data=data
        )

    def index(self, view: str) -> Array:
        """Into the group's times."""
        return self.data[index_in(view)].astype(np.int64) if view else self.time

    def log_likelihood_of(self, limit: int) -> Expr:
        formulas: dict[int, Callable[[Expr], Expr]] = {
            cells.EXACT: self.distribution.log_density,
            cells.AT_MOST: self.distribution.log_at_most,
            cells.ABOVE: self.distribution.log_above,
            cells.BETWEEN: functools.partial(self.distribution.log_between, name(LOWER)),
        }
        return formulas[limit](name(VALUE))

    def information_of(self, limit: int) -> list[tuple[Expr, Expr]]:
        """As `Family.information`. Where there is none, the score's square stands in."""
        formula = self.distribution.family.information
        if formula is None or limit != cells.EXACT:
            return [(self.log_likelihood_of(limit), ONE)]
        return formula(name(VALUE), *self.distribution.args)

    @functools.cached_property
    def log_likelihood(self) -> Expr:
        """For a cell censored in any of the ways that occur."""
        first, *others = np.unique(self.data[LIMIT]).astype(int)
        expr = self.log_likelihood_of(first)
        for limit in others:
            expr = where(name(LIMIT) >= float(limit), self.log_likelihood_of(limit), expr)
        return expr


def states_read(spec: ModelSpec, series: Series) -> dict[str, tuple[int, Array]]:
    """Return, for each name of a state in a series' formulas, the state's place in the system and
    each cell's index into its group's times."""
    looks, states = spec.looks(series.distribution).items(), spec.system.states
    return {key: (states.index(x), series.index(view)) for key, (x, view) in looks if x in states}


@dataclass(frozen=True)
class Omitted:
    """What a table holds and the fit does not use: lines by the reason, and columns."""

    lines: dict[str, list[Any]] = field(default_factory=dict)
    columns: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Dataset(KeptOnWorkers):
    """`columns` is the table as it was understood, from which `rebind` gives this Dataset again."""

    spec: ModelSpec
    source: str
    groups: list[Group]
    series: list[Series]
    columns: dict[str, Array]
    lines: Any
    origin: datetime.datetime | None
    # Ways in which the table may have been read otherwise than its author meant.
    doubts: tuple[str, ...] = ()
    # Columns that the model does not use, with a value for each group.
    candidates: dict[str, Array] = field(default_factory=dict)
    omitted: Omitted = field(default_factory=Omitted)

    @property
    def end(self) -> float:
        return max(float(group.times[np.isfinite(group.times)][-1]) for group in self.groups)

    @property
    def settles(self) -> bool:
        """Whether a steady state is observed."""
        return any(np.isinf(group.times[-1]) for group in self.groups)

    @property
    def needs_solver(self) -> bool:
        return self.end > self.spec.start or self.settles or self.spec.system.jumps_at_start

    @functools.cached_property
    def covariates(self) -> dict[str, Array]:
        """Each has a value per group."""
        keys = self.spec.covariates
        return {key: np.array([group.covariates[key] for group in self.groups]) for key in keys}

    def of_group(self, g: int) -> "Dataset":
        parts = (s.take(s.group == g) for s in self.series)
        series = [replace(part, group=0 * part.group) for part in parts if len(part.row)]
        return Dataset(
            self.spec, self.source, [self.groups[g]], series, {}, self.lines, self.origin
        )

    def until(self, time: float) -> "Dataset":
        """Without the observations after `time`."""
        groups = [
            Group(g.label, g.times[g.times <= time], g.schedule, g.covariates) for g in self.groups
        ]
        parts = (s.take(s.data[self.spec.time] <= time) for s in self.series if not s.is_steady)
        series = [part for part in parts if len(part.row)]
        return Dataset(self.spec, self.source, groups, series, {}, self.lines, self.origin)
