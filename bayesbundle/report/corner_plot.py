"""The corner plot."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from bayesbundle._errors import InputError, suggest
from bayesbundle._types import Array
from bayesbundle.posterior.core import PosteriorCore, flatten
from bayesbundle.posterior.posterior import Posterior, posterior_core
from bayesbundle.report.style import COLOURS, INK, label, logged, new_figure, plain

MOST_BY_DEFAULT = 12
_PANEL, _MARGIN = 1.35, 0.95


def main_names(result: PosteriorCore, most: int = MOST_BY_DEFAULT) -> list[str]:
    """The parameters to show when none are asked for: the shared ones, if there are any."""
    keys = list(result.dataset.spec.priors if result.dataset else result.draws)
    keys = [key for key in keys if result.draws[key].ndim == 2] or keys
    return flatten({key: result.draws[key][:, :1] for key in keys}, result.labels)[0][:most]


def columns_for(result: PosteriorCore, names: Sequence[str]) -> tuple[list[str], Array]:
    """Names and draws (chains, draws, names). A per-group name stands for all of its groups."""
    known, flat = flatten(result.draws, result.labels)
    chosen = []
    for name in [names] if isinstance(names, str) else names:
        found = [i for i, key in enumerate(known) if name in (key, key.partition("[")[0])]
        if not found:
            raise InputError(f"the posterior has no {name!r}. {suggest(name, known)}")
        chosen += found
    if not chosen:
        raise InputError("names is empty. Give at least one parameter.")
    return [known[i] for i in chosen], flat[..., chosen]


def wants_log(x: Array) -> bool:
    """Whether a long right tail would squeeze most of the draws into one bar."""
    low, middle, high = np.quantile(x, [0.005, 0.5, 0.995])
    return bool(x.min() > 0 and high - middle > 12 * (middle - low))


def is_log_scaled(result: PosteriorCore, name: str) -> bool:
    return bool(result.dataset and name.partition("[")[0] in result.dataset.spec.log_scaled)


def extent(x: Array) -> tuple[float, float]:
    low, high = np.quantile(x, [0.001, 0.999])
    pad = 0.04 * (high - low) or 1e-3 * abs(low) or 1.0
    return low - pad, high + pad


def plot_corner(
    posterior: Posterior | Mapping[str, Posterior],
    *,
    names: Sequence[str] | None = None,
    truths: Mapping[str, Any] | None = None,
) -> Any:
    """Each parameter and each pair, with 50% and 90% contours.

    Args:
        posterior: One, or a dict of them to overlay, with its keys as the legend.
        names: By default, the first 12 shared parameters.
        truths: Known values to mark, by name. A name with several entries takes an array.

    Returns:
        A matplotlib Figure.
    """
    several = posterior if isinstance(posterior, Mapping) else {"": posterior}
    results = [posterior_core(item) for item in several.values()]
    if not results:
        raise InputError("there is no posterior to plot. Give at least one.")
    if names is None:
        names = [
            n for n in main_names(results[0]) if all(n in r.table["parameter"] for r in results)
        ]
    shown = columns_for(results[0], names)[0]
    clouds = [columns_for(result, shown)[1].reshape(-1, len(shown)) for result in results]
    known: dict[str, float] = {}
    for name, value in (truths or {}).items():
        entries, values = columns_for(results[0], [name])[0], np.ravel(value)
        if len(values) not in (1, len(entries)):
            raise InputError(f"truths: {name!r} has {len(values)} values. Give {len(entries)}.")
        known |= dict(zip(entries, np.resize(values, len(entries)), strict=True))
    marks = np.array([known.get(name, np.nan) for name in shown], float)
    titles = [label(name) for name in shown]
    for i in range(len(shown)):
        pooled = np.concatenate([cloud[:, i] for cloud in clouds])
        scaled = is_log_scaled(results[0], shown[i]) and pooled.min() > 0
        if (scaled or wants_log(pooled)) and not marks[i] <= 0:
            titles[i] = logged(titles[i])
            for array in (*clouds, marks):
                array[..., i] = np.log10(array[..., i])
    figure = _draw(clouds, titles, marks)
    if isinstance(posterior, Mapping):
        lines = [Line2D([], [], color=COLOURS[i % len(COLOURS)]) for i in range(len(results))]
        figure.legend(
            lines, [plain(f" {key}") for key in several], loc="upper right", frameon=False
        )
    return figure


def _draw(clouds: list[Array], titles: list[str], marks: Array) -> Any:
    """corner draws each pair. Its own driver would also build the empty upper triangle, which
    doubles the time."""
    import corner

    n, pooled = len(titles), np.concatenate(clouds)
    spans = [extent(x[np.isfinite(x)]) for x in pooled.T]
    spans = [
        (np.fmin(a, m - (b - a) / 20), np.fmax(b, m + (b - a) / 20))
        for (a, b), m in zip(spans, marks, strict=True)
    ]
    side = max(n * _PANEL, 3.2) + _MARGIN + 0.2
    figure, low, high = new_figure(side, side), _MARGIN / side, 1 - 0.2 / side
    grid = figure.add_gridspec(
        n, n, left=low, bottom=low, right=high, top=high, wspace=0.07, hspace=0.07
    )
    for row in range(n):
        for column in range(row + 1):
            ax = figure.add_subplot(grid[row, column])
            for i, cloud in enumerate(clouds):
                colour, x, y = COLOURS[i % len(COLOURS)], cloud[:, column], cloud[:, row]
                if row == column:
                    heights, edges = np.histogram(x, 36, spans[row], density=True)
                    ax.stairs(
                        heights,
                        edges,
                        fill=True,
                        facecolor=colour + "30",
                        edgecolor=colour,
                        linewidth=1.2,
                    )
                    continue
                corner.hist2d(
                    x,
                    y,
                    ax=ax,
                    bins=32,
                    range=[spans[column], spans[row]],
                    smooth=1.1,
                    levels=(0.5, 0.9),
                    color=colour,
                    quiet=True,
                    plot_datapoints=False,
                    plot_density=False,
                    fill_contours=True,
                    no_fill_contours=True,
                    contour_kwargs={"linewidths": 0.9},
                    contourf_kwargs={"colors": [colour + "00", colour + "38", colour + "88"]},
                )
            _dress(ax, row, column, titles, spans, marks)
    return figure


def _dress(
    ax: Any,
    row: int,
    column: int,
    titles: list[str],
    spans: list[tuple[float, float]],
    marks: Array,
) -> None:
    ax.set_xlim(spans[column])
    if row != column:
        ax.set_ylim(spans[row])
    for axis, index, outer in (
        (ax.xaxis, column, row == len(titles) - 1),
        (ax.yaxis, row, column == 0 < row),
    ):
        if outer:
            axis.set_major_locator(MaxNLocator(4, prune="both"))
            axis.get_major_formatter().set_useOffset(False)
            axis.set_label_text(titles[index], fontsize=12)
            # Fixed places line the labels up, and spare matplotlib measuring every tick.
            away = -0.62 / max(_PANEL, 3.2 / len(titles))
            axis.set_label_coords(*((0.5, away) if axis is ax.xaxis else (away, 0.5)))
        else:
            axis.set_visible(False)
    ax.tick_params(labelsize=8)
    ax.tick_params(axis="x", rotation=45)
    if np.isfinite(marks[column]):
        ax.axvline(marks[column], color=INK, linewidth=0.8)
    if np.isfinite(marks[row]) and row != column:
        ax.axhline(marks[row], color=INK, linewidth=0.8)
