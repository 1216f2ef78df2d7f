"""A family with expressions for arguments, perhaps truncated: a prior or an observation."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesbundle.expressions.arrays import evaluate
from bayesbundle.expressions.graph import (
    ONE,
    ZERO,
    Expr,
    apply,
    log,
    name,
    names_in,
    replace,
    where,
)
from bayesbundle.expressions.overflow import without_overflow
from bayesbundle.expressions.parse import parse_call, resolve
from bayesbundle.model.families import FAMILIES, Bounds, Family
from bayesbundle.model.ordered import ORDERED, ordered_family
from bayesbundle.model.spellings import spelling_of
from bayesbundle.runtime.errors import InputError, counted
from bayesbundle.runtime.types import Array

# The name of the value in a distribution's formulas.
VALUE = "the value"
_BOUNDS = {"lower": "low", "upper": "high"}


def _log_difference(larger: Expr, smaller: Expr) -> Expr:
    return larger + log(-apply("expm1", smaller - larger))


def _tighter(op: str, a: Expr | None, b: Expr | None) -> Expr | None:
    return a or b if a is None or b is None else apply(op, a, b)


def _clip(y: Expr, bounds: Bounds) -> Expr:
    low, high = bounds
    y = y if low is None else apply("max", y, low)
    return y if high is None else apply("min", y, high)


def _family(kind: str, count: int) -> Family:
    """Return the family of this name, given how many arguments it has."""
    return ordered_family(kind, max(count - 1, 1)) if kind in ORDERED else FAMILIES[kind]


@dataclass(frozen=True, eq=False)
class Distribution:
    """If an observation is conditional on other cells, its `marginal` is that without them."""

    kind: str
    args: tuple[Expr, ...]
    low: Expr | None = None
    high: Expr | None = None
    marginal: "Distribution | None" = None

    @property
    def family(self) -> Family:
        return _family(self.kind, len(self.args))

    @property
    def discrete(self) -> bool:
        return self.family.draw is not None

    @property
    def truncated(self) -> bool:
        return self.low is not None or self.high is not None

    @property
    def names(self) -> frozenset[str]:
        others = self.marginal.args if self.marginal else ()
        return names_in([*self.args, self.low or ZERO, self.high or ZERO, *others])

    @property
    def arguments(self) -> dict[str, Expr]:
        return dict(zip(self.family.arguments, self.args, strict=True))

    @property
    def is_location_scale(self) -> bool:
        """Whether its last two arguments only shift and stretch it, or its log."""
        return self.family.location_scale and not self.truncated

    @property
    def fixed_support(self) -> list[float | None]:
        """Each end of the support, or None if it is absent or depends on a name."""
        return [x.value if x and x.op == "number" else None for x in self.support]

    @functools.cached_property
    def support(self) -> Bounds:
        low, high = self.family.support(*self.args)
        return _tighter("max", low, self.low), _tighter("min", high, self.high)

    @functools.cached_property
    def valid(self) -> Expr:
        """An expression that is one if the arguments are in range, and else zero."""
        tests = [self.arguments[key] > 0 for key in self.family.positive]
        if self.truncated and None not in self.support:
            tests.append(apply("gt", self.support[1] or ZERO, self.support[0] or ZERO))
        return math.prod(tests, start=self.family.valid(*self.args))

    def replaced(self, swaps: Mapping[Expr, Expr]) -> "Distribution":
        low, high = (bound and replace([bound], swaps)[0] for bound in (self.low, self.high))
        return type(self)(self.kind, tuple(replace(self.args, swaps)), low, high)

    def contains(self, y: Expr) -> Expr:
        low, high = self.support
        above = ONE if low is None else y >= low
        inside = above * (ONE if high is None else y <= high)
        return inside * (y > 0) if self.family.exponentiated else inside

    def _tail(self, formula: Callable[..., Expr] | None, y: Expr) -> Expr:
        assert formula is not None
        return formula(_clip(y, self.family.support(*self.args)), *self.args)

    def log_mass(self, low: Expr | None, high: Expr | None) -> Expr:
        """Return the untruncated family's log probability between two values."""
        cdf = functools.partial(self._tail, self.family.log_cdf)
        survival = functools.partial(self._tail, self.family.log_survival)
        if low is None or high is None:
            return survival(low) if low else cdf(high) if high else ZERO
        # Subtract within the nearer tail, where probabilities keep their digits.
        return where(
            cdf(low) < math.log(0.5),
            _log_difference(cdf(high), cdf(low)),
            _log_difference(survival(low), survival(high)),
        )

    def _normalised(self, logarithm: Expr, possible: Expr = ONE) -> Expr:
        inside = logarithm - self.log_mass(self.low, self.high)
        return where(self.valid * possible, inside, -math.inf)

    def log_density(self, y: Expr) -> Expr:
        return self._normalised(self.family.log_density(y, *self.args), self.contains(y))

    def log_at_most(self, y: Expr) -> Expr:
        return self._normalised(self.log_mass(self.low, _clip(y, (self.low, self.high))))

    def log_above(self, y: Expr) -> Expr:
        return self._normalised(self.log_mass(_clip(y, (self.low, self.high)), self.high))

    def log_between(self, low: Expr, high: Expr) -> Expr:
        bounds = (self.low, self.high)
        return self._normalised(self.log_mass(_clip(low, bounds), _clip(high, bounds)))

    def quantile(self, u: Array, values: Mapping[str, Any]) -> Array:
        """Return a continuous family's quantiles, which are NaN where its arguments are invalid."""
        inverse: Any = self.family.quantile
        below = self.log_mass(None, self.low) if self.low else ONE * -math.inf
        mass = self.log_mass(self.low, self.high)
        valid, below, mass, *args = evaluate([self.valid, below, mass, *self.args], values)
        with np.errstate(all="ignore"):
            result = inverse(np.exp(below) + u * np.exp(mass), *args)
            if np.any(below > -1e-8):
                result = np.where(below > -1e-8, self._far_quantile(u, values), result)
        return np.where(valid != 0, result, np.nan)

    def _far_quantile(self, u: Array, values: Mapping[str, Any]) -> Array:
        """Find quantiles by bisection, for a `low` so far out that the CDF there rounds to one."""
        (low,) = evaluate([self.low or ZERO], values)
        survival = [self.log_above(name(VALUE))]
        near, far = np.full(np.shape(u), -700.0), np.full(np.shape(u), 700.0)
        for _ in range(60):
            middle = (near + far) / 2
            short = evaluate(survival, {**values, VALUE: low + np.exp(middle)})[0] > np.log1p(-u)
            near, far = np.where(short, middle, near), np.where(short, far, middle)
        return low + np.exp(near)

    def draw(
        self, rng: np.random.Generator, values: Mapping[str, Any], shape: tuple[int, ...]
    ) -> Array:
        """Return random draws, which are NaN where the arguments are invalid."""
        if self.family.draw is None:
            return self.quantile(rng.random(shape), values)
        arrays = evaluate([self.valid, *self.args], values)
        valid, *args = (np.broadcast_to(array, shape) for array in arrays)
        usable = (valid != 0) & np.all(np.isfinite(args), axis=0)
        result = np.full(shape, np.nan)
        result[usable] = self.family.draw(rng, *(arg[usable] for arg in args))
        return result


