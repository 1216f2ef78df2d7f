"""The report's figures of residuals, chains, priors, and the check against the solver."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from bayesbundle.posterior.core import PosteriorCore, flatten
from bayesbundle.report.calendar_axis import show_dates
from bayesbundle.report.corner_plot import columns_for, extent, is_log_scaled, main_names, wants_log
from bayesbundle.report.fit_plot import dataset_of, is_logarithmic, label_time
from bayesbundle.report.style import (
    COLOURS,
    GREY,
    INK,
    LINE_HEIGHT,
    MOST_PANELS,
    legend_above,
    logged,
    name_panel,
    panels,
    room_above,
    short_label,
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
        name_panel(ax, series.column, result.axis_labels, "residual")
        label_time(ax, dataset)
        if is_logarithmic(times):
            ax.set_xscale("log")
        if not series.is_steady:
            show_dates(ax, dataset)
    room_above(figure)
    if len(shown) < len(dataset.series):
        figure.supxlabel(f"the first {len(shown)} of {len(dataset.series):,} columns", fontsize=10)
    return figure


def _title(result: PosteriorCore, name: str) -> str:
    return short_label(name, result.axis_labels, typeset=True)


def _small_panels(
    result: PosteriorCore, shown: list[str], is_titled_above: bool
) -> tuple[Any, list[tuple[Any, str, Any]]]:
    """Return a figure, and each parameter's axes, name and draws (chains, draws)."""
    names, draws = columns_for(result, shown)
    figure, axes = panels(len(names), 4 if len(names) > 6 else 3, (2.7, 1.9), (4.6, 2.6))
    # Fixed margins, in inches, suit these few short ticks and take a third of the time.
    figure.set_layout_engine(None)
    more = LINE_HEIGHT * max(_title(result, name).count("\n") for name in names)
    rows, (width, height) = axes[0].get_gridspec().nrows, figure.get_size_inches()
    figure.set_figheight(height := height + rows * more)
    top, bottom = (0.4 + more, 0.55) if is_titled_above else (0.4, 0.55 + more)
    gap = 0.62 + more
    panel = (height - top - bottom - (rows - 1) * gap) / rows
    margins = {"left": 0.7 / width, "right": 1 - 0.4 / width, "wspace": 0.42}
    figure.subplots_adjust(
        **margins, bottom=bottom / height, top=1 - top / height, hspace=gap / panel
    )
    for ax in axes:
        ax.tick_params(labelsize=8)
        ax.xaxis.set_major_locator(MaxNLocator(3))
        ax.yaxis.set_major_locator(MaxNLocator(3))
    return figure, list(zip(axes, names, np.moveaxis(draws, 2, 0), strict=True))


def _worst_mixed(result: PosteriorCore) -> list[str]:
    """Return as many parameters as fit in a figure: those of the highest R-hat, in their order."""
    names = main_names(result, len(result.table["parameter"]))
    r_hats = dict(zip(result.table["parameter"], result.table["r_hat"], strict=True))
    order = np.argsort([-r_hats.get(name, np.nan) for name in names], kind="stable")
    return [names[i] for i in sorted(order[:MOST_PANELS])]


def plot_traces(result: PosteriorCore) -> Any:
    figure, parts = _small_panels(result, _worst_mixed(result), is_titled_above=True)
    for ax, name, chains in parts:
        chains = np.log10(chains) if is_log_scaled(result, name) else chains
        steps = np.arange(0, chains.shape[1], chains.shape[1] // 200 + 1)
        for i, chain in enumerate(chains[: len(COLOURS)]):
            ax.plot(steps, chain[steps], color=COLOURS[i], linewidth=0.5, alpha=0.7)
        title = _title(result, name)
        ax.set_title(logged(title) if is_log_scaled(result, name) else title, fontsize=10)
    figure.supxlabel("draw", fontsize=10)
    return figure


def plot_priors(result: PosteriorCore) -> Any:
    """Plot each posterior over its prior. Each is scaled to its own peak, since a vague prior would
    be a flat line at zero."""
    prior = {k: x if k in result.labels else x[:, 0] for k, x in result.prior_values.items()}
    names, (flat,) = flatten({k: x[None] for k, x in prior.items()}, result.labels)
    figure, parts = _small_panels(result, main_names(result, MOST_PANELS), is_titled_above=False)
    for ax, name, after in parts:
        before, after = flat[:, names.index(name)], after.ravel()
        title = _title(result, name)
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
    ax.set(xlabel="log posterior density of the draw", ylabel="its error, in nats")
    return figure
