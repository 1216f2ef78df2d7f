"""Warm-up: its windows, and the metric that each one suggests."""

import numpy as np

from bayesbundle._types import Array
from bayesbundle.inference.shape import Shape, matrix_power


def windows(warmup: int) -> list[int]:
    """The metric is updated after each but the last, which only settles the step size."""
    last = max(warmup // 4, 1)
    sizes, left, size = [], warmup - last, 20
    while left > 0:
        sizes.append(left if left < 3 * size else size)
        left, size = left - sizes[-1], 2 * size
    return [*sizes, last]


def better_factor(factor: Array, offsets: Array, slopes: Array) -> Array:
    """From draws, as offsets from their mode, and their gradients whitened by `factor`.

    It is the geometric mean of the draws' covariance and the inverse of the gradients'
    (Seyboldt, Carlson and Carpenter), which is exact for a Gaussian from very few draws.
    """
    z = Shape(np.zeros(len(factor)), factor).standardise(offsets)
    spread, steepness = z.std(0), slopes.std(0)
    usable = (spread > 0) & (steepness > 0)
    scale = np.sqrt(np.where(usable, spread, 1) / np.where(usable, steepness, 1))
    if factor.ndim == 1 or not usable.all():
        return factor * scale

    def covariance(x: Array) -> Array:
        """Pulled toward its diagonal, by less as draws accumulate."""
        x = x - x.mean(0)
        moments = x.T @ x
        return moments + np.diag(np.diag(moments)) * (0.2 * len(factor) + 1) / len(x)

    draws, gradients = covariance(z / scale), covariance(slopes * scale)
    root, inverse_root = matrix_power(gradients, 0.5), matrix_power(gradients, -0.5)
    return (factor * scale) @ inverse_root @ matrix_power(root @ draws @ root, 0.25)
