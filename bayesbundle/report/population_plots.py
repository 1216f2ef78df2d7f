"""The figures of a population: a visual predictive check, predictions, and the effects."""

import itertools
from typing import Any

import numpy as np

from bayesbundle.data import cells
from bayesbundle.dataset.dataset import LIMIT, Dataset, Series
from bayesbundle.expressions.names import is_name
from bayesbundle.likelihood.prediction import cell_values, simulate, solve_groups
from bayesbundle.model.priors import draw_own
from bayesbundle.posterior.core import PosteriorCore
from bayesbundle.posterior.effects import shrinkage, standard_effects
from bayesbundle.posterior.posterior import Posterior, posterior_core
from bayesbundle.report.fit_plot import centre_of, dataset_of, set_axes
from bayesbundle.report.style import COLOURS, GREY, INK, label, legend_above, panels, plain, wrapped
from bayesbundle.runtime.errors import InputError
from bayesbundle.runtime.types import Array, Arrays

# With fewer groups, each one's own panel says it all.
FEWEST_GROUPS = 5
# So many simulated studies give the predictive check's 90% bands steady edges.
_STUDIES = 200
# A prediction is the median over this many draws.
_PREDICTIONS = 40
# The predictive check follows these percentiles of the observations.
_PERCENTILES = (10, 50, 90)
# It has at most this many bins of time.
_MOST_BINS = 10
# It has fewer if they would average under this many observations, too few for outer percentiles.
_FEWEST_IN_BIN = 12
# These keep the figures to the size of a page.
_MOST_COLUMNS = 6
_MOST_EFFECTS = 8
_MOST_COVARIATES = 5
# More lines for detection limits would clutter a panel.
_MOST_LIMITS = 3


def _bins(times: Array) -> Array:
    """Return each time's bin. The fullest bin is split at its widest gap, again and again, and
    samples that were due at one time stay together."""
    count = int(np.clip(len(times) // _FEWEST_IN_BIN, 1, _MOST_BINS))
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


def _censored_alike(series: Series, replicas: Array) -> Array:
    low = series.values[np.isin(series.data[LIMIT], (cells.AT_MOST, cells.BETWEEN))]
    high = series.values[series.data[LIMIT] == cells.ABOVE]
    return replicas.clip(low.min() if len(low) else -np.inf, high.max() if len(high) else np.inf)


def _with_new_groups(dataset: Dataset, values: Arrays, rng: np.random.Generator | None) -> Arrays:
    shared = {key: values[key] for key in dataset.spec.shared}
    shape = (len(next(iter(values.values()))), len(dataset.groups))
    return draw_own(dataset.spec, shared | dataset.covariates, shape, rng)


def plot_vpc(posterior: Posterior) -> Any:
    """A visual predictive check. Lines are the data's 10th, 50th and 90th percentiles in bins of
    time. Bands hold 90% of those of simulated studies, whose subjects have the same doses, times
    and covariates and new effects.

    Args:
        posterior: A fit with groups.

    Returns:
        A matplotlib Figure.
    """
    result, rng = posterior_core(posterior), np.random.default_rng(0)
    if not (dataset := dataset_of(result)).spec.group_column:
        raise InputError("this plot needs a model with [groups]. Use plot_fit.")
    values = _with_new_groups(dataset, result.values(_STUDIES), rng)
    studies = simulate(dataset, values, solve_groups(dataset, values), rng)
    shown = dataset.series[:_MOST_COLUMNS]
    figure, axes = panels(len(shown), 2, (5.2, 3.6))
    for ax, series in zip(axes, shown, strict=True):
        times = series.data[dataset.spec.time]
        replicas = _censored_alike(series, studies[series.column])
        replicas, bins = replicas[np.isfinite(replicas).all(1)], _bins(times)
        members = [bins == k for k in range(bins.max() + 1)]
        middles = [np.median(times[x]) for x in members]
        ax.plot(times, series.values, "o", color=GREY, markersize=2, alpha=0.5, label="data")
        for level in _PERCENTILES:
            colour, text = (COLOURS[1], "median") if level == 50 else (COLOURS[0], "10th and 90th")
            if len(replicas):
                each = [np.percentile(replicas[:, x], level, axis=1) for x in members]
                band = np.percentile(each, [5, 95], axis=1)
                ax.fill_between(
                    middles, *band, color=colour, alpha=0.25, linewidth=0, label=f"simulated {text}"
                )
            observed = [np.percentile(series.values[x], level) for x in members]
            ax.plot(middles, observed, ".-", color=colour, linewidth=1.3, label=f"observed {text}")
        for limit in np.unique(series.values[series.data[LIMIT] != cells.EXACT])[:_MOST_LIMITS]:
            ax.axhline(limit, color=GREY, linestyle="--", linewidth=0.8, label="limit")
        set_axes(ax, dataset, series)
    legend_above(figure)
    return figure


def plot_predictions(result: PosteriorCore) -> Any:
    dataset, own = dataset_of(result), result.values(_PREDICTIONS)
    shown = dataset.series[:_MOST_COLUMNS]
    figure, axes = panels(2 * len(shown), 2, (4.0, 3.4))
    kinds = {"population": _with_new_groups(dataset, own, None), "individual": own}
    for k, (kind, values) in enumerate(kinds.items()):
        states = solve_groups(dataset, values)
        for ax, series in zip(axes[k::2], shown, strict=True):
            centres = centre_of(series, cell_values(dataset, series, values, states))
            centres = np.ma.masked_invalid(np.atleast_2d(centres + 0 * series.values))
            exact = series.data[LIMIT] == cells.EXACT
            predicted, observed = np.ma.median(centres, 0)[exact], series.values[exact]
            ax.plot(predicted, observed, "o", color=INK, markersize=2.5, alpha=0.6)
            ax.axline((series.values[0],) * 2, slope=1, color=COLOURS[1], linewidth=1)
            ax.set(xlabel=f"{kind} prediction", ylabel=wrapped(series.column))
    return figure


def plot_effects(result: PosteriorCore) -> Any:
    """Plot a row for each effect: its histogram, and then the effect against each covariate."""
    dataset, shrunk = dataset_of(result), shrinkage(result)
    effects = list(standard_effects(result).items())[:_MOST_EFFECTS]
    columns = (dataset.covariates | dataset.candidates).items()
    named = {*filter(is_name, dataset.spec.as_written.foreign), *dataset.candidates}
    covariates = [(k, x) for k, x in columns if k in named and len(np.unique(x)) > 1]
    covariates = covariates[:_MOST_COVARIATES]
    width = 1 + len(covariates)
    figure, axes = panels(len(effects) * width, width, (2.5, 1.9))
    for row, (key, effect) in enumerate(effects):
        first, *others = axes[row * width : (row + 1) * width]
        first.hist(effect, 12, orientation="horizontal", color=COLOURS[0], alpha=0.55)
        first.set(ylabel=f"effect on {label(key)}", xticks=[])
        first.set_title(f"shrinkage {shrunk[key]:.0%}", fontsize=10)
        for ax, (column, x) in zip(others, covariates, strict=True):
            ax.axhline(0, color=GREY, linewidth=0.8)
            if x.dtype.kind == "U":
                levels, x = np.unique(x, return_inverse=True)
                ax.set_xticks(range(len(levels)), [plain(level[:10]) for level in levels])
            ax.plot(x, effect, "o", color=INK, markersize=2.5)
            trend = np.polyval(np.polyfit(x, effect, 1), np.unique(x))
            ax.plot(np.unique(x), trend, color=COLOURS[1])
            ax.set_xlabel(wrapped(column))
    return figure
