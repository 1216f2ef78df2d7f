"""Ratios and logs of exponentials, rewritten so that they are finite wherever their value is.

exp(z)/(1 + exp(z)) and log(1 + exp(z)) overflow on the way. So each part is also carried as
mantissa * exp(scale), as in log-sum-exp, and a ratio or a log is taken of that.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from bayesbundle.expressions.graph import (
    ONE,
    ZERO,
    Expr,
    apply,
    exp,
    fold,
    log,
    log1p,
    maximum,
    minimum,
    rebuilt,
)

# A part with more terms is left as it is. Rewriting an iteration would multiply its size each time.
_LARGEST = 10_000


class _Scaled(NamedTuple):
    value: Expr
    mantissa: Expr
    scale: Expr


def _plain(value: Expr) -> _Scaled:
    return _Scaled(value, value, ZERO)


def is_bounded_exponential(node: Expr) -> bool:
    """Return whether a node is exp(min(z, 0)), as the exponentials of a rewritten part are."""
    return node.op == "exp" and node.args[0].op == "min" and ZERO in node.args[0].args


def _exponential(value: Expr, z: Expr) -> _Scaled:
    return _plain(value) if is_bounded_exponential(value) else _Scaled(value, ONE, z)


def _shares(a: Expr, b: Expr) -> tuple[Expr, Expr]:
    """Return exp(a - max(a, b)) and exp(b - max(a, b)). At a tie, min and max take their second
    argument's slope, so the order here is that in which all three agree."""
    return exp(minimum(0, a - b)), exp(minimum(b - a, 0))


def _sum(value: Expr, op: str, a: _Scaled, b: _Scaled) -> _Scaled:
    shares = _shares(a.scale, b.scale)
    first, second = shares[0] * a.mantissa, shares[1] * b.mantissa
    scale = a.scale if a.scale is b.scale else maximum(a.scale, b.scale)
    return _Scaled(value, apply(op, first, second), scale)


def _visit(node: Expr, args: list[_Scaled]) -> _Scaled:
    value = rebuilt(node, [arg.value for arg in args])
    if not args or value.op == "number" or node.size > _LARGEST:
        return _plain(value)
    op, a, b = node.op, args[0], args[-1]
    if op == "exp":
        return _exponential(value, a.value)
    # A plain 10^k is left alone, since that is how a parameter is put on a log scale.
    if op == "pow" and a.value.op == "number" and a.value.value > 0 and b.value.args:
        return _exponential(value, b.value * math.log(a.value.value))
    if op in ("cosh", "sinh"):
        halves = (_Scaled(value, ONE / 2, z) for z in (a.value, -a.value))
        return _sum(value, "add" if op == "cosh" else "sub", *halves)
    if a.scale is ZERO and b.scale is ZERO:
        return _plain(value)
    if op in ("add", "sub"):
        return _sum(value, op, a, b)
    if op == "neg":
        return _Scaled(value, -a.mantissa, a.scale)
    if op == "mul":
        return _Scaled(value, a.mantissa * b.mantissa, a.scale + b.scale)
    if op == "pow" and b.value.op == "number":
        return _Scaled(value, a.mantissa**b.value, a.scale * b.value)
    if op == "div" and b.scale is ZERO:
        return _Scaled(value, a.mantissa / b.value, a.scale)
    if op == "div":
        mantissa = a.mantissa / b.mantissa
        # A plain number over infinity is zero already.
        value = value if a.scale is ZERO else mantissa * _ratio(a.scale, b.scale)
        return _Scaled(value, mantissa, a.scale - b.scale)
    if op == "log":
        return _plain(log(a.mantissa) + a.scale)
    if op == "log1p":
        scale, share = maximum(a.scale, 0), _shares(a.scale, ZERO)[0]
        return _plain(scale + log1p(a.mantissa * share + apply("expm1", -scale)))
    return _plain(value)


def _ratio(above: Expr, below: Expr) -> Expr:
    """Return exp(above - below), spelt so that interval arithmetic sees a logistic's bound."""
    if below.op == "max" and above in below.args:
        return _shares(*below.args)[below.args.index(above)]
    return exp(above - below)


def without_overflow(exprs: Sequence[Expr]) -> list[Expr]:
    return [part.value for part in fold(exprs, _visit)]
