"""The reference solver: adaptive, with sensitivities, stiff when it has to be.

It is written here because the sampler calls it from compiled code. SciPy's solvers cost a
Python call per stage, and CyRK's numba entry recompiles in every process.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayesbundle.native.kernels import scratch
from bayesbundle.ode import (
    drive_kernel,
    jump_kernel,
    linear_kernel,
    search_kernel,
    solve_kernel,
    state_kernel,
    stiff_kernel,
)
from bayesbundle.ode.compiled import CompiledSystem, compile_system
from bayesbundle.ode.failures import describe
from bayesbundle.ode.lanes_kernel import WIDTH, padded
from bayesbundle.ode.modal_kernel import MOST_MODAL
from bayesbundle.ode.schedule import Schedule, slack
from bayesbundle.ode.state_kernel import FORWARD, HEAD, MOST_ORDER, VALUES, Course, Work
from bayesbundle.ode.system import System
from bayesbundle.runtime.threads import in_chunks, stop_flag
from bayesbundle.runtime.types import Array

# Relative tolerances: for sampling and optimising, and for checking.
WORKING, TIGHT = 1e-6, 1e-9
# The most steps of a solve, and the fewest over its span where something could be stepped over:
# when working, and when checking. The latter are prime, so that the two share no step's end.
_MOST_STEPS, _FEWEST_STEPS = (50_000, 400_000), (2, 101)
# The adjoint has no error control and always takes the stiff method's many steps, so it is only
# for this many inputs or more. A longer solve than its tape holds carries sensitivities instead.
_FEWEST_FOR_ADJOINT, _TAPED_STEPS = 16, 5000
# The cost of a stiff step's control, and of keeping one number's history.
_STEP_COST, _HISTORY_COST = 60.0, 2.0


@dataclass(frozen=True)
class Solution:
    """States (..., times, states), their sensitivities (..., times, inputs, states) and a status
    (...) that is zero unless the solve failed. A failed solve is all NaN."""

    system: System
    states: Array
    sensitivities: Array
    status: Array
    culprits: Array
    ends: Array

    def failure(self) -> tuple[str, str]:
        """The cause of the first, and a remedy."""
        first = np.argmax(self.status != 0)
        parts = (self.status, self.culprits, self.ends)
        return describe(self.system, *(part.flat[first] for part in parts))


def _is_plain(compiled: CompiledSystem) -> bool:
    """Whether it is small and linear, and nothing happens to it but doses and inputs."""
    system = compiled.system
    small = compiled.fields["generator"] and len(system.states) <= MOST_MODAL
    eventful = compiled.switching.nodes or system.events or len(system.tracks) > 1
    return bool(small and system.doses and not eventful)


def _kernels(compiled: CompiledSystem) -> dict[str, Any]:
    fields, system = compiled.fields, compiled.system
    switched = bool(compiled.switching.nodes)
    return {
        "advance": drive_kernel.advance,
        "stiff_step": stiff_kernel.stiff_step,
        "stiff_dense": stiff_kernel.stiff_dense,
        "stiff_accept": stiff_kernel.stiff_accept,
        "advance_exactly": fields["generator"] and linear_kernel.advance_exactly,
        "hurry": linear_kernel.hurry if _is_plain(compiled) else None,
        "shorten": search_kernel.shorten if fields["resolved"].routine else None,
        "find_flip": search_kernel.find_flip if switched else None,
        "flip": jump_kernel.flip if switched else None,
        "change": jump_kernel.change if switched or system.is_scheduled or system.events else None,
    }


class GradientPlan(NamedTuple):
    """Whether a gradient is cheaper by the adjoint, and about how many solves it costs."""

    backward: bool
    ratio: float


def gradient_plan(system: System, wanted: Collection[str]) -> GradientPlan:
    fields, lanes = compile_system(system).fields, padded(sum(x in wanted for x in system.inputs))
    slopes, push, solves = (fields[f"{key}_cost"] for key in ("slopes", "push", "solve"))
    history = _HISTORY_COST * fields["n"]
    step = _STEP_COST + fields["rates_cost"] + solves + history
    forward = slopes + lanes / WIDTH * (push + solves + WIDTH * history)
    backward = _STEP_COST + slopes + fields["lu_cost"] + push + solves + 2 * history
    if lanes >= _FEWEST_FOR_ADJOINT and backward < forward and not fields["generator"]:
        return GradientPlan(True, 1 + backward / step)
    return GradientPlan(False, 1 + forward / step)


def make_work(
    system: System, rtol: float, wanted: Collection[str] = (), taped: bool = False
) -> Work:
    """Everything that this thread needs to solve `system`, with sensitivities to the inputs
    `wanted`. Pages that a solve does not touch take no memory."""
    compiled = compile_system(system)
    fields, n, events = compiled.fields, len(system.states), len(system.events)
    flags = np.array([key in wanted for key in system.inputs], np.int64)
    m, switches, hubs = (
        padded(int(flags.sum())),
        len(compiled.switching.nodes),
        fields["rates"].n_hubs,
    )
    size, slots = padded(n) + n * m, scratch(len(compiled.slots))
    checking = bool(rtol < WORKING / 10)
    eventful = compiled.is_driven or switches or fields["resolved"].routine
    levels = bool(fields["generator"]) * (linear_kernel.MOST_LEVELS + linear_kernel.BEFORE_LEVELS)
    tape_size = taped * _TAPED_STEPS * (HEAD + fields["n_moving"] + n)
    lengths = [
        (size, ("y", "y_new", "slope", "slope_new", "trial", "error", "earlier", "nothing")),
        (n, ("floor", "least", "lowest", "weight", "gaps", "drift")),
        (m, ("lane_floor", "delay")),
        (switches, ("readings", "margins", "speeds", "last_flip", "last_speed")),
        (events, ("last_fired", "held", "holds")),
        (compiled.n_entries, ("jacobian", "entries")),
    ]
    return Work(
        **fields,
        **_kernels(compiled),
        rtol=rtol,
        max_steps=_MOST_STEPS[checking],
        least_steps=_FEWEST_STEPS[checking] if eventful else 2 + checking,
        stop=stop_flag(),
        wanted=flags,
        slots=slots,
        **{key: slots[place] for key, place in compiled.places.items()},
        **{key: scratch(length) for length, keys in lengths for key in keys},
        first_lane=padded(n),
        fixed_lanes=scratch(compiled.n_fixed * max(m, 1)),
        along_time=np.eye(1, compiled.n_fixed),
        lane_of=scratch(len(flags), np.int64),
        input_of=scratch(len(flags), np.int64),
        lane_sizes=scratch(2 * WIDTH),
        **{key: scratch(len(system.tracks), np.int64) for key in ("cursors", "kept_cursors")},
        kept_slots=scratch(len(system.scheduled)),
        stages=scratch(5 * size),
        dense=scratch(MOST_ORDER * size),
        differences=scratch((MOST_ORDER + 2) * size),
        mixing=scratch(64),
        lu=scratch(compiled.n_filled),
        side=scratch(size + hubs * (1 + m)),
        row=scratch(n + hubs),
        side_lanes=scratch(switches * m),
        box=scratch(2 + 4 * n),
        matrices=scratch(levels * n * (n + 1) * (1 + m)),
        last_read=scratch(fields.get("n_read", 0)),
        modes=scratch(MOST_MODAL + MOST_MODAL**3),
        tape=scratch(tape_size),
        tape_size=tape_size,
    )


def _tracks(system: System, schedule: Schedule) -> list[state_kernel.CompiledTrack]:
    tracks, first = [], 0
    for track in system.tracks:
        at, rows = track.rows(schedule, system.slots)
        tracks.append(
            state_kernel.CompiledTrack(
                n_rows=len(at),
                times=at,
                rows=rows,
                first=first,
                width=len(track.slots),
                n_boluses=len(track.boluses),
            )
        )
        first += len(track.slots)
    return tracks


def make_course(system: System, times: Array, schedule: Schedule) -> Course:
    """`times` must ascend, and there must be at least one. Infinity stands for the steady state."""
    finite, tracks = (
        np.ascontiguousarray(times[np.isfinite(times)], float),
        _tracks(system, schedule),
    )
    cycles = [
        state_kernel.Cycle(time=time, interval=interval, tracks=_tracks(system, own))
        for time, interval, own in schedule.cycles
    ]
    return Course(
        tracks=tracks,
        n_cycles=len(cycles),
        cycles=cycles,
        n_changes=sum(track.n_rows for track in tracks),
        n_times=len(finite),
        times=finite,
        settles=len(times) - len(finite),
        span=max([finite.max(initial=system.start) - system.start, *(x.interval for x in cycles)])
        or 1.0,
    )


def solve(
    system: System,
    times: Array,
    inputs: Array,
    schedule: Schedule | None = None,
    rtol: float = TIGHT,
    sensitivities: bool = False,
) -> Solution:
    """Solve for inputs (..., system.inputs) at times in any order, none before the start."""
    inputs, start = np.asarray(inputs, float), system.start
    distinct, order = np.unique(np.asarray(times, float), return_inverse=True)
    if not len(distinct) or np.isnan(distinct[-1]) or distinct[0] < start - slack(start, start):
        raise ValueError("the solver needs times, none before the start")
    batch, n, m = inputs.shape[:-1], len(system.states), len(system.inputs)
    flat = np.ascontiguousarray(inputs.reshape(int(np.prod(batch)), m))
    mode, wanted = (FORWARD, frozenset(system.inputs)) if sensitivities else (VALUES, frozenset())
    out = np.empty((len(flat), len(distinct), 1 + len(wanted), n))
    outcomes, ends = np.zeros((len(flat), 2), np.int64), np.zeros(len(flat))
    course = make_course(system, distinct, schedule or Schedule())

    def work(part: slice) -> None:
        given = (make_work(system, rtol, wanted), course, len(flat[part]), flat[part], mode)
        solve_kernel.solve_many(solve_kernel.solve, *given, out[part], outcomes[part], ends[part])

    in_chunks(work, len(flat), 256)
    out[outcomes[:, 0] != 0] = np.nan
    if not np.array_equal(order, np.arange(len(order))):
        out = out[:, order]
    out = out.reshape(*batch, *out.shape[1:])
    reports = (x.reshape(batch) for x in (*outcomes.T, ends))
    return Solution(system, out[..., 0, :], out[..., 1:, :], *reports)
