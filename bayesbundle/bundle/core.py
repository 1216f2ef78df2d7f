"""What a `Bundle` wraps: the network and everything needed to turn its outputs into states."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayesbundle.bundle.forms import Basis, Pointwise
from bayesbundle.bundle.network import Network
from bayesbundle.bundle.region import Region
from bayesbundle.expressions.arrays import by_name, evaluate_stacked, like, namespace
from bayesbundle.ode.schedule import Schedule
from bayesbundle.ode.system import System
from bayesbundle.runtime.types import Array, Tensor

# A float32 time may round to just past an end, by this share of its size. No more than the second
# share of the span is allowed for that.
_ROUNDING, _MOST_OF_SPAN = 1e-7, 1e-4


def initial_states(system: System, inputs: Tensor) -> Tensor:
    """Return the initial states (..., states) for inputs (..., system.inputs)."""
    values = {"the batch": inputs.sum(-1), **by_name(system.inputs, inputs)}
    return evaluate_stacked(system.initial_values, values)


@dataclass(frozen=True, eq=False)
class BundleCore:
    """A trained bundle. It checks nothing, so callers must keep to `region` and to times up to
    `end`.

    The network gives each state's change. States marked in `logarithmic` are x0 exp(change), and
    the others x0 + change. `error` and `training` are the record that `inspect` shows.
    """

    system: System
    schedule: Schedule
    region: Region
    end: float
    network: Network
    form: Basis | Pointwise
    logarithmic: Array
    error: dict[str, Any] = field(default_factory=dict)
    training: dict[str, Any] = field(default_factory=dict)

    def covers(self, times: Array, schedule: Schedule) -> bool:
        """Return whether the bundle reaches these times, and was trained on this schedule up to
        them."""
        last = float(np.max(times))
        return last <= self.end and self.schedule.agrees_with(schedule, last)

    def at(self, t: Tensor) -> Callable[[Tensor], Tensor]:
        """Return the function from inputs (..., system.inputs) to states (..., times, states) at
        the flat times `t`. Inputs must have the library and type of `t`."""
        xp, network = namespace(t), self.network.cast(t)
        if isinstance(self.form, Basis):
            mean, functions = self.form.at(t)
            flat = xp.swapaxes(functions, 0, 1).reshape(functions.shape[1], -1)

            def change(z: Tensor) -> Tensor:
                return mean + (network(z) @ flat).reshape(*z.shape[:-1], *mean.shape)
        else:
            clock, gain = self.form.clock(t), self.form.ramp(t)[:, None] * like(self.form.scale, t)

            def change(z: Tensor) -> Tensor:
                return network(with_clock(z, clock)) * gain

        logs = like(self.logarithmic, t)

        def states(inputs: Tensor) -> Tensor:
            x0 = initial_states(self.system, inputs)[..., None, :]
            moved = change(self.region.encode(inputs))
            if not self.logarithmic.any():
                return x0 + moved
            return x0 * xp.exp(moved * logs) + moved * (1 - logs)

        return states


def with_clock(z: Tensor, clock: Tensor) -> Tensor:
    """Return a pointwise network's inputs (..., times, inputs + 1): z beside each reading of the
    clock."""
    xp, shape = namespace(z), (*z.shape[:-1], len(clock))
    repeated = xp.broadcast_to(z[..., None, :], (*shape, z.shape[-1]))
    return xp.concatenate([repeated, xp.broadcast_to(clock[:, None], (*shape, 1))], -1)


def allowed_times(start: float, end: float) -> tuple[float, float]:
    """Return the least and the greatest time that count as within a span."""
    early, late = (min(_ROUNDING * abs(x), _MOST_OF_SPAN * (end - start)) for x in (start, end))
    return start - early, end + late
