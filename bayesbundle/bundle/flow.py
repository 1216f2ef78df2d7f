"""States for batches of inputs: from the bundle inside its region, and the solver outside."""

import functools

import numpy as np

from bayesbundle.bundle.core import BundleCore, with_clock
from bayesbundle.bundle.forms import Basis
from bayesbundle.expressions.derivatives import tangents
from bayesbundle.expressions.graph import ONE
from bayesbundle.expressions.machine_code import Routine
from bayesbundle.ode.schedule import Schedule
from bayesbundle.ode.solver import TIGHT, solve, solve_deeply
from bayesbundle.ode.system import System
from bayesbundle.runtime.types import Array


@functools.lru_cache(maxsize=16)
def _encoder(bundle: BundleCore, system: System, jacobian: bool) -> Routine:
    """Return a routine from `system`'s inputs to z and the initial states. With `jacobian`, their
    derivatives in each input follow."""
    exprs = [*bundle.region.coordinates, *system.initial_values]
    slopes = [tangents(exprs, {key: ONE}) for key in system.inputs] if jacobian else []
    return Routine([], [system.inputs], each=[e for part in (exprs, *slopes) for e in part])


class Flow:
    """The map from a system's inputs to its states at fixed `times`, both in `system`'s order. A
    bundle that does not cover the times is ignored. With `fast`, the network runs in float32. With
    `deep`, the solver follows states far below their peaks where it can."""

    def __init__(
        self,
        system: System,
        schedule: Schedule,
        times: Array,
        bundle: BundleCore | None = None,
        rtol: float = TIGHT,
        fast: bool = False,
        deep: bool = False,
    ) -> None:
        self._deep = deep
        self.system, self.schedule, self.times, self.rtol = system, schedule, times, rtol
        self.bundle = bundle if bundle and bundle.covers(times, schedule) else None
        if self.bundle is None:
            return
        form, self._dtype = self.bundle.form, np.float32 if fast else np.float64
        order = [self.bundle.system.states.index(key) for key in system.states]
        self._order, self._logs = order, self.bundle.logarithmic[order]
        self._network = self.bundle.network.cast(np.zeros(0, self._dtype))
        if isinstance(form, Basis):
            mean, functions = form.at(times)
            self._mean = mean[:, order]
            self._functions = np.hstack(list(functions[..., order]))
        else:
            self._gain = form.ramp(times)[:, None] * form.scale[order]

    def states(self, inputs: Array) -> tuple[Array, Array]:
        """Return the states (..., times, states), which are NaN where there is no solution, and a
        mask of the points that the bundle answered."""
        both, inside = self._run(inputs, False)
        return both[..., 0, :], inside

    def with_jacobian(self, inputs: Array) -> tuple[Array, Array, Array]:
        """Return the states, their Jacobian (..., times, inputs, states), and a mask of the points
        that the bundle answered."""
        both, inside = self._run(inputs, True)
        return both[..., 0, :], both[..., 1:, :], inside

    def _run(self, inputs: Array, jacobian: bool) -> tuple[Array, Array]:
        """Return an array (..., times, blocks, states) and the mask. The first block holds the
        states, and any others their derivatives in each input."""
        batch, d, n = inputs.shape[:-1], len(self.system.inputs), len(self.system.states)
        flat = np.ascontiguousarray(inputs, float).reshape(int(np.prod(batch)), d)
        blocks, inside = 1 + d * jacobian, np.zeros(len(flat), bool)
        if self.bundle is None:
            out = np.empty((len(flat), len(self.times), blocks, n))
        else:
            encoded = np.empty((len(flat), blocks, d + n))
            _encoder(self.bundle, self.system, jacobian).run(len(flat), flat, encoded)
            inside = self.bundle.region.holds(encoded[:, 0, :d])
            encoded[~inside] = 0
            out = self._by_bundle(encoded[..., :d], encoded[:, None, :, d:])
        if not inside.all():
            rest = (solve_deeply if self._deep else solve)(
                self.system, self.times, flat[~inside], self.schedule, self.rtol, jacobian
            )
            out[~inside, :, 0], out[~inside, :, 1:] = rest.states, rest.sensitivities
        return out.reshape(*batch, *out.shape[1:]), inside.reshape(batch)

    def _by_bundle(self, z: Array, x0: Array) -> Array:
        """Return the bundle's blocks, from those of z and of the initial states x0."""
        out = self._changes(z.swapaxes(0, 1).astype(self._dtype)).transpose(1, 2, 0, 3)
        if not self._logs.any():
            out += x0
            return out
        growth = np.exp(out[:, :, :1] * self._logs)
        scaled = x0 * growth
        scaled[:, :, 1:] += scaled[:, :, :1] * out[:, :, 1:]
        return np.where(self._logs, scaled, x0 + out)

    def _changes(self, z: Array) -> Array:
        """Return the states' changes (blocks, points, times, states) for z (blocks, points,
        inputs)."""
        assert self.bundle is not None
        form, point, directions = self.bundle.form, z[0], z[1:]
        if not isinstance(form, Basis):
            clock = form.clock(self.times).astype(self._dtype)
            point, directions = with_clock(point, clock), with_clock(directions, 0 * clock[:1])
        if len(directions):
            outputs, moved = self._network.with_tangents(point, directions)
            outputs = np.concatenate([outputs[None], moved])
        else:
            outputs = self._network(point)[None]
        if not isinstance(form, Basis):
            return outputs[..., self._order] * self._gain
        changes = (outputs @ self._functions).reshape(*z.shape[:2], *self._mean.shape)
        changes[0] += self._mean
        return changes
