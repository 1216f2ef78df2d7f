"""Finding how tightly a forecast must be solved, by the same spot check as `propagate` makes."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bayesbundle.analysis.forecast.cells import cells_at
from bayesbundle.analysis.forecast.outcomes import moving_at
from bayesbundle.analysis.forecast.setting import ForecastSetting
from bayesbundle.analysis.forecast.simulation import Simulation
from bayesbundle.propagation.spot_check import Reference, tightened, tighter
from bayesbundle.runtime.types import Array

# So many draws, over all groups, are solved again at a tighter tolerance,
_CHECKED = 300
# but at least so many of each group.
_FEWEST_CHECKED = 20


class _Sample:
    """Some of a setting's draws. Their parts are the states, the definitions and the observed
    columns without their noise."""

    def __init__(self, setting: ForecastSetting, times: Array) -> None:
        self._setting = setting.thinned(max(_CHECKED // len(setting.chosen), _FEWEST_CHECKED))
        self._times, self._cells = (
            times,
            [list(cells_at(setting, g, times)) for g in setting.chosen],
        )

    def _simulations(self, rtol: float, deep: bool) -> list[Simulation]:
        setting = replace(self._setting, rtol=rtol, deep=deep)
        return [Simulation(setting, i, self._times, x) for i, x in enumerate(self._cells)]

    def _parts_along(self, simulations: Sequence[Simulation], states: Sequence[Array]) -> Array:
        parts, shape = list[Array](), (self._setting.count, len(self._times))
        for simulation, own, cells in zip(simulations, states, self._cells, strict=True):
            moved = simulation.along(own)
            parts += moving_at(self._setting, moved, self._times).values()
            parts += map(moved.centres, cells)
        return np.stack([np.broadcast_to(x, shape) for x in parts], -1)

    def parts(self, rtol: float, deep: bool) -> Array:
        simulations = self._simulations(rtol, deep)
        return self._parts_along(simulations, [x.states for x in simulations])

    def reference(self, rtol: float) -> Reference:
        tight, weights = self._simulations(tighter(rtol), True), np.ones(self._setting.count)
        along = partial(self._parts_along, tight)
        return Reference([x.states for x in tight], along, weights, tighter(rtol))


def resolved(setting: ForecastSetting, times: Array) -> ForecastSetting:
    """Return the setting with a solver that resolves its outcomes at these times, and with that
    solver's error. Random paths have a check of their own."""
    if setting.spec.system.noise:
        return setting
    sample = _Sample(setting, times)
    _, found = tightened(sample.reference, sample.parts, setting.rtol)
    notes = (*setting.notes, *found.notes)
    return replace(setting, rtol=found.rtol, deep=found.deep, error=found.error, notes=notes)
