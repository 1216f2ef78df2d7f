"""The visual predictive check of a population."""

from typing import Any

import numpy as np

from bayesbundle.analysis.populations.vpc import (
    PERCENTILES,
    BinnedColumn,
    is_after_dose,
    predictive_check,
)
from bayesbundle.data import cells
from bayesbundle.dataset.dataset import LIMIT, Dataset
from bayesbundle.posterior.posterior import Posterior, loaded, posterior_core
from bayesbundle.report.fit_plot import dataset_of, set_axes
from bayesbundle.report.style import COLOURS, GREY, INK, MOST_PANELS, legend_above, panels, wrapped
from bayesbundle.runtime.errors import InputError
from bayesbundle.runtime.types import PathLike

# More lines for detection limits would clutter a panel.
_MOST_LIMITS = 3
# The axis ends this factor beyond the last bin's middle, so that a few late cells do not squeeze
# the rest.
_ROOM = 1.6


def _draw(ax: Any, dataset: Dataset, binned: BinnedColumn, after_dose: bool) -> None:
    series, middles = binned.series, binned.middles
    # A correction scatters the limits among the data, so they must not look like measurements.
    for side, marker, text in ((0, "o", "data"), (-1, "v", "below limit"), (1, "^", "above limit")):
        if (rows := binned.sides == side).any():
            dots = {"mfc": "none", "markersize": 4} if side else {"markersize": 2}
            x, y = binned.x[rows], binned.values[rows]
            ax.plot(x, y, marker, color=GREY, alpha=0.5, label=text, **dots)
    for k, level in enumerate(PERCENTILES):
        colour, text = (COLOURS[1], "median") if level == 50 else (COLOURS[0], "10th and 90th")
        style = {"color": colour, "alpha": 0.25, "label": f"simulated {text}"}
        if len(middles) > 1:
            ax.fill_between(middles, *binned.bands[:, k], linewidth=0, **style)
        else:
            ax.vlines(middles, *binned.bands[:, k], linewidth=14, **style)
        ax.plot(
            middles, binned.observed[k], ".-", color=colour, linewidth=1.3, label=f"observed {text}"
        )
    if binned.is_bound.any():
        x, y = middles[np.nonzero(binned.is_bound)[1]], binned.observed[binned.is_bound]
        ax.plot(x, y, "o", color=INK, mfc="white", markersize=6, label="set by a limit")
    limits = np.unique(series.values[series.data[LIMIT] != cells.EXACT])
    for limit in () if binned.is_corrected else limits[:_MOST_LIMITS]:
        ax.axhline(limit, color=GREY, linestyle="--", linewidth=0.8, label="limit")
    ax.set_title(wrapped(binned.stratum), fontsize=10)
    set_axes(ax, dataset, series)
    if after_dose:
        unit = f" ({dataset.spec.unit_name})" * ("unit" in dataset.spec.table("time"))
        ax.set_xlabel(f"time after dose{unit}")
        if (
            late := np.sum(binned.x > (end := _ROOM * middles[-1]))
        ) > 0 and binned.x.max() > _ROOM * end:
            ax.set(xlim=(-0.03 * end, end), xlabel=f"{ax.get_xlabel()}; {late} later not shown")
    if binned.is_corrected:
        ax.set_ylabel(f"{ax.get_ylabel()},\nprediction-corrected".lstrip(",\n"))


def plot_vpc(
    posterior: Posterior | PathLike,
    *,
    against: str | None = None,
    corrected: bool | None = None,
    by: str | None = None,
    bins: Any = None,
) -> Any:
    """A visual predictive check. Lines are the data's 10th, 50th and 90th percentiles in bins of
    time. Bands hold 90% of those of simulated studies, whose subjects have the same doses, times
    and covariates and new effects. Censored values stand at their limits, in the data and the
    simulations alike, and a percentile that depends on them is an open circle.

    Args:
        posterior: A fit with groups, or its folder.
        against: "time", or "dose" for the time after the last dose, which is the default if doses
            repeat.
        corrected: Whether to scale each value by its bin's typical prediction over its own, so that
            unlike doses can be pooled. By default that is done where the predictions differ much.
        by: A column to stratify by. One with over six values is split at its median.
        bins: Their number, or their edges. By default they follow the gaps between the samples.

    Returns:
        A matplotlib Figure, with up to 12 panels.
    """
    result = posterior_core(loaded(posterior))
    if not (dataset := dataset_of(result)).spec.group_column:
        raise InputError("this plot needs a model with [groups]. Use plot_fit.")
    after_dose = is_after_dose(dataset, against)
    shown = list(predictive_check(result, dataset, after_dose, corrected, by, bins))[:MOST_PANELS]
    if not shown:
        raise InputError("no observation lies within these bins. Give wider ones.")
    figure, axes = panels(len(shown), 2, (5.2, 3.6))
    for ax, binned in zip(axes, shown, strict=True):
        _draw(ax, dataset, binned, after_dose)
    legend_above(figure, most_columns=4)
    return figure
