"""The residual G(x, dx/dt, t) of a system's equations, and the error that it implies."""

import functools

import numpy as np

from bayesbundle._types import Array
from bayesbundle.expressions.arrays import by_name, evaluate_stacked
from bayesbundle.expressions.derivatives import gradient
from bayesbundle.expressions.machine_code import Routine
from bayesbundle.ode.system import System, rate_of


@functools.lru_cache(maxsize=16)
def _routine(system: System) -> Routine:
    rates = [rate_of(state) for state in system.states]
    rows = [
        [residual, *gradient([residual], [*system.states, *rates])] for residual in system.residuals
    ]
    return Routine(
        [],
        [[system.time], system.inputs, system.states, rates],
        each=[e for row in rows for e in row],
    )


def linearised(
    system: System, t: Array, inputs: Array, x: Array, rates: Array
) -> tuple[Array, Array, Array]:
    """G (..., states), and its Jacobians in x and in dx/dt, at states x (..., states)."""
    batch, n = x.shape[:-1], x.shape[-1]
    given = (t[..., None], inputs, x, rates)
    arrays = [np.ascontiguousarray(np.broadcast_to(a, (*batch, a.shape[-1])), float) for a in given]
    out = np.empty((*batch, n, 1 + 2 * n))
    _routine(system).run(int(np.prod(batch)), *arrays, out)
    return out[..., 0], out[..., 1 : n + 1], out[..., n + 1 :]


def jacobians(system: System, t: Array, inputs: Array, x: Array) -> Array:
    """The explicit rates' Jacobian in x, (..., states, states), with nothing scheduled."""
    known = by_name(system.inputs, inputs) | by_name(system.states, x) | {system.time: t}
    slopes = [slope for rate in system.rates for slope in gradient([rate], system.states)]
    flat = evaluate_stacked(slopes, known | dict.fromkeys(system.internal, 0.0))
    return flat.reshape(*x.shape, x.shape[-1])


def propagate(residuals: Array, by_state: Array, by_rate: Array, widths: Array) -> Array:
    """The error e (paths, cells, states) that residuals at the cells' midpoints add up to.

    To first order G_x e + G_v de/dt = G with e = 0 at the start, taken here by the midpoint
    rule. The rule's own error only changes how residuals are weighed: e is zero when they are.
    """
    ahead = by_rate + by_state * (widths[..., None, None] / 2)
    sides = np.concatenate([2 * by_rate - ahead, (residuals * widths[..., None])[..., None]], -1)
    usable = np.isfinite(ahead.sum((-1, -2)))
    ahead[~usable] = np.eye(ahead.shape[-1])
    try:
        maps = np.linalg.solve(ahead, sides).swapaxes(0, 1)
    except np.linalg.LinAlgError:
        maps = (np.linalg.pinv(ahead) @ sides).swapaxes(0, 1)
    errors = np.zeros((len(maps) + 1, *residuals[:, 0].shape[:-1], sides.shape[-1], 1))
    errors[:, :, -1] = 1
    for k, step in enumerate(maps):
        np.matmul(step, errors[k], out=errors[k + 1, :, :-1])
    errors = errors[:, :, :-1, 0].swapaxes(0, 1)
    return (errors[:, 1:] + errors[:, :-1]) / 2
