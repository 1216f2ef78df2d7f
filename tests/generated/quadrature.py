"""Priors, and exact posteriors on adaptive grids. Nothing here uses bayesbundle."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

# The grid is refined until no cell of any axis holds more than this share of the mass,
MOST_CELL_MASS = 0.002
# and the log evidence has changed by less than this.
SETTLED = 1e-3
CELLS = 120


@dataclass(frozen=True)
class Prior:
    """`log_density` is that of a coordinate, which is the value or, if `logged`, its log. `edges`
    cut the coordinate's whole range into cells."""

    text: str
    log_density: Callable
    edges: np.ndarray
    logged: bool = False

    def value(self, u):
        return np.exp(u) if self.logged else u

    def with_cells(self, count):
        places = np.linspace(0, len(self.edges) - 1, count + 1)
        edges = np.interp(places, np.arange(len(self.edges)), self.edges)
        return Prior(self.text, self.log_density, edges, self.logged)


def _spread(low, high):
    return np.linspace(low, high, CELLS + 1)


def _of_log(text, distribution, edges):
    return Prior(text, lambda u: distribution.logpdf(np.exp(u)) + u, edges, logged=True)


def normal(mean, sd):
    return Prior(f"Normal({mean}, {sd})", stats.norm(mean, sd).logpdf, mean + sd * _spread(-16, 16))


def cauchy(loc, scale):
    edges = loc + scale * np.sinh(_spread(-16, 16))
    return Prior(f"Cauchy({loc}, {scale})", stats.cauchy(loc, scale).logpdf, edges)


def uniform(low, high):
    density = stats.uniform(low, high - low).logpdf
    return Prior(f"Uniform({low}, {high})", density, _spread(low, high))


def beta(a, b):
    # The cells shrink toward both ends, where the density may be infinite.
    edges = special.expit(_spread(-30, 30))
    return Prior(f"Beta({a}, {b})", stats.beta(a, b).logpdf, edges).with_cells(8 * CELLS)


def log_uniform(low, high):
    flat = uniform(np.log(low), np.log(high))
    return Prior(f"LogUniform({low}, {high})", flat.log_density, flat.edges, logged=True)


def log_normal(mean, sd):
    edges = mean + sd * _spread(-9, 9)
    return Prior(f"LogNormal({mean}, {sd})", stats.norm(mean, sd).logpdf, edges, logged=True)


def half_normal(sd):
    return _of_log(f"HalfNormal({sd})", stats.halfnorm(0, sd), np.log(sd) + _spread(-20, 3))


def half_cauchy(scale):
    edges = np.log(scale) + _spread(-20, 16)
    return _of_log(f"HalfCauchy({scale})", stats.halfcauchy(0, scale), edges)


def gamma(shape, rate):
    def log_density(u):
        return shape * (np.log(rate) + u) - special.gammaln(shape) - rate * np.exp(u)

    shelf = -30 - np.expm1(_spread(np.log1p(20 / shape), 0))
    edges = np.append(shelf[:-1], _spread(-30, np.log((50 + 5 * shape) / rate)))
    return Prior(f"Gamma({shape}, {rate})", log_density, edges, logged=True)


@dataclass(frozen=True)
class Marginal:
    """A distribution by the values at the edges of its cells, and the mass of each cell."""

    edges: np.ndarray
    masses: np.ndarray

    def cdf(self, value):
        return np.interp(value, self.edges, np.append(0, np.cumsum(self.masses)))

    def quantile(self, share):
        return np.interp(share, np.append(0, np.cumsum(self.masses)), self.edges)


def middles(edges):
    return (edges[1:] + edges[:-1]) / 2


def _refined(edges, masses):
    """Return the edges with heavy cells cut up. Their neighbours are cut too, since a peak at an
    edge lies partly in them, and so are cells of a long tail."""
    near = np.maximum.reduce([np.pad(masses, 1)[k : k + len(masses)] for k in range(3)])
    pieces = np.clip(np.ceil(1.5 * near / MOST_CELL_MASS), 1 + (near > 1e-4), 16).astype(int)
    cells = zip(edges[:-1], edges[1:], pieces, strict=True)
    return np.concatenate([*(np.linspace(a, b, n + 1)[:-1] for a, b, n in cells), edges[-1:]])


def integrate(priors, log_likelihood):
    """Return each parameter's `Marginal` and the log evidence, by the midpoint rule.
    `log_likelihood` takes the values by name, each as an array with its own axis."""
    edges, last = [prior.edges for prior in priors.values()], np.nan
    for _ in range(12):
        grids, widths = np.ix_(*map(middles, edges)), np.ix_(*map(np.diff, edges))
        axes = list(zip(priors, priors.values(), grids, widths, strict=True))
        with np.errstate(all="ignore"):
            logs = log_likelihood(**{key: prior.value(u) for key, prior, u, _ in axes})
            logs = logs + sum(prior.log_density(u) + np.log(w) for _, prior, u, w in axes)
        logs = np.nan_to_num(logs, nan=-np.inf, neginf=-np.inf)
        weights = np.exp(logs - logs.max())
        log_evidence = logs.max() + np.log(weights.sum())
        masses = [
            np.moveaxis(weights, i, 0).reshape(len(x) - 1, -1).sum(1) for i, x in enumerate(edges)
        ]
        masses = [x / x.sum() for x in masses]
        if abs(log_evidence - last) < SETTLED and max(x.max() for x in masses) < 2 * MOST_CELL_MASS:
            found = zip(priors.items(), edges, masses, strict=True)
            return {key: Marginal(p.value(x), m) for (key, p), x, m in found}, log_evidence
        edges, last = list(map(_refined, edges, masses)), log_evidence
    raise ArithmeticError("the quadrature did not settle")
