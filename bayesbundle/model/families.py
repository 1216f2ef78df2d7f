"""The families of distributions, each written once as expression graphs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayesbundle.expressions.graph import ONE, ZERO, Expr, apply, exp, log, log1p, where
from bayesbundle.runtime.types import Array

Formula = Callable[..., Expr]
Bounds = tuple[Expr | None, Expr | None]

# A count's mean that should be zero may come out of a solver a little below it.
_ROUNDING = 1e-6
_LOG_2 = math.log(2)
_LOG_PI = math.log(math.pi)


@dataclass(frozen=True)
class Family:
    """A family of distributions. Its formulas take the value and then the arguments, and assume
    that both are in range."""

    arguments: tuple[str, ...]
    positive: tuple[str, ...]
    log_density: Formula
    # A family without these two cannot be censored.
    log_cdf: Formula | None = None
    log_survival: Formula | None = None
    # Continuous families have a quantile function and counts a sampler, both in NumPy.
    quantile: Callable[..., Array] | None = None
    draw: Callable[..., Array] | None = None
    # This is the mean of a family of counts.
    mean: Formula = lambda first, *args: first
    support: Callable[..., Bounds] = lambda *args: (None, None)
    valid: Formula = lambda *args: ONE
    # Whether the last two arguments shift and stretch the value, or its log.
    location_scale: bool = False
    # Whether it is the log that they shift and stretch. The value is then never zero.
    exponentiated: bool = False
    # Pairs of a quantity and its precision. Summed, precision * slope slope' is about minus the
    # log density's Hessian: Fisher's information near a fit, and safe far from one.
    information: Callable[..., list[tuple[Expr, Expr]]] | None = None
    # For a family without that, these are the quantities that its distribution determines.
    shown: Callable[..., Sequence[Expr]] = lambda *args: args


def _non_negative(*args: Expr) -> Bounds:
    return ZERO, None


def _located(
    arguments: tuple[str, ...],
    density: Formula,
    cdf: Formula,
    quantile: Callable[..., Array],
    weight: Formula,
) -> Family:
    """Build a symmetric family from the log density, log CDF and quantile of its standard form, and
    a residual's weight in iteratively reweighted least squares."""

    def standard(y: Expr, args: tuple[Expr, ...]) -> Expr:
        return (y - args[-2]) * (1 / args[-1])

    def information(y: Expr, *args: Expr) -> list[tuple[Expr, Expr]]:
        z, (location, scale) = standard(y, args), args[-2:]
        w = weight(z, *args[:-2])
        return [(location, w / (scale * scale)), (log(scale), 1 + w * z * z)]

    return Family(
        arguments,
        (*arguments[:-2], arguments[-1]),
        lambda y, *args: density(standard(y, args), *args[:-2]) - log(args[-1]),
        lambda y, *args: cdf(standard(y, args), *args[:-2]),
        lambda y, *args: cdf(-standard(y, args), *args[:-2]),
        lambda u, *args: args[-2] + args[-1] * quantile(u, *args[:-2]),
        location_scale=True,
        information=information,
    )


def _folded(argument: str, whole: Family) -> Family:
    quantile: Any = whole.quantile
    survival: Any = whole.log_survival
    return Family(
        (argument,),
        (argument,),
        lambda y, scale: _LOG_2 + whole.log_density(y, ZERO, scale),
        lambda y, scale: log(-apply("expm1", _LOG_2 + survival(y, ZERO, scale))),
        lambda y, scale: _LOG_2 + survival(y, ZERO, scale),
        lambda u, scale: -quantile((1 - u) / 2, 0, scale),
        support=_non_negative,
    )


def _exponentiated(arguments: tuple[str, str], of_log: Family) -> Family:
    quantile: Any = of_log.quantile
    information: Any = of_log.information
    cdf: Any = of_log.log_cdf
    survival: Any = of_log.log_survival
    return Family(
        arguments,
        arguments[1:],
        lambda y, *args: of_log.log_density(log(y), *args) - log(y),
        lambda y, *args: cdf(log(y), *args),
        lambda y, *args: survival(log(y), *args),
        lambda u, *args: np.exp(quantile(u, *args)),
        support=_non_negative,
        location_scale=True,
        exponentiated=True,
        information=lambda y, *args: information(log(y), *args),
    )


def _flat(scale: Formula, forward: Any, back: Any, positive: tuple[str, ...]) -> Family:
    """Build the family that is uniform in `scale(value)`."""
    return Family(
        ("low", "high"),
        positive,
        lambda y, a, b: -log(scale(b) - scale(a)) - (log(y) if positive else 0),
        lambda y, a, b: log((scale(y) - scale(a)) / (scale(b) - scale(a))),
        lambda y, a, b: log((scale(b) - scale(y)) / (scale(b) - scale(a))),
        lambda u, a, b: back(forward(a) + u * (forward(b) - forward(a))),
        support=lambda a, b: (a, b),
        valid=lambda a, b: a < b,
    )


