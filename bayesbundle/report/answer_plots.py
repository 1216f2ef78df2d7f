"""The figures of profiles, identifiability, designs, choices and comparisons."""

import textwrap
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from matplotlib.ticker import NullFormatter, PercentFormatter

from bayesbundle.analysis.answer import Answer
from bayesbundle.analysis.choose import Choice
from bayesbundle.analysis.compare import Comparison
from bayesbundle.analysis.design import as_answer
from bayesbundle.analysis.identifiability import Identifiability
from bayesbundle.analysis.profile import Profile
from bayesbundle.model.labels import AxisLabels
from bayesbundle.report.calendar_axis import date_ticks
from bayesbundle.report.style import (
    COLOURS,
    GREY,
    INK,
    label,
    legend_above,
    panels,
    plain,
    short_label,
    wrapped,
)
from bayesbundle.runtime.errors import InputError

Kind = TypeVar("Kind", bound=Answer)

# One figure holds so many profiles.
PROFILES_A_PAGE = 24
# A profile's axis reaches this many times as deep as the threshold,
_DEPTH = 1.7
# and is logarithmic if its values span this factor.
_WIDE = 20
# Only so many lines fit in one legend, and so many bars in one figure.
_MOST_LINES = 6
_MOST_BARS = 30
# So many characters fit across a figure, as its ticks or as a line of its legend.
_MOST_ACROSS = 70


def _checked(answer: Any, kind: type[Kind]) -> Kind:
    if not isinstance(answer, kind):
        raise InputError(f"expected a {kind.__name__}, not a {type(answer).__name__}.")
    return answer


def _labels(answer: Answer) -> AxisLabels:
    return answer._spec.axis_labels if answer._spec else AxisLabels()


def plot_profile(profile: Profile, *, names: Sequence[str] | None = None) -> Any:
    """Each profile likelihood. Its interval is where it lies above the dashed line.

    Args:
        profile: What `profile` returned.
        names: By default, the first 24.

    Returns:
        A matplotlib Figure.
    """
    summary, run = _checked(profile, Profile).summary(), profile.run
    names = [names] if isinstance(names, str) else list(names or summary.index[:PROFILES_A_PAGE])
    figure, axes = panels(len(names), 3 if len(names) < 10 else 4, (3.2, 2.3))
    fall = run["log_likelihood"] - run["threshold"]
    for ax, name in zip(axes, names, strict=True):
        curve, (estimate, low, high) = profile.curve(name), summary.loc[name]
        x, y = curve["value"].to_numpy(), curve["log_likelihood"].to_numpy() - run["log_likelihood"]
        ax.axhline(
            -fall,
            color=GREY,
            linestyle="--",
            linewidth=0.9,
            label=f"{100 * run['level']:.4g}% threshold",
        )
        ax.plot(x, y, ".-", color=COLOURS[0], linewidth=1.3, markersize=4, label="profile")
        ax.plot(estimate, 0, "o", color=COLOURS[1], markersize=5, label="estimate")
        ax.plot([low, high], [-fall] * 2, "|", color=INK, markersize=10)
        if x.min() > 0 and x.max() > _WIDE * x.min():
            ax.set_xscale("log")
            ax.xaxis.set_minor_formatter(NullFormatter())
        opens = [side for side, end in (("below", low), ("above", high)) if np.isnan(end)]
        ax.set_title(f"open {' and '.join(opens)}" if opens else "", fontsize=10, color=COLOURS[1])
        ax.set(
            xlabel=short_label(name, _labels(profile), typeset=True),
            ylim=(-_DEPTH * fall, 0.12 * fall),
        )
    figure.supylabel("log likelihood, from its maximum", fontsize=10)
    legend_above(figure)
    return figure


