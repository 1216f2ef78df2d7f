"""The log density as samplers and optimisers see it."""

from typing import Any, Protocol

import numpy as np

from bayesbundle._native import Address, Doubles, at, call, entry
from bayesbundle._threads import core_count, in_chunks
from bayesbundle._types import Array


class Target(Protocol):
    """`function` has an `address`, of the C function

        void f(void *context, double *point, int64 with_gradient, double out[2], double *gradient)

    which puts the log density in out[0], or -inf to reject the point. Each thread needs a
    `context()` of its own.
    """

    @property
    def dimension(self) -> int: ...

    @property
    def function(self) -> Any: ...

    def context(self) -> Any: ...


@entry
def _each(
    function: Address,
    context: Address,
    count: int,
    d: int,
    points: Doubles,
    with_gradient: int,
    out: Doubles,
    gradients: Doubles,
) -> None:
    for k in range(count):
        gradient = at(gradients, k * d * with_gradient)
        call(function, (context, at(points, k * d), with_gradient, at(out, 2 * k), gradient))


class Evaluator:
    """Evaluates a target from Python, in one thread."""

    def __init__(self, target: Target) -> None:
        self.target, self.context = target, target.context()

    def _run(self, points: Array, with_gradient: bool) -> tuple[Array, Array]:
        points, d = np.ascontiguousarray(points, float), self.target.dimension
        if points.shape[-1] != d:
            raise ValueError(f"points have {points.shape[-1]} coordinates, not {d}")
        out = np.empty((*points.shape[:-1], 2))
        gradients = np.zeros(points.shape if with_gradient else d)
        given = (points.size // d, d, points, with_gradient, out, gradients)
        _each(self.target.function, self.context, *given)
        return out[..., 0], gradients

    def values(self, points: Array) -> Array:
        return self._run(points, False)[0]

    def with_gradients(self, points: Array) -> tuple[Array, Array]:
        """A rejected point has a gradient of zero."""
        values, gradients = self._run(points, True)
        gradients[~np.isfinite(values)] = 0
        return values, gradients


def log_densities(target: Target, points: Array) -> Array:
    """At points (..., dimension), on every core."""
    flat = points.reshape(-1, target.dimension)
    out = np.empty(len(flat))

    def work(part: slice) -> None:
        out[part] = Evaluator(target).values(flat[part])

    in_chunks(work, len(flat), 500 if core_count() > 1 else 4000)
    return out.reshape(points.shape[:-1])
