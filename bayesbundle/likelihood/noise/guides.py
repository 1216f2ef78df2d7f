"""Leading particles toward the observations that lie ahead of them.

Around a reference path, the steps are linearised and each cell's log likelihood is made quadratic.
A pass backward then gives the log probability of all later cells as a quadratic in the state, and
with it the best normal proposal for each step's noise (the twisting of Guarniero, Johansen and Lee
2017). The particles' weights correct for all that this gets wrong.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bayesbundle.likelihood.noise.steps import NoisyStep
from bayesbundle.runtime.types import Array


def _finite(array: Array) -> Array:
    return np.where(np.isfinite(array), array, 0.0)


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("dij,dj->di", matrices, vectors)


@dataclass(frozen=True)
class Quadratic:
    """For each draw, slope . (x - centre) - (x - centre) . curvature . (x - centre) / 2."""

    centre: Array
    slope: Array
    curvature: Array

    @classmethod
    def flat(cls, centre: Array) -> "Quadratic":
        centre = _finite(centre)
        return cls(centre, 0 * centre, np.zeros((*centre.shape, centre.shape[1])))

    def plus(self, other: "Quadratic") -> "Quadratic":
        """Return the sum, up to a constant. A draw at which the other is undefined goes without."""
        slope = other.slope - _times(other.curvature, self.centre - other.centre)
        usable = np.isfinite(slope).all(1)
        slope = np.where(usable[:, None], slope, 0)
        curvature = np.where(usable[:, None, None], other.curvature, 0)
        return Quadratic(self.centre, self.slope + slope, self.curvature + curvature)

    def __call__(self, x: Array) -> Array:
        """Return the values (draws, particles) at x (draws, particles, variables)."""
        offsets = x - self.centre[:, None]
        return np.einsum("dpi,dpi->dp", offsets, self.slope[:, None] - offsets @ self.curvature / 2)


@dataclass(frozen=True)
class Guide:
    """A step's proposal. A particle that would end at `end` with the `usual` normal numbers gets
    numbers with the mean `level` + end @ `gain`, plus standard ones @ `root`. `future` is the
    quadratic for the cells after the step's own."""

    usual: Array
    level: Array
    gain: Array
    root: Array
    log_volume: Array
    future: Quadratic

    def mean(self, step: NoisyStep, x: Array, inputs: Array) -> Array:
        usual = np.broadcast_to(self.usual[:, None], (*x.shape[:2], self.usual.shape[1]))
        return self.level[:, None] + _finite(step(x, usual, inputs)) @ self.gain


def _inverse_root(precision: Array) -> tuple[Array, Array]:
    """Return R with R' R the inverse of a matrix that is at least the identity, and log det R."""
    try:
        root = np.linalg.inv(np.linalg.cholesky(precision))
        return root, np.log(np.diagonal(root, axis1=1, axis2=2)).sum(1)
    except np.linalg.LinAlgError:
        # Beside a very exact observation, rounding can leave it indefinite.
        values, vectors = np.linalg.eigh(precision)
        sizes = np.maximum(values, 1) ** -0.5
        return (vectors * sizes[:, None]).swapaxes(1, 2), np.log(sizes).sum(1)


def guides_for(
    steps: Sequence[NoisyStep],
    starts: Sequence[Array],
    normals: Sequence[Array],
    inputs: Array,
    cells_after: Callable[[int], list[Quadratic]],
) -> list[Guide]:
    """Return each step's guide. The reference path takes each from one of `starts` with one of
    `normals`, and `cells_after(s)` gives the cells at the end of step s."""
    guides, future = [], Quadratic.flat(starts[-1])
    for s in reversed(range(len(steps))):
        ahead = future
        for cell in cells_after(s):
            ahead = ahead.plus(cell)
        end, flow, noise = map(_finite, steps[s].linearised(starts[s], normals[s], inputs))
        pulled = _finite(ahead.curvature @ noise)
        precision = np.eye(noise.shape[2]) + _finite(noise.swapaxes(1, 2) @ pulled)
        root, log_volume = _inverse_root(precision)
        spread = root.swapaxes(1, 2) @ root
        gain, pull = -pulled @ spread, _times(spread, _times(noise.swapaxes(1, 2), ahead.slope))
        # Without noise, a particle would end this far from the centre, plus its `end`.
        base = -_times(noise, normals[s]) - ahead.centre
        level = _finite(pull + _times(gain.swapaxes(1, 2), base))
        guides.append(Guide(normals[s], level, _finite(gain), root, log_volume, future))
        curvature = ahead.curvature + gain @ pulled.swapaxes(1, 2)
        slope = ahead.slope - _times(pulled, pull) - _times(curvature, end + base)
        back = flow.swapaxes(1, 2)
        earlier = Quadratic(starts[s], _times(back, slope), back @ curvature @ flow)
        future = Quadratic.flat(starts[s]).plus(earlier)
    return guides[::-1]
