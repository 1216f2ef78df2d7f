"""The information that a further measurement is expected to bring, in nats (Lindley 1956).

Each of some draws simulates the measurement, and all draws are reweighted by it. The gain is how
far that moves them, on average. If a measurement says so much that few draws keep any weight, a
linear and normal approximation stands in.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesbundle.expressions.arrays import evaluate
from bayesbundle.expressions.graph import name
from bayesbundle.model.distribution import VALUE, Distribution
from bayesbundle.runtime.threads import check_stop, in_threads
from bayesbundle.runtime.types import Array

# Reweighting is reliable if the typical simulation leaves this many effective draws.
_LEAST_EFFECTIVE = 10
# It needs this many to measure the spread of a target.
_LEAST_EFFECTIVE_FOR_TARGET = 25
# If one value of a target has this share of the draws, as a yes or a no has, its spread says
# little.
_TIED_SHARE = 0.05
# Its values are then put into at most so many classes, whose entropy is measured.
_CLASSES = 10


@dataclass(frozen=True, eq=False)
class Candidate:
    """A possible measurement. Its `distribution` reads the `known` values of each draw, which also
    has a `simulated` outcome and that one's noiseless `centre`. An outcome beyond the detection
    `limits` tells only that it is beyond them."""

    distribution: Distribution
    known: Mapping[str, Array]
    simulated: Array
    centre: Array
    limits: tuple[float, float] = (-np.inf, np.inf)

    @property
    def _censored(self) -> tuple[Array, Array]:
        return self.simulated <= self.limits[0], self.simulated > self.limits[1]

    def log_likelihoods(self, count: int) -> Array:
        """Return that of each of the first outcomes under each draw: (count, draws)."""
        known = {**self.known, VALUE: self.simulated[:count, None]}
        (logs,) = evaluate([self.distribution.log_density(name(VALUE))], known)
        logs = np.broadcast_to(logs, (count, len(self.centre)))
        tails = (self.distribution.log_at_most, self.distribution.log_above)
        for limit, tail, is_beyond in zip(self.limits, tails, self._censored, strict=True):
            if is_beyond[:count].any():
                (mass,) = evaluate([tail(name(VALUE))], {**self.known, VALUE: limit})
                logs = np.where(is_beyond[:count, None], mass, logs)
        return np.nan_to_num(logs, nan=-np.inf, neginf=-np.inf)

    def standardised(self) -> Array:
        """Return the centres' deviations from their mean, in sds of the noise."""
        scale = np.log if self.distribution.family.exponentiated else np.asarray
        with np.errstate(all="ignore"):
            noise = scale(self.simulated) - scale(self.centre)
            # Draws that lie beyond a detection limit cannot be told apart.
            centre = scale(np.clip(self.centre, *self.limits))
            # Heavy tails give a variance that says little of what is learned, so far ones are
            # clipped.
            sd = np.sqrt(np.mean(noise.clip(*np.quantile(noise, [0.005, 0.995])) ** 2))
            return np.nan_to_num((centre - centre.mean()) / sd, posinf=0, neginf=0)


def normal_scores(draws: Array) -> Array:
    """Return standard normal values in the order of the draws. Equal draws share theirs."""
    ordered = np.sort(draws)
    ranks = (np.searchsorted(ordered, draws) + np.searchsorted(ordered, draws, "right")) / 2
    scores = special.ndtri(ranks / len(draws))
    return (scores - scores.mean()) / scores.std()


def _classes(scores: Array | None) -> Array | None:
    """Return flags (draws, classes) for a target that has many ties, and None for any other."""
    if scores is None or np.unique(scores, return_counts=True)[1].max() < _TIED_SHARE * len(scores):
        return None
    values = np.unique(scores)
    if len(values) > _CLASSES:
        values = np.unique(np.quantile(scores, np.linspace(0, 1, _CLASSES), method="lower"))
    return np.eye(len(values))[np.searchsorted(values, scores)]


class Reweighting:
    """Gains by reweighting, given the measurements that were `add`ed. `count` draws simulate them.
    `target` has the normal scores of what is to be learned, or is None for everything."""

    def __init__(self, count: int, target: Array | None) -> None:
        self._count, self._target, self._total = count, target, 0.0
        self._logs: Array = np.zeros(1)
        self._classes = _classes(target)

    def _information(self, logs: Array) -> tuple[float, bool]:
        """Return the information in all measurements together, and whether that is reliable."""
        check_stop()
        highest = logs.max(1, keepdims=True)
        logs = (logs - np.where(np.isfinite(highest), highest, 0))[np.isfinite(highest[:, 0])]
        weights = np.exp(logs)
        sums, squares = weights.sum(1), np.einsum("ij,ij->i", weights, weights)
        effective = sums**2 / squares
        if self._target is None:
            mean_logs = np.einsum("ij,ij->i", weights, np.maximum(logs, -1e3)) / sums
            divergences = mean_logs - np.log(sums / logs.shape[1])
            return float(divergences.mean()), bool(np.median(effective) >= _LEAST_EFFECTIVE)
        if self._classes is not None:
            shares = weights @ self._classes / sums[:, None]
            # Few effective draws understate an entropy (Miller 1955).
            bias = ((shares > 0.1 / effective[:, None]).sum(1) - 1) / 2
            left = special.entr(shares).sum(1) + bias * (1 / effective - 1 / logs.shape[1])
            gain = special.entr(self._classes.mean(0)).sum() - left.mean()
            return float(gain), bool(np.median(effective) >= _LEAST_EFFECTIVE)
        means, second = (weights @ self._target**power / sums for power in (1, 2))
        # Few effective draws understate a variance, and its log.
        variances = (second - means**2) * (1 + 2 / effective - 2 / logs.shape[1])
        is_reliable = np.median(effective) >= _LEAST_EFFECTIVE_FOR_TARGET
        return float(-np.log(np.maximum(variances, 1e-6)).mean() / 2), bool(is_reliable)

    def gains(self, candidates: Sequence[Candidate]) -> Array | None:
        """Return each candidate's further gain, or None if the largest is not reliable."""
        found = in_threads(
            lambda x: self._information(self._logs + x.log_likelihoods(self._count)), candidates
        )
        totals, reliable = map(np.array, zip(*found, strict=True))
        return np.maximum(totals - self._total, 0) if reliable[totals.argmax()] else None

    def add(self, candidate: Candidate) -> None:
        self._logs = self._logs + candidate.log_likelihoods(self._count)
        self._total = self._information(self._logs)[0]


class Linearised:
    """Gains if the candidates' centres and the `target` were jointly normal, as in an ensemble
    Kalman filter."""

    def __init__(self, candidates: Sequence[Candidate], target: Array | None) -> None:
        rows = [x.standardised() for x in candidates] + ([] if target is None else [target])
        self._rows, self._has_target = np.array(rows) / np.sqrt(len(rows[0])), target is not None
        self._count = len(candidates)

    def gains(self) -> Array:
        rows, target = self._rows[: self._count], self._rows[-1]
        variances = np.einsum("ij,ij->i", rows, rows)
        if not self._has_target:
            return np.log1p(variances) / 2
        return -np.log1p(-((rows @ target) ** 2) / (1 + variances) / (target @ target)) / 2

    def add(self, index: int) -> None:
        """Narrow all rows as a measurement of this candidate would."""
        row = self._rows[index].copy()
        total = 1 + row @ row
        self._rows -= np.outer(self._rows @ row, row) / (total + np.sqrt(total))