def read_distribution(source: object, known: Mapping[str, Expr]) -> Distribution:
    return from_arguments(*parse_call(source, {}), known)


def from_arguments(
    kind: str, positional: list[Expr], keywords: Mapping[str, Expr], known: Mapping[str, Expr]
) -> Distribution:
    if kind == "Multinomial":
        raise InputError("Multinomial gives whole numbers. Use a continuous prior.")
    if kind not in FAMILIES and kind not in ORDERED:
        raise InputError(f"unknown distribution {kind!r}. {spelling_of(kind)}")
    family = _family(kind, len(positional))
    wanted = family.arguments
    usage = f"Write {kind}({', '.join(wanted)})."
    given = dict(zip(wanted, positional, strict=False))
    bounds = ("low", "high") if family.draw is None else ()
    for key, value in keywords.items():
        key = _BOUNDS.get(key, key)
        if key in given or key not in wanted + bounds:
            raise InputError(f"{kind} cannot take {key}= here. {usage}")
        given[key] = value
    if len(positional) > len(wanted) or not set(wanted) <= given.keys():
        raise InputError(f"{kind} takes {counted(len(wanted), 'argument')}. {usage}")
    values = without_overflow([resolve(value, known) for value in given.values()])
    given = dict(zip(given, values, strict=True))
    args = tuple(given.pop(key) for key in wanted)
    distribution = Distribution(kind, args, given.get("low"), given.get("high"))
    _check_arguments(distribution)
    return distribution


def _check_arguments(distribution: Distribution) -> None:
    kind, family = distribution.kind, distribution.family
    for key, arg in distribution.arguments.items():
        if key in family.positive and (arg > 0) is ZERO:
            raise InputError(f"{kind}'s {key} is {arg.value:g}. Make it positive.")
    low, high = distribution.support
    if low and high and not distribution.discrete and (low < high) is ZERO:
        raise InputError(
            f"{kind} is left with no values, from {low.value:g} to {high.value:g}. "
            "Put low below high."
        )
    if distribution.valid is ZERO:
        raise InputError(f"{kind}'s {' or '.join(family.arguments)} is out of range. Correct it.")
