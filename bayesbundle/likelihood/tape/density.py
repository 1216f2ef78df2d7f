"""The log density that a tape computes, by the solver, through bundles, or through an emulator."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesbundle.bundle import emulator_kernel
from bayesbundle.bundle.core import BundleCore
from bayesbundle.bundle.emulator import Emulator
from bayesbundle.likelihood.interface import EmulatedTarget, ProgramDensity, Readout
from bayesbundle.likelihood.tape import tape_kernel
from bayesbundle.likelihood.tape.recording import ZERO_SLOT
from bayesbundle.likelihood.tape.tape import FlowStep, Tape
from bayesbundle.likelihood.target import Evaluator
from bayesbundle.ode.failures import describe
from bayesbundle.ode.solver import gradient_plan
from bayesbundle.ode.system import System
from bayesbundle.runtime.types import Array

# Of the differences that show the likelihood's curvature in the states, relative to each state.
_DIFFERENCE = 1e-5


@dataclass(frozen=True, eq=False)
class TapeDensity(ProgramDensity):
    """The tape's settings are the centrings. `names` are those of the coordinates, but for a
    hierarchy's scales, which reach a solution only through its members."""

    tape: Tape
    names: Mapping[int, str]

    @property
    def function(self) -> Any:
        return tape_kernel.log_density

    @functools.cached_property
    def serving(self) -> list[BundleCore | None]:
        """For each flow. Of two bundles for one system, each flow has the one that it came with."""
        return [
            next(filter(flow.is_served_by, sorted(self.given, key=flow.came_without)), None)
            for flow in self.tape.flows
        ]

    def context(self) -> tape_kernel.TapeContext:
        given = (self.rtol, self.serving, self.most_steps)
        context = self.tape.context(self.coordinates.centrings, *given)
        context.with_jacobian = self.jacobian
        return context

    def describe_failure(self, context: Any) -> tuple[str, str]:
        (flow,) = (flow for flow in self.tape.flows if flow.place == context.failed_work)
        work = context.works[flow.place].work
        return describe(flow.entries.flow.system, context.last_failure, work.culprit, work.t)

    @property
    def moving_flows(self) -> list[FlowStep]:
        return [flow for flow in self.tape.flows if flow.wanted]

    @functools.cached_property
    def flows_by_system(self) -> list[list[FlowStep]]:
        """The moving ones. A program may build the same equations anew for each call."""
        found: dict[System, list[FlowStep]] = {}
        for flow in self.moving_flows:
            system = flow.entries.flow.system
            found.setdefault(
                next((x for x in found if not x.difference(system)), system), []
            ).append(flow)
        return list(found.values())

    @property
    def gradient_ratio(self) -> float:
        plans = (gradient_plan(x.entries.flow.system, x.wanted) for x in self.moving_flows)
        return max((plan.ratio for plan in plans), default=1.0)

    @functools.cached_property
    def n_groups(self) -> int:
        """Solutions of one system that differ in more than constants."""

        def solutions(flows: list[FlowStep]) -> int:
            rows = np.vstack([np.where(x.varying, x.inputs, ZERO_SLOT) for x in flows])
            return len(np.unique(rows, axis=0))

        most = max(map(solutions, self.flows_by_system), default=0)
        return most if most > 1 and not self.coordinates.shared.all() else 0

    @property
    def equation_parameters(self) -> dict[int, str]:
        shared = self.readout.inputs[self.coordinates.shared[self.readout.inputs]]
        return {i: self.names[i] for i in shared.tolist() if i in self.names}

    @property
    def why_no_network(self) -> str:
        return "" if self.moving_flows else "no solution that the program uses has a parameter"

    @property
    def readout(self) -> "TapeReadout":
        return _readout(self.tape)


class TapeReadout(Readout):
    """Every state that the program reads."""

    def __init__(self, tape: Tape) -> None:
        slots = np.concatenate([np.zeros(0, int), *(flow.inputs.ravel() for flow in tape.flows)])
        self.size, self.inputs = tape.n_entries, tape.coordinates_behind(slots)

    def quantities(self, density: TapeDensity, points: Array, entries: Array) -> Array:
        return entries

    def precisions(self, density: TapeDensity, points: Array, quantities: Array) -> Array:
        """The curvature along a random direction, or where there is none the score's square."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], quantities.shape)
        steps = signs * _DIFFERENCE * (np.abs(quantities) + _DIFFERENCE * np.abs(quantities).max())
        before, after = (slopes_in_states(density, points, quantities + x) for x in (0, steps))
        with np.errstate(all="ignore"):
            return np.fmax(np.abs((after - before) / steps), before**2)

    def target(self, density: TapeDensity, emulator: Emulator) -> "EmulatedTape":
        return EmulatedTape(density, emulator)


_readout = functools.lru_cache(maxsize=8)(TapeReadout)


def slopes_in_states(density: TapeDensity, points: Array, states: Array) -> Array:
    """The log density's, if these were the `x` at the points."""
    # A copy gets a context of its own, which may be left with its states given.
    evaluator, slopes = Evaluator(replace(density)), np.zeros(states.shape)
    context = evaluator.context
    context.given = 1
    for i, point in enumerate(points):
        context.x[:], context.x_bar[:] = states[i], 0
        slopes[i] = evaluator.run(point, True, x=context.x_bar)[2]
    return np.nan_to_num(slopes, posinf=0, neginf=0)


@dataclass(frozen=True, eq=False)
class EmulatedTape(EmulatedTarget):
    density: TapeDensity

    function = tape_kernel.log_density

    def context(self) -> tape_kernel.TapeContext:
        context, inputs = self.density.context(), self.density.readout.inputs
        context.emulator, context.given = self.emulator.compiled(), 1
        context.emulator_forward = emulator_kernel.forward
        context.emulator_backward = emulator_kernel.backward
        context.n_emulated, context.emulated = len(inputs), inputs
        context.overhead += self.emulator.cost
        return context
