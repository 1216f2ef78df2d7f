"""The data beside what the fitted model says of them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesbundle._errors import InputError, suggest
from bayesbundle._types import Array
from bayesbundle.data import cells
from bayesbundle.expressions.arrays import evaluate
from bayesbundle.likelihood.dataset import LIMIT, Dataset, Series
from bayesbundle.likelihood.prediction import cell_values, solve_groups
from bayesbundle.ode.schedule import just_after
from bayesbundle.ode.solver import WORKING
from bayesbundle.posterior.core import PosteriorCore
from bayesbundle.posterior.posterior import Posterior, posterior_core
from bayesbundle.report.style import COLOURS, INK, label, legend_above, panels, plain

_MOST_PANELS = 24


def dataset_of(result: PosteriorCore) -> Dataset:
    if result.dataset is None:
        raise InputError("this plot needs a fit of a Model to a table, not a Pyro model's draws.")
    return result.dataset


def time_label(dataset: Dataset) -> str:
    if dataset.origin:
        return f"days since {dataset.origin:%Y-%m-%d}"
    return (
        plain(dataset.spec.time_columns[-1])
        if dataset.spec.time == "t"
        else label(dataset.spec.time)
    )


def is_logarithmic(times: Array) -> bool:
    """Whether the times are spread over decades."""
    times = np.unique(times)
    return (
        len(times) > 3
        and times[0] > 0
        and times[-1] > 1e3 * times[0]
        and times[-1] > 30 * np.median(times)
    )


def _on_grid(dataset: Dataset, series: Series, g: int) -> tuple[Dataset, Series]:
    """One group's series at the times to draw. Other columns are interpolated between rows."""
    spec, group, own = dataset.spec, dataset.groups[g], series.group == g
    seen, first = np.unique(series.data[spec.time][own], return_index=True)
    if any(view for _, view in spec.looks(series.distribution).values()):
        # A change belongs to its interval, so it exists at the observed times only.
        times, at = group.times, seen
    else:
        end, breaks = max(seen[-1], spec.end or seen[-1]), group.schedule.times
        grid = (
            np.geomspace(seen[0], end, 200)
            if is_logarithmic(seen)
            else np.linspace(spec.start, end, 200)
        )
        breaks = breaks[(breaks >= spec.start) & (breaks < end)][:500]
        times = at = np.unique(
            [*grid, *seen[:: len(seen) // 200 + 1], *breaks, *just_after(breaks, spec.start)]
        )
    data = {key: np.interp(at, seen, values[own][first]) for key, values in series.data.items()}
    data[spec.time] = at
    alone = replace(dataset, groups=[replace(group, times=times)])
    zeros = np.zeros(len(at), int)
    return alone, replace(
        series, row=zeros, group=zeros, time=np.searchsorted(times, at), data=data
    )


def _centre(series: Series, known: dict[str, Array]) -> Array:
    """The noise's median, or a count's mean."""
    distribution = series.distribution
    if not distribution.discrete:
        return distribution.quantile(np.array(0.5), known)
    first, *rest = distribution.args
    return evaluate([first * rest[0] if distribution.kind == "Binomial" else first], known)[0]


def _band(draws: Array) -> Array:
    """The 5%, 50% and 95% points over the draws that are finite."""
    ordered, counts = np.sort(draws, 0), np.sum(~np.isnan(draws), 0)
    rows = np.rint(np.array([[0.05], [0.5], [0.95]]) * np.maximum(counts - 1, 0)).astype(int)
    return np.take_along_axis(ordered, rows, 0)


def _panel(ax: Any, dataset: Dataset, series: Series, g: int, values: dict[str, Array]) -> None:
    spec = dataset.spec
    alone, curve = _on_grid(dataset, series, g)
    values = {key: x[:, [g]] if key in spec.local else x for key, x in values.items()}
    known = cell_values(alone, curve, values, solve_groups(alone, values, WORKING))
    t, count = curve.data[spec.time], len(next(iter(values.values())))
    # The same noise at every time keeps the band's edge smooth.
    noise = (np.random.default_rng(0).permutation(4 * count).reshape(4, count, 1) + 0.5) / (
        4 * count
    )
    if series.distribution.discrete:
        replicas = series.distribution.draw(np.random.default_rng(0), known, (4, count, len(t)))
    else:
        replicas = series.distribution.quantile(noise, known)
    wide = _band(np.broadcast_to(replicas, (4, count, len(t))).reshape(-1, len(t)))
    narrow = _band(np.broadcast_to(_centre(series, known), (count, len(t))))
    ax.fill_between(
        t, *wide[::2], color=COLOURS[0], alpha=0.15, linewidth=0, label="90% predictive"
    )
    ax.fill_between(t, *narrow[::2], color=COLOURS[0], alpha=0.4, linewidth=0, label="90% credible")
    ax.plot(t, narrow[1], color=COLOURS[0], linewidth=1.3, label="median")
    times, own = series.data[spec.time], series.group == g
    for limit, marker, text in (
        (cells.EXACT, "o", "data"),
        (cells.AT_MOST, "v", "below limit"),
        (cells.ABOVE, "^", "above limit"),
    ):
        rows = own & (series.data[LIMIT] == limit)
        if rows.any():
            face = INK if limit == cells.EXACT else "white"
            size = 3.5 if own.sum() < 150 else 1.2
            ax.plot(
                times[rows],
                series.values[rows],
                marker,
                color=INK,
                mfc=face,
                markersize=size,
                label=text,
            )
    if is_logarithmic(times[own]):
        ax.set_xscale("log")
    ax.set(xlabel=time_label(dataset), ylabel=plain(series.column))
    if spec.group_column:
        ax.set_title(plain(f"{spec.group_column} {dataset.groups[g].label}"), fontsize=10)


def _pairs(dataset: Dataset, groups: Sequence[object] | None) -> Iterator[tuple[Series, int]]:
    labels = [group.label for group in dataset.groups]
    for wanted in labels if groups is None else map(str, groups):
        if wanted not in labels:
            raise InputError(f"there is no group {wanted!r}. {suggest(wanted, labels)}")
        g = labels.index(wanted)
        yield from ((series, g) for series in dataset.series if np.any(series.group == g))


def plot_fit(posterior: Posterior, *, groups: Sequence[object] | None = None) -> Any:
    """A matplotlib Figure of the data, the solver's curve with its credible band, and the band
    that should hold 90% of new data. It has a panel for each column and group; without `groups`,
    only the first 24."""
    result = posterior_core(posterior)
    dataset, values = dataset_of(result), result.values(500)
    pairs = list(_pairs(dataset, groups))[: _MOST_PANELS if groups is None else None]
    if not pairs:
        raise InputError("these groups have no observations. Choose others.")
    figure, axes = panels(
        len(pairs), 3 if len(pairs) < 10 else 4, (4.6, 3.2) if len(pairs) < 5 else (3.2, 2.4)
    )
    for ax, (series, g) in zip(axes, pairs, strict=True):
        _panel(ax, dataset, series, g, values)
    legend_above(figure)
    return figure
