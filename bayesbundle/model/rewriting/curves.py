"""[curves]: unknown functions, as parameters at knots and a definition that joins them."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from bayesbundle.expressions.names import base_of, entry_name, hidden_name, is_variable, labels_of
from bayesbundle.model.rewriting.draft import Draft
from bayesbundle.model.tables import as_number, as_numbers, check_table
from bayesbundle.runtime.errors import InputError, check_choice, check_count

# Each knot is a parameter, and a place where the solver stops.
MOST_KNOTS = 500
_KEYS = ("of", "knots", "first", "step", "interpolation", "increasing", "onward")


@dataclass(frozen=True)
class Curve:
    """An unknown function of the expression `of`. The definition `argument` holds that, and the
    parameters `values` are the curve's own at the `knots`."""

    of: str
    argument: str
    knots: list[float]
    values: list[str]
    interpolation: str


def _knots(entry: Any) -> list[float]:
    if isinstance(entry, dict):
        if check_table(entry).keys() != {"from", "to", "every"}:
            raise InputError("give the knots as a list, or as { from = 0, to = 70, every = 7 }.")
        first, last, every = (as_number(entry[key]) for key in ("from", "to", "every"))
        if not (every > 0 and (last - first) / every < MOST_KNOTS):
            raise InputError(f"give a positive `every` that makes at most {MOST_KNOTS} knots.")
        count = math.ceil((last - first) / every - 1e-9) + 1
        # In decimals, the fourth knot of `every = 0.1` is exactly a time that is typed as 0.3.
        return [float(Decimal(repr(first)) + i * Decimal(repr(every))) for i in range(count)]
    return as_numbers(entry)


def _slopes(draft: Draft, knots: list[float], values: list[str], increasing: bool) -> list[str]:
    """Return a smooth curve's slope at each knot. It is that of the parabola through three knots,
    or for an increasing curve Fritsch and Butland's harmonic mean, which cannot overshoot."""
    gaps = [b - a for a, b in itertools.pairwise(knots)]
    pairs = zip(itertools.pairwise(values), gaps, strict=True)
    chords = [draft.define("slope", f"({b} - {a})/{gap!r}") for (a, b), gap in pairs]
    inner = []
    neighbours = zip(itertools.pairwise(chords), itertools.pairwise(gaps), strict=True)
    for (a, b), (left, right) in neighbours:
        if increasing:
            near, far = 2 * right + left, right + 2 * left
            text = f"{near + far!r}*{a}*{b}/({near!r}*{b} + {far!r}*{a} + 1e-100)"
        else:
            text = f"({right!r}*{a} + {left!r}*{b})/{left + right!r}"
        inner.append(draft.define("slope", text))
    return [chords[0], *inner, chords[-1]]


def _pieces(draft: Draft, curve: Curve, increasing: bool) -> list[str]:
    """Return the curve's formula before the first knot, and from each knot on."""
    knots, values, between = curve.knots, curve.values, []
    is_smooth = curve.interpolation == "smooth"
    slopes = _slopes(draft, knots, values, increasing) if is_smooth else []
    for i, (a, b) in enumerate(itertools.pairwise(values)):
        gap, x = knots[i + 1] - knots[i], f"({curve.argument} - {knots[i]!r})"
        chord = f"(({b} - {a})/{gap!r})"
        if is_smooth:
            left, right = slopes[i : i + 2]
            square = f"(3*{chord} - 2*{left} - {right})/{gap!r}"
            cube = f"({left} + {right} - 2*{chord})/{gap * gap!r}"
            between.append(f"{a} + {x}*({left} + {x}*({square} + {x}*({cube})))")
        else:
            between.append(a if curve.interpolation == "step" else f"{a} + {x}*{chord}")
    return [values[0], *between, values[-1]]


def _chosen(draft: Draft, argument: str, knots: Sequence[float], pieces: Sequence[str]) -> str:
    """Return text that picks the piece for the argument, by bisection."""
    if not knots:
        return pieces[0]
    k = len(knots) // 2
    before = _chosen(draft, argument, knots[:k], pieces[: k + 1])
    after = _chosen(draft, argument, knots[k + 1 :], pieces[k + 1 :])
    if before == after:
        return before
    return draft.define("piece", f"where({argument} < {knots[k]!r}, {before}, {after})")


def _walk(draft: Draft, values: list[str], step: Any, increasing: bool) -> None:
    """Give each value after the first the prior of a random walk."""
    for before, key in itertools.pairwise(values):
        draft.add("priors", key, f"Normal({before}, {step}{f', low={before}' * increasing})")


def _onward(draft: Draft, key: str, curve: Curve, entry: dict[str, Any]) -> str:
    """Return what a curve of time gains in a forecast: a further walk, at the last knots' spacing,
    between the two times in `onward`."""
    (since, until), gap = as_numbers(entry["onward"]), curve.knots[-1] - curve.knots[-2]
    is_stepwise = curve.interpolation == "step"
    since = max(since - gap * is_stepwise, curve.knots[-1])
    if until <= since:
        return ""
    count = math.ceil((until - since) / gap)
    check_count("the number of knots in the forecast", count, 1, MOST_KNOTS)
    marks = [" ".join([*labels_of(key), str(i + 1)]) for i in range(count)]
    values = ["0", *(hidden_name(f"{base_of(key)}_onward", mark) for mark in marks)]
    _walk(draft, values, entry["step"], entry.get("increasing", False))
    knots = [since + i * gap for i in range(count + 1)]
    walk = Curve(curve.of, curve.argument, knots, values, "step" if is_stepwise else "linear")
    return " + " + _chosen(draft, curve.argument, knots, _pieces(draft, walk, False))


def _add_curve(draft: Draft, key: str, entry: Any) -> Curve:
    if not is_variable(key):
        raise InputError("this is not a name. Use letters, digits and _.")
    if not check_table(entry, _KEYS).keys() >= {"of", "knots", "first", "step"}:
        raise InputError(
            "give `of`, `knots`, `first` and `step`, as in "
            '{ of = "t", knots = [0, 7, 14], first = "Normal(0, 1)", step = 0.3 }.'
        )
    knots, increasing = _knots(entry["knots"]), entry.get("increasing", False)
    check_count("the number of knots", len(knots), 2, MOST_KNOTS)
    if any(a >= b for a, b in itertools.pairwise(knots)):
        raise InputError("the knots must ascend. Sort them, and give none twice.")
    if not isinstance(increasing, bool):
        raise InputError("`increasing` is true or false, without quotes.")
    interpolation = entry.get("interpolation", "linear")
    check_choice("interpolation", interpolation, ("linear", "step", "smooth"))
    values = [entry_name(base_of(key), [*labels_of(key), str(i + 1)]) for i in range(len(knots))]
    argument = draft.new_name("argument")
    draft.add("definitions", argument, entry["of"])
    curve = Curve(str(entry["of"]).strip(), argument, knots, values, interpolation)
    draft.add("priors", values[0], entry["first"])
    _walk(draft, values, entry["step"], increasing)
    text = _chosen(draft, argument, knots, _pieces(draft, curve, increasing))
    draft.add(
        "definitions", key, text + (_onward(draft, key, curve, entry) if "onward" in entry else "")
    )
    return curve


def expand_curves(draft: Draft) -> dict[str, Curve]:
    curves = {}
    for key, entry in draft.tables.pop("curves", {}).items():
        with draft.at(f"[curves] {key}"):
            curves[key] = _add_curve(draft, key, entry)
    return curves
