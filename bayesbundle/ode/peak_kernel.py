"""The highest values that some expressions reach, found on each step's dense output."""

import math
from typing import Any

from bayesbundle.native.kernels import Struct, buffers, entry, kernel
from bayesbundle.native.signatures import Doubles, Function
from bayesbundle.ode.work_kernel import Work, interpolate, move_to

# A step resolves the expressions, so this many equal parts of it bracket each maximum.
_PARTS = 4
# A golden-section search of this many iterations places it to 1e-8 of the step.
_ITERATIONS = 36
_GOLDEN = (math.sqrt(5) - 1) / 2
# An end of a step is a maximum if the value is lower this share of a part further in.
_INWARD = 1e-6
# Its time is put this share of the span inside the step. A quantity that starts from that time is
# then on the same side of a jump as the maximum is.
_CLEAR = 1e-11


class Peaks(Struct):
    """`highest` and `reached` are the slots of each expression's maximum and of its time."""

    watch: Function[[Work, "Peaks", float], None]
    read: Function[[Doubles, Doubles, Doubles], None]
    count: int
    highest: Doubles
    reached: Doubles
    values: Doubles
    samples: Doubles

    def __init__(self, **fields: Any) -> None:
        own = buffers(values=fields["count"], samples=(_PARTS + 1) * fields["count"])
        super().__init__(**fields, **own, watch=watch)


@kernel
def _value(w: Work, p: Peaks, k: int, t: float) -> float:
    """Evaluate all expressions at a time within the step, and return the k-th."""
    interpolate(w, t, w.trial, w.n)
    move_to(w, t, w.trial, 0)
    p.read(w.slots, w.trial, p.values)
    return p.values[k]


@kernel
def _note(p: Peaks, k: int, t: float, value: float) -> None:
    if value > p.highest[k]:
        p.highest[k], p.reached[k] = value, t


@kernel
def _search(w: Work, p: Peaks, k: int, low: float, high: float) -> None:
    left, right = high - _GOLDEN * (high - low), low + _GOLDEN * (high - low)
    at_left, at_right = _value(w, p, k, left), _value(w, p, k, right)
    for _ in range(_ITERATIONS):
        if at_left >= at_right:
            high, right, at_right = right, left, at_left
            left = high - _GOLDEN * (high - low)
            at_left = _value(w, p, k, left)
        else:
            low, left, at_left = left, right, at_right
            right = low + _GOLDEN * (high - low)
            at_right = _value(w, p, k, right)
    _note(p, k, left, at_left)


@entry
def watch(w: Work, p: Peaks, end: float) -> None:
    """Look through the step that is being accepted, as far as `end`."""
    part = (end - w.t) / _PARTS
    for j in range(_PARTS + 1):
        _value(w, p, 0, w.t + j * part)
        for k in range(p.count):
            p.samples[k * (_PARTS + 1) + j] = p.values[k]
    for k in range(p.count):
        first, best, lowest = k * (_PARTS + 1), 0, math.inf
        for j in range(_PARTS + 1):
            best = j if p.samples[first + j] > p.samples[first + best] else best
            lowest = min(lowest, p.samples[first + j])
        t, value = w.t + best * part, p.samples[first + best]
        _note(p, k, t + min(_CLEAR * w.span, part) * ((best == 0) - (best == _PARTS)), value)
        # Between the samples it cannot rise by more than they differ.
        if not 2 * value - lowest > p.highest[k]:
            continue
        inward = t + _INWARD * part * (1 if best == 0 else -1)
        if 0 < best < _PARTS or _value(w, p, k, inward) > value:
            _search(w, p, k, max(t - part, w.t), min(t + part, end))
