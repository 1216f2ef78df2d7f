"""The figures of a visual predictive check: percentiles in bins, of the data and of simulated
studies."""

import itertools
import numbers
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesbundle.analysis.populations.doses import dosing_of, times_after_dose
from bayesbundle.analysis.populations.studies import check_plain, predictions, simulated_studies
from bayesbundle.data import cells
from bayesbundle.data.candidates import is_filled
from bayesbundle.dataset.dataset import LIMIT, Dataset, Series
from bayesbundle.posterior.core import PosteriorCore
from bayesbundle.posterior.effects import covariates_of
from bayesbundle.runtime.errors import InputError, check_choice, check_count, check_known
from bayesbundle.runtime.types import Array

# The check follows these percentiles of the observations.
PERCENTILES = (10, 50, 90)
# So many simulated studies give their 90% bands steady edges.
_STUDIES = 300
# There are at most this many bins by default,
_MOST_BINS = 10
# and fewer if they would average under this many observations, too few for the outer percentiles.
_FEWEST_IN_BIN = 12
# A covariate with more values than this is split at its median.
_MOST_STRATA = 6
# Predictions are corrected by default if they differ by this factor at about one time.
_UNLIKE = 1.5
# A check by the time after a dose leaves out what came before the first, so by default at most
# this share.
_MOST_BEFORE_DOSE = 0.1


@dataclass(frozen=True, eq=False)
class BinnedColumn:
    """One column in one stratum. `x` and `values` are its cells', after any correction. `observed`
    (percentiles, bins) and `bands` (2, percentiles, bins) stand at the bins' `middles`. `sides` is
    -1 for a cell below its limit and 1 for one above, and `is_bound` marks the observed percentiles
    that such cells leave unknown."""

    series: Series
    stratum: str
    x: Array
    values: Array
    middles: Array
    observed: Array
    bands: Array
    is_corrected: bool
    sides: Array
    is_bound: Array