def _student_cdf(z: Expr, df: Expr) -> Expr:
    tail = 0.5 * apply("betainc", df / 2, 0.5, df / (df + z * z))
    # At the centre the tail's slope is infinity times zero, so a line stands in.
    line = 0.5 + z * exp(_student_density(ZERO, df))
    return where(apply("abs", z) < 1e-4, log(line), where(z < 0, log(tail), log1p(-tail)))


def _student_density(z: Expr, df: Expr) -> Expr:
    return -apply("betaln", df / 2, 0.5) - 0.5 * log(df) - (df + 1) / 2 * log1p(z * z / df)


def _times_log(count: Expr, logarithm: Expr) -> Expr:
    """Return the product, which is zero where `count` is, even if `logarithm` is infinite."""
    return apply("chain", count, logarithm)


def _mean(mean: Expr) -> Expr:
    return apply("max", mean, 0)


def _chance(p: Expr) -> Expr:
    return apply("min", apply("max", p, 0), 1)


def _log_choices(n: Expr, y: Expr) -> Expr:
    return -log1p(n) - apply("betaln", y + 1, n - y + 1)


def _binomial(y: Expr, n: Expr, p: Expr) -> Expr:
    ways = _log_choices(n, y)
    return ways + _times_log(y, log(_chance(p))) + _times_log(n - y, log1p(-_chance(p)))


def _log_rising(a: Expr, y: Expr) -> Expr:
    """Return the log of Gamma(a + y) / Gamma(a). For a large `a` the two logs cancel, and
    Stirling's series takes over."""
    near = (y + a - 0.5) * log1p(y / a) + y * (log(a) - 1) - y / (12 * a * (y + a))
    return where(a < 1e3, apply("gammaln", y + a) - apply("gammaln", a), near)


def _negative_binomial(y: Expr, mean: Expr, size: Expr) -> Expr:
    ways, m = _log_rising(size, y) - apply("gammaln", y + 1), _mean(mean)
    return ways - size * log1p(m / size) + _times_log(y, log(m / (m + size)))


def _count_precision(y: Expr, mean: Expr) -> Expr:
    """Return the mean of Poisson's observed and expected information. The latter is capped, since a
    mean far under one matters only where something was counted."""
    return (apply("chain", y, 1 / (mean * mean)) + 1 / (_mean(mean) + 0.1)) / 2


def _poisson_draw(rng: np.random.Generator, mean: Array) -> Array:
    return rng.poisson(np.clip(mean, 0, 1e18))


_NORMAL = _located(
    ("mean", "sd"),
    lambda z: -0.5 * z * z - 0.5 * (_LOG_2 + _LOG_PI),
    lambda z: apply("log_ndtr", z),
    special.ndtri,
    lambda z: ONE,
)
_CAUCHY = _located(
    ("loc", "scale"),
    lambda z: -log1p(z * z) - _LOG_PI,
    lambda z: log(where(z < -1, apply("atan", -1 / z), math.pi / 2 + apply("atan", z))) - _LOG_PI,
    lambda u: np.tan(np.pi * (u - 0.5)),
    lambda z: 2 / (1 + z * z),
)
_LAPLACE = _located(
    ("loc", "scale"),
    lambda z: -apply("abs", z) - _LOG_2,
    lambda z: where(z < 0, z - _LOG_2, log1p(-0.5 * exp(-z))),
    lambda u: np.sign(0.5 - u) * np.log(2 * np.minimum(u, 1 - u)),
    lambda z: 1 / apply("max", apply("abs", z), 0.5),
)

