"""Torch's operations on single elements, by their ATen names, as expressions."""

import functools
import math
import sys
from collections.abc import Callable
from typing import Any

from bayesbundle.expressions.graph import Expr, apply, exp, log, log1p, maximum, minimum, where
from bayesbundle.expressions.parse import FUNCTIONS, equal
from bayesbundle.likelihood.tape.recording import is_true

_SAME_NAME = (
    *("exp", "expm1", "log", "log1p", "sqrt", "abs", "neg", "floor", "erf", "pow", "gt", "ge"),
    *("sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan"),
    *("asinh", "acosh", "atanh"),
)
_RENAMED = {
    "lgamma": "gammaln",
    "digamma": "psi",
    "special_log_ndtr": "log_ndtr",
    "igamma": "gammainc",
    "igammac": "gammaincc",
    **dict.fromkeys(("minimum", "clamp_max"), "min"),
    **dict.fromkeys(("maximum", "clamp_min"), "max"),
}
# These are the model file's functions, by the same name or another.
_SHARED = {key: key for key in ("log2", "log10", "ceil", "sign", "relu")}
_SHARED |= {"sgn": "sign", "remainder": "mod", "sigmoid": "expit"}


def _floor(x: Expr) -> Expr:
    return apply("floor", x)


def truncated(x: Expr) -> Expr:
    return where(x < 0, -_floor(-x), _floor(x))


def _divided(a: Expr, b: Expr, rounding_mode: str | None = None) -> Expr:
    return {None: a / b, "floor": _floor(a / b), "trunc": truncated(a / b)}[rounding_mode]


def _clamped(x: Expr, low: Any = None, high: Any = None) -> Expr:
    # At a tie, torch gives the slope to x.
    x = x if low is None else maximum(low, x)
    return x if high is None else minimum(high, x)


def _softplus(x: Expr) -> Expr:
    return where(x > 0, x, 0) + log1p(exp(where(x > 0, -x, x)))


def _log_add_exp(a: Expr, b: Expr) -> Expr:
    high, low = where(a > b, a, b), where(a > b, b, a)
    return high + where(low > -math.inf, log1p(exp(low - high)), 0)


def _times(x: Expr, logarithm: Expr) -> Expr:
    return where(equal(x, 0 * x), 0, x * logarithm)


def _logit(x: Expr, eps: Expr | None = None) -> Expr:
    x = x if eps is None else _clamped(x, eps, 1 - eps)
    return log(x / (1 - x))


def _numbers_only(x: Expr, nan: Any = None, high: Any = None, low: Any = None) -> Expr:
    largest = sys.float_info.max
    x = where(x >= math.inf, high or largest, where(x <= -math.inf, low or -largest, x))
    return where(equal(x, x), x, nan or 0)


def _normal_cdf(x: Expr) -> Expr:
    return exp(apply("log_ndtr", x))


def _gelu(x: Expr, approximate: str = "none") -> Expr:
    rough = FORMULAS["sigmoid"](math.sqrt(8 / math.pi) * (x + 0.044715 * x**3))
    return x * (_normal_cdf(x) if approximate == "none" else rough)


def _atan2(y: Expr, x: Expr) -> Expr:
    return apply("atan", y / x) + where(x < 0, where(y < 0, -math.pi, math.pi), 0)


FORMULAS: dict[str, Callable[..., Any]] = {
    **{key: functools.partial(apply, key) for key in _SAME_NAME},
    **{key: functools.partial(apply, op) for key, op in _RENAMED.items()},
    **{key: FUNCTIONS[word][1] for key, word in _SHARED.items()},
    "sub": lambda a, b, alpha=1: a - alpha * b,
    "rsub": lambda a, b, alpha=1: b - alpha * a,
    "div": _divided,
    "floor_divide": functools.partial(_divided, rounding_mode="floor"),
    "fmod": lambda a, b: a - b * truncated(a / b),
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: x**-0.5,
    "exp2": lambda x: exp(math.log(2) * x),
    "hypot": lambda a, b: (a**2 + b**2) ** 0.5,
    "atan2": _atan2,
    "trunc": truncated,
    "clamp": _clamped,
    "lerp": lambda a, b, share: a + share * (b - a),
    "addcmul": lambda x, a, b, value=1: x + value * a * b,
    "addcdiv": lambda x, a, b, value=1: x + value * a / b,
    "erfc": lambda x: 2 * _normal_cdf(-math.sqrt(2) * x),
    "xlogy": lambda x, y: _times(x, log(y)),
    "special_xlog1py": lambda x, y: _times(x, log1p(y)),
    "logaddexp": _log_add_exp,
    "logit": _logit,
    "nan_to_num": _numbers_only,
    "log_sigmoid_forward": lambda x: -_softplus(-x),
    "softplus": lambda x, beta=1, threshold=None: _softplus(beta * x) / beta,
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
    "add": maximum,
    "bitwise_or": maximum,
    "bitwise_and": Expr.__mul__,
    "bitwise_xor": FORMULAS["ne"],
    "bitwise_not": lambda x: 1 - x,
}
