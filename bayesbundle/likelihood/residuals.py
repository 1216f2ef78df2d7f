"""Randomised quantile residuals (Dunn and Smyth 1996). If the model holds, they are standard normal
under any noise distribution."""

from collections.abc import Mapping

import numpy as np
from scipy import special

from bayesbundle.data import cells
from bayesbundle.dataset.dataset import LIMIT, LOWER, Dataset, Series
from bayesbundle.expressions.arrays import evaluate
from bayesbundle.expressions.graph import name
from bayesbundle.likelihood.noise.estimates import fitted_states
from bayesbundle.likelihood.noise.filtered import filtered
from bayesbundle.likelihood.noise.gaussian import Predicted
from bayesbundle.likelihood.prediction import cell_values, solve_groups
from bayesbundle.model.distribution import VALUE
from bayesbundle.runtime.types import Array

# Residuals are clipped to so many sd, since a probability further out rounds to one and its
# residual is infinite.
_LARGEST = 8.0
# A value whose distribution has no CDF is ranked among this many simulated ones.
_REPLICAS = 40


def _scores(series: Series, known: Mapping[str, Array], rng: np.random.Generator) -> Array:
    """Return the residuals (draws, cells). A count or a censored value stands for a range of
    cumulative probabilities, from `bottom` to `top`, and gets a random one of them."""
    y, limit, distribution = name(VALUE), series.data[LIMIT], series.distribution
    if distribution.family.log_cdf is None:
        return _as_scores(*_ranges_without_cdf(series, known, rng), rng)
    at_most = evaluate([distribution.log_at_most(y), distribution.log_at_most(y - 1)], known)
    top, below = np.exp(np.broadcast_arrays(*at_most))
    bottom = np.where(series.values > 0, below, 0) if distribution.discrete else top
    bottom = np.select([limit == cells.AT_MOST, limit == cells.ABOVE], [0, top], bottom)
    if LOWER in known:
        lower = np.exp(evaluate([distribution.log_at_most(name(LOWER))], known)[0])
        bottom = np.where(limit == cells.BETWEEN, lower, bottom)
    top = np.where(limit == cells.ABOVE, 1, top)
    return _as_scores(bottom, top, rng)


def _as_scores(bottom: Array, top: Array, rng: np.random.Generator) -> Array:
    probability = bottom + rng.random(top.shape[-1]) * (top - bottom)
    return np.atleast_2d(special.ndtri(probability.clip(0, 1)).clip(-_LARGEST, _LARGEST))


def _ranges_without_cdf(
    series: Series, known: Mapping[str, Array], rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return each cell's range of cumulative probabilities: that of the wait for a hazard, and
    otherwise its rank among simulated values."""
    distribution, y = series.distribution, series.values
    mean = evaluate([distribution.family.mean(*distribution.args)], known)[0] + 0 * y
    if distribution.kind == "Hazard":
        return -np.expm1(-mean), np.where(y > 0, -np.expm1(-mean), 1)
    others = distribution.draw(rng, known, (_REPLICAS, *mean.shape))
    return (others < y).sum(0) / (_REPLICAS + 1), ((others <= y).sum(0) + 1) / (_REPLICAS + 1)


def residuals(dataset: Dataset, values: Mapping[str, Array]) -> dict[str, Array]:
    """Return each column's residuals (cells), averaged over the draws `values`. With process noise
    they are the filter's innovations, or failing those the residuals about the fitted path."""
    if any(isinstance(x.distribution, Predicted) for x in filtered(dataset).series):
        states = [fitted_states(dataset, g, x.times, values) for g, x in enumerate(dataset.groups)]
    else:
        states = solve_groups(dataset := filtered(dataset), values)
    rng, found = np.random.default_rng(0), {}
    for series in dataset.series:
        scores = _scores(series, cell_values(dataset, series, values, states), rng)
        found[series.column] = np.nansum(scores, 0) / np.maximum((~np.isnan(scores)).sum(0), 1)
    return found
