"""Gaussian summaries of a posterior: one per mode."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesbundle._types import Array

# With more coordinates, a dense matrix costs more than it saves.
MOST_DENSE = 150


@dataclass(frozen=True, eq=False)
class Shape:
    """Points are centre + factor @ z for standard z. A 1-D `factor` is a diagonal."""

    centre: Array
    factor: Array

    @property
    def dense(self) -> bool:
        return self.factor.ndim == 2

    @functools.cached_property
    def inverse(self) -> Array:
        return np.linalg.inv(self.factor) if self.dense else 1 / self.factor

    @functools.cached_property
    def log_volume(self) -> float:
        return float(np.linalg.slogdet(self.factor)[1] if self.dense else np.log(self.factor).sum())

    def place(self, z: Array) -> Array:
        return self.centre + (z @ self.factor.T if self.dense else z * self.factor)

    def standardise(self, points: Array) -> Array:
        offsets = points - self.centre
        return offsets @ self.inverse.T if self.dense else offsets * self.inverse


def nearest(shapes: Sequence[Shape], points: Array) -> Array:
    """The index of the mode that each point belongs to."""
    costs = [0.5 * (s.standardise(points) ** 2).sum(-1) + s.log_volume for s in shapes]
    return np.argmin(costs, axis=0)


def matrix_power(matrix: Array, power: float) -> Array:
    """Of a symmetric, positive definite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-14 * values[-1]) ** power) @ vectors.T
