"""The report's figures of residuals, chains, priors, and the check against the solver."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from bayesbundle.posterior.core import PosteriorCore, flatten
from bayesbundle.report.corner_plot import columns_for, extent, is_log_scaled, main_names, wants_log
from bayesbundle.report.fit_plot import dataset_of, is_logarithmic, label_time
from bayesbundle.report.style import (
    COLOURS,
    GREY,
    INK,
    MOST_PANELS,
    label,
    legend_above,
    logged,
    panels,
    wrapped,
)

# More points are thinned, since they would only slow the drawing.
_MOST_POINTS = 5000


def plot_residuals(result: PosteriorCore) -> Any:
    dataset = dataset_of(result)
    shown = dataset.series[:MOST_PANELS]
    figure, axes = panels(len(shown), size=(4.6, 2.4), alone=(6.4, 2.8))
    for ax, series in zip(axes, shown, strict=True):
        every = slice(None, None, len(series.row) // _MOST_POINTS + 1)
        times, z = series.data[dataset.spec.time][every], result.residuals[series.column][every]
        ax.axhspan(-1.96, 1.96, color=COLOURS[0], alpha=0.12, linewidth=0)
        ax.axhline(0, color=GREY, linewidth=0.8)
        ax.plot(times, z, "o", color=INK, markersize=3.5 if len(z) < 300 else 1.2)
        ax.set_ylabel(
            wrapped(f"residual of {result.axis_labels.of(series.column) or series.column}")
        )
        label_time(ax, dataset)
        if is_logarithmic(times):
            ax.set_xscale("log")
    return figure


def _small_panels(result: PosteriorCore) -> tuple[Any, list[tuple[Any, str, Any]]]:
    """Return a figure, and each parameter's axes, name and draws (chains, draws)."""
    names, draws = columns_for(result, main_names(result, MOST_PANELS))
    figure, axes = panels(len(names), 4 if len(names) > 6 else 3, (2.7, 1.9), (4.6, 2.6))
    # Fixed margins, in inches, suit these few short ticks and take a third of the time.
    figure.set_layout_engine(None)
    width, height = figure.get_size_inches()
    margins = {"left": 0.8 / width, "bottom": 0.55 / height, "top": 1 - 0.4 / height}
    figure.subplots_adjust(**margins, right=0.98, wspace=0.42, hspace=0.45)
    for ax in axes:
        ax.tick_params(labelsize=8)
        ax.xaxis.set_major_locator(MaxNLocator(3))
        ax.yaxis.set_major_locator(MaxNLocator(3))
    return figure, list(zip(axes, names, np.moveaxis(draws, 2, 0), strict=True))


def plot_traces(result: PosteriorCore) -> Any:
    figure, parts = _small_panels(result)
    for ax, name, chains in parts:
        chains = np.log10(chains) if is_log_scaled(result, name) else chains
        steps = np.arange(0, chains.shape[1], chains.shape[1] // 200 + 1)
        for i, chain in enumerate(chains[: len(COLOURS)]):
            ax.plot(steps, chain[steps], color=COLOURS[i], linewidth=0.5, alpha=0.7)
        title = label(name, result.axis_labels)
        ax.set_ylabel(logged(title) if is_log_scaled(result, name) else title)
    figure.supxlabel("draw", fontsize=10)
    return figure


def plot_priors(result: PosteriorCore) -> Any:
    """Plot each posterior over its prior. Each is scaled to its own peak, since a vague prior would
    be a flat line at zero."""
    prior = {k: x if k in result.labels else x[:, 0] for k, x in result.prior_values.items()}
    names, (flat,) = flatten({k: x[None] for k, x in prior.items()}, result.labels)
    figure, parts = _small_panels(result)
    for ax, name, after in parts:
        before, after = flat[:, names.index(name)], after.ravel()
        title = label(name, result.axis_labels)
        before = before[np.isfinite(before)]
        wanted = is_log_scaled(result, name) or wants_log(before) or wants_log(after)
        if wanted and after.min() > 0 and before.min() > 0:
            before, after, title = np.log10(before), np.log10(after), logged(title)
        (low, high), (least, most) = extent(after), np.quantile(before, [0.02, 0.98])
        room = 3 * (high - low)
        span = (np.clip(least, low - room, low), np.clip(most, high, high + room))
        for x, bins, colour, text in (
            (before, 24, GREY, "prior"),
            (after, 70, COLOURS[0], "posterior"),
        ):
            counts, edges = np.histogram(x, bins, span)
            # A handful of prior draws in view would make a ragged curve of no meaning.
            counts = counts if counts.sum() > 10 * bins or x is after else np.full(bins, 0.04)
            scaled = counts / max(counts.max(), 1)
            ax.stairs(scaled, edges, fill=True, color=colour, alpha=0.55, label=text)
        ax.set(xlabel=title, yticks=[])
        ax.spines["left"].set_visible(False)
    legend_above(figure)
    return figure


def plot_check(result: PosteriorCore) -> Any:
    errors, log_densities = (result.stats[key].ravel() for key in ("solver_error", "lp"))
    rows = np.flatnonzero(np.isfinite(errors))
    rows = rows[:: len(rows) // _MOST_POINTS + 1]
    figure, (ax,) = panels(1, alone=(6.4, 2.8))
    ax.axhspan(-0.1, 0.1, color=COLOURS[2], alpha=0.15, linewidth=0)
    ax.plot(log_densities[rows], errors[rows], ".", color=COLOURS[0], markersize=2, alpha=0.5)
    ax.set(xlabel="log posterior density of the draw", ylabel="solver minus sampler, nats")
    return figure
