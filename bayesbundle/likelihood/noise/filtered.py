"""A data set with process noise, rewritten as one without whose solution is its Kalman filter."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesbundle.data import cells
from bayesbundle.dataset.dataset import LIMIT, Dataset, Group, Series
from bayesbundle.expressions import graph
from bayesbundle.likelihood.noise.gaussian import Measurement
from bayesbundle.likelihood.noise.kalman import KalmanSystem, cell_slot, is_observed
from bayesbundle.likelihood.noise.timeline import Variables, stops_of, without_boluses
from bayesbundle.model.distribution import VALUE
from bayesbundle.model.spec import ModelSpec
from bayesbundle.ode.schedule import Schedule, slack
from bayesbundle.runtime.types import Array

# The filter takes in the cells of one time in turn. They are moved apart by this many times the
# least gap that the solver tells from rounding.
_TICK = 8
# The filter reads a cell's censoring under this name, since its own cells have none.
CENSORING = "the censoring"


class KalmanSpec(ModelSpec):
    """A model with its filter for a system. It has the priors and the columns of the `original`."""

    system: KalmanSystem

    def __init__(self, original: ModelSpec, measurements: tuple[Measurement, ...]) -> None:
        _ = original.foreign, original.covariates, original.definitions
        vars(self).update(
            {k: x for k, x in vars(original).items() if k not in ("moving", "_viewed")}
        )
        self.original, self.measurements = original, measurements
        self.system = KalmanSystem(original, measurements)
        self.observations = self.system.predicted

    def __reduce__(self) -> tuple[Any, ...]:
        return _kalman_spec, (self.original, self.measurements)


# Compiled code is kept by its system, which all data sets of one model should share.
@functools.lru_cache(maxsize=16)
def _kalman_spec(spec: ModelSpec, measurements: tuple[Measurement, ...]) -> KalmanSpec:
    return KalmanSpec(spec, measurements)


@functools.lru_cache(maxsize=256)
def _measurement(
    spec: ModelSpec, column: str, log_likelihood: graph.Expr, is_exact: bool
) -> Measurement:
    swaps = Variables(spec).renamed[column] | {graph.name(LIMIT): graph.name(CENSORING)}
    distribution = spec.observations[column].replaced(swaps)
    formula, y = distribution.family.information, graph.name(VALUE)
    information = tuple(formula(y, *distribution.args)) if formula and is_exact else ()
    (log_likelihood,) = graph.replace([log_likelihood], swaps)
    if is_exact and distribution.kind in ("Poisson", "NegativeBinomial", "Binomial"):
        # A normal distribution of the states reaches past a count's range, which these clip.
        log_likelihood = distribution.family.log_density(y, *distribution.args)
    return Measurement(column, distribution, log_likelihood, information, is_exact)


def measurement_of(spec: ModelSpec, series: Series) -> Measurement:
    is_exact = bool(np.all(series.data[LIMIT] == cells.EXACT))
    return _measurement(spec, series.column, series.log_likelihood, is_exact)


def cell_data(series: Series) -> dict[str, Array]:
    """Return a series' data under the names that its `Measurement` reads."""
    return series.data | {CENSORING: series.data[LIMIT]}


def _filter_group(
    spec: KalmanSpec, group: Group, series: Sequence[Series]
) -> tuple[Group, dict[str, Array]]:
    """Return a group whose schedule holds its cells, and each cell's time index by column."""
    original, system = spec.original, spec.system
    stops, _ = stops_of(original, group, series, np.zeros(0))
    tick = _TICK * slack(stops[-1].time + (stops[-1].time == spec.start), spec.start)
    places = {own.column: np.zeros(len(own.row), np.int64) for own in series}
    data = {own.column: cell_data(own) for own in series}
    times, rows = list[float](), list[dict[str, float]]()
    for stop in stops:
        own_rows = [without_boluses(original, stop.slots) for _ in range(len(stop.cells) or 1)]
        for row, (own, cell) in zip(own_rows, stop.cells, strict=False):
            known = data[own.column]
            row |= {cell_slot(key): known[key][cell] for key in system.data if key in known}
            row[is_observed(own.column)] = 1.0
        # Doses follow the observations of their time, and so do the copies.
        own_rows[-1] |= stop.slots | dict.fromkeys(stop.flags, 1.0)
        for i, (own, cell) in enumerate(stop.cells):
            places[own.column][cell] = len(times) + i
        first = max(stop.time, times[-1] + tick) if times else stop.time
        times += [first + i * tick for i in range(len(own_rows))]
        rows += own_rows
    values = np.array([[row.get(key, 0.0) for key in system.slots] for row in rows])
    return replace(group, times=np.array(times), schedule=Schedule(np.array(times), values)), places


def of_group(series: Sequence[Series], g: int) -> list[Series]:
    return [own.take(own.group == g) for own in series]


@functools.lru_cache(maxsize=16)
def filtered(dataset: Dataset) -> Dataset:
    """Return the data set whose likelihood is the Kalman filter's. One without process noise is
    its own."""
    if not dataset.spec.system.noise or isinstance(dataset.spec, KalmanSpec):
        return dataset
    spec = _kalman_spec(
        dataset.spec, tuple(measurement_of(dataset.spec, x) for x in dataset.series)
    )
    groups, times = [], {own.column: np.zeros_like(own.time) for own in dataset.series}
    for g, group in enumerate(dataset.groups):
        new, places = _filter_group(spec, group, of_group(dataset.series, g))
        groups.append(new)
        for own in dataset.series:
            times[own.column][own.group == g] = places[own.column]
    series = []
    for own in dataset.series:
        distribution, data = spec.observations[own.column], cell_data(own)
        kept = {key: data[key] for key in data.keys() & {*distribution.names, VALUE, spec.time}}
        kept = dict(sorted(kept.items())) | {LIMIT: np.full(len(own.row), float(cells.EXACT))}
        series.append(replace(own, distribution=distribution, time=times[own.column], data=kept))
    return replace(dataset, spec=spec, groups=groups, series=series, unfiltered=dataset)


def is_approximate(dataset: Dataset) -> bool:
    """Return whether a data set's filter only approximates its likelihood."""
    system = filtered(dataset).spec.system
    return isinstance(system, KalmanSystem) and not system.is_exact
