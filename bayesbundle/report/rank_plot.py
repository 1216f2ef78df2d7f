"""Rank histograms of a calibration."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesbundle.batch.calibration import Calibration
from bayesbundle.report.style import COLOURS, GREY, label, legend_above, panels
from bayesbundle.runtime.errors import InputError, check_known
from bayesbundle.verdict.calibration import DRAWS

# More panels would be too small to read.
_MOST_PANELS = 16


def plot_ranks(calibration: Calibration, *, names: Sequence[str] | None = None) -> Any:
    """Each true value's ranks, which should be flat. A U means posteriors that are too narrow, a
    hump too wide, and a slope biased.

    Args:
        calibration: What `calibrate` returned.
        names: By default, the 16 least uniform.

    Returns:
        A matplotlib Figure.
    """
    from scipy import stats

    if not isinstance(calibration, Calibration) or calibration.ranks().empty:
        raise InputError("there are no ranks to plot. Pass a Calibration with a successful fit.")
    ranks, worst = calibration.ranks(), calibration.summary().nsmallest(_MOST_PANELS, "p_value")
    names = [names] if isinstance(names, str) else names or [n for n in ranks if n in worst.index]
    bins = 20 if len(ranks) >= 400 else 10
    band = stats.binom(len(ranks), 1 / bins).interval(0.99)
    figure, axes = panels(len(names), 4 if len(names) > 6 else 3, (3.2, 2.3))
    for ax, name in zip(axes, names, strict=True):
        check_known(name, ranks, f"there are no ranks of {name!r}.")
        ax.axhspan(*band, color=GREY, alpha=0.3, linewidth=0, label="99% of bars, if calibrated")
        counts, edges = np.histogram(ranks[name], bins, (0, DRAWS + 1))
        ax.stairs(counts, edges, fill=True, color=COLOURS[0], alpha=0.7)
        ax.set(xlabel=f"rank of the true {label(name)}", ylabel="fits", xlim=(0, DRAWS + 1))
    legend_above(figure)
    return figure
