"""The one convergence rule for every engine's draws (chains, steps, parameters) in peers.py."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

MOST_R_HAT = 1.01
# emcee's own condition for trusting an autocorrelation time: so many of them in each chain.
FEWEST_TAUS = 50
# The chance that a correct engine is said to disagree.
_FALSE_ALARMS = 0.001


@dataclass(frozen=True)
class Mixing:
    """The worst of any parameter. An ensemble has `taus`, and independent chains `r_hat`."""

    ess: float = 0.0
    r_hat: float | None = None
    taus: float | None = None

    def shortfall(self, ess):
        """About how many times as long the chains must be. At most 1 if the rule holds."""
        if not self.ess > 0:
            return np.inf
        if self.taus is not None:
            return max(ess / self.ess, FEWEST_TAUS / self.taus)
        return max(ess / self.ess, (self.r_hat - 1) / (MOST_R_HAT - 1))


def mixing(path, ensemble):
    import arviz
    import emcee

    draws = np.load(path)
    if ensemble:
        taus = draws.shape[1] / emcee.autocorr.integrated_time(draws.swapaxes(0, 1), tol=0).max()
        return Mixing(len(draws) * taus, taus=taus)
    columns = np.moveaxis(draws, -1, 0)
    return Mixing(np.min([arviz.ess(x) for x in columns]), np.max([arviz.rhat(x) for x in columns]))


def disagreement(path, other):
    """The largest difference of a mean or an sd, in Monte Carlo errors, and what chance allows."""
    import arviz

    def error(x):
        return x.std() / np.sqrt(arviz.ess(x, method="mean"))

    def moments(x):
        return (x.mean(), x.std()), (error(x), error((x - x.mean()) ** 2) / (2 * x.std()))

    (first, its_errors), (second, errors) = (
        np.moveaxis([moments(x) for x in np.moveaxis(np.load(name), -1, 0)], 1, 0)
        for name in (path, other)
    )
    scores = (abs(first - second) / np.hypot(its_errors, errors)).ravel()
    return np.max(scores), NormalDist().inv_cdf(1 - _FALSE_ALARMS / (2 * len(scores)))


def read_posterior(problem, source, path):
    """Save the draws of a posterior.nc in the peers' order and coordinates."""
    import arviz

    posterior, columns = arviz.from_netcdf(source).posterior, []
    for name in problem.names:
        key, _, label = name.rstrip("]").partition("[")
        values = posterior[key]
        columns.append(values.sel({values.dims[-1]: label}) if label else values)
    np.save(path, problem.unconstrained(np.stack(columns, -1)))
