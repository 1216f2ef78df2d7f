"""The solver as Python calls it. It is adaptive, gives sensitivities, and detects stiffness.

It is written here because the sampler calls it from compiled code. SciPy's solvers cost a
Python call per stage, and CyRK's numba entry recompiles in every process.
"""

import numbers
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesbundle.native.kernels import scratch
from bayesbundle.ode import solve_kernel
from bayesbundle.ode.adjoint_kernel import AdjointState
from bayesbundle.ode.compiled import compile_system
from bayesbundle.ode.course_kernel import CompiledTrack, Course, Cycle
from bayesbundle.ode.drive_kernel import Stepper
from bayesbundle.ode.failures import describe
from bayesbundle.ode.floor_kernel import FloorState
from bayesbundle.ode.jump_kernel import JumpState
from bayesbundle.ode.lanes_kernel import WIDTH, padded
from bayesbundle.ode.linear_kernel import LinearState
from bayesbundle.ode.past_kernel import Past, recall
from bayesbundle.ode.peak_kernel import Peaks
from bayesbundle.ode.root_kernel import Roots, find_roots
from bayesbundle.ode.run_kernel import Solver
from bayesbundle.ode.schedule import Schedule, slack
from bayesbundle.ode.search_kernel import SearchState
from bayesbundle.ode.stiff_kernel import StiffState
from bayesbundle.ode.system import System
from bayesbundle.ode.work_kernel import FORWARD, VALUES, Work
from bayesbundle.runtime.errors import InputError
from bayesbundle.runtime.threads import core_count, in_chunks, stop_flag
from bayesbundle.runtime.types import Array

# The relative tolerance for sampling and optimising, whose error is far below any data's noise.
WORKING = 1e-6
# Verification uses this relative tolerance, which must expose the error at the working one.
TIGHT = 1e-9
# A user's tolerance must lie within these. Below the first, rounding takes over.
_TOLERANCE_LIMITS = (1e-13, 1e-2)
# A solve at the working tolerance gives up after this many steps, so that it cannot stall a fit.
_MOST_STEPS = 50_000
# A tighter tolerance needs more steps for the same solution.
_MOST_TIGHT_STEPS = 400_000
# Making a solver takes a millisecond, so each core's share of a batch is one chunk, within these.
_CHUNK_LIMITS = (256, 4096)
# Where a brief feature could be stepped over, a tight solve takes at least this many steps. It is
# prime, so that these steps end at other times than a working solve's.
_FEWEST_TIGHT_STEPS = 101
# The adjoint has no error control and always takes the stiff method's many steps, so it is used
# only for this many inputs or more.
_FEWEST_FOR_ADJOINT = 16
# This many records bound the tape's memory. A longer solve carries sensitivities instead.
_TAPED_STEPS = 5000
# The cost in operations of a stiff step's control.
_STEP_COST = 60.0
# The cost in operations of updating one number's backward differences.
_HISTORY_COST = 2.0


@dataclass(frozen=True)
class Solution:
    """A batch of solves. `states` has the shape (..., times, states), and `sensitivities` has
    (..., times, inputs, states). `status` is zero unless a solve failed, in which case its numbers
    are NaN, `culprits` says what is to blame, and `ends` gives the time that it reached."""

    system: System
    states: Array
    sensitivities: Array
    status: Array
    culprits: Array
    ends: Array

    def failure(self) -> tuple[str, str]:
        """Return the cause of the first failure, and a remedy."""
        first = np.argmax(self.status != 0)
        parts = (self.status, self.culprits, self.ends)
        return describe(self.system, *(part.flat[first] for part in parts))


class GradientPlan(NamedTuple):
    """Whether a gradient is cheaper by the adjoint, and about how many solves it costs."""

    backward: bool
    ratio: float


def has_adjoint(system: System) -> bool:
    """Return whether the adjoint can retrace a solve. It knows no past and no dependent states."""
    return not (system.delays or system.outputs)


