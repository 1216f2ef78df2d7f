"""`exposure`: each subject's area under the curve, peak and trough."""

import itertools
import numbers
from typing import Any

import numpy as np

from bayesbundle.analysis.answer import fitted_model, run_record, with_verdict
from bayesbundle.analysis.forecast.cells import alone, cells_at, views_of
from bayesbundle.analysis.forecast.scenario import Scenario
from bayesbundle.analysis.forecast.setting import Forecaster, ForecastSetting
from bayesbundle.analysis.forecast.simulation import Simulation
from bayesbundle.analysis.populations.doses import Dosing, dosing_of
from bayesbundle.analysis.populations.studies import check_plain
from bayesbundle.dataset.dataset import Dataset, Group
from bayesbundle.likelihood.prediction import centre_of
from bayesbundle.model.spec import ModelSpec
from bayesbundle.ode.schedule import just_after
from bayesbundle.posterior.posterior import Posterior
from bayesbundle.runtime.errors import InputError
from bayesbundle.runtime.threads import one_blas_thread
from bayesbundle.runtime.types import Array, PathLike
from bayesbundle.verdict.analysis import check_exposure

_DRAWS = 400
# The curve is read at so many times between two doses, which crowd toward the first of them.
_POINTS = 129
# With many doses there are fewer between each two, so that all are about this many,
_MOST_POINTS = 5000
# but no fewer than this.
_FEWEST_POINTS = 17
_FIGURES = ("AUC", "Cmax", "Tmax", "Cmin")


def _last_interval(dataset: Dataset, group: Group, dosing: Dosing) -> tuple[float, float]:
    """Return the dosing interval that holds a group's last sample. After a single dose, or with
    none, it ends at that sample."""
    start, end = dataset.spec.start, float(group.times[np.isfinite(group.times)][-1])
    (last,) = dosing.last_before(np.array([end]), start)
    # A sample that comes just before a steady dose stands for that dose's own interval.
    steady = np.flatnonzero(
        np.isclose(dosing.times, end, rtol=1e-9, atol=0) & (dosing.intervals > 0)
    )
    if (last := steady[0] if len(steady) else last) < 0:
        return start, end
    first = float(dosing.times[last])
    if last + 1 < len(dosing.times) and not dosing.intervals[last + 1]:
        return first, float(min(dosing.times[last + 1], max(end, first + _interval(dosing, last))))
    return first, max(first + _interval(dosing, last), end)


def _interval(dosing: Dosing, i: int) -> float:
    """Return a dose's own interval if it is steady, or else the time since the dose before."""
    return float(dosing.intervals[i] or (dosing.times[i] - dosing.times[i - 1] if i else 0))


