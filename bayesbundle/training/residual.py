"""The residual G(x, dx/dt, t) of a system's equations, and the error that it implies."""

import functools

import numpy as np

from bayesbundle.expressions.arrays import by_name, evaluate_stacked
from bayesbundle.expressions.derivatives import gradient
from bayesbundle.expressions.machine_code import Routine
from bayesbundle.ode.system import System
from bayesbundle.ode.written_system import rate_of
from bayesbundle.runtime.types import Array
from bayesbundle.training.recurrence_kernel import recur, recur_back

# The two-stage Gauss-Legendre method, of order four: its nodes, and its matrix above its weights.
_OFFSET = 3**0.5 / 6
_NODES = np.array([0.5 - _OFFSET, 0.5 + _OFFSET])
_TABLEAU = np.array([[0.25, 0.25 - _OFFSET], [0.25 + _OFFSET, 0.25], [0.5, 0.5]])
STAGES = len(_NODES)


@functools.lru_cache(maxsize=16)
def _routine(system: System) -> Routine:
    rates = [rate_of(state) for state in system.states]
    variables = [*system.states, *rates]
    each = [x for g in system.residuals for x in (g, *gradient([g], variables))]
    return Routine([], [[system.time], system.inputs, system.states, rates], each=each)


def linearised(
    system: System, t: Array, inputs: Array, x: Array, rates: Array
) -> tuple[Array, Array, Array]:
    """Return G (..., states) and its Jacobians in x and in dx/dt, at states x (..., states)."""
    batch, n = x.shape[:-1], x.shape[-1]
    parts = (t[..., None], inputs, x, rates)
    arrays = [np.ascontiguousarray(np.broadcast_to(a, (*batch, a.shape[-1])), float) for a in parts]
    out = np.empty((*batch, n, 1 + 2 * n))
    _routine(system).run(int(np.prod(batch)), *arrays, out)
    return out[..., 0], out[..., 1 : n + 1], out[..., n + 1 :]


def jacobians(system: System, t: Array, inputs: Array, x: Array) -> Array:
    """Return the explicit rates' Jacobian in x (..., states, states), with no dose or input."""
    known = by_name(system.inputs, inputs) | by_name(system.states, x) | {system.time: t}
    slopes = [slope for rate in system.rates for slope in gradient([rate], system.states)]
    flat = evaluate_stacked(slopes, known | dict.fromkeys(system.internal, 0.0))
    return flat.reshape(*x.shape, x.shape[-1])


def nodes(edges: Array) -> tuple[Array, Array]:
    """Return the times (paths, nodes) at which an `ErrorEquation` needs residuals, and the duration
    that each stands for. The cells lie between `edges` (paths, cells + 1)."""
    widths = np.diff(edges)[..., None]
    t = edges[:, :-1, None] + widths * _NODES
    return t.reshape(len(edges), -1), (widths * _TABLEAU[-1]).reshape(len(edges), -1)


def _inverses(matrices: Array) -> Array:
    """Return each matrix's inverse, or NaN where the matrix is not finite."""
    unusable = ~np.isfinite(matrices.sum((-1, -2)))
    if unusable.any():
        matrices = np.where(unusable[..., None, None], np.eye(matrices.shape[-1]), matrices)
    try:
        inverses = np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        inverses = np.linalg.pinv(matrices)
    inverses[unusable] = np.nan
    return inverses


class ErrorEquation:
    """G_x e + G_v de/dt = G with e = 0 at the start: to first order, the error e that residuals
    add up to. Arrays are (paths, nodes, ...).

    It is solved by Gauss-Legendre collocation. The rule's own error only changes how residuals
    are weighed: e is zero when they are.
    """

    def __init__(self, by_state: Array, by_rate: Array, edges: Array) -> None:
        self._shape, n = by_state.shape[:-1], by_state.shape[-1]
        self._widths = np.diff(edges).reshape(-1, 1, 1)
        self._sizes = len(edges), edges.shape[1] - 1, n
        by_state, by_rate = (a.reshape(-1, STAGES, n, n) for a in (by_state, by_rate))
        system = np.empty((*by_state.shape[:3], STAGES, n))
        scaled = by_state * self._widths[:, None]
        for j in range(STAGES):
            np.multiply(scaled, _TABLEAU[:-1, j, None, None], out=system[:, :, :, j])
            system[:, j, :, j] += by_rate[:, j]
        # In each cell, de/dt at the nodes is inverse @ G + response @ (e at the left edge).
        self._inverse = _inverses(system.reshape(-1, STAGES * n, STAGES * n))
        self._response = -(self._inverse @ by_state.reshape(-1, STAGES * n, n))
        self._growth = self._across(self._response) + np.eye(n)

    def _across(self, slopes: Array) -> Array:
        """Return the change over each whole cell, from slopes (cells, STAGES * states, any)."""
        change = _TABLEAU[-1] @ slopes.reshape(len(slopes), STAGES, -1)
        return self._widths * change.reshape(len(slopes), -1, slopes.shape[-1])

    def solve(self, residuals: Array) -> tuple[Array, Array]:
        """Return the error e and de/dt at the nodes."""
        cells, n = self._growth.shape[:2]
        slopes, left = self._inverse @ residuals.reshape(cells, -1, 1), np.empty((cells, 1, n))
        recur(self._growth, self._across(slopes), *self._sizes, left)
        slopes = (slopes + self._response @ left.swapaxes(1, 2)).reshape(cells, STAGES, n)
        errors = left + self._widths * (_TABLEAU[:-1] @ slopes)
        return errors.reshape(self._shape), slopes.reshape(self._shape)

    def influence(self, weights: Array) -> Array:
        """Return the gradient of the integral of weights . e over later cells, in the residual at
        each node and per unit of its duration. It is the adjoint of `solve`, to first order in a
        cell's width."""
        cells, n = self._growth.shape[:2]
        sources = self._widths[:, 0] * (_TABLEAU[-1] @ weights.reshape(cells, STAGES, n))
        right = np.empty((cells, 1, n))
        recur_back(self._growth, sources, *self._sizes, right)
        return (np.tile(right, STAGES) @ self._inverse).reshape(self._shape)