def gradient_plan(system: System, wanted: Collection[str]) -> GradientPlan:
    """Choose between the adjoint and forward sensitivities, by the cost of one stiff step."""
    compiled, lanes = compile_system(system), padded(sum(x in wanted for x in system.inputs))
    slopes, push = compiled.work["slopes_cost"], compiled.work["push_cost"]
    solves, history = compiled.stiff["solve_cost"], _HISTORY_COST * len(system.states)
    step = _STEP_COST + compiled.work["rates_cost"] + solves + history
    forward = slopes + lanes / WIDTH * (push + solves + WIDTH * history)
    backward = _STEP_COST + slopes + compiled.stiff["lu_cost"] + push + solves + 2 * history
    is_cheaper = lanes >= _FEWEST_FOR_ADJOINT and backward < forward and not compiled.linear
    if is_cheaper and has_adjoint(system):
        return GradientPlan(True, 1 + backward / step)
    return GradientPlan(False, 1 + forward / step)


def make_solver(
    system: System,
    rtol: float,
    wanted: Collection[str] = (),
    most_steps: int | None = None,
    taped: bool = False,
) -> Solver:
    """Return one thread's solver, with room for sensitivities to the inputs `wanted`, and with an
    adjoint if `taped`. `most_steps` can only lower the usual limit on the steps of a solve."""
    compiled = compile_system(system)
    flags = np.array([key in wanted for key in system.inputs], np.int64)
    slots, tight = scratch(len(compiled.slots)), bool(rtol < WORKING / 10)
    views = {key: slots[place] for key, place in compiled.places.items()}
    switched, n_tracks = bool(compiled.switching.nodes), len(system.tracks)
    w = Work(int(flags.sum()), compiled.n_entries, **compiled.work, rtol=rtol, slots=slots)
    w.scale, w.fixed = views.pop("scale"), views.pop("fixed")
    limit, w.least_steps = (_MOST_TIGHT_STEPS, 3) if tight else (_MOST_STEPS, 2)
    w.max_steps = min(most_steps or limit, limit)
    if tight and (compiled.is_driven or switched or compiled.search["resolved"].routine):
        w.least_steps = _FEWEST_TIGHT_STEPS
    stiff = StiffState(w, compiled.n_entries, **compiled.stiff)
    search = SearchState(w, views.pop("levels"), **compiled.search)
    floors = FloorState(w, **compiled.floors)
    stepper = Stepper(w, stiff=stiff, search=search, floors=floors, stop=stop_flag())
    if compiled.linear:
        only_doses = bool(system.doses) and not (switched or system.events or n_tracks > 1)
        stepper.linear = LinearState(w, only_doses, **compiled.linear)
    early, guesses, highest, reached = map(views.pop, ("early", "guesses", "highest", "reached"))
    past = None
    if compiled.past:
        past = w.past = stepper.past = Past(w, **compiled.past, early=early)
        w.recall = recall
    if compiled.roots:
        w.roots = stepper.roots = Roots(**compiled.roots, guesses=guesses)
        w.find_roots = find_roots
    if compiled.peaks:
        stepper.peaks = Peaks(**compiled.peaks, highest=highest, reached=reached)
    jumps = JumpState(w, system.is_scheduled, search=search, past=past, **compiled.jumps, **views)
    adjoint = AdjointState(w, stiff, jumps, _TAPED_STEPS) if taped else None
    parts = {"stepper": stepper, "jumps": jumps, "adjoint": adjoint, "solve": solve_kernel.solve}
    return Solver(w, n_tracks, **parts, wanted=flags, accumulates=compiled.accumulates)


def _tracks(system: System, schedule: Schedule) -> list[CompiledTrack]:
    tracks, first = [], 0
    for track in system.tracks:
        times, rows = track.rows(schedule, system.slots)
        layout = {"first": first, "width": len(track.slots), "n_boluses": len(track.boluses)}
        tracks.append(CompiledTrack(n_rows=len(times), times=times, rows=rows, **layout))
        first += len(track.slots)
    return tracks


