"""Pareto-smoothed importance weights (Vehtari et al. 2024).

ArviZ's versions disagree on the sign of their input and fail on constant weights, which are
the common case here.
"""

import numpy as np
from scipy import special

from bayesbundle.runtime.types import Array


def _fit_pareto(excess: Array) -> tuple[float, float]:
    """The shape and scale for ascending excesses, by Zhang and Stephens' (2009) estimate."""
    n = len(excess)
    count = 30 + int(np.sqrt(n))
    grid = 1 - np.sqrt(count / (np.arange(1, count + 1) - 0.5))
    grid = grid / (3 * excess[int(n / 4 + 0.5) - 1]) + 1 / excess[-1]
    shapes = np.log1p(-grid[:, None] * excess).mean(1)
    best = special.softmax(n * (np.log(-grid / shapes) - shapes - 1)) @ grid
    shape = np.log1p(-best * excess).mean()
    return float((n * shape + 5) / (n + 10)), float(-shape / best)


def smooth(log_weights: Array) -> tuple[Array, float]:
    """Weights that sum to one, and the shape k of their tail. Above 0.7 they are unreliable."""
    weights = np.exp(log_weights - log_weights.max())
    order = np.argsort(weights)
    count = int(np.ceil(min(len(weights) / 5, 3 * np.sqrt(len(weights)))))
    cutoff = max(weights[order[-count - 1]], 1e-300)
    tail = order[-count:][weights[order[-count:]] > cutoff]
    if len(tail) <= 4:
        return weights / weights.sum(), -np.inf if cutoff > 0.5 else np.inf
    with np.errstate(all="ignore"):
        k, scale = _fit_pareto(weights[tail] - cutoff)
    if not np.isfinite(k):
        return weights / weights.sum(), np.inf
    levels = (np.arange(len(tail)) + 0.5) / len(tail)
    with np.errstate(over="ignore"):
        weights[tail] = np.minimum(cutoff + scale * np.expm1(-k * np.log1p(-levels)) / k, 1)
    return weights / weights.sum(), k


def resample(weights: Array, rng: np.random.Generator, count: int | None = None) -> Array:
    """Return the indices of `count` draws, by default as many as there are weights, by systematic
    resampling. They ascend, so chains keep their order and autocorrelation."""
    count = count or len(weights)
    marks = (np.arange(count) + rng.random()) / count
    totals = np.cumsum(weights)
    return np.searchsorted(totals / totals[-1], marks, side="right")


def next_step(gains: Array, most: float, share: float, count: int) -> float:
    """Return the rise in the inverse temperature, up to `most`, that leaves this `share` of `count`
    particles effective. `gains` are their log weights for a rise of one. Those that are not finite
    are lost at any step, so they do not count."""
    gains = gains[np.isfinite(gains)]
    gains, wanted = gains - gains.max(), share * min(len(gains), count)

    def keeps_enough(step: float) -> bool:
        weights = np.exp(step * gains)
        return bool(weights.sum() ** 2 >= wanted * (weights @ weights))

    low, high = -700.0, np.log(most)
    if keeps_enough(most):
        return most
    while high - low > 0.05:
        middle = (low + high) / 2
        low, high = (middle, high) if keeps_enough(np.exp(middle)) else (low, middle)
    return float(np.exp(low))
