"""The corner plot."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from bayesbundle.expressions.names import GREEK, split_name
from bayesbundle.posterior.core import PosteriorCore, flatten
from bayesbundle.posterior.posterior import Posterior, posterior_core
from bayesbundle.report.style import COLOURS, INK, LINE_HEIGHT, label, logged, new_figure, plain
from bayesbundle.runtime.errors import InputError, suggest
from bayesbundle.runtime.types import Array

# The panels grow as the square of the parameters, and more than these cannot be read on a page.
MOST_BY_DEFAULT = 12
# The layout is computed here, in inches, which is quicker than having matplotlib measure it.
_PANEL = 1.35  # the side of one panel
_LEAST_SIDE = 3.2  # the least side of all panels together
_CHARACTER = 0.07  # the width of a character of a tick
_GAP = 0.2  # the space around ticks and titles
# A title of up to this many characters fits a panel when typeset.
_SHORT = 12
# A longer one is set smaller, in lines of this many characters.
_LONG = 17
# A tick of more characters than this gets an exponent, if that shortens it.
_LONGEST_TICK = 6


class _Scale(NamedTuple):
    """A parameter's axis. `mark` is its true value, or NaN."""

    title: str
    font_size: float
    span: tuple[float, float]
    ticks: dict[float, str]
    mark: float


def main_names(result: PosteriorCore, most: int = MOST_BY_DEFAULT) -> list[str]:
    """Return the parameters to show by default: the shared ones, if there are any."""
    keys = list(result.dataset.spec.priors if result.dataset else result.draws)
    keys = [key for key in keys if result.draws[key].ndim == 2] or keys
    return flatten({key: result.draws[key][:, :1] for key in keys}, result.labels)[0][:most]


def columns_for(result: PosteriorCore, names: Sequence[str]) -> tuple[list[str], Array]:
    """Return the entries' names and draws (chains, draws, names). The name of a per-group parameter
    stands for all of its groups."""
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
    """Return whether a long right tail would squeeze most of the draws into one bar."""
    low, middle, high = np.quantile(x, [0.005, 0.5, 0.995])
    return bool(x.min() > 0 and high - middle > 12 * (middle - low))


def is_log_scaled(result: PosteriorCore, name: str) -> bool:
    keys = {name, name.rpartition("[")[0]}
    return bool(result.dataset and keys & result.dataset.spec.log_scaled)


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
        names = main_names(results[0])
        names = [name for name in names if all(name in r.table["parameter"] for r in results)]
    shown = columns_for(results[0], names)[0]
    clouds = [columns_for(result, shown)[1].reshape(-1, len(shown)) for result in results]
    known: dict[str, float] = {}
    for name, value in (truths or {}).items():
        entries, values = columns_for(results[0], [name])[0], np.ravel(value)
        if len(values) not in (1, len(entries)):
            raise InputError(f"truths: {name!r} has {len(values)} values. Give {len(entries)}.")
        known |= dict(zip(entries, np.resize(values, len(entries)), strict=True))
    marks = np.array([known.get(name, np.nan) for name in shown], float)
    scales = []
    for i, name in enumerate(shown):
        pooled = np.concatenate([cloud[:, i] for cloud in clouds])
        scaled = is_log_scaled(results[0], name) and pooled.min() > 0
        if in_logs := (scaled or wants_log(pooled)) and not marks[i] <= 0:
            for array in (*clouds, marks):
                array[..., i] = np.log10(array[..., i])
        title = _title(name, in_logs, results[0].axis_labels.of(name))
        scales.append(_scale(title, np.log10(pooled) if in_logs else pooled, marks[i]))
    figure = _draw(clouds, scales)
    if isinstance(posterior, Mapping):
        lines = [Line2D([], [], color=COLOURS[i % len(COLOURS)]) for i in range(len(results))]
        labels = [plain(f" {key}") for key in several]
        figure.legend(lines, labels, loc="upper right", frameon=False)
    return figure


