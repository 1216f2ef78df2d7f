"""Fan charts, density heat maps and Sobol indices over time."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesbundle.analysis.prediction import Prediction
from bayesbundle.propagation.accumulator import weighted_quantiles
from bayesbundle.propagation.propagator import resampled
from bayesbundle.propagation.result import Propagation, PropagationCore, index_of, propagation_core
from bayesbundle.report.fit_plot import around_breaks
from bayesbundle.report.forecast_plot import plot_forecast
from bayesbundle.report.style import COLOURS, MOST_PANELS, label, legend_above, panels, plain
from bayesbundle.runtime.errors import InputError
from bayesbundle.runtime.types import Array

# A fan has so many times at first, and twice as many while its median is jagged, up to the second.
_FAN_TIMES = (300, 4800)
# It is jagged if a point lies this share of its range off the line between its neighbours.
_JAGGED = 0.01
# Trajectories are drawn for this share of the time since the start, before and after a heat map's.
_TRAIL = 0.08
_LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])


def _paths(core: PropagationCore, count: int, times: Array) -> tuple[Array, Array]:
    """Return the solver's paths (draws, times, names) for about `count` draws, and their
    weights."""
    values, weights = resampled(core.values, core.weights, count, np.random.default_rng(0))
    return replace(core.propagator, times=times)(values), weights


def _fan_times(core: PropagationCore, columns: list[int]) -> Array:
    """Return times on the solver's clock that resolve the paths, and include the asked ones."""
    solver, (count, most) = core.propagator, _FAN_TIMES
    start, end = solver.spec.start, solver.times[-1]
    while count < most and not solver.paths:
        paths = _paths(core, 3, np.linspace(start, end, count))[0][..., columns]
        is_bent = np.abs(np.diff(paths, 2, axis=1)) / 2 > _JAGGED * np.ptp(paths, axis=1)[:, None]
        # A few bends are jumps or kinks, which no number of times would smooth.
        if is_bent.mean(1).max() < 0.1:
            break
        count *= 2
    breaks = around_breaks(solver.groups[0].schedule, start, end)
    return np.unique([*np.linspace(start, end, count), *breaks, *solver.times])


