"""The lengths of the intervals on which counts were fitted, and on which they are forecast."""

from collections.abc import Collection

import numpy as np

from bayesbundle.analysis.forecast.cells import AskedCells, cells_at, counted_cells, is_count
from bayesbundle.analysis.forecast.setting import ForecastSetting
from bayesbundle.ode.schedule import position, slack
from bayesbundle.runtime.types import Array
from bayesbundle.verdict.analysis import Spacing


def _lengths(cells: AskedCells) -> Array:
    return cells.times[""] - cells.starts


def _is_among(cells: AskedCells, others: AskedCells, start: float) -> Array:
    """Mark the cells whose interval is that of one of the others."""
    rows = np.maximum(position(others.times[""], cells.times[""], start), 0)
    own, theirs = (np.array([x.starts, x.times[""]]) for x in (cells, others))
    return np.all(np.abs(own - theirs[:, rows]) <= slack(own, start), axis=0)


def spacings(
    setting: ForecastSetting, times: Array, columns: Collection[str]
) -> dict[str, Spacing]:
    """Return the spacings of those `columns` that are counts whose noise may depend on the spacing.
    Poisson counts add up to a Poisson count, however time is divided."""
    fitted, spec = setting.fitted, setting.spec
    keys = [x for x in columns if is_count(spec, x) and spec.observations[x].kind != "Poisson"]
    if not keys:
        return {}
    known = {
        (label, cells.column): cells
        for g, label in enumerate(fitted.labels)
        for cells in counted_cells(fitted, g, fitted.end)
    }
    before, now = ({key: list[float]() for key in keys} for _ in range(2))
    for cells in (x for x in known.values() if x.column in keys):
        before[cells.column].extend(_lengths(cells))
    for g, group in zip(setting.chosen, setting.groups, strict=True):
        for cells in (x for x in cells_at(setting, g, times) if x.column in keys):
            # A fitted cell's noise was fitted on its own interval, however unusual that is.
            own = known.get((group.label, cells.column))
            is_new = ~_is_among(cells, own, spec.start) if own else slice(None)
            now[cells.column].extend(_lengths(cells)[is_new])
    return {key: Spacing(np.array(before[key]), np.array(now[key])) for key in keys}
