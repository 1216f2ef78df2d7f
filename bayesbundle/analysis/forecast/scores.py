"""How well a forecast did on observations that the fit never saw."""

from typing import Any

import numpy as np

from bayesbundle.analysis.forecast.cells import cells_of
from bayesbundle.analysis.forecast.setting import ForecastSetting
from bayesbundle.analysis.forecast.simulation import Simulation
from bayesbundle.data import cells
from bayesbundle.dataset.dataset import LIMIT, Series
from bayesbundle.dataset.rows import is_unseen
from bayesbundle.ode.schedule import slack
from bayesbundle.runtime.types import Array

_COLUMNS = ("group", "time", "column", "observed", "q05", "q25", "q50", "q75", "q95", "crps")
_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)


def crps(draws: Array, observed: float) -> float:
    """Return the continuous ranked probability score (Gneiting and Raftery 2007): the mean distance
    from a draw to the observation, less half of that between two draws."""
    ordered, count = np.sort(draws), len(draws)
    between = 2 * ordered @ (2 * np.arange(count) - count + 1) / (count * (count - 1))
    return float(np.abs(ordered - observed).mean() - between / 2)


def unseen_series(setting: ForecastSetting, until: float) -> list[Series]:
    """Return the cells that can be scored. A limit has no value to score, and nor has a hazard."""
    dataset = setting.dataset
    if dataset is setting.fitted:
        return []
    usable = (x for x in dataset.series if x.distribution.kind != "Hazard")
    last, found = until + slack(until, dataset.spec.start), []
    for series in usable:
        is_due = (series.data[dataset.spec.time] <= last) & (series.data[LIMIT] == cells.EXACT)
        own = series.take(is_due & is_unseen(setting.fitted, dataset, series))
        found += [own.take(np.lexsort((own.time, own.group)))] * bool(len(own.row))
    return found


def scored_cells(setting: ForecastSetting, until: float) -> Any:
    """Return a DataFrame with a row for each unseen cell up to a time: its forecast's quantiles and
    its score."""
    import pandas as pd

    dataset, rows, unseen = setting.dataset, [], unseen_series(setting, until)
    for i, g in enumerate(setting.chosen):
        series = [x.take(x.group == g) for x in unseen if np.any(x.group == g)]
        if not series:
            continue
        asked = [cells_of(dataset, x) for x in series]
        simulation = Simulation(setting, i, np.zeros(0), asked)
        for own, cells_ in zip(series, asked, strict=True):
            forecasts = simulation.observed(cells_).draws.T
            for time, y, draws in zip(dataset.times_of(own), own.values, forecasts, strict=True):
                draws = draws[np.isfinite(draws)]
                figures = [np.nan] * (len(_LEVELS) + 1)
                if len(draws) > 1:
                    figures = [*np.quantile(draws, _LEVELS), crps(draws, y)]
                rows.append((dataset.labels[g], time, own.column, y, *figures))
    return pd.DataFrame(rows, columns=_COLUMNS)


def scores_by_column(scored: Any) -> Any:
    """Return each column's number of cells, its intervals' coverage, and its mean score."""
    y = scored["observed"]
    marked = scored.assign(
        coverage_50=(scored["q25"] <= y) & (y <= scored["q75"]),
        coverage_90=(scored["q05"] <= y) & (y <= scored["q95"]),
    )
    means = {key: (key, "mean") for key in ("coverage_50", "coverage_90", "crps")}
    return marked.groupby("column", sort=False).agg(cells=("observed", "size"), **means)
