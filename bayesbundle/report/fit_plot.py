"""The data beside what the fitted model says of them."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from bayesbundle.data import cells
from bayesbundle.dataset.dataset import LIMIT, Dataset, Series
from bayesbundle.expressions.graph import names_in, walk
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.noise.estimates import fitted_states
from bayesbundle.likelihood.prediction import cell_values, centre_of, solve_groups
from bayesbundle.ode.schedule import Schedule, just_after
from bayesbundle.posterior.core import PosteriorCore
from bayesbundle.posterior.posterior import Posterior, posterior_core
from bayesbundle.report.calendar_axis import show_dates
from bayesbundle.report.style import (
    COLOURS,
    INK,
    label,
    legend_above,
    name_panel,
    panels,
    plain,
    room_above,
    wrapped,
)
from bayesbundle.report.survival_plot import draw_survival, strata_of
from bayesbundle.runtime.errors import InputError, check_known
from bayesbundle.runtime.types import Array

# One figure holds this many panels.
_PAGE = 24
# The report stops after 30 such figures, to bound its size and time.
_MOST_PANELS = 720
# A series that chooses among more formulas than this gets one panel for all of them.
_MOST_CHOICES = 24
# So many draws give a band a smooth edge.
_DRAWS = 500
# Each panel solves every draw, so large systems and further pages make do with fewer.
_FEWER_DRAWS = 100
# A system with more states than this counts as large.
_FEW_STATES = 20
# A log axis reaches this factor beyond the data, however far a curve falls.
_LOG_ROOM = 10
# The prior predictive plot has only this many panels, since `check` should be quick.
_PRIOR_PANELS = 12
# Its axes reach this many times the data's size beyond the data, so that they stay visible.
_PRIOR_ROOM = 3
# Up to this many observed columns each keep their own place across the page.
_MOST_ACROSS = 4
# A time that is this factor before the next stands for zero, as when a sample follows a dose at
# the start by a tick.
_WIDEST_GAP = 1e4


class _Panel(NamedTuple):
    series: Series
    group: int
    title: str


def dataset_of(result: PosteriorCore) -> Dataset:
    if result.dataset is None:
        raise InputError("this plot needs a fit of a Model to a table, not a Pyro model's draws.")
    return result.dataset


def time_label(dataset: Dataset) -> str:
    spec = dataset.spec
    for text in filter(None, map(spec.axis_labels.of, [spec.time_name, *spec.time_columns])):
        return plain(text)
    if dataset.origin:
        return f"{spec.unit_name} since {dataset.origin:%Y-%m-%d %H:%M}".removesuffix(" 00:00")
    return plain(spec.time_columns[-1]) if spec.time_name == "t" else label(spec.time_name)


def label_time(ax: Any, dataset: Dataset) -> None:
    """Label an axis of the system's time. If that runs backward, it shows the user's."""
    ax.set_xlabel(time_label(dataset))
    if dataset.spec.system.backward:
        ax.xaxis.set_major_formatter(lambda x, _: f"{0 - x:g}".replace("-", "−"))
        ax.xaxis.set_inverted(True)


def set_log_axis(ax: Any, least: float) -> None:
    """Give a panel a log axis that reaches a little below `least`. It has plain numbers, which are
    narrower than powers of ten and much quicker to set."""
    ax.set_yscale("log")
    low, high = ax.set_ylim(bottom=max(ax.get_ylim()[0], least / _LOG_ROOM))
    steps = LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,), numticks=6)
    ax.yaxis.set_major_locator(steps if high > 5 * low else MaxNLocator(4))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_locator(NullLocator())


def set_axes(ax: Any, dataset: Dataset, series: Series) -> None:
    """Label a panel of one column over time. A column with noise on its log gets a log axis."""
    label_time(ax, dataset)
    name_panel(ax, series.column, dataset.spec.axis_labels)
    if series.distribution.family.exponentiated:
        set_log_axis(ax, series.values.min())


def is_logarithmic(times: Array) -> bool:
    """Return whether the times are spread over decades, and so need a log axis."""
    times = np.unique(times)
    if len(times) <= 3 or times[0] <= 0 or np.any(times[1:] > _WIDEST_GAP * times[:-1]):
        return False
    return times[-1] > max(1e3 * times[0], 30 * np.median(times))


def around_breaks(schedule: Schedule, start: float, end: float) -> list[float]:
    """Return the times at and just after doses and inputs' corners, so that a curve shows them."""
    breaks = schedule.times[(schedule.times >= start) & (schedule.times < end)][:500]
    return [*breaks, *just_after(breaks, start)]


