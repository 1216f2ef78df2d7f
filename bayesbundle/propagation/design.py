"""Points in the unit cube, a chunk at a time. Any first part of a design is spread over it all."""

import math
import warnings
from typing import Any

import numpy as np

from bayesbundle.runtime.errors import InputError, check_choice
from bayesbundle.runtime.types import Array

DESIGNS = ("sobol", "random", "grid")


def shuffled(indices: Array, count: int) -> Array:
    """Permute range(count) by strides of the golden ratio, which needs no table in memory."""
    stride = max(round(count * 0.6180339887), 1)
    while math.gcd(stride, count) != 1:
        stride += 1
    return indices * stride % count


class Design:
    """A stream of `count` points in the unit cube. A grid rounds `count` down to fit."""

    def __init__(self, kind: str, dimension: int, count: int, rng: np.random.Generator) -> None:
        check_choice("design", kind, DESIGNS)
        self.kind = kind if dimension else "random"
        self.dimension, self.count, self.rng, self._done = dimension, count, rng, 0
        if self.kind == "grid":
            self._side = int(count ** (1 / dimension) + 1e-9)
            self.count = self._side**dimension
            if self._side < 3:
                raise InputError(
                    f"a grid over {dimension} inputs needs at least {3**dimension:,} draws. Ask "
                    'for more, or use design="sobol".'
                )
        elif self.kind == "sobol":
            from scipy.stats import qmc

            self._sobol: Any = qmc.Sobol(dimension, bits=40, rng=rng)

    def next(self, size: int) -> tuple[Array, Array]:
        """Return the indices of the next points, and those points (size, dimension)."""
        indices = np.arange(self._done, min(self._done + size, self.count))
        self._done += len(indices)
        if self.kind == "grid":
            cells = np.unravel_index(shuffled(indices, self.count), [self._side] * self.dimension)
            return indices, (np.stack(cells, 1) + 0.5) / self._side
        if self.kind == "random":
            return indices, self.rng.random((len(indices), self.dimension)).clip(1e-16)
        with warnings.catch_warnings(action="ignore"):
            return indices, self._sobol.random(len(indices)).clip(1e-16)
