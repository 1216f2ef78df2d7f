"""Errors against a tighter solver, each on the scale of the figures that it would change."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import special

from bayesbundle.propagation.accumulator import weighted_quantiles
from bayesbundle.propagation.propagator import Propagator
from bayesbundle.runtime.types import Array
from bayesbundle.verdict.propagation import MOST_ERROR

# The reference solves have a tolerance that is this many times smaller than the one they check,
TIGHTER = 100
# but no smaller than this, where rounding takes over.
TIGHTEST = 1e-13
# The solver is tightened until its error is this small. A bias of a hundredth of an sd changes a
# chance of 1e-5 by 4%.
SOLVER_AIM = MOST_ERROR / 10
# The quantiles at these normal scores part each column's values into zones.
_SCORES = np.array([-2.33, -1.5, -0.67, 0, 0.67, 1.5, 2.33])
# Where quantiles crowd against a bound, the scale is at most this many times their spacing.
_CROWDED = 10.0
# A column is constant if its spread is under so many tolerances of its size. Its scale is then the
# second share of that size.
_CONSTANT_SPREAD, _CONSTANT_SCALE = 10.0, 1e-3
# No scale is under this share of a value's size.
_FINEST = 1e-10
# A solver that cannot do better is still right on a scale of these shares of a value's size and of
# its largest over the times.
_COARSE_OF_SIZE, _COARSE_OF_PEAK = 1e-5, 1e-8
# The states are moved by this share, to see what cancels in a definition.
_NUDGE = 1e-6
# A direction whose sd is under this, for states of unit sd, is that of a conservation law.
_CONSERVED = 1e-5
# So many times the usual error is allowed across a cloud, whose thickness it changes by only 0.1%.
_ACROSS = 2.5


def tighter(rtol: float) -> float:
    """Return the tolerance of the reference that checks this one."""
    return max(rtol / TIGHTER, TIGHTEST)


class Reference:
    """The parts of some draws from a tight solver, in columns: one for each time, group and part.
    `parts_along` gives the parts (draws, times, ...) of each group's `states`, which that solver
    found at `rtol`.

    A value's scale is its column's spread. It is smaller near zero if the column has only one sign,
    and where the quantiles crowd. It is larger far out in a tail.
    """

    def __init__(
        self,
        states: Sequence[Array],
        parts_along: Callable[[Sequence[Array]], Array],
        weights: Array,
        rtol: float,
    ) -> None:
        self.parts = parts_along(states)
        self.truth = truth = self.parts.reshape(len(weights), -1)
        self.solved: Array = np.all([np.isfinite(x).all((1, 2)) for x in states], 0)
        self.weights = weights * self.solved / ((weights * self.solved).sum() + 1e-300)
        self._edges = weighted_quantiles(truth, self.weights, special.ndtr(_SCORES))
        self._edges = np.nan_to_num(self._edges)
        spacing = np.diff(self._edges, axis=0) / np.diff(_SCORES)[:, None]
        self._crowded = _CROWDED * np.vstack([spacing[:1], spacing, spacing[-1:]])
        self._median = self._edges[len(_SCORES) // 2]
        self.spread = np.maximum(spacing[2:4].mean(0), spacing.mean(0) / _CROWDED)
        self._cancelled = self._least_sensitivity(states, parts_along)
        size = np.abs(self._median) + self._cancelled
        self._is_constant = self.spread <= _CONSTANT_SPREAD * rtol * size
        self._has_one_sign = ~((truth > 0).any(0) & (truth < 0).any(0))

    def _least_sensitivity(
        self, states: Sequence[Array], parts_along: Callable[[Sequence[Array]], Array]
    ) -> Array:
        """Return the size of the terms that make up each column, where that is least. A difference
        is known no better than its terms are."""
        rng, changes = np.random.default_rng(0), []
        for _ in range(2):
            nudged = [x * (1 + _NUDGE * rng.uniform(-1, 1, x.shape)) for x in states]
            with np.errstate(invalid="ignore"):
                changes.append(np.abs(parts_along(nudged) - self.parts))
        sizes = np.sum(changes, 0).reshape(self.truth.shape) / _NUDGE
        return np.nan_to_num(weighted_quantiles(sizes, self.weights, np.array([0.01]))[0])

    def zones(self, x: Array, columns: Array | slice = slice(None)) -> Array:
        """Return the zone of each of the values (draws, columns)."""
        return np.array([x > edge for edge in self._edges[:, columns]]).sum(0, np.int8)

    @property
    def zone_count(self) -> int:
        return len(self._crowded)

    def scales(self, x: Array, coarse: bool = False) -> Array:
        """Return the scale of each of the values (draws, columns)."""
        size = np.abs(x) + self._cancelled
        scales = np.maximum(self.spread, np.abs(x - self._median) / 2)
        scales = np.minimum(scales, np.take_along_axis(self._crowded, self.zones(x), 0))
        scales = np.where(self._has_one_sign, np.minimum(scales, np.abs(x)), scales)
        scales = np.maximum(scales, np.where(self._is_constant, _CONSTANT_SCALE, _FINEST) * size)
        if coarse:
            peaks = np.abs(self._edges).max(0).reshape(self.parts.shape[1], -1).max(0)
            least = _COARSE_OF_SIZE * size + _COARSE_OF_PEAK * np.resize(peaks, x.shape[1])
            scales = np.maximum(scales, least)
        return scales + 1e-250

    def misses(self, found: Array, truth: Array, coarse: bool = False) -> Array:
        """Return the errors (draws, columns) as shares of their scales. They are infinite where
        only one of the two values is finite."""
        with np.errstate(all="ignore"):
            shares = np.abs(found - truth) / self.scales(truth, coarse)
        is_finite = np.isfinite(truth)
        shares = np.where(is_finite, np.minimum(shares, 1e100), 0)
        return np.where(np.isfinite(found) == is_finite, shares, np.inf)

    def error(self, parts: Array, coarse: bool = False) -> float:
        """Return the largest rms error of any column, for these `parts` of the draws. Those without
        a solution are counted elsewhere."""
        misses = self.misses(parts.reshape(self.truth.shape), self.truth, coarse)
        return float(np.sqrt(self.weights @ np.nan_to_num(misses, posinf=0) ** 2).max())

    def error_across(self, found: Array, truth: Array) -> float:
        """Return the largest rms error along any axis of a cloud (draws, clouds, dimensions), as a
        share of its thickness there."""
        roots = np.sqrt(self.weights)[:, None, None]
        found, truth = (np.nan_to_num(x, posinf=0, neginf=0) for x in (found, truth))
        mean = np.tensordot(self.weights, truth, 1)
        deviations = roots * (truth - mean)
        sds = np.linalg.norm(deviations, axis=0)
        sds = np.where(sds > _CONSERVED**2 * np.abs(mean) + 1e-150, sds, np.inf)
        _, widths, axes = np.linalg.svd((deviations / sds).swapaxes(0, 1), full_matrices=False)
        misses = (roots * (found - truth) / sds).swapaxes(0, 1) @ axes.swapaxes(1, 2)
        errors = np.linalg.norm(misses, axis=1) / np.where(widths > _CONSERVED, widths, np.inf)
        return float(errors.max(initial=0)) / _ACROSS


class SpotCheck(Reference):
    """The reference for a propagator's parts at some `values`."""

    def __init__(self, solver: Propagator, values: Mapping[str, Array], weights: Array) -> None:
        self.solver, self.values = solver, values
        tight = replace(solver, rtol=tighter(solver.rtol), deep=True)
        along = partial(tight.parts_along, values)
        super().__init__(tight.states(values)[0], along, weights, tight.rtol)