def automatic_bins(times: Array, count: int | None = None) -> Array:
    """Return each time's bin. The fullest bin is split at its widest gap, again and again, and
    samples that were due at one time stay together."""
    count = count or int(np.clip(len(times) // _FEWEST_IN_BIN, 1, _MOST_BINS))
    ordered, fewest = np.sort(times), max(len(times) // (2 * count), 1)
    gaps, cuts = np.diff(ordered, prepend=-np.inf, append=np.inf), [0, len(times)]

    def best_cut(first: int, last: int) -> int:
        inner, apart = np.arange(first + fewest, last - fewest + 1), min(gaps[first], gaps[last])
        # One visit lies well apart from the others, and no gap in it is wider than its two sides.
        has_gap = np.any(2 * gaps[inner] > ordered[inner + fewest - 1] - ordered[inner - fewest])
        is_apart = ordered[last - 1] - ordered[first] < apart < np.inf
        if not gaps[inner].any() or (is_apart and not has_gap):
            return 0
        # Among gaps of much the same width, prefer one near the middle.
        return inner[np.argmax(gaps[inner] * (1.0 * (inner - first) * (last - inner)) ** 4)]

    while len(cuts) <= count:
        fullest = sorted(itertools.pairwise(cuts), key=lambda ends: ends[0] - ends[1])
        if not (cut := next(filter(None, itertools.starmap(best_cut, fullest)), 0)):
            break
        cuts = sorted([*cuts, cut])
    return np.searchsorted(ordered[cuts[1:-1]], times, side="right")


def _bins(x: Array, bins: Any) -> Array:
    """Return each cell's bin, or -1 if it lies outside the edges that were given."""
    if bins is None or isinstance(bins, numbers.Integral):
        check_count("bins", 1 if bins is None else bins, 1)
        return automatic_bins(x, None if bins is None else int(bins))
    edges = (
        np.asarray(bins, float) if np.iterable(bins) and not isinstance(bins, str) else np.zeros(0)
    )
    if edges.ndim != 1 or len(edges) < 2 or not np.all(np.diff(edges) > 0):
        raise InputError(f"bins is {bins!r}. Give their number, or their edges in ascending order.")
    places = np.searchsorted(edges, x, side="right") - 1 - (x == edges[-1])
    return np.where(places < len(edges) - 1, places, -1)


def _strata(dataset: Dataset, by: str | None) -> dict[str, Array]:
    """Return each stratum's title, with a mask of its groups."""
    if by is None:
        return {"": np.ones(len(dataset.groups), bool)}
    columns = {key: x for key, x in covariates_of(dataset).items() if is_filled(x).any()}
    check_known(by, columns, f"by: {by!r} is no column with a value for each group.")
    values, filled = columns[by], is_filled(columns[by])
    if len(levels := np.unique(values[filled])) <= _MOST_STRATA:
        found = {
            f"{by} {x if isinstance(x, str) else format(x, 'g')}": values == x
            for x in levels.tolist()
        }
    else:
        middle = np.median(values[filled])
        found = {
            f"{by} up to {middle:g}": values <= middle,
            f"{by} over {middle:g}": values > middle,
        }
    return found | {f"no {by}": ~filled}


def _sides(series: Series) -> Array:
    limits = series.data[LIMIT]
    return 1 * (limits == cells.ABOVE) - np.isin(limits, (cells.AT_MOST, cells.BETWEEN))


def _is_bound(values: Array, sides: Array) -> Array:
    """Return which percentiles would move if the censored cells lay far beyond their limits."""
    far, known = np.ptp(values) + np.abs(values).max() + 1, np.percentile(values, PERCENTILES)
    moved = [np.percentile(values + side * far * (sides == side), PERCENTILES) for side in (-1, 1)]
    return np.any(np.array(moved) != known, axis=0)


def _censored_alike(series: Series, replicas: Array) -> Array:
    low, high = (series.values[_sides(series) == side] for side in (-1, 1))
    return replicas.clip(low.min() if len(low) else -np.inf, high.max() if len(high) else np.inf)


def _differ_at_one_time(x: Array, typical: Array) -> bool:
    """Return whether the predictions of cells that are next to each other in time often differ
    much."""
    ordered = typical[np.argsort(x, kind="stable")]
    with np.errstate(all="ignore"):
        ratios = np.nan_to_num(np.abs(np.diff(np.log(ordered))))
    return bool(len(ratios) and np.mean(ratios > np.log(_UNLIKE)) > 0.1)


def _binned(
    series: Series, stratum: str, x: Array, replicas: Array, typical: Array | None, bins: Any
) -> BinnedColumn | None:
    """With `typical` predictions, each cell is scaled by its bin's median prediction over its own
    (Bergstrand et al. 2011). Where those are not all positive, it is shifted instead."""
    places, values = _bins(x, bins), series.values.copy()
    replicas = _censored_alike(series, replicas[np.isfinite(replicas).all(1)])
    members = [places == k for k in np.unique(places[places >= 0])]
    for own in members if typical is not None else ():
        assert typical is not None
        middle, is_positive = np.median(typical[own]), np.all(typical[own] > 0)
        for array in (values, replicas):
            cells_ = array[..., own]
            array[..., own] = (
                cells_ * middle / typical[own] if is_positive else cells_ + middle - typical[own]
            )
    if not (members and len(replicas)):
        return None
    observed = np.array([np.percentile(values[own], PERCENTILES) for own in members]).T
    each = np.stack([np.percentile(replicas[:, own], PERCENTILES, axis=1) for own in members], -1)
    middles, shown = np.array([np.median(x[own]) for own in members]), places >= 0
    bands = np.percentile(each, [5, 95], axis=1)
    sides = _sides(series)
    return BinnedColumn(
        series,
        stratum,
        x[shown],
        values[shown],
        middles,
        observed,
        bands,
        is_corrected=typical is not None,
        sides=sides[shown],
        is_bound=np.array([_is_bound(values[own], sides[own]) for own in members]).T,
    )


def is_after_dose(dataset: Dataset, against: str | None) -> bool:
    """Return whether the check is by the time after a dose. By default it is if doses repeat,
    and nearly all observations follow one."""
    check_choice("against", against or "time", ("time", "dose"))
    dosing = dosing_of(dataset)
    if against == "dose" and not any(len(x.times) for x in dosing):
        raise InputError('there are no doses to count from. Use against="time".')
    repeats = any(len(x.times) > 1 or x.intervals.any() for x in dosing)
    if against is not None or not repeats:
        return against == "dose"
    since = np.concatenate([times_after_dose(dataset, x, dosing) for x in dataset.series])
    return all(len(x.times) for x in dosing) and bool(np.isnan(since).mean() <= _MOST_BEFORE_DOSE)


def predictive_check(
    result: PosteriorCore,
    dataset: Dataset,
    after_dose: bool,
    corrected: bool | None,
    by: str | None,
    bins: Any,
) -> Iterator[BinnedColumn]:
    """Yield each column in each stratum. A cell before any dose has no time after one, and is left
    out."""
    check_plain(dataset, "a predictive check")
    strata, dosing = _strata(dataset, by), dosing_of(dataset)
    studies = simulated_studies(result, dataset, _STUDIES, np.random.default_rng(0))
    typical = {} if corrected is False else predictions(result, dataset, typical=True)
    for series in (x for x in dataset.series if x.distribution.kind != "Hazard"):
        x = (
            times_after_dose(dataset, series, dosing)
            if after_dose
            else series.data[dataset.spec.time]
        )
        own = typical.get(series.column)
        is_wanted = corrected or (
            own is not None and not series.distribution.discrete and _differ_at_one_time(x, own)
        )
        for stratum, groups in strata.items():
            rows = groups[series.group] & ~np.isnan(x)
            if rows.any():
                scale = own[rows] if is_wanted and own is not None else None
                found = _binned(
                    series.take(rows),
                    stratum,
                    x[rows],
                    studies[series.column][:, rows],
                    scale,
                    bins,
                )
                yield from filter(None, [found])
