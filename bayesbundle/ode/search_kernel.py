"""Looking between the ends of a step, by interval arithmetic: for the first switch that flips,
and for a pulse that the step is too long to see."""

import math

from bayesbundle.native.kernels import at, copy, entry, kernel
from bayesbundle.native.signatures import Doubles
from bayesbundle.ode.state_kernel import (
    TIME,
    Bounds,
    Switches,
    Work,
    interpolate,
    slack,
)

# After so many bounds in one search, the rest is judged by its end.
_MOST_BOUNDS = 300
_MOST_ITERATIONS, _ULP = 200, 2.3e-16


@kernel
def is_well(w: Work, bounds: Bounds, begin: float, end: float) -> bool:
    """Between two times. The states' ranges are those of the last step's polynomial."""
    box, terms = w.box, w.mixing
    box[0], box[1] = begin, end
    for k in range(bounds.n_states):
        i, radius = bounds.states[k], (end - begin) / (2 * w.dense_h)
        centre = (begin - w.t) / w.dense_h + radius
        terms[0] = w.y[i]
        for j in range(w.degree):
            terms[j + 1] = w.dense[j * w.size + i]
        # Its Taylor series about the centre.
        for first in range(w.degree):
            for j in range(w.degree - 1, first - 1, -1):
                terms[j] += centre * terms[j + 1]
        reach = bend = 0.0
        for j in range(w.degree, 1, -1):
            reach = (reach + abs(terms[j])) * radius
            bend = (bend + j * abs(terms[j])) * radius
        reach, own = (reach + abs(terms[1])) * radius, at(box, 2 + 4 * i)
        own[0], own[1] = terms[0] - reach, terms[0] + reach
        own[2], own[3] = (terms[1] - bend) / w.dense_h, (terms[1] + bend) / w.dense_h
    bounds.routine(w.slots, box, w.weight, terms)
    w.cost += 20 + 3 * w.rates_cost
    return terms[0] == 1


@entry
def shorten(w: Work, t_new: float) -> None:
    """Set `growth` to the share of the step that can hide no pulse."""
    w.growth, h, failed = 1.0, t_new - w.t, 1.0
    while not is_well(w, w.harmless, w.t, w.t + w.growth * h):
        if w.growth * h < slack(w, w.t) + 1e-20 * w.span:
            return
        failed, w.growth = w.growth, w.growth / 2
    # So as to come close to a far pulse in few steps.
    for _ in range(4 if w.growth < 1 else 0):
        middle = (w.growth + failed) / 2
        if is_well(w, w.harmless, w.t, w.t + middle * h):
            w.growth = middle
        else:
            failed = middle


@kernel
def first_wrong(w: Work, switches: Switches, t: float, y: Doubles) -> int:
    """The first of them that is not at its level, or -1. It fills `readings` and `margins`."""
    w.slots[TIME], first = t, switches.first
    switches.read(w.slots, y, at(w.readings, first), at(w.margins, first))
    for k in range(first, first + switches.count):
        if w.readings[k] != w.levels[k] and not math.isnan(w.readings[k]):
            return k
    return -1


@kernel
def _wrong_at(w: Work, switches: Switches, t: float) -> int:
    if switches.plain.n_states:
        interpolate(w, t, w.trial, w.n)
    w.cost += 10 + w.rates_cost
    return first_wrong(w, switches, t, w.trial)


@kernel
def _close_in(w: Work, switches: Switches, right: float, wrong: float, k: int) -> None:
    """Down to neighbouring times, by the Illinois method with bisection as a safeguard."""
    count, outside = switches.first + switches.count, w.margins[k]
    margins, kept, last_side = w.speeds, 1.0, 0
    _wrong_at(w, switches, right)
    copy(w.margins, margins, count)
    for iteration in range(_MOST_ITERATIONS):
        least = _ULP * max(abs(right), abs(wrong)) + 1e-30 * w.span
        if wrong - right <= 2 * least:
            break
        share = kept * margins[k] / (kept * margins[k] - outside)
        if not 0 <= share <= 1 or (iteration > 8 and iteration % 2):
            share = 0.5
        t = min(max(right + share * (wrong - right), right + least), wrong - least)
        found = _wrong_at(w, switches, t)
        if found < 0:
            copy(w.margins, margins, count)
            right, kept, outside = t, 1.0, outside / 2 if last_side < 0 else outside
        else:
            wrong, k, outside = t, found, w.margins[found]
            kept = kept / 2 if last_side > 0 else 1.0
        last_side = -1 if found < 0 else 1
    w.before_flip, w.past_flip, w.flipped = right, wrong, k


@entry
def find_flip(w: Work, switches: Switches, end: float) -> None:
    """Set `flipped` and the times around it. With no flip, both are as far as it has looked."""
    begin, width = w.t, end - w.t
    w.flipped = -1
    for count in range(_MOST_BOUNDS + 1):
        spent = count == _MOST_BOUNDS and switches.plain.n_states > 0
        until = end if spent else min(begin + width, end)
        tiny = width <= slack(w, begin) + 1e-20 * w.span
        if spent or tiny or is_well(w, switches.plain, begin, until):
            k = _wrong_at(w, switches, until)
            if k >= 0:
                _close_in(w, switches, begin, until, k)
                return
            begin, width = until, 2 * width
            if begin >= end:
                break
        else:
            width /= 2
    w.before_flip = w.past_flip = begin