class Tightened(NamedTuple):
    """How to solve, and the `error` that leaves. Unless it `is_resolved`, that is on a scale which
    overlooks the smallest values."""

    rtol: float
    deep: bool
    error: float
    is_resolved: bool

    @property
    def notes(self) -> list[str]:
        if self.is_resolved or self.error > MOST_ERROR:
            return []
        return [
            "Some values or spreads are too small for the solver to resolve. They are right to "
            "about a ten-millionth of their quantity's largest value."
        ]


Check = TypeVar("Check", bound=Reference)


def tightened(
    check_for: Callable[[float], Check],
    parts_at: Callable[[float, bool], Array],
    rtol: float,
    is_fixed: bool = False,
) -> tuple[Check, Tightened]:
    """Tighten a solver from `rtol` on until it resolves some draws, unless that `is_fixed`.
    `check_for` makes the reference for a tolerance, and `parts_at` solves at one, deeply or not."""
    check = check_for(rtol)
    while True:
        for deep in (False, True):
            if (error := check.error(parts := parts_at(rtol, deep))) <= SOLVER_AIM:
                return check, Tightened(rtol, deep, error, True)
        if is_fixed or rtol / TIGHTER < TIGHTEST * np.sqrt(TIGHTER):
            break
        finer = check_for(rtol / TIGHTER)
        if finer.solved.sum() < check.solved.sum():
            break
        check, rtol = finer, rtol / TIGHTER
    is_resolved = error <= MOST_ERROR
    error = error if is_resolved else check.error(parts, coarse=True)
    return check, Tightened(rtol, True, error, is_resolved)
