"""Torch's operations on single elements, by their ATen names, as expressions."""

import functools
import math
from collections.abc import Callable
from typing import Any

from bayesbundle.expressions.graph import Expr, apply, exp, log, log1p, maximum, minimum, where
from bayesbundle.expressions.parse import FUNCTIONS, equal, is_true

_SAME_NAME = (
    *("exp", "expm1", "log", "log1p", "sqrt", "abs", "neg", "floor", "erf", "gt", "ge"),
    *("sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan"),
    *("asinh", "acosh", "atanh", "atan2", "hypot", "fmod"),
)
_RENAMED = {
    "digamma": "psi",
    "special_log_ndtr": "log_ndtr",
    "igamma": "gammainc",
    "igammac": "gammaincc",
    **dict.fromkeys(("minimum", "clamp_max"), "min"),
    **dict.fromkeys(("maximum", "clamp_min"), "max"),
}
# These are the model file's functions, by the same name or another.
_SHARED = {key: key for key in ("log2", "log10", "ceil", "sign", "relu")}
_SHARED |= {"sgn": "sign", "sigmoid": "expit"}


def _floor(x: Expr) -> Expr:
    return apply("floor", x)


def truncated(x: Expr) -> Expr:
    return where(x < 0, -_floor(-x), _floor(x))


def without_negative_zero(x: Expr) -> Expr:
    """Return x as an integer would hold it. The sign of a zero matters to a division or `atan2`."""
    return where(is_true(x), x, 0)


def _power(a: Expr, b: Expr) -> Expr:
    # Zero to the power zero would have an infinite slope in b, which torch takes for zero.
    return where((1 - is_true(a)) * (1 - is_true(b)), 1, a**b)


def _rounds_up(rest: Expr, b: Expr) -> Expr:
    """Return whether the division that left `fmod`'s rest rounded its quotient upward."""
    return (rest < 0) * (b > 0) + (rest > 0) * (b < 0)


def _remainder(a: Expr, b: Expr) -> Expr:
    rest = apply("fmod", a, b)
    return rest + where(_rounds_up(rest, b), b, 0)


def _floor_divided(a: Expr, b: Expr) -> Expr:
    # The floor of a / b would make 1 // 0.1 ten, where torch and Python give nine.
    rest = apply("fmod", a, b)
    return _floor(where(is_true(b), (a - rest) / b - _rounds_up(rest, b) + 0.5, a / b))


def _divided(a: Expr, b: Expr, rounding_mode: str | None = None) -> Expr:
    if rounding_mode is None:
        return a / b
    return {"floor": _floor_divided(a, b), "trunc": truncated(a / b)}[rounding_mode]


def _clamped(x: Expr, low: Any = None, high: Any = None) -> Expr:
    # At a tie, torch gives the slope to x.
    x = x if low is None else maximum(low, x)
    return x if high is None else minimum(high, x)


def log1p_exp(x: Expr) -> Expr:
    return where(x > 0, x, 0) + log1p(exp(where(x > 0, -x, x)))


def _softplus(x: Expr, beta: Any = 1, threshold: Any = 20) -> Expr:
    return where(beta * x > threshold, x, log1p_exp(beta * x) / beta)


def _log_add_exp(a: Expr, b: Expr) -> Expr:
    high, low = where(a > b, a, b), where(a > b, b, a)
    # Two equal infinities have no difference.
    return high + log1p(exp(where((low >= math.inf) + (high <= -math.inf), low, low - high)))


def _times(x: Expr, y: Expr, logarithm: Callable[[Expr], Expr], pole: float) -> Expr:
    """Return x times the logarithm of y. It is zero if x is, unless y is not a number."""
    return x * where((1 - is_true(x)) * ((y <= pole) + (y >= math.inf)), 0, logarithm(y))


def _logit(x: Expr, eps: Expr | None = None) -> Expr:
    x = x if eps is None else where(x < eps, eps, where(x > 1 - eps, 1 - eps, x))
    return log(x / (1 - x))


def _numbers_only(x: Expr, nan: Expr, high: Expr, low: Expr) -> Expr:
    return where(x >= math.inf, high, where(x <= -math.inf, low, where(equal(x, x), x, nan)))


def _between(a: Expr, b: Expr, share: Expr) -> Expr:
    # Torch starts from the nearer end, so that both ends are met exactly.
    return where(apply("abs", share) < 0.5, a + share * (b - a), b - (1 - share) * (b - a))


def _normal_cdf(x: Expr) -> Expr:
    return exp(apply("log_ndtr", x))


def _gelu(x: Expr, approximate: str = "none") -> Expr:
    rough = FORMULAS["sigmoid"](math.sqrt(8 / math.pi) * (x + 0.044715 * x**3))
    return x * (_normal_cdf(x) if approximate == "none" else rough)


FORMULAS: dict[str, Callable[..., Any]] = {
    **{key: functools.partial(apply, key) for key in _SAME_NAME},
    **{key: functools.partial(apply, op) for key, op in _RENAMED.items()},
    **{key: FUNCTIONS[word][1] for key, word in _SHARED.items()},
    "sub": lambda a, b, alpha=1: a - alpha * b,
    "rsub": lambda a, b, alpha=1: b - alpha * a,
    "pow": _power,
    "div": _divided,
    "floor_divide": _floor_divided,
    "remainder": _remainder,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: x**-0.5,
    "exp2": lambda x: exp(math.log(2) * x),
    "trunc": truncated,
    "clamp": _clamped,
    "lerp": _between,
    "addcmul": lambda x, a, b, value=1: x + value * a * b,
    "addcdiv": lambda x, a, b, value=1: x + value * a / b,
    "lgamma": lambda x: where(x <= -math.inf, math.inf, apply("gammaln", x)),
    "erfc": lambda x: 2 * _normal_cdf(-math.sqrt(2) * x),
    "xlogy": lambda x, y: _times(x, y, log, 0),
    "special_xlog1py": lambda x, y: _times(x, y, log1p, -1),
    "logaddexp": _log_add_exp,
    "logit": _logit,
    "nan_to_num": _numbers_only,
    "log_sigmoid_forward": lambda x: -log1p_exp(-x),
    "softplus": _softplus,
    "leaky_relu": lambda x, slope=0.01: where(x > 0, x, slope * x),
    "elu": lambda x, a=1, scale=1, b=1: scale * where(x > 0, x, a * apply("expm1", b * x)),
    "hardtanh": lambda x, low=-1, high=1: _clamped(x, low, high),
    "silu": lambda x: x * FORMULAS["sigmoid"](x),
    "gelu": _gelu,
    "lt": lambda a, b: a < b,
    "le": lambda a, b: a <= b,
    "eq": equal,
    "ne": lambda a, b: 1 - equal(a, b),
    "isnan": lambda x: 1 - equal(x, x),
    "isinf": lambda x: apply("abs", x) >= math.inf,
    "isposinf": lambda x: x >= math.inf,
    "isneginf": lambda x: x <= -math.inf,
    "logical_not": lambda x: 1 - is_true(x),
    "logical_and": lambda a, b: is_true(a) * is_true(b),
    "logical_or": lambda a, b: maximum(is_true(a), is_true(b)),
}
# These operations mean something else for truth values, or serve only them.
OF_TRUTHS: dict[str, Callable[..., Any]] = {
    "add": lambda a, b, alpha=True: maximum(a, bool(alpha) * b),
    "bitwise_or": maximum,
    "bitwise_and": Expr.__mul__,
    "bitwise_xor": FORMULAS["ne"],
    "bitwise_not": lambda x: 1 - x,
}