def _grid(group: Group, start: float, ends: tuple[float, float]) -> Array:
    """Return times (stretches, points) that no change of the schedule lies within."""
    changes = group.schedule.times
    edges = [
        ends[0],
        *changes[(changes > just_after(np.array(ends[0]), start)) & (changes < ends[1])],
        ends[1],
    ]
    count = int(np.clip(_MOST_POINTS // len(edges), _FEWEST_POINTS, _POINTS)) // 4 * 4 + 1
    firsts = (
        (min(float(just_after(np.array(a), start)), b), b) for a, b in itertools.pairwise(edges)
    )
    return np.array([a + (b - a) * np.linspace(0, 1, count) ** 2 for a, b in firsts])


def _figures(curves: Array, times: Array) -> tuple[Array, float]:
    """Return the _FIGURES (figures, draws) of curves (draws, stretches, points), and the relative
    change in the area that half as many points make."""
    from scipy import integrate

    # The times go as the square of an even step, in which the rule is applied.
    even = np.linspace(0, 1, times.shape[1])
    heights = curves * 2 * even * np.ptp(times, axis=1)[:, None]
    area, rough = (integrate.simpson(heights[..., ::k], x=even[::k]).sum(1) for k in (1, 2))
    flat = curves.reshape(len(curves), -1)
    peak = times.ravel()[np.nan_to_num(flat, nan=-np.inf).argmax(1)] - times[0, 0]
    figures = np.array([area, flat.max(1), peak + 0 * area, flat.min(1)])
    return figures, float(np.nanmedian(np.abs(rough - area) / (np.abs(area) + 1e-300)))


def _rows(
    setting: ForecastSetting, g: int, ends: tuple[float, float]
) -> list[tuple[dict[str, Any], float, float]]:
    """Return each column's row of the table, with its area's error and its share of failed
    solves."""
    spec, group = setting.spec, setting.dataset.groups[g]
    grid = _grid(group, spec.start, ends)
    times, places = np.unique(grid, return_inverse=True)
    asked = [x for x in cells_at(setting, g, times) if is_curve(spec, x.column)]
    simulation, rows = Simulation(setting, g, times, asked), []
    for own in asked:
        centres = centre_of(alone(spec.observations[own.column]), simulation.known_in(own))
        curves = np.broadcast_to(centres, (setting.count, len(times)))[
            :, places.reshape(grid.shape)
        ]
        figures, error = _figures(curves, grid)
        row = {"group": group.label, "column": own.column, "start": ends[0], "end": ends[1]}
        for key, draws in zip(_FIGURES, figures, strict=True):
            names = (key, f"{key}_q05", f"{key}_q95")
            row |= dict(zip(names, np.nanquantile(draws, [0.5, 0.05, 0.95]), strict=True))
        rows.append((row, error, float(np.isnan(figures[0]).mean())))
    return rows


def is_curve(spec: ModelSpec, column: str) -> bool:
    """Return whether a column measures something that has a value at every time."""
    return not (spec.observations[column].discrete or views_of(spec, column) - {""})


def exposure(
    posterior: Posterior | PathLike, *, start: float | None = None, end: float | None = None
) -> Any:
    """Return each subject's exposure, from its own curve of each observed column without the noise.

    Args:
        posterior: A fit, or its folder.
        start: The time from which it counts. If neither this nor `end` is given, each subject has
            the dosing interval that holds its last sample, or after a single dose the time up to
            that.
        end: The time up to which it counts. By default, it is the subject's last sample.

    Returns:
        A DataFrame: `group`, `column`, `start`, `end`, and the posterior medians of `AUC`, `Cmax`,
        `Tmax` since the start, and `Cmin`. Each has its 90% interval, as in `AUC_q05` and
        `AUC_q95`. The `attrs` hold the `verdict`, and whether it is `trustworthy`.
    """
    import pandas as pd

    result, dataset = fitted_model(posterior, "exposure")
    check_plain(dataset, "an exposure")
    spec, dosing = dataset.spec, dosing_of(dataset)
    if spec.system.backward:
        raise InputError("exposure needs a time that runs forward. Use integral() in [derived].")
    for time in (x for x in (start, end) if x is not None):
        if not (isinstance(time, numbers.Real) and spec.start <= time < np.inf):
            raise InputError(
                f"{time!r} is no time from the model's start, {spec.start:g}, on. Give one."
            )
    windows = []
    for group, own in zip(dataset.groups, dosing, strict=True):
        last = group.times[np.isfinite(group.times)][-1]
        given = (spec.start if start is None else start, last if end is None else end)
        windows.append(
            _last_interval(dataset, group, own) if start is None and end is None else given
        )
    draws = min(_DRAWS, int(np.prod(result.shape)))
    setting = Forecaster(result, None, 0).setting(Scenario(), max(x for _, x in windows), draws)
    with one_blas_thread():
        found = [
            row
            for g, ends in enumerate(windows)
            if ends[1] > ends[0]
            for row in _rows(setting, g, ends)
        ]
    if not found:
        raise InputError("no group has a continuous column over that span. Give a later end.")
    rows, errors, unsolved = zip(*found, strict=True)
    findings = check_exposure(result.run, max(errors), max(unsolved))
    run = run_record("exposure", findings, model=spec.source, error=max(errors), draws=draws)
    return with_verdict(pd.DataFrame(rows), run)