def _scale(title: tuple[str, float], draws: Array, mark: float) -> _Scale:
    low, high = extent(draws[np.isfinite(draws)])
    room = (high - low) / 20
    low, high = np.fmin(low, mark - room), np.fmax(high, mark + room)
    places = np.array(MaxNLocator(4, prune="both").tick_values(low, high))
    places = places[(places >= low) & (places <= high)]
    ticks = {x: _tick_text(x, high - low) for x in places.tolist()}
    return _Scale(*title, (low, high), ticks, mark)


def _tick_text(x: float, width: float) -> str:
    """Write a tick with the digits that an axis of this `width` needs, and with an exponent if that
    is shorter."""
    x = round(x, 3 - int(np.floor(np.log10(width)))) + 0.0
    text = np.format_float_positional(x, trim="-")
    if len(text) > _LONGEST_TICK:
        power = np.format_float_scientific(x, trim="-", exp_digits=1).replace("+", "")
        text = min(text, power, key=len)
    return text.replace("-", "\N{MINUS SIGN}")


def _title(name: str, in_logs: bool, own: str | None) -> tuple[str, float]:
    """Return an axis's title and its font size. A long name is broken after its underscores. A
    label of the user's `own` stands in for it."""
    if own:
        return plain(textwrap.fill("log10 " * in_logs + own, _LONG)), 9
    prefix, base = "log10 " * in_logs, split_name(name.partition("[")[0])[0]
    if len(prefix + name) - len(base) * (base in GREEK) <= _SHORT:
        return logged(label(name)) if in_logs else label(name), 12
    lines = textwrap.wrap(prefix + name.replace("_", "_ "), _LONG)
    text = plain("\n".join(lines).replace("_ ", "_"))
    return logged("").rstrip() + text[len(prefix) - 1 :] if in_logs else text, 9


def _draw(clouds: list[Array], scales: list[_Scale]) -> Any:
    """Lay out the panels, and have corner draw each pair. Its own driver would also build the empty
    upper triangle, which doubles the time."""
    import corner

    n, spans = len(scales), [scale.span for scale in scales]
    widest = max((len(text) for scale in scales for text in scale.ticks.values()), default=0)
    inner, away = max(n * _PANEL, _LEAST_SIDE), _GAP + widest * _CHARACTER
    margin = away + _GAP + LINE_HEIGHT * max(scale.title.count("\n") + 1 for scale in scales)
    side = margin + inner + _GAP
    figure, low, high = new_figure(side, side), margin / side, 1 - _GAP / side
    margins = {"left": low, "bottom": low, "right": high, "top": high}
    grid = figure.add_gridspec(n, n, wspace=0.07, hspace=0.07, **margins)
    for row in range(n):
        for column in range(row + 1):
            ax = figure.add_subplot(grid[row, column])
            for i, cloud in enumerate(clouds):
                colour, x, y = COLOURS[i % len(COLOURS)], cloud[:, column], cloud[:, row]
                if row == column:
                    density, edges = np.histogram(x, 36, spans[row], density=True)
                    ax.stairs(density, edges, fill=True, fc=colour + "30", ec=colour, linewidth=1.2)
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
            _dress(ax, row, column, scales, away * n / inner)
    return figure


def _dress(ax: Any, row: int, column: int, scales: list[_Scale], away: float) -> None:
    """Set a panel's limits, ticks, titles and true values. Titles stand `away` from the axes, as a
    share of a panel."""
    across, up = scales[column], scales[row]
    ax.set_xlim(across.span)
    if row != column:
        ax.set_ylim(up.span)
    for axis, scale, outer in (
        (ax.xaxis, across, row == len(scales) - 1),
        (ax.yaxis, up, column == 0 < row),
    ):
        if outer:
            axis.set_ticks(list(scale.ticks), list(scale.ticks.values()))
            axis.set_label_text(scale.title, fontsize=scale.font_size)
            # Fixed places line the labels up, and spare matplotlib measuring every tick.
            axis.set_label_coords(*((0.5, -away) if axis is ax.xaxis else (-away, 0.5)))
        else:
            axis.set_visible(False)
    ax.tick_params(labelsize=8)
    ax.tick_params(axis="x", rotation=45)
    if np.isfinite(across.mark):
        ax.axvline(across.mark, color=INK, linewidth=0.8)
    if np.isfinite(up.mark) and row != column:
        ax.axhline(up.mark, color=INK, linewidth=0.8)
