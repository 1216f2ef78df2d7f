"""The log density that a tape computes, by the solver, through bundles, or through an emulator."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesbundle.bundle.core import BundleCore
from bayesbundle.bundle.emulator import Emulator
from bayesbundle.likelihood.interface import LogDensity, Readout, ReadoutPart
from bayesbundle.likelihood.tape import tape_kernel
from bayesbundle.likelihood.tape.recording import ZERO_SLOT
from bayesbundle.likelihood.tape.tape import FlowStep, Tape
from bayesbundle.likelihood.target import Evaluator
from bayesbundle.ode.failures import describe
from bayesbundle.ode.solver import gradient_plan
from bayesbundle.ode.system import System
from bayesbundle.runtime.types import Array

# The likelihood's curvature in the states is found by finite differences of this relative size.
_DIFFERENCE = 1e-5


@dataclass(frozen=True, eq=False)
class TapeDensity(LogDensity):
    """A traced program's log posterior. The tape takes the centrings as its settings.

    `names` gives the coordinates' names by number. It leaves out a hierarchy's scales, which reach
    a solution only through the hierarchy's members.
    """

    tape: Tape
    names: Mapping[int, str]

    function = tape_kernel.log_density

    @functools.cached_property
    def serving(self) -> list[BundleCore | None]:
        """The bundle that serves each flow, or None. If two could, a flow gets the one that the
        program called it with."""
        return [
            next(filter(flow.is_served_by, sorted(self.bundles, key=flow.came_without)), None)
            for flow in self.tape.flows
        ]

    def context(self) -> tape_kernel.TapeContext:
        centrings = self.coordinates.centrings
        context = self.tape.context(centrings, self.rtol, self.serving, self.most_steps)
        context.with_jacobian = self.jacobian
        return context

    def describe_failure(self, context: Any) -> tuple[str, str]:
        (flow,) = (flow for flow in self.tape.flows if flow.place == context.failed_work)
        work = context.works[flow.place].solver.work
        return describe(flow.entries.flow.system, context.last_failure, work.culprit, work.t)

    @property
    def moving_flows(self) -> list[FlowStep]:
        """The flows whose solution depends on a parameter."""
        return [flow for flow in self.tape.flows if flow.wanted]

    @functools.cached_property
    def flows_by_system(self) -> list[list[FlowStep]]:
        """The moving flows, gathered by their equations. Those are compared by content, since a
        program may build the same system anew for each call."""
        found: dict[System, list[FlowStep]] = {}
        for flow in self.moving_flows:
            system = flow.entries.flow.system
            first = next((other for other in found if not other.difference(system)), system)
            found.setdefault(first, []).append(flow)
        return list(found.values())

    @property
    def gradient_ratio(self) -> float:
        plans = (gradient_plan(x.entries.flow.system, x.wanted) for x in self.moving_flows)
        return max((plan.ratio for plan in plans), default=1.0)

    @functools.cached_property
    def n_groups(self) -> int:
        """The most solutions of one system whose inputs differ in more than constants. It is zero
        if that is a single one, or if every coordinate is shared."""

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
    def uses_solver(self) -> bool:
        return bool(self.tape.flows)

    @property
    def why_no_network(self) -> str:
        return "" if self.moving_flows else "no solution that the program uses has a parameter"

    @property
    def readout(self) -> "TapeReadout":
        return _readout(self.tape)


class TapeReadout(Readout):
    """The emulator of a program predicts every state that the program reads."""

    function = tape_kernel.log_density

    def __init__(self, tape: Tape) -> None:
        slots = np.concatenate([np.zeros(0, int), *(flow.inputs.ravel() for flow in tape.flows)])
        self.size, self.inputs = tape.n_entries, tape.coordinates_behind(slots)
        self.parts = [ReadoutPart(self.inputs, slice(0, self.size))]

    def quantities(self, density: TapeDensity, points: Array, entries: Array) -> Array:
        return entries

    def precisions(self, density: TapeDensity, points: Array, quantities: Array) -> Array:
        """Return the curvature along a random direction or the squared score, whichever is
        larger."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], quantities.shape)
        steps = signs * _DIFFERENCE * (np.abs(quantities) + _DIFFERENCE * np.abs(quantities).max())
        before, after = (slopes_in_states(density, points, quantities + x) for x in (0, steps))
        with np.errstate(all="ignore"):
            return np.fmax(np.abs((after - before) / steps), before**2)

    def context(
        self, density: TapeDensity, emulators: Sequence[Emulator]
    ) -> tape_kernel.TapeContext:
        context, (emulator,) = density.context(), emulators
        context.emulator, context.given = emulator.compiled(), 1
        context.n_emulated, context.emulated = len(self.inputs), self.inputs
        context.overhead += emulator.cost
        return context


_readout = functools.lru_cache(maxsize=8)(TapeReadout)


def slopes_in_states(density: TapeDensity, points: Array, states: Array) -> Array:
    """Return the log density's gradient in the flows' results, if those were `states` at the
    points."""
    # A copy of the density gets a context of its own, which can safely be left with `given` set.
    evaluator, slopes = Evaluator(replace(density)), np.zeros(states.shape)
    context = evaluator.context
    context.given = 1
    for i, point in enumerate(points):
        context.x[:], context.x_bar[:] = states[i], 0
        slopes[i] = evaluator.run(point, True, x=context.x_bar)[2]
    return np.nan_to_num(slopes, posinf=0, neginf=0)
