"""Carrying a posterior's draws over to the posterior with more data.

Draws are reweighted by the new likelihood. If that leaves too few, it is taken in by degrees, and
after each the draws are resampled and moved, as in sequential Monte Carlo (Chopin 2002).
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayesbundle.inference.mixture import Mixture
from bayesbundle.inference.population.marginal import defensive_mixture
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.target import log_densities
from bayesbundle.runtime.types import Array
from bayesbundle.verdict.importance import next_step, resample, smooth

# Reweighting alone will do if it leaves this many effective draws, twice what a verdict asks,
_LEAST_ESS = 800
# and its weights have a Pareto k under this.
_MOST_PARETO_K = 0.5
# Each degree keeps this share of the draws effective.
_KEPT_SHARE = 0.4
# The moves go on until this share of the draws has been replaced by independent ones,
_RENEWED = (0.7, 0.95)
# which is the second after the last degree. They give up after so many sweeps.
_MOST_SWEEPS = 16
# Independent proposals seldom succeed with more parameters than this.
_MOST_DIMENSIONS = 30


class Carried(NamedTuple):
    """The new `points`, which are worth `ess` draws. `log_ratio` is the log of the new evidence
    over the old, and `surprise` is the divergence of the new posterior from the old, both in
    nats."""

    points: Array
    ess: float
    sweeps: int
    log_ratio: float
    surprise: float


class _Particles:
    """Points with their log densities under the old posterior, and their gains under the new."""

    def __init__(self, old: Density, new: Density, points: Array) -> None:
        self._old, self._new, self.points = old, new, points
        self.lp, self.gains = self._evaluated(points)

    def _evaluated(self, points: Array) -> tuple[Array, Array]:
        before, after = log_densities(self._old, points), log_densities(self._new, points)
        with np.errstate(invalid="ignore"):
            return before, np.where(np.isfinite(before), after - before, -np.inf)

    def keep(self, rows: Array) -> None:
        self.points, self.lp, self.gains = self.points[rows], self.lp[rows], self.gains[rows]

    def move(self, beta: float, share: float, rng: np.random.Generator) -> int | None:
        """Make independence proposals until this share of the points has moved. Return the number
        of sweeps, or None if that takes too many."""
        # Each half is proposed from the other's shape, since one that knew a point would favour it.
        # Copies of one draw stand side by side, and so stay in one half.
        halves = np.arange(len(self.points)) * 16 // len(self.points) % 2 == 0
        parts: list[tuple[Array, Mixture]] = [
            (x, defensive_mixture(self.points[~x], rng)) for x in (halves, ~halves)
        ]
        moved, trials, ratios = (
            np.zeros(len(halves), bool),
            self.points.copy(),
            np.zeros(len(halves)),
        )
        for sweep in range(1, _MOST_SWEEPS + 1):
            for rows, mixture in parts:
                trials[rows] = mixture.draw(rng, int(rows.sum()))
                ratios[rows] = mixture.log_density(self.points[rows]) - mixture.log_density(
                    trials[rows]
                )
            lp, gains = self._evaluated(trials)
            change = lp - self.lp + beta * (gains - self.gains) + ratios
            taken = change > -rng.exponential(size=len(change))
            self.points[taken], self.lp[taken], self.gains[taken] = (
                trials[taken],
                lp[taken],
                gains[taken],
            )
            moved |= taken
            if moved.mean() >= share:
                return sweep
        return None


def carried_over(
    old: Density,
    new: Density,
    points: Array,
    ess: float,
    most_surprise: float,
    rng: np.random.Generator,
) -> Carried | None:
    """Return draws of the `new` posterior from `points` of the `old`, which are worth `ess` draws.
    Return None if they cannot be had this way, or only with more than `most_surprise`."""
    particles, count = _Particles(old, new, points), len(points)
    if np.isfinite(particles.gains).sum() < _LEAST_ESS:
        return None
    weights, k = smooth(particles.gains)
    kept = min(ess, count) / (count * (weights @ weights))
    if k < _MOST_PARETO_K and kept >= _LEAST_ESS:
        log_ratio = float(special.logsumexp(particles.gains) - np.log(count))
        particles.keep(resample(weights, rng))
        return Carried(particles.points, kept, 0, log_ratio, particles.gains.mean() - log_ratio)
    if new.dimension > _MOST_DIMENSIONS:
        return None
    beta, log_ratio, sweeps = 0.0, 0.0, 0
    while beta < 1:
        step = next_step(particles.gains, 1 - beta, _KEPT_SHARE, count)
        beta = 1.0 if step == 1 - beta else beta + step
        log_ratio += special.logsumexp(step * particles.gains) - np.log(count)
        particles.keep(resample(special.softmax(step * particles.gains), rng))
        if beta * particles.gains.mean() - log_ratio > most_surprise:
            return None
        if (more := particles.move(beta, _RENEWED[beta == 1], rng)) is None:
            return None
        sweeps += more
    surprise = particles.gains.mean() - log_ratio
    return Carried(rng.permutation(particles.points), count / 2, sweeps, float(log_ratio), surprise)
