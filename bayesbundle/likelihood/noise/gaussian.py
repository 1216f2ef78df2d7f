"""A normal distribution of the hidden variables as expression graphs, and what the equations and an
observation do to it."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesbundle.expressions.derivatives import gradient, tangents
from bayesbundle.expressions.graph import (
    ONE,
    ZERO,
    Expr,
    apply,
    chain,
    exp,
    log,
    maximum,
    name,
    substitute,
    total,
    where,
)
from bayesbundle.model.distribution import VALUE, Distribution
from bayesbundle.model.families import Family

# An update that has no closed form takes this many of Newton's steps toward the mode,
_NEWTON_STEPS = 3
# and then integrates around it by Gauss-Hermite quadrature with this many nodes.
_NODES = 7
# The name of a distance along the line on which an observation moves the mean, in sds.
_ALONG = "the distance along the line"
_GIVEN = Family(("log probability",), (), lambda y, log_probability: log_probability)

Matrix = list[list[Expr]]


class Predicted(Distribution):
    """A cell whose one argument is its log probability, given the cells before it."""

    @property
    def family(self) -> Family:
        return _GIVEN


class Measurement(NamedTuple):
    """A column's formulas, in terms of the hidden variables. `information` is as a `Family` gives
    it, and is empty if there is none. With `is_exact`, no cell is censored."""

    column: str
    distribution: Distribution
    log_likelihood: Expr
    information: tuple[tuple[Expr, Expr], ...]
    is_exact: bool


def _dot(a: Sequence[Expr], b: Sequence[Expr]) -> Expr:
    return total(chain(x, y) for x, y in zip(a, b, strict=True))


@dataclass(frozen=True)
class Gaussian:
    """The variables `names` have this `mean` and `covariance`."""

    names: Sequence[str]
    mean: list[Expr]
    covariance: Matrix

    def _at(self, exprs: Sequence[Expr], point: Sequence[Expr] | None = None) -> list[Expr]:
        """Return expressions of the variables at a point, which is by default the mean."""
        return substitute(exprs, dict(zip(self.names, point or self.mean, strict=True)))

    def _slopes(self, exprs: Sequence[Expr]) -> Matrix:
        return [self._at(gradient([expr], self.names)) for expr in exprs]

    def rates(self, drift: Sequence[Expr], diffusion: Sequence[Sequence[Expr]]) -> "Gaussian":
        """Return how fast the mean and covariance change, in the linear noise approximation.
        `diffusion` has a column for each Wiener process."""
        pushed = [[_dot(row, column) for column in self.covariance] for row in self._slopes(drift)]
        noises, each = [self._at(column) for column in diffusion], range(len(self.names))
        rates = [
            [pushed[i][j] + pushed[j][i] + total(g[i] * g[j] for g in noises) for j in each]
            for i in each
        ]
        return Gaussian(self.names, self._at(drift), rates)

    def mapped(self, exprs: Sequence[Expr]) -> "Gaussian":
        """Return the distribution after a map of the variables, linearised at the mean."""
        slopes = self._slopes(exprs)
        pushed = [[_dot(row, column) for column in self.covariance] for row in slopes]
        return Gaussian(self.names, self._at(exprs), [[_dot(a, b) for b in slopes] for a in pushed])

    def _moved(self, direction: Sequence[Expr], shift: Expr, loss: Expr) -> "Gaussian":
        """Return it with the mean moved along a direction, and so much of its square taken off the
        covariance."""
        rows = zip(self.covariance, direction, strict=True)
        return Gaussian(
            self.names,
            [x + d * shift for x, d in zip(self.mean, direction, strict=True)],
            [[x - a * loss * b for x, b in zip(row, direction, strict=True)] for row, a in rows],
        )

    def _spread(self, quantity: Expr) -> tuple[list[Expr], Expr]:
        """Return a quantity's covariance with each variable, and its variance."""
        (slopes,) = self._slopes([quantity])
        shared = [_dot(row, slopes) for row in self.covariance]
        return shared, maximum(_dot(slopes, shared), 0)

    def observed(
        self, cell: Measurement, random: frozenset[str]
    ) -> tuple["Gaussian", Distribution]:
        """Return the distribution given a cell, and the cell's own distribution beforehand. Only
        the `random` variables have a variance."""
        distribution = cell.distribution
        if not is_normal(cell, random):
            return self._by_quadrature(cell, random)
        (mean, sd), y = self._at(distribution.args), name(VALUE)
        shared, variance = self._spread(distribution.args[0])
        # An sd that is not positive must not pass for its square.
        variance += where(sd > 0, sd * sd, math.nan)
        miss = (log(y) if distribution.family.exponentiated else y) - mean
        before = Distribution(distribution.kind, (mean, apply("sqrt", variance)))
        return self._moved(shared, miss / variance, 1 / variance), before

    def _by_quadrature(
        self, cell: Measurement, random: frozenset[str]
    ) -> tuple["Gaussian", Distribution]:
        """Match the moments along the one line on which the cell's main quantity varies, as in
        assumed-density filtering."""
        own = cell.distribution
        quantities = [own.family.mean(*own.args)] * own.discrete + list(own.args)
        main = next((x for x in quantities if not x.names.isdisjoint(random)), None)
        if main is None:
            return self, Predicted("Predicted", tuple(self._at([cell.log_likelihood])))
        shared, variance = self._spread(main)
        line = [x / apply("sqrt", variance + 1e-200) for x in shared]
        point = [x + d * name(_ALONG) for x, d in zip(self.mean, line, strict=True)]
        (height,) = self._at([cell.log_likelihood], point)
        mode, width = _mode(height, [self._at(pair, point) for pair in cell.information])
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
        places, terms = [mode + width * node for node in nodes], []
        for z, node, weight in zip(places, nodes, weights / weights.sum(), strict=True):
            term = (
                substitute([height], {_ALONG: z})[0] - 0.5 * z * z + node**2 / 2 + math.log(weight)
            )
            terms.append(where(term > -math.inf, term, -math.inf))
        largest = functools.reduce(maximum, terms)
        shares = [exp(term - largest) for term in terms]
        shift = _dot(shares, places) / total(shares)
        spread = _dot(shares, [(z - shift) * (z - shift) for z in places]) / total(shares)
        before = Predicted("Predicted", (largest + log(total(shares) * width),))
        return self._moved(line, shift, 1 - spread), before


def is_normal(cell: Measurement, random: frozenset[str]) -> bool:
    """Return whether Kalman's update applies: the cell is normal around a mean, or its log is."""
    own = cell.distribution
    if own.kind not in ("Normal", "LogNormal") or own.truncated or not cell.is_exact:
        return False
    return own.args[1].names.isdisjoint(random)


def _mode(height: Expr, information: Sequence[Sequence[Expr]]) -> tuple[Expr, Expr]:
    """Return about the mode and the width of a standard normal times exp(height)."""
    along = {_ALONG: ONE}
    (slope,) = tangents([height], along)
    expected = total(chain(weight, tangents([x], along)[0] ** 2) for x, weight in information)
    precision = 1 + maximum(-tangents([slope], along)[0], expected)
    z = ZERO
    for _ in range(_NEWTON_STEPS):
        (step,) = substitute([(slope - name(_ALONG)) / precision], {_ALONG: z})
        step = where(apply("abs", step) < math.inf, step, 0)
        is_possible = substitute([height], {_ALONG: z + step})[0] > -math.inf
        z += where(is_possible, step, step / 2)
    (last,) = substitute([precision], {_ALONG: z})
    return z, where(last < math.inf, last, 1) ** -0.5