def _bands(propagation: Propagation, columns: list[int]) -> tuple[Array, Array]:
    """Return a fine grid of times, and the quantiles (levels, times, columns) on it. At the asked
    times they are the summary's. In between, they are those of a sample, at the ranks that the
    summary's have in it."""
    core = propagation_core(propagation)
    times, asked = _fan_times(core, columns), core.propagator.times
    count = max(2000 * _FAN_TIMES[0] // len(times) // len(core.propagator.groups), 200)
    (paths, weights), at = _paths(core, count, times), np.searchsorted(times, asked)
    exact, bands = propagation.quantiles(list(_LEVELS))[..., columns], []
    for path, ends in zip(
        np.moveaxis(paths[..., columns], -1, 0), np.moveaxis(exact, -1, 0), strict=True
    ):
        total = weights @ np.isfinite(path[:, at]) + 1e-300
        below, up_to = (
            weights @ f(path[:, at], ends[:, None]) / total for f in (np.less, np.less_equal)
        )
        ranks = np.array([np.interp(times, asked, x) for x in _LEVELS[:, None].clip(below, up_to)])
        band = np.column_stack(
            [weighted_quantiles(x, weights, own) for x, own in zip(path.T, ranks.T, strict=True)]
        )
        band[:, at] = ends
        bands.append(band)
    return core.propagator.spec.system.clock(times), np.stack(bands, -1)


def _trail_times(start: float, time: float) -> Array:
    """Return times around one, which crowd toward it since the map may show a tiny patch."""
    offsets = np.sinh(np.linspace(-6, 6, 801)) / np.sinh(6)
    return np.unique(time + _TRAIL * (time - start) * offsets)


def plot_fan(propagation: Propagation, *, names: Sequence[str] | None = None) -> Any:
    """The median and the 50% and 90% bands, from the start to the last time.

    Args:
        propagation: What `propagate` returned.
        names: States and definitions. By default, the first 12.

    Returns:
        A matplotlib Figure.
    """
    if isinstance(propagation, Prediction):
        return plot_forecast(propagation, names=names)
    core = propagation_core(propagation)
    names = [names] if isinstance(names, str) else names or propagation.names[:MOST_PANELS]
    columns = [index_of(name, propagation.names) for name in names]
    times, bands = _bands(propagation, columns)
    figure, axes = panels(len(names))
    for ax, name, band in zip(axes, names, np.moveaxis(bands, -1, 0), strict=True):
        for edges, alpha, text in ((band[::4], 0.18, "90%"), (band[1::2], 0.4, "50%")):
            ax.fill_between(times, *edges, color=COLOURS[0], alpha=alpha, linewidth=0, label=text)
        ax.plot(times, band[2], color=COLOURS[0], linewidth=1.3, label="median")
        spec = core.propagator.spec
        time = spec.axis_labels.of(spec.time_name) or spec.axis_labels.of(spec.time_columns[-1])
        ax.set(
            xlabel=plain(time) if time else label(spec.time_name),
            ylabel=label(name, spec.axis_labels),
        )
    legend_above(figure)
    return figure


def plot_density(
    propagation: Propagation, x: str, y: str, *, times: Sequence[float] | None = None
) -> Any:
    """A heat map of two names' density at each time, with a few trajectories in white.

    Args:
        propagation: What `propagate` returned.
        x: The name along the horizontal axis.
        y: The name along the vertical axis.
        times: Some of those propagated to. By default, up to 6.

    Returns:
        A matplotlib Figure.
    """
    system = propagation_core(propagation).propagator.spec.system
    if times is None:
        times = propagation.times[:: -(len(propagation.times) // 7 + 1)][::-1].tolist()
    pair = [index_of(name, propagation.names) for name in (x, y)]
    figure, axes = panels(len(times), size=(4.0, 3.5))
    for ax, time in zip(axes, times, strict=True):
        density, edges = propagation.histogram(x, y, time=time)
        ax.pcolormesh(*edges, density.T, cmap="magma", rasterized=True)
        # A forecast's observed columns have no trajectories.
        if not isinstance(propagation, Prediction):
            trail = _trail_times(system.start, system.clock(time))
            for path in _paths(propagation_core(propagation), 6, trail)[0]:
                ax.plot(*path[:, pair].T, color="white", linewidth=0.5, alpha=0.6)
        labels = propagation_core(propagation).propagator.spec.axis_labels
        ax.set(xlim=edges[0, [0, -1]], ylim=edges[1, [0, -1]])
        ax.set(xlabel=label(x, labels), ylabel=label(y, labels))
        ax.set_title(f"time {time:g}", fontsize=10)
    return figure


def plot_sobol(indices: Any) -> Any:
    """First-order indices as solid lines, and total ones dashed.

    Args:
        indices: What `sobol_indices` returned.

    Returns:
        A matplotlib Figure.
    """
    if list(getattr(getattr(indices, "index", None), "names", ())) != ["time", "state", "input"]:
        raise InputError("indices must be the DataFrame that sobol_indices returns. Pass that.")
    states = indices.index.unique("state")[:MOST_PANELS]
    figure, axes = panels(len(states))
    for ax, state in zip(axes, states, strict=True):
        for i, name in enumerate(indices.index.unique("input")):
            own = indices.xs((state, name), level=("state", "input"))
            style = {"color": COLOURS[i % len(COLOURS)], "marker": "." if len(own) < 20 else ""}
            ax.plot(own.index, own["first"], label=f" {label(name)}", **style)
            ax.plot(own.index, own["total"], linestyle="--", linewidth=1, **style)
        ax.set(xlabel="time", ylabel=f"share of the variance of {label(state)}", ylim=(-0.03, 1.03))
    legend_above(figure)
    return figure
