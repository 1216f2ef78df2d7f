"""Normalised prediction distribution errors (Brendel et al. 2006).

A group's observations are decorrelated by the mean and covariance of simulated groups, and ranked
among those. If the model holds, the errors are about independent and standard normal.
"""

import numpy as np
from scipy import special

from bayesbundle.data import cells
from bayesbundle.dataset.dataset import LIMIT, LOWER, Dataset, Series
from bayesbundle.runtime.types import Array, Arrays

# A group's covariance is usable if it rests on so many simulations for each of its cells.
SIMULATIONS_A_CELL = 5
# This share of each variance is added to it, so that counts that never vary do no harm.
_RIDGE = 1e-9


def _filled_in(series: Series, simulated: Array, rng: np.random.Generator) -> Array:
    """Return the observed values above the simulated ones. A value beyond a limit is replaced by a
    simulated one beyond it (Nguyen et al. 2012). That loses its correlation with its group's other
    values, so the simulated studies are censored and filled in alike."""
    both, limits, values = np.vstack([series.values, simulated]), series.data[LIMIT], series.values
    lowest = min(values[np.isin(limits, (cells.AT_MOST, cells.BETWEEN))], default=-np.inf)
    highest = max(values[limits == cells.ABOVE], default=np.inf)
    for i, limit in enumerate(limits.tolist() if np.any(limits != cells.EXACT) else ()):
        low = series.data[LOWER][i] if limit == cells.BETWEEN else -np.inf
        own = (values[i], np.inf) if limit == cells.ABOVE else (low, values[i])
        usual = [(-np.inf, min(lowest, np.nextafter(values[i], -np.inf)))]
        usual += [(max(highest, values[i]), np.inf)]
        for start, end in usual if limit == cells.EXACT else [own]:
            hidden = np.append(limit != cells.EXACT, (both[1:, i] > start) & (both[1:, i] <= end))
            if hidden[1:].any():
                both[hidden, i] = rng.choice(both[1:, i][hidden[1:]], hidden.sum())
    return both


def _comparable(series: Series, simulated: Array, rng: np.random.Generator) -> Array:
    """Return the observed values above the simulated ones, on the scale of their noise. Counts are
    spread over their units, which breaks ties."""
    both = _filled_in(series, simulated, rng)
    if series.distribution.family.exponentiated:
        with np.errstate(divide="ignore"):
            return np.log(both)
    return both + rng.random(both.shape) if series.distribution.discrete else both


def npde(dataset: Dataset, studies: Arrays, rng: np.random.Generator) -> Arrays:
    """Return each column's errors (cells), given simulated `studies`. They are NaN for a group with
    too many cells."""
    series = [x for x in dataset.series if x.distribution.kind != "Hazard"]
    both = np.hstack([_comparable(x, studies[x.column], rng) for x in series])
    groups, times = (np.concatenate([getattr(x, key) for x in series]) for key in ("group", "time"))
    errors = np.full(len(groups), np.nan)
    for g in np.unique(groups).tolist():
        own = np.flatnonzero(groups == g)
        own = own[np.argsort(times[own], kind="stable")]
        observed, simulated = both[0, own], both[1:, own]
        simulated = simulated[np.isfinite(simulated).all(1)]
        if len(simulated) < SIMULATIONS_A_CELL * max(len(own), 2):
            continue
        covariance = np.atleast_2d(np.cov(simulated.T))
        factor = np.linalg.cholesky(covariance + np.diag(_RIDGE * np.diag(covariance) + 1e-300))
        standard = np.linalg.solve(factor, (np.vstack([observed, simulated]) - simulated.mean(0)).T)
        below = (standard[:, 1:] < standard[:, :1]).sum(1)
        errors[own] = special.ndtri((below + 0.5) / (len(simulated) + 1))
    parts = np.split(errors, np.cumsum([len(x.row) for x in series])[:-1])
    return dict(zip((x.column for x in series), parts, strict=True))
