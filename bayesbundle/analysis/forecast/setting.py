"""What a forecast is of: a model, perhaps changed, with groups and a value of each name by draw."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesbundle.analysis.forecast.dated_values import with_dates_as_times
from bayesbundle.analysis.forecast.groups import OwnParameters, generator, with_free_names
from bayesbundle.analysis.forecast.scenario import ChangedModel, Scenario, changed_numbers
from bayesbundle.analysis.forecast.times import as_numbers, fitted_times, has_intervals
from bayesbundle.analysis.naming import named
from bayesbundle.dataset.dataset import Dataset, Group
from bayesbundle.dataset.joining import Joiner
from bayesbundle.dataset.rows import FITTED, Rows, is_unseen, observed_places
from bayesbundle.dataset.takeover import taken_over
from bayesbundle.expressions.arrays import evaluate
from bayesbundle.expressions.graph import name, names_in
from bayesbundle.expressions.parse import resolve
from bayesbundle.model.spec import ModelSpec
from bayesbundle.ode.schedule import distinct
from bayesbundle.posterior.core import PosteriorCore
from bayesbundle.propagation.random_paths import walked_on
from bayesbundle.runtime.errors import InputError, listed, place
from bayesbundle.runtime.types import Array, Arrays

# A count is a difference of two states that may be far larger, so the tolerance is tight.
TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class ForecastSetting:
    """One scenario for some groups.

    Attributes:
        fitted, draws: The fit's data set, and the draws of its parameters that are used.
        dataset: The fitted rows joined with any new ones, for the unchanged model.
        chosen: Which of its groups are forecast.
        model: The model under the scenario.
        values: All that this reads, as arrays (draws or 1, 1 or chosen groups).
        unchanged_until: Up to this time, the scenario is what was fitted.
        rtol, deep: The solver's tolerance, and whether it follows states far below their peaks.
        error: The solver's on a spot check, if there has been one.
    """

    fitted: Dataset
    draws: Arrays
    dataset: Dataset
    chosen: list[int]
    model: ChangedModel
    values: Arrays
    unchanged_until: float
    seed: int
    notes: tuple[str, ...]
    rtol: float = TOLERANCE
    deep: bool = False
    error: float = 0.0

    @property
    def spec(self) -> ModelSpec:
        return self.model.spec

    @property
    def groups(self) -> list[Group]:
        return [self.dataset.groups[g] for g in self.chosen]

    @property
    def count(self) -> int:
        return len(next(iter(self.draws.values())))

    def thinned(self, count: int) -> "ForecastSetting":
        rows = np.linspace(0, self.count - 1, min(count, self.count)).astype(int)
        draws, values = (
            {k: x[rows % len(x)] for k, x in own.items()} for own in (self.draws, self.values)
        )
        return replace(self, draws=draws, values=values)

    def of_groups(self, rows: list[int]) -> "ForecastSetting":
        values = {key: x[:, [i % x.shape[1] for i in rows]] for key, x in self.values.items()}
        return replace(self, chosen=[self.chosen[i] for i in rows], values=values)


class Forecaster:
    """Makes settings for one fit, and for the groups of one table of `data` or else the fit's."""

    def __init__(self, result: PosteriorCore, data: Any, seed: int) -> None:
        assert result.dataset is not None
        self.result, self.fitted, self._seed, self._data = result, result.dataset, seed, data
        self._joiner, self.written = Joiner(self.fitted), self.fitted.spec.as_written
        self._new = None if data is None else self._joiner.read(data)

    def start_of(self, since: Any) -> float:
        """Return the time or date from which a scenario holds, on the solver's clock."""
        with place(named("since")):
            (time,) = as_numbers([since], self.fitted)
        if not np.isfinite(time):
            raise InputError(f"{named('since')} is {since!r}. Give a finite time.")
        return time and self.written.system.clock(time)

    def scenario(self, values: Any, since: Any) -> Scenario:
        start = None if since is None else self.start_of(since)
        return Scenario.read(self.written, with_dates_as_times(values, self.fitted), start)

    @functools.cached_property
    def _rows(self) -> Rows | None:
        """The rows that the forecast rests on, unless those are the fitted data set's."""
        return None if self._new is None else taken_over(self._joiner, self._new)

    @functools.cached_property
    def dataset(self) -> Dataset:
        """The joined table under the unchanged model."""
        return self._bound(self.written, Scenario())

    @functools.cached_property
    def chosen(self) -> list[int]:
        """The groups that the new rows name, or else all."""
        if self._new is None:
            return list(range(len(self.dataset.groups)))
        named = set(self._joiner.labels(self._new).tolist())
        # NONMEM's rules give a label such as "7 (2)" to an ID that comes back.
        labels = enumerate(self.dataset.labels)
        return [g for g, x in labels if x in named or x.rpartition(" (")[0] in named - {""}]

    def new_times(self) -> Array:
        """Return the times of the new rows. Those that only repeat fitted observations are left
        out, unless all do."""
        dataset, spec = self.dataset, self.dataset.spec
        times = spec.system.clock(dataset.columns[spec.time_columns[0]])
        is_new = np.array([line != FITTED for line in dataset.lines[1]]) & (times >= spec.start)
        if not is_new.any():
            return fitted_times(self.fitted)
        labels = dataset.columns.get(spec.group_column or "", np.full(len(times), ""))
        known = observed_places(self.fitted)
        is_later = is_new & [place not in known for place in zip(labels, times, strict=True)]
        holds_values = np.zeros(len(times), bool)
        for series in dataset.series:
            holds_values[series.row[is_unseen(self.fitted, dataset, series)]] = True
        if holds_values.any():
            # An empty row among counts still ends an interval.
            last = self.fitted.end if has_intervals(spec) else times[holds_values].max()
            is_later = holds_values | (is_later & (times > last))
        repeats = self._rows is not None and self._rows.repeated > 0
        return distinct(
            times[is_later if is_later.any() and (repeats or holds_values.any()) else is_new],
            spec.start,
        )

    def _edited(self, scenario: Scenario) -> Rows | None:
        """Return the rows with a scenario's columns changed: those of new rows, if there are
        any."""
        joiner, rows = self._joiner, self._rows
        for key, value in scenario.columns.items():
            rows = joiner.fitted_rows() if rows is None else rows
            with place(f"{named('values')}: {key}"):
                if not joiner.header_of(rows, key):
                    raise InputError(
                        f"the table has no such column. Pass {named('data')} that have one."
                    )
                chosen = rows.is_new | (self._new is None)
                if scenario.since is not None:
                    if self.written.reads_events:
                        raise InputError(
                            "an event table's doses cannot be changed from a time on. Give the "
                            f"rows from then on as {named('data')}."
                        )
                    chosen &= joiner.times(rows) >= scenario.since
                change = functools.partial(changed_numbers, key, value, spec=self.written)
                rows = joiner.edited(rows, key, chosen, change)
        return rows

    def _bound(self, written: ModelSpec, scenario: Scenario) -> Dataset:
        rows, written = self._edited(scenario), scenario.with_doses(written)
        if rows is None and (written is self.written or not self._joiner.has_rows):
            return self.fitted
        return self._joiner.bound(self._joiner.fitted_rows() if rows is None else rows, written)

    @functools.lru_cache(maxsize=4)  # noqa: B019
    def _walked(self, until: float) -> tuple[ModelSpec, Dataset]:
        """Return the written model whose curves of time walk on `until` then, and its data set."""
        written = walked_on(self.written, self.fitted.end, until)
        return written, self.dataset if written is self.written else self._bound(
            written, Scenario()
        )

    def _draws(self, count: int) -> Arrays:
        """Return so many draws in the posterior's order, which repeat if it has fewer."""
        values = self.result.values(count)
        return {key: np.resize(x, (count, x.shape[1])) for key, x in values.items()}

    def setting(self, scenario: Scenario, until: float, count: int) -> ForecastSetting:
        """Return the setting for `count` draws of a forecast that ends at the time `until`."""
        written, dataset = self._walked(float(until))
        if scenario.columns or scenario.doses:
            dataset = self._bound(written, scenario)
        spec, draws = dataset.spec, self._draws(count)
        groups = [dataset.groups[g] for g in self.chosen]
        values = {key: draws[key] for key in self.fitted.spec.shared}
        values |= {key: x[None, self.chosen] for key, x in dataset.covariates.items()}
        # The steps that a curve takes after the data are the only parameters that the fit lacks.
        for key in (x for x in spec.prior_order if x not in draws):
            ranks = generator(self._seed, key).random((count, 1))
            values[key] = spec.priors[key].quantile(ranks, values)
        own = OwnParameters(self.fitted, draws, [x.label for x in groups], self._seed)
        values |= own.given(spec, values)
        model = ChangedModel(spec)
        if scenario.names:
            moved = _moved(spec, scenario, own, values)
            if scenario.since is None:
                values |= moved
            else:
                scenario = replace(scenario, names=moved | scenario.names)
            model = scenario.changed_model(spec)
        values = model.renamed(values) | model.given
        since = spec.start if scenario.since is None else scenario.since
        notes = (*self._notes(dataset, model, until), *self._remarks_on(scenario, model))
        notes += self._undosed(scenario, dataset)
        until = since if scenario else np.inf
        return ForecastSetting(
            self.fitted, draws, dataset, self.chosen, model, values, until, self._seed, notes
        )

    def _notes(self, dataset: Dataset, model: ChangedModel, until: float) -> list[str]:
        spec, known = dataset.spec, set(self.fitted.labels)
        notes = list(dataset.doubts) if self._new is not None else []
        labels = [dataset.labels[g] for g in self.chosen]
        if spec.local and (new := [label for label in labels if label not in known]):
            notes.append(
                f"{spec.group_column} {listed(new)}: not in the fit, so each draw has fresh values "
                f"of {listed(list(spec.local))} from the population."
            )
        if not self._joiner.has_rows and self._new is not None and known.intersection(labels):
            notes.append("This fit did not store its event table, so the new one stands alone.")
        curves = self.written.curves.items()
        walking = [
            k for k, x in curves if x.of == spec.time and until > max(x.knots[-1], self.fitted.end)
        ]
        if walking:
            how = "goes on as a random walk" if self._joiner.has_rows else "keeps its last value"
            notes.append(f"After the data, {listed(walking)} {how}.")
        for key, forcing in spec.regimen.forcings.items():
            is_given = key in self.written.regimen.forcings and key not in model.befores
            if is_given and until > max(self.fitted.end, forcing.held_from(dataset.input_times)):
                notes.append(
                    f"The input {key} keeps its last value. To change that, pass "
                    f"{named('data')} or {named('values')}."
                )
        return notes

    def _undosed(self, scenario: Scenario, dataset: Dataset) -> tuple[str, ...]:
        """Return a note on the groups that a change of the doses passes by, as controls are."""
        spec = dataset.spec
        if not (scenario.columns and spec.regimen.doses):
            return ()
        slots, groups = spec.system.slots, [dataset.groups[g] for g in self.chosen]
        of_doses = [i for i, key in enumerate(slots) if key.endswith((" bolus", " rate"))]
        given = (x.schedule.values.reshape(-1, len(slots))[:, of_doses] for x in groups)
        undosed = [x.label for x, own in zip(groups, given, strict=True) if not own.any()]
        if not undosed:
            return ()
        text = f"No dose goes to {listed(undosed)}, since only doses other than 0 are changed."
        return (text,)

    @staticmethod
    def _remarks_on(scenario: Scenario, model: ChangedModel) -> list[str]:
        if not model.left_out:
            return []
        return [
            f"{listed(model.left_out)}: left out, as no one value holds throughout the scenario."
        ]


def _moved(spec: ModelSpec, scenario: Scenario, own: OwnParameters, values: Arrays) -> Arrays:
    """Return those of the groups' own parameters that follow a scenario's change of their
    priors."""
    keys = [key for key in scenario.names if key not in spec.local]
    if not (spec.local and keys):
        return {}
    free = with_free_names(spec, [key for key in keys if not _changes_with_time(spec, key)])
    read = sorted(
        frozenset[str]().union(*(x.names for x in free.local.values())).intersection(keys)
    )
    if not read:
        return {}
    model = replace(scenario, since=None).changed_model(spec)
    afters = [resolve(name(key), model.spec.system.known) for key in read]
    known = model.renamed(values) | model.given
    for key in sorted(names_in(afters) - known.keys()):
        raise InputError(
            f"{named('values')}: a group's prior cannot follow a value that reads {key!r}."
        )
    found = own.given(free, values | dict(zip(read, evaluate(afters, known), strict=True)))
    return {key: x for key, x in found.items() if not np.allclose(x, values[key], 1e-12, 0)}


def _changes_with_time(spec: ModelSpec, key: str) -> bool:
    return key in spec.definitions and not spec.definitions[key].names.isdisjoint(spec.moving)