def _on_grid(dataset: Dataset, series: Series, g: int) -> tuple[Dataset, Series]:
    """Return one group's data set and series at the times to draw. Other columns are interpolated
    between rows."""
    spec, group = dataset.spec, dataset.groups[g]
    seen, first = np.unique(series.data[spec.time], return_index=True)
    if any(view for _, view in spec.looks(series.distribution).values()):
        # A change belongs to its interval, so it exists at the observed times only.
        times, at = group.times, seen
    else:
        end = max(seen[-1], spec.end or seen[-1])
        in_logs = is_logarithmic(seen)
        grid = np.geomspace(seen[0], end, 200) if in_logs else np.linspace(spec.start, end, 200)
        # A log axis begins with the data, since the moment after a dose at zero is 1e-324.
        breaks = [x for x in around_breaks(group.schedule, spec.start, end) if x >= grid[0]]
        times = at = np.unique([*grid, *seen[:: len(seen) // 200 + 1], *breaks])
    data = {key: np.interp(at, seen, values[first]) for key, values in series.data.items()}
    data[spec.time] = at
    alone = replace(dataset, groups=[replace(group, times=times)])
    zeros, places = np.zeros(len(at), int), np.searchsorted(times, at)
    return alone, replace(series, row=zeros, group=zeros, time=places, data=data)


def _band(draws: Array) -> Array:
    """Return the 5%, 50% and 95% points of the draws that are not NaN."""
    ordered, counts = np.sort(draws, 0), np.sum(~np.isnan(draws), 0)
    rows = np.rint(np.array([[0.05], [0.5], [0.95]]) * np.maximum(counts - 1, 0)).astype(int)
    return np.take_along_axis(ordered, rows, 0)


def draw_cells(ax: Any, x: Array, series: Series, text: str, size: float, face: str = INK) -> None:
    """Draw observations. One that is only a limit is a triangle that points to its value."""
    for limit, marker, meaning in (
        (cells.EXACT, "o", text),
        (cells.AT_MOST, "v", "below limit"),
        (cells.BETWEEN, "v", "below limit"),
        (cells.ABOVE, "^", "above limit"),
    ):
        if (rows := series.data[LIMIT] == limit).any():
            own = face if limit == cells.EXACT else "white"
            y = series.values[rows]
            ax.plot(x[rows], y, marker, color=INK, mfc=own, markersize=size, label=meaning)


def _draw(
    ax: Any, dataset: Dataset, panel: _Panel, values: dict[str, Array], is_fitted: bool
) -> None:
    spec, (series, g, title) = dataset.spec, panel
    ax.set_title(wrapped(title), fontsize=10)
    if series.distribution.kind == "Hazard":
        draw_survival(ax, dataset, series, values)
        label_time(ax, dataset)
        ax.set_ylabel(wrapped(f"share without {series.column}"))
        return
    series = replace(series, distribution=series.distribution.marginal or series.distribution)
    alone, curve = _on_grid(dataset, series, g)
    own = {key: x[:, [g]] if key in spec.local else x for key, x in values.items()}
    if spec.system.noise and is_fitted:
        states = [fitted_states(dataset, g, alone.groups[0].times, values)]
    else:
        states = solve_groups(alone, own)
    known = cell_values(alone, curve, own, states)
    t, count = curve.data[spec.time], len(next(iter(values.values())))
    # The same noise at every time keeps the band's edge smooth.
    strata = np.random.default_rng(0).permutation(4 * count).reshape(4, count, 1)
    noise = (strata + 0.5) / (4 * count)
    if series.distribution.discrete:
        replicas = series.distribution.draw(np.random.default_rng(0), known, (4, count, len(t)))
    else:
        replicas = series.distribution.quantile(noise, known)
    wide = _band(np.broadcast_to(replicas, (4, count, len(t))).reshape(-1, len(t)))
    narrow = _band(np.broadcast_to(centre_of(series.distribution, known), (count, len(t))))
    if len(t) == 1:
        # A band at one time is drawn as a bar.
        ax.set_xticks(t, ["steady state"] if series.is_steady else None)
        t, wide, narrow = t + np.array([-0.4, 0.4]), wide.repeat(2, 1), narrow.repeat(2, 1)
    for band, alpha, text in ((wide, 0.15, "90% predictive"), (narrow, 0.4, "90% credible")):
        ax.fill_between(t, *band[::2], color=COLOURS[0], alpha=alpha, linewidth=0, label=text)
    ax.plot(t, narrow[1], color=COLOURS[0], linewidth=1.3, label="median")
    times = series.data[spec.time]
    draw_cells(ax, times, series, "data", 3.5 if len(times) < 150 else 1.2)
    if is_logarithmic(times):
        ax.set_xscale("log")
    set_axes(ax, dataset, series)
    if len(curve.row) > 1:
        show_dates(ax, dataset)


def _by_choice(dataset: Dataset, series: Series, g: int) -> Iterator[_Panel]:
    """Yield a group's panels: one for each formula that a column chooses, as for each gel."""
    spec, own = dataset.spec, series.group == g
    centre = series.distribution.args[-2 if series.distribution.family.location_scale else 0]
    tested = names_in(node.args[0] for node in walk([centre]) if node.op == "where")
    keys = [k for k in sorted(tested & spec.foreign.keys()) if np.ptp(series.data[k][own])]
    cells_ = np.column_stack([series.group, *(series.data[key] for key in keys)])
    kinds = np.unique(cells_[own], axis=0)
    title = [f"{spec.group_column} {dataset.groups[g].label}"] * bool(spec.group_column)
    if len(kinds) > _MOST_CHOICES:
        cells_, kinds, keys = cells_[:, :1], kinds[:1, :1], []
    for kind in kinds:
        choice = [f"choice {', '.join(f'{x:g}' for x in kind[1:])}"] * bool(keys)
        yield _Panel(series.take((cells_ == kind).all(1)), g, "\n".join(title + choice))


def _panels(dataset: Dataset, groups: Sequence[object] | None) -> Iterator[_Panel]:
    labels = [group.label for group in dataset.groups]
    hazards = [x for x in dataset.series if x.distribution.kind == "Hazard" and groups is None]
    for series in hazards:
        for cells_, title in strata_of(dataset, series):
            yield _Panel(cells_, int(cells_.group[0]), title)
    for wanted in labels if groups is None else map(str, groups):
        check_known(wanted, labels, f"there is no group {wanted!r}.")
        g = labels.index(wanted)
        for series in dataset.series:
            if series not in hazards and np.any(series.group == g):
                yield from _by_choice(dataset, series, g)


def _curve_of(dataset: Dataset, panel: _Panel, condition: int) -> Hashable:
    """Return a value that is equal for panels whose curves and bands are the same."""
    spec, series = dataset.spec, panel.series
    read = sorted(series.distribution.names & series.data.keys() - {spec.time})
    columns, looks = [series.data[key] for key in read], spec.looks(series.distribution)
    if spec.system.noise or any(view for _, view in looks.values()) or any(map(np.ptp, columns)):
        return object()
    return condition, series.column, *(column[0] for column in columns)


def _all_panels(dataset: Dataset) -> list[_Panel]:
    """Return the report's panels. If they would overflow a page, groups with the same curve share
    one, as the subjects in one arm of a survival study do. Subjects that have parameters of their
    own are too much alike to fill more than a page."""
    spec, first = dataset.spec, list(islice(_panels(dataset, None), _PAGE + 1))
    if spec.local or len(first) <= _PAGE:
        return first[:_PAGE]
    condition = {g: i for i, members in enumerate(dataset.conditions()) for g in members}
    alike: dict[Hashable, list[_Panel]] = {}
    for panel in _panels(dataset, None):
        alike.setdefault(_curve_of(dataset, panel, condition[panel.group]), []).append(panel)
        if len(alike) > _MOST_PANELS:
            break
    whole, shown = {series.column: series for series in dataset.series}, []
    for panel, *others in islice(alike.values(), _MOST_PANELS):
        if others:
            series = whole[panel.series.column]
            rows = np.concatenate([x.series.row for x in (panel, *others)])
            name, *choice = panel.title.split("\n")
            title = "\n".join([f"{name} and {len(others):,} more like it", *choice])
            panel = _Panel(series.take(np.isin(series.row, rows)), panel.group, title)
        shown.append(panel)
    return shown


def _figure(
    dataset: Dataset, values: dict[str, Array], shown: Sequence[_Panel], is_fitted: bool = True
) -> Any:
    count = len(shown)
    columns, usual = len(dataset.series), 3 if count < 10 else 4
    # Each observed column keeps its place across the page.
    across = columns * max(usual // columns, 1) if columns <= _MOST_ACROSS else usual
    figure, axes = panels(count, across, (4.6, 3.2) if count < 5 else (3.2, 2.4))
    for ax, panel in zip(axes, shown, strict=True):
        _draw(ax, dataset, panel, values, is_fitted)
    room_above(figure)
    legend_above(figure, "" if is_fitted else "Under the priors")
    seen = {g for panel in shown for g in panel.series.group.tolist()}
    observed = {g for series in dataset.series for g in series.group.tolist()}
    if len(seen) < len(observed):
        figure.supxlabel(f"{len(seen)} of {len(observed):,} groups", fontsize=10)
    return figure


def plot_fit(posterior: Posterior, *, groups: Sequence[object] | None = None) -> Any:
    """The data, the solver's curve with its credible band, and the band that should hold 90% of new
    data. Columns with `LogNormal` or `LogLaplace` noise get a log axis.

    Args:
        posterior: The fit of a Model.
        groups: The labels of those to show. There is a panel for each column and group, and by
            default only the first 24. If there are more, groups with the same curve share one.

    Returns:
        A matplotlib Figure.
    """
    result = posterior_core(posterior)
    dataset = dataset_of(result)
    shown = _all_panels(dataset)[:_PAGE] if groups is None else list(_panels(dataset, groups))
    if not shown:
        raise InputError("these groups have no observations. Choose others.")
    count = _DRAWS if len(dataset.spec.system.states) <= _FEW_STATES else _FEWER_DRAWS
    return _figure(dataset, result.values(count), shown)


def further_fits(result: PosteriorCore) -> Iterator[Any]:
    """Yield figures of the panels after `plot_fit`'s."""
    dataset = dataset_of(result)
    rest = _all_panels(dataset)[_PAGE:]
    for first in range(0, len(rest), _PAGE):
        yield _figure(dataset, result.values(_FEWER_DRAWS), rest[first : first + _PAGE])


def plot_prior_predictive(dataset: Dataset) -> Any:
    """Plot the first panels of `plot_fit` under the priors. Their tails may run off the scale."""
    values = Coordinates.of(dataset).draw_values(np.random.default_rng(0), _FEWER_DRAWS)
    shown = list(islice(_panels(dataset, None), _PRIOR_PANELS))
    with np.errstate(all="ignore"):
        figure = _figure(dataset, values, shown, is_fitted=False)
    for ax, panel in zip(figure.axes, shown, strict=True):
        data, (low, high) = panel.series.values, ax.get_ylim()
        if ax.get_yscale() == "linear" and (room := _PRIOR_ROOM * np.abs(data).max()):
            ax.set_ylim(max(low, data.min() - room), min(high, data.max() + room))
    return figure
