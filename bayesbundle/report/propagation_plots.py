"""Fan charts, density heat maps and Sobol indices over time."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesbundle.analysis.prediction import Prediction
from bayesbundle.propagation.accumulator import weighted_quantiles
from bayesbundle.propagation.propagator import resampled
from bayesbundle.propagation.result import Propagation, index_of, propagation_core
from bayesbundle.report.fit_plot import around_breaks
from bayesbundle.report.forecast_plot import plot_forecast
from bayesbundle.report.style import COLOURS, MOST_PANELS, label, legend_above, panels, plain
from bayesbundle.runtime.errors import InputError
from bayesbundle.runtime.types import Array


def _paths(propagation: Propagation, count: int, end: float) -> tuple[Array, Array, Array]:
    """Return a fine grid of times, the solver's paths (draws, times, names) on it for about `count`
    draws, and their weights."""
    core = propagation_core(propagation)
    values, weights = resampled(core.values, core.weights, count, np.random.default_rng(0))
    start, schedule = core.propagator.spec.start, core.propagator.groups[0].schedule
    clock = core.propagator.spec.system.clock
    times = np.unique(
        [*np.linspace(start, clock(end), 300), *around_breaks(schedule, start, clock(end))]
    )
    return clock(times), replace(core.propagator, times=times, bundle=None)(values)[0], weights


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
    count = max(2000 // len(core.propagator.groups), 200)
    times, paths, weights = _paths(propagation, count, propagation.times[-1])
    levels = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    bands = weighted_quantiles(paths[..., columns], weights, levels)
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
    start = system.clock(system.start)
    if times is None:
        times = propagation.times[:: -(len(propagation.times) // 7 + 1)][::-1].tolist()
    pair = [index_of(name, propagation.names) for name in (x, y)]
    figure, axes = panels(len(times), size=(4.0, 3.5))
    for ax, time in zip(axes, times, strict=True):
        density, edges = propagation.histogram(x, y, time=time)
        ax.pcolormesh(*edges, density.T, cmap="magma", rasterized=True)
        # A forecast's observed columns have no trajectories.
        if not isinstance(propagation, Prediction):
            grid, paths, _ = _paths(propagation, 6, time + 0.08 * (time - start))
            for path in paths[:, system.clock(grid - time + 0.08 * (time - start)) >= 0]:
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
