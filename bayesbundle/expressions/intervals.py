"""Interval arithmetic: graphs for bounds on an expression, given bounds on its names.

The bounds hold up to rounding, and may be wider than need be. NaN means that none is known.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from bayesbundle.expressions.graph import (
    Expr,
    Operand,
    apply,
    chain,
    fold,
    maximum,
    minimum,
    number,
    rebuilt,
    where,
)

_INF = math.inf
# Monotone functions, with their domains.
_RISING = dict.fromkeys(("exp", "expm1", "tanh", "sinh", "atan", "asinh", "erf", "floor"), None) | {
    "log": (0, _INF),
    "log1p": (-1, _INF),
    "sqrt": (0, _INF),
    "asin": (-1, 1),
    "atanh": (-1, 1),
    "acosh": (1, _INF),
}
# The gamma function has its minimum on the positive axis here.
_LEAST_GAMMA_AT = 1.4616321449683623


class Interval(NamedTuple):
    low: Expr
    high: Expr

    @property
    def is_point(self) -> bool:
        return self.low is self.high

    @property
    def size(self) -> Expr:
        """The largest absolute value."""
        return apply("abs", self.low) if self.is_point else maximum(-self.low, self.high)

    def nearest(self, x: Operand) -> Expr:
        return minimum(maximum(x, self.low), self.high)


def _hull(*values: Expr) -> Interval:
    values = tuple(dict.fromkeys(values))
    return Interval(functools.reduce(minimum, values), functools.reduce(maximum, values))


def _unless(unbounded: Expr, bounds: Interval) -> Interval:
    return Interval(where(unbounded, -_INF, bounds.low), where(unbounded, _INF, bounds.high))


def _product(a: Interval, b: Interval) -> Interval:
    for factor, other in ((a, b), (b, a)):
        if factor.is_point and factor.low.op == "number":
            ends = [factor.low * x for x in other]
            return Interval(*(ends if factor.low.value > 0 else ends[::-1]))
    return _hull(*(chain(x, y) for x in a for y in b))


def _reciprocal(a: Interval) -> Interval:
    if a.is_point:
        return Interval(1 / a.low, 1 / a.low)

    return _unless((a.low < 0) * (a.high >= 0), Interval(1 / a.high, _over(a.low)))


def _over(x: Expr) -> Expr:
    """Return 1/x, with either zero taken for a positive one."""
    return where(x < 0, 1 / x, 1 / apply("abs", x))


def _power(a: Interval, b: Interval) -> Interval:
    if not b.is_point:
        return _hull(*(maximum(x, 0) ** y for x in a for y in b))
    power = b.low
    if power.op == "number" and power.value < 0:
        return _reciprocal(_power(a, Interval(-power, -power)))
    if power.op == "number" and power.value % 2 == 0:
        return Interval(a.nearest(0) ** power, a.size**power)
    if power.op == "number":
        return Interval(*((x if power.value % 2 == 1 else maximum(x, 0)) ** power for x in a))
    whole = apply("floor", power) >= power
    ends = Interval(*(where(whole, x, maximum(x, 0)) for x in a))
    corners = _hull(*(x**power for x in (*ends, ends.nearest(0))))
    return _unless((power < 0) * (ends.low < 0) * (ends.high >= 0), corners)


def _passes(a: Interval, phase: float, period: float) -> Expr:
    """Return whether the interval holds phase + k * period for some whole k."""
    return apply("floor", (a.high - phase) / period) > apply("floor", (a.low - phase) / period)


def _wave(op: str, a: Interval) -> Interval:
    crest, ends = math.pi / 2 * (op == "sin"), _hull(apply(op, a.low), apply(op, a.high))
    return Interval(
        where(_passes(a, crest + math.pi, 2 * math.pi), -1, ends.low),
        where(_passes(a, crest, 2 * math.pi), 1, ends.high),
    )


def _choice(test: Interval, a: Interval, b: Interval) -> Interval:
    if test.is_point:
        return Interval(where(test.low, a.low, b.low), where(test.low, a.high, b.high))
    either = minimum(a.low, b.low), maximum(a.high, b.high)
    return Interval(*(where(test.low, a[i], where(test.high, either[i], b[i])) for i in range(2)))


def _bounds(node: Expr, args: list[Interval]) -> Interval:
    op, a, b = node.op, args[0], args[-1]
    if op in _RISING:
        domain = _RISING[op]
        ends = [Interval(*map(number, domain)).nearest(x) for x in a] if domain else a
        return Interval(*(apply(op, x) for x in ends))
    if op in ("add", "min", "max"):
        return Interval(apply(op, a.low, b.low), apply(op, a.high, b.high))
    if op in ("sub", "gt", "ge"):
        return Interval(apply(op, a.low, b.high), apply(op, a.high, b.low))
    if op == "neg":
        return Interval(-a.high, -a.low)
    if op in ("mul", "chain"):
        square = node.args[0] is node.args[1]
        return _power(a, Interval(number(2), number(2))) if square else _product(a, b)
    if op == "div":
        return _product(a, _reciprocal(b))
    if op == "pow":
        return _power(a, b)
    if op in ("abs", "cosh"):
        return Interval(apply(op, a.nearest(0)), apply(op, a.size))
    if op in ("sin", "cos"):
        return _wave(op, a)
    if op == "where":
        return _choice(*args)
    ends = _hull(apply(op, a.low), apply(op, a.high))
    if op == "acos":
        return ends
    if op == "tan":
        return _unless(_passes(a, math.pi / 2, math.pi), ends)
    if op == "gammaln":
        return _unless(a.low < 0, Interval(apply(op, a.nearest(_LEAST_GAMMA_AT)), ends.high))
    assert op == "psi", op
    return _unless(a.low < 0, ends)


def enclose(exprs: Sequence[Expr], ranges: Mapping[str, Interval]) -> list[Interval]:
    """Return bounds on each expression. Names without a range are held where they are."""

    def visit(node: Expr, args: list[Interval]) -> Interval:
        if node.op == "name" and node.value in ranges:
            return ranges[node.value]
        if all(arg.is_point for arg in args):
            point = rebuilt(node, [arg.low for arg in args])
            return Interval(point, point)
        return _bounds(node, args)

    return fold(exprs, visit)