FAMILIES: dict[str, Family] = {
    "Normal": _NORMAL,
    "LogNormal": _exponentiated(("log_mean", "log_sd"), _NORMAL),
    "StudentT": _located(
        ("df", "loc", "scale"),
        _student_density,
        _student_cdf,
        lambda u, df: special.stdtrit(df, u),
        lambda z, df: (df + 1) / (df + z * z),
    ),
    "Cauchy": _CAUCHY,
    "Laplace": _LAPLACE,
    "LogLaplace": _exponentiated(("log_loc", "log_scale"), _LAPLACE),
    "HalfNormal": _folded("sd", _NORMAL),
    "HalfCauchy": _folded("scale", _CAUCHY),
    "Uniform": _flat(lambda y: y, np.asarray, np.asarray, ()),
    "LogUniform": _flat(log, np.log, np.exp, ("low",)),
    "Exponential": Family(
        ("rate",),
        ("rate",),
        lambda y, rate: log(rate) - rate * y,
        lambda y, rate: log(-apply("expm1", -rate * y)),
        lambda y, rate: -rate * y,
        lambda u, rate: -np.log1p(-u) / rate,
        support=_non_negative,
    ),
    "Gamma": Family(
        ("shape", "rate"),
        ("shape", "rate"),
        lambda y, a, b: a * log(b) - apply("gammaln", a) + _times_log(a - 1, log(y)) - b * y,
        lambda y, a, b: log(apply("gammainc", a, b * y)),
        lambda y, a, b: log(apply("gammaincc", a, b * y)),
        lambda u, a, b: special.gammaincinv(a, u) / b,
        information=lambda y, a, b: [(log(a / b), (a + y * b) / 2), (log(a), ONE)],
        support=_non_negative,
    ),
    "Weibull": Family(
        ("shape", "scale"),
        ("shape", "scale"),
        lambda y, k, s: log(k / s) + _times_log(k - 1, log(y / s)) - (y / s) ** k,
        lambda y, k, s: log(-apply("expm1", -((y / s) ** k))),
        lambda y, k, s: -((y / s) ** k),
        lambda u, k, s: s * (-np.log1p(-u)) ** (1 / k),
        support=_non_negative,
    ),
    "Beta": Family(
        ("a", "b"),
        ("a", "b"),
        lambda y, a, b: (
            _times_log(a - 1, log(y)) + _times_log(b - 1, log1p(-y)) - apply("betaln", a, b)
        ),
        lambda y, a, b: log(apply("betainc", a, b, y)),
        lambda y, a, b: log(apply("betainc", b, a, 1 - y)),
        lambda u, a, b: special.betaincinv(a, b, u),
        support=lambda a, b: (ZERO, ONE),
    ),
    # This is the distribution of a single correlation.
    "LKJ": Family(
        ("shape",),
        ("shape",),
        lambda y, a: _times_log(a - 1, log1p(-y * y)) - apply("betaln", a, 0.5),
        lambda y, a: log(apply("betainc", a, a, (1 + y) / 2)),
        lambda y, a: log(apply("betainc", a, a, (1 - y) / 2)),
        lambda u, a: 2 * special.betaincinv(a, a, u) - 1,
        support=lambda a: (-ONE, ONE),
    ),
    "Poisson": Family(
        ("mean",),
        (),
        lambda y, mean: _times_log(y, log(_mean(mean))) - _mean(mean) - apply("gammaln", y + 1),
        lambda y, mean: log(apply("gammaincc", y + 1, _mean(mean))),
        lambda y, mean: log(apply("gammainc", y + 1, _mean(mean))),
        draw=_poisson_draw,
        support=_non_negative,
        valid=lambda mean: mean > -_ROUNDING,
        information=lambda y, mean: [(mean, _count_precision(y, mean))],
    ),
    "Binomial": Family(
        ("n", "p"),
        (),
        _binomial,
        lambda y, n, p: where(y < n, log(apply("betainc", n - y, y + 1, 1 - _chance(p))), 0),
        lambda y, n, p: where(y < n, log(apply("betainc", y + 1, n - y, _chance(p))), -math.inf),
        draw=lambda rng, n, p: rng.binomial(np.rint(n).astype(int), np.clip(p, 0, 1)),
        mean=lambda n, p: n * p,
        support=lambda n, p: (ZERO, n),
        valid=lambda n, p: (n >= 0) * (p > -_ROUNDING) * (p < 1 + _ROUNDING),
        information=lambda y, n, p: [
            (n * p, _count_precision(y, n * p) + _count_precision(n - y, n - n * p))
        ],
    ),
    "NegativeBinomial": Family(
        ("mean", "size"),
        ("size",),
        _negative_binomial,
        lambda y, m, size: log(apply("betainc", size, y + 1, size / (_mean(m) + size))),
        lambda y, m, size: log(apply("betainc", y + 1, size, _mean(m) / (_mean(m) + size))),
        draw=lambda rng, m, size: _poisson_draw(rng, rng.gamma(size, np.maximum(m, 0) / size)),
        support=_non_negative,
        valid=lambda mean, size: mean > -_ROUNDING,
        information=lambda y, m, size: [
            (m, _count_precision(y, m) * size / (_mean(m) + size)),
            (log(size), (_mean(m) / (_mean(m) + size)) ** 2),
        ],
    ),
    "BetaBinomial": Family(
        ("n", "a", "b"),
        ("a", "b"),
        lambda y, n, a, b: (
            _log_choices(n, y) + _log_rising(a, y) + _log_rising(b, n - y) - _log_rising(a + b, n)
        ),
        draw=lambda rng, n, a, b: rng.binomial(np.rint(n).astype(int), rng.beta(a, b)),
        mean=lambda n, a, b: n * a / (a + b),
        support=lambda n, a, b: (ZERO, n),
        valid=lambda n, a, b: n >= 0,
        # A single trial shows only its chance.
        shown=lambda n, a, b: (n * a / (a + b), where(n > 1, a + b, 0)),
    ),
    # The value is one for an event at the row's time, and zero for none since the row before. Its
    # draws count the events that one who stayed at risk for so long would have.
    "Hazard": Family(
        ("hazard", "cumulative"),
        (),
        lambda y, hazard, cumulative: _times_log(y, log(_mean(hazard))) - cumulative,
        draw=lambda rng, hazard, cumulative: _poisson_draw(rng, cumulative),
        mean=lambda hazard, cumulative: cumulative,
        support=lambda hazard, cumulative: (ZERO, ONE),
        valid=lambda hazard, cumulative: (hazard > -_ROUNDING) * (cumulative > -_ROUNDING),
        # The hazard itself shows only at an event.
        shown=lambda hazard, cumulative: (cumulative,),
    ),
}