def make_course(system: System, times: Array, schedule: Schedule) -> Course:
    """Return an experiment for the kernels. `times` must ascend, and there must be at least one.
    Infinity stands for the steady state."""
    finite = np.ascontiguousarray(times[np.isfinite(times)], float)
    tracks = _tracks(system, schedule)
    cycles = [
        Cycle(time=x.time, interval=x.interval, adds=x.adds, tracks=_tracks(system, x.schedule))
        for x in schedule.cycles
    ]
    spans = [finite.max(initial=system.start) - system.start, *(x.interval for x in cycles)]
    return Course(
        tracks=tracks,
        n_cycles=len(cycles),
        cycles=cycles,
        n_changes=sum(track.n_rows for track in tracks),
        n_times=len(finite),
        times=finite,
        settles=len(times) - len(finite),
        span=max(spans) or 1.0,
    )


def solve(
    system: System,
    times: Array,
    inputs: Array,
    schedule: Schedule | None = None,
    rtol: float = TIGHT,
    sensitivities: bool = False,
    deep_outputs: bool = False,
) -> Solution:
    """Solve for inputs (..., system.inputs) at times in any order, none before the start. With
    `deep_outputs`, even a state that has decayed far below its peak is accurate, at a cost."""
    inputs, start = np.asarray(inputs, float), system.start
    distinct, order = np.unique(np.asarray(times, float), return_inverse=True)
    if not len(distinct) or np.isnan(distinct[-1]) or distinct[0] < start - slack(start, start):
        raise ValueError("the solver needs times, none before the start")
    batch, n, m = inputs.shape[:-1], len(system.states), len(system.inputs)
    flat = np.ascontiguousarray(inputs.reshape(int(np.prod(batch)), m))
    mode, wanted = (FORWARD, frozenset(system.inputs)) if sensitivities else (VALUES, frozenset())
    out = np.empty((len(flat), len(distinct), 1 + len(wanted), n))
    ends = np.zeros((len(flat), 3))
    course = make_course(system, distinct, schedule or Schedule())

    def work(part: slice) -> None:
        solver = make_solver(system, rtol, wanted)
        solver.work.deep_outputs, rows = deep_outputs, flat[part]
        solve_kernel.solve_many(solver, course, len(rows), rows, mode, out[part], ends[part])

    in_chunks(work, len(flat), int(np.clip(-(-len(flat) // core_count()), *_CHUNK_LIMITS)))
    out[ends[:, 0] != 0] = np.nan
    if not np.array_equal(order, np.arange(len(order))):
        out = out[:, order]
    out = out.reshape(*batch, *out.shape[1:])
    reports = (x.reshape(batch) for x in (*ends.T[:2].astype(np.int64), ends[:, 2]))
    return Solution(system, out[..., 0, :], out[..., 1:, :], *reports)


def solve_deeply(
    system: System,
    times: Array,
    inputs: Array,
    schedule: Schedule | None = None,
    rtol: float = TIGHT,
    sensitivities: bool = False,
) -> Solution:
    """Solve with `deep_outputs` for inputs (draws, system.inputs). Following a fast decay through
    hundreds of decades may take too many steps, so a draw that fails is solved without."""
    found = solve(system, times, inputs, schedule, rtol, sensitivities, deep_outputs=True)
    if (failed := found.status != 0).any():
        again = solve(system, times, inputs[failed], schedule, rtol, sensitivities)
        for key in ("states", "sensitivities", "status", "culprits", "ends"):
            getattr(found, key)[failed] = getattr(again, key)
    return found


def check_tolerance(rtol: object) -> None:
    low, high = _TOLERANCE_LIMITS
    if rtol is not None and not (isinstance(rtol, numbers.Real) and low <= float(rtol) <= high):
        raise InputError(f"rtol is {rtol!r}. Give a number from {low:g} to {high:g}.")
