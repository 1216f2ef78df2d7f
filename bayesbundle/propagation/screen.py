"""The network proposes and the solver decides: which of a surrogate's draws are solved again.

Some draws are solved to measure the surrogate, among them the most extreme ones and those nearest
to each jump. A draw is then doubted if any of its values lies in a zone where the surrogate was not
accurate, beyond all that were solved, or near a jump of a definition.
"""

from collections.abc import Callable, Mapping

import numpy as np

from bayesbundle.propagation.propagator import rows_of
from bayesbundle.propagation.spot_check import SpotCheck
from bayesbundle.runtime.types import Array
from bayesbundle.verdict.propagation import MOST_ERROR

# A surrogate gives the parts of some draws, and a mask of those that it covers.
Surrogate = Callable[[Mapping[str, Array]], tuple[Array, Array]]

# A zone is accurate if its rms error is at most this, which leaves room for the check that follows.
_ZONE_ERROR = MOST_ERROR / 2
# So many draws are picked at random to measure by, and at most so many more for their values.
_RANDOM, _MOST_PICKED = 400, 600
# Each column gives this many of its highest and of its lowest draws, and each jump of its nearest.
_EXTREMES = 4
# A jump's margin is this many times the largest error of so many of the draws that are nearest.
_SAFETY, _NEAREST = 3.0, 50
# A draw with less than this share of the largest weight is not picked.
_NEGLIGIBLE = 1e-6


def _lowest(x: Array) -> Array:
    count = min(_EXTREMES, len(x))
    return np.argpartition(x, count - 1, axis=0)[:count].ravel()


class Screened:
    """A surrogate that was measured on some draws, and whose doubtful ones the solver answers.

    Attributes:
        covered: The share of those draws' weight that the surrogate covers.
        share: The share that it answers.
        own_error: Its largest rms error, before any is solved again.
    """

    def __init__(
        self,
        surrogate: Surrogate,
        check: SpotCheck,
        values: Mapping[str, Array],
        weights: Array,
        rng: np.random.Generator,
    ) -> None:
        self._surrogate, self._check, self.solver = surrogate, check, check.solver
        parts, inside = surrogate(values)
        self.covered, self.share = float(weights @ inside / weights.sum()), 0.0
        self.own_error = check.error(surrogate(check.values)[0])
        if not len(usable := np.flatnonzero(inside & (weights > _NEGLIGIBLE * weights.max()))):
            return
        rows = usable[self._picked(parts[usable], weights[usable], rng)]
        truth = self.solver.parts(rows_of(values, rows))
        self._measure(parts[rows], truth)
        # Nothing shows in which of the other draws the solver would fail.
        if np.isfinite(truth[..., 0]).all():
            self.share = float(weights @ (inside & ~self._doubted(parts)) / weights.sum())

    def _picked(self, parts: Array, weights: Array, rng: np.random.Generator) -> Array:
        flat = parts.reshape(len(parts), -1)
        flat = flat[:, (flat != flat[0]).any(0)]
        picked = np.unique(
            [*_lowest(flat), *_lowest(-flat), *_lowest(abs(self.solver.gaps(parts)))]
        )
        random = rng.choice(len(parts), _RANDOM, p=weights / weights.sum())
        return np.union1d(rng.permutation(picked)[:_MOST_PICKED], random).astype(int)

    def _measure(self, parts: Array, exact: Array) -> None:
        check, found, truth = self._check, *(x.reshape(len(x), -1) for x in (parts, exact))
        squares, zones = check.misses(found, truth) ** 2, check.zones(found)
        self._is_off = np.zeros((check.zone_count, found.shape[1]), bool)
        for zone, is_off in enumerate(self._is_off):
            own = zones == zone
            is_off[:] = ~(np.where(own, squares, 0).sum(0) <= _ZONE_ERROR**2 * own.sum(0))
        self._off_columns = np.flatnonzero(self._is_off.any(0))
        ends = np.array([np.fmin.reduce(truth), np.fmax.reduce(truth)])
        with np.errstate(invalid="ignore"):
            self._ends = ends + np.array([[-_ZONE_ERROR], [_ZONE_ERROR]]) * check.scales(ends)
            gaps = self.solver.gaps(parts)
            gaps, errors = np.abs(gaps), np.nan_to_num(np.abs(gaps - self.solver.gaps(exact)))
        self._may_be_undefined = np.isnan(truth).any(0)
        is_near = (gaps.argsort(0).argsort(0) < _NEAREST) | (_SAFETY * errors > gaps)
        self._margins = _SAFETY * np.where(is_near, errors, 0).max(0)

    def _doubted(self, parts: Array) -> Array:
        flat, columns = parts.reshape(len(parts), -1), self._off_columns
        is_within = (flat >= self._ends[0]) & (flat <= self._ends[1])
        if self._may_be_undefined.any():
            is_within |= np.isnan(flat) & self._may_be_undefined
        is_off = self._is_off[self._check.zones(flat[:, columns], columns), columns]
        is_near = np.abs(self.solver.gaps(parts)) < self._margins
        return ~is_within.all(1) | is_off.any(1) | is_near.any(1)

    def parts(self, values: Mapping[str, Array]) -> tuple[Array, Array]:
        """Return the parts, and a mask of the draws that the surrogate answered."""
        parts, inside = self._surrogate(values)
        if (doubted := ~inside | self._doubted(parts)).any():
            parts[doubted] = self.solver.parts(rows_of(values, doubted))
        return parts, ~doubted
