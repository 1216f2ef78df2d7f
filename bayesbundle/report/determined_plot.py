"""Which parameters the data determine: each one's posterior along its own prior."""

import math
from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from bayesbundle.expressions.arrays import evaluate
from bayesbundle.expressions.graph import name
from bayesbundle.posterior.core import PosteriorCore
from bayesbundle.report.fit_plot import dataset_of
from bayesbundle.report.style import COLOURS, GREY, new_figure, plain
from bayesbundle.runtime.types import Array

KINDS = ("determined", "bounded on one side", "not determined")
_COLOURS = dict(zip(KINDS, (COLOURS[0], COLOURS[4], GREY), strict=True))
# The data leave an end of the prior open if the 90% interval comes as near to it as this share of
# its own length. Under the prior itself that share is a 18th, and for a Gaussian inside it, over 1.
_OPEN = 0.15
# A column of the figure has this many parameters, until there are _MOST_COLUMNS.
_ROWS_EACH = 40
# More columns would not fit across a page.
_MOST_COLUMNS = 3
# The least determined parameters beyond this many are left out, to bound the figure's height.
_MOST_SHOWN = 300
# So many draws place the quantiles more finely than the figure shows them.
_DRAWS = 4000


def places_in_priors(result: PosteriorCore) -> dict[str, Array]:
    """Return, for each shared parameter, the prior's CDF at the posterior's 5%, 25%, 50%, 75% and
    95% quantiles."""
    priors, values = dataset_of(result).spec.shared, result.values(_DRAWS)
    logs = evaluate([prior.log_at_most(name(key)) for key, prior in priors.items()], values)
    levels = [0.05, 0.25, 0.5, 0.75, 0.95]
    return {key: np.quantile(np.exp(x), levels) for key, x in zip(priors, logs, strict=True)}


def kind_of(places: Array) -> str:
    low, high = places[0], places[-1]
    return KINDS[sum(bool(gap < _OPEN * (high - low)) for gap in (low, 1 - high))]


def plot_determined(result: PosteriorCore) -> Any:
    places = places_in_priors(result)
    kinds = {key: kind_of(x) for key, x in places.items()}
    keys = sorted(places, key=lambda k: (KINDS.index(kinds[k]), np.ptp(places[k])))[:_MOST_SHOWN]
    columns = min(math.ceil(len(keys) / _ROWS_EACH), _MOST_COLUMNS)
    rows = math.ceil(len(keys) / columns)
    figure = new_figure(max(4.6 * columns, 6.4), 0.19 * rows + 1.1, layout="constrained")
    for column in range(columns):
        ax, own = figure.add_subplot(1, columns, column + 1), keys[column * rows :][:rows]
        ends, colours = np.array([places[key] for key in own]).T, [_COLOURS[kinds[k]] for k in own]
        y = np.arange(len(own))
        ax.hlines(y, 0, 1, color=GREY, linewidth=0.4, alpha=0.5)
        ax.hlines(y, ends[0], ends[4], colors=colours, linewidth=1.6)
        ax.hlines(y, ends[1], ends[3], colors=colours, linewidth=4.5)
        ax.scatter(ends[2], y, s=22, c=colours, zorder=3)
        texts = [result.axis_labels.of(key) or key for key in own]
        shortened = [key if len(key) < 36 else f"{key[:17]}…{key[-17:]}" for key in texts]
        ax.set_yticks(y, [plain(key) for key in shortened])
        ax.set(xlim=(-0.02, 1.02), ylim=(rows - 0.3, -0.7), xticks=[], xlabel="the prior's range")
        ax.tick_params(length=0, labelsize=8)
        ax.spines[:].set_visible(False)
        for i, key in enumerate(own):
            ax.text(1.04, i, f"{np.median(result.draws[key]):.3g}", va="center", fontsize=8)
    handles = [Line2D([], [], color=_COLOURS[kind], linewidth=4) for kind in KINDS]
    texts = [f"{kind} ({[*kinds.values()].count(kind)})" for kind in KINDS]
    figure.legend(handles, texts, loc="outside upper center", ncols=3, frameon=False)
    return figure