def plot_identifiability(identifiability: Identifiability) -> Any:
    """The singular values of the measurements' sensitivities, and the parameters behind any that
    are zero.

    Args:
        identifiability: What `identifiability` returned.

    Returns:
        A matplotlib Figure.
    """
    run, summary = _checked(identifiability, Identifiability).run, identifiability.summary()
    figure, (left, right) = panels(2, 2, (4.4, 3.4))
    sizes = np.maximum(run["singular_values"], 1e-17)
    colours = [COLOURS[1] if x < run["threshold"] else COLOURS[0] for x in sizes]
    left.axhline(run["threshold"], color=GREY, linestyle="--", linewidth=0.9)
    left.scatter(np.arange(len(sizes)) + 1, sizes, c=colours, s=18)
    left.set(
        yscale="log",
        xlabel="direction among the parameters",
        ylabel="its effect on the measurements",
    )
    left.xaxis.get_major_locator().set_params(integer=True)
    shown = summary.sort_values("loading", ascending=False, kind="stable")[: _MOST_BARS // 2]
    right.barh(np.arange(len(shown)), shown["loading"], color=COLOURS[1])
    right.set_yticks(
        np.arange(len(shown)), [label(x, _labels(identifiability)) for x in shown.index]
    )
    right.set(
        xlim=(0, 1), ylim=(len(shown) - 0.4, -0.6), xlabel="part in the directions with no effect"
    )
    return figure


def _described(keys: Sequence[str], values: Sequence[Any], labels: AxisLabels) -> str:
    parts = (
        labels.of(x) or x if key == "column" else f"{labels.of(key) or key} {x}"
        for key, x in zip(keys, values, strict=True)
    )
    # A legend leaves out an entry that begins with an underscore.
    return " " + wrapped(", ".join(parts), _MOST_ACROSS)


def plot_design(picks: Any) -> Any:
    """The gain of each candidate by itself, with the picks numbered.

    Args:
        picks: What `design` returned.

    Returns:
        A matplotlib Figure.
    """
    answer = as_answer(picks)
    candidates, labels = answer._tables["candidates"], _labels(answer)
    time = "date" if "date" in candidates else "time"
    keys = [key for key in candidates if key not in ("time", "date", "gain")]
    figure, (ax,) = panels(1, alone=(7.2, 4.2))
    # The candidates come in the order of their gains, and so do their lines.
    for i, (values, own) in enumerate(candidates.groupby(keys, sort=False)):
        own, is_named = own.sort_values("time"), i < _MOST_LINES
        style = (
            {"color": COLOURS[i], "label": _described(keys, values, labels)}
            if is_named
            else {"color": GREY, "alpha": 0.4, "zorder": 1}
        )
        ax.plot(own[time], own["gain"], ".-" if len(own) < 30 else "-", linewidth=1.3, **style)
    alone = picks.drop(columns="gain").merge(candidates, "left")
    ax.plot(alone[time], alone["gain"], "o", color=INK, mfc="none", markersize=9)
    for i, (x, y) in enumerate(zip(alone[time], alone["gain"], strict=True)):
        ax.annotate(str(i + 1), (x, y), xytext=(0, 8), textcoords="offset points", ha="center")
    about = answer.run["target"]
    ax.set_ylabel(
        wrapped(f"expected gain in nats{f', about {labels.of(about) or about}' if about else ''}")
    )
    ax.set_ylim(0, 1.15 * candidates["gain"].max() or 1)
    if time == "date":
        locator, formatter = date_ticks()
        ax.xaxis.set(major_locator=locator, major_formatter=formatter)
    else:
        ax.set_xlabel(plain(labels.of("time") or labels.of("t") or "time"))
    legend_above(figure, most_columns=3)
    return figure


def plot_choice(choice: Choice) -> Any:
    """Each option's chance of meeting the target, along the first name that was varied.

    Args:
        choice: What `choose` returned.

    Returns:
        A matplotlib Figure.
    """
    table, best, labels = _checked(choice, Choice).summary(), choice.best, _labels(choice)
    first, *others = best
    is_text = table[first].map(type).eq(str).any()
    table[first] = table[first].astype(str).map(plain) if is_text else table[first]
    figure, (ax,) = panels(1, alone=(7.2, 4.2))
    lines = list(table.groupby(others, sort=False)) if others else [((), table)]
    # The best lines are named, in the order of their values.
    named = sorted(lines[:_MOST_LINES], key=lambda x: [(isinstance(v, str), v) for v in x[0]])
    for i, (values, own) in enumerate([*named, *lines[_MOST_LINES:]]):
        own = own.sort_values(first)
        style = (
            {"color": COLOURS[i], "label": _described(others, values, labels)}
            if i < _MOST_LINES
            else {"color": GREY, "alpha": 0.4, "zorder": 1}
        )
        ax.plot(own[first], own["chance"], ".-", linewidth=1.3, **style)
    ax.plot(table[first][:1], choice.chance, "o", color=INK, mfc="none", markersize=10)
    ax.set(
        xlabel=short_label(first, labels), ylabel="chance of meeting the target", ylim=(-0.03, 1.05)
    )
    if is_text:
        # Ticks between the options would repeat their names.
        options = list(dict.fromkeys(table[first]))
        ax.set_xticks(options, options)
        if len(options) * max(map(len, options)) > _MOST_ACROSS:
            ax.tick_params(axis="x", rotation=90)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set_title(plain(textwrap.fill(choice.run["target"], 70)), fontsize=10)
    if others:
        legend_above(figure, most_columns=3)
    return figure


def plot_comparison(comparison: Comparison) -> Any:
    """Each fit's log evidence and its predictions of what is left out, from the best, with two
    standard errors to each side.

    Args:
        comparison: What `compare` returned.

    Returns:
        A matplotlib Figure.
    """
    table = _checked(comparison, Comparison).summary()[:_MOST_BARS]
    figure, axes = panels(2, 2, (4.2, 1.0 + 0.4 * len(table)))
    parts = {
        "log evidence, from the best": (
            table["log_evidence"] - table["log_evidence"].max(),
            table["log_evidence_se"],
        ),
        "leave-one-out elpd, from the best": (table["elpd_difference"], table["difference_se"]),
    }
    for ax, (title, (x, errors)) in zip(axes, parts.items(), strict=True):
        ax.axvline(0, color=GREY, linewidth=0.8)
        ax.errorbar(x, np.arange(len(table)), xerr=2 * errors, fmt="o", color=COLOURS[0])
        ax.set_yticks(np.arange(len(table)), [wrapped(x) * (ax is axes[0]) for x in table.index])
        ax.set(xlabel=title, ylim=(len(table) - 0.4, -0.6))
    return figure
