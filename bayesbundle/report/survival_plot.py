"""Times to an event: the Kaplan-Meier estimate beside the model's survival curve."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesbundle.dataset.dataset import Dataset, Series, index_in
from bayesbundle.expressions.arrays import evaluate
from bayesbundle.likelihood.prediction import cell_values, solve_groups
from bayesbundle.model.views import FILLED
from bayesbundle.report.style import COLOURS, INK
from bayesbundle.runtime.types import Array, Arrays

# Subjects with the same covariates get a panel of their own if there are at most this many kinds.
_MOST_STRATA = 6
# A panel's curve is the mean over at most this many subjects.
_MOST_SUBJECTS = 60
_POINTS = 100


def strata_of(dataset: Dataset, series: Series) -> list[tuple[Series, str]]:
    """Return the cells and the title of each panel."""
    found: dict[str, list[int]] = {}
    for g in np.unique(series.group).tolist():
        pairs = dataset.groups[g].covariates.items()
        found.setdefault(", ".join(f"{key} = {x:g}" for key, x in pairs), []).append(g)
    if len(found) > _MOST_STRATA:
        return [(series, "")]
    return [(series.take(np.isin(series.group, found[key])), key) for key in sorted(found)]


def kaplan_meier(series: Series, times: Array) -> tuple[Array, Array]:
    """Return the times at which subjects had their first event or were last seen, and the share
    without one after each."""
    ends: dict[int, tuple[float, float]] = {}
    for cell in np.lexsort((times, series.group)).tolist():
        if not ends.get(series.group[cell], (0, 0))[1]:
            ends[series.group[cell]] = times[cell], series.values[cell]
    last, events = np.array(sorted(ends.values(), key=lambda end: (end[0], -end[1]))).T
    return last, np.cumprod(1 - events / np.arange(len(last), 0, -1))


def _survival(dataset: Dataset, series: Series, times: Array, values: Arrays) -> Array:
    """Return the mean chance (draws, times) that a subject has had no event yet."""
    members = np.unique(series.group)
    members = members[
        np.linspace(0, len(members) - 1, min(len(members), _MOST_SUBJECTS)).astype(int)
    ]
    some = replace(dataset, groups=[replace(dataset.groups[g], times=times) for g in members])
    values = {key: x[:, members] if key in dataset.spec.local else x for key, x in values.items()}
    group, time = np.divmod(np.arange(len(members) * len(times)), len(times))
    data = {key: np.zeros(len(time)) for key in (*series.data, index_in(FILLED))}
    grid = replace(series, row=time, group=group, time=time, data=data)
    known = cell_values(some, grid, values, solve_groups(some, values))
    (cumulative,) = evaluate([series.distribution.args[1]], known)
    return np.exp(-cumulative).reshape(-1, len(members), len(times)).mean(1)


def draw_survival(ax: Any, dataset: Dataset, series: Series, values: Arrays) -> None:
    start, (ends, shares) = dataset.spec.start, kaplan_meier(series, dataset.times_of(series))
    times = np.linspace(start, ends[-1], _POINTS)
    band = np.nanquantile(_survival(dataset, series, times, values), [0.05, 0.5, 0.95], axis=0)
    ax.fill_between(
        times, *band[::2], color=COLOURS[0], alpha=0.4, linewidth=0, label="90% credible"
    )
    ax.plot(times, band[1], color=COLOURS[0], linewidth=1.3, label="median")
    ax.step(
        [start, *ends], [1, *shares], where="post", color=INK, linewidth=1, label="Kaplan–Meier"
    )
    ax.set_ylim(0, 1.02)
