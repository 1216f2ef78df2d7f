"""The reference solver: adaptive, with forward sensitivities, stiff when it has to be.

It is written here because the sampler calls it from compiled code. SciPy's solvers cost a
Python call per stage, and CyRK's numba entry recompiles in every process.
"""

import functools
from dataclasses import dataclass

import numpy as np

from bayesbundle._native import scratch
from bayesbundle._threads import in_chunks, stop_flag
from bayesbundle._types import Array
from bayesbundle.expressions.derivatives import tangents
from bayesbundle.expressions.graph import Expr, apply, hoist, name, names_in, replace
from bayesbundle.expressions.machine_code import Routine, cost_of
from bayesbundle.ode import drive_kernel, state_kernel
from bayesbundle.ode.state_kernel import Course, Work
from bayesbundle.ode.system import Schedule, System

# Relative tolerances: for sampling and optimising, and for checking.
WORKING, TIGHT = 1e-6, 1e-9

FAILURES = {
    state_kernel.NOT_FINITE: "an initial value or a rate is not a finite number",
    state_kernel.STEP_VANISHED: "the solution blows up or leaves the domain of its equations",
    state_kernel.TOO_MANY_STEPS: "the solution needs too many steps, or a switch keeps flipping",
}


@dataclass(frozen=True)
class Solution:
    """States (..., times, states), their sensitivities (..., times, inputs, states) and a status
    (...) that is zero or a key of FAILURES. A failed solve is all NaN."""

    states: Array
    sensitivities: Array
    status: Array


@dataclass(frozen=True)
class _Compiled:
    routines: dict[str, Routine]
    n_constants: int
    step_costs: Array


@functools.lru_cache(maxsize=32)
def _compile(system: System) -> _Compiled:
    settings = {test: name(f"switch {k}") for k, test in enumerate(system.switches)}
    varied, n = (system.time, *system.inputs), len(system.states)
    direction = {key: name(f"d {key}") for key in (*varied, *system.states)}
    rates, inputs = replace(system.rates, settings), frozenset(system.inputs)
    # A rate constant written as 10^k would otherwise cost more than the rest of a stage.
    rates, constants = hoist(
        [*rates, *tangents(rates, direction)], lambda x: bool(x.args) and x.names <= inputs
    )
    slots = (*varied, *system.slots, *(x.value for x in settings.values()), *constants)

    def routine(values: list[Expr], slopes: list[Expr]) -> Routine:
        rows = [[f"d {key}" for key in keys] for keys in (varied, system.states)]
        return Routine([slots, system.states], rows, once=values, each=slopes)

    sides = [replace(test.args, settings) for test in settings]
    tests = [apply(test.op, *pair) for test, pair in zip(settings, sides, strict=True)]
    routines = {
        "constants": Routine([system.inputs], once=list(constants.values())),
        "initial": routine(system.initial_values, tangents(system.initial_values, direction)),
        "rates": routine(rates[:n], rates[n:]),
        "bolus": routine(system.after_bolus, tangents(system.after_bolus, direction)),
        "tests": routine(tests, tangents([a - b for a, b in sides], direction)),
    }
    value = cost_of(rates[:n])
    slope = cost_of(rates) - value
    explicit = [60 + 6 * value + 8 * n, 6 * slope + 8 * n]
    implicit = [250 + 10 * value + n * slope + n**3 + 16 * n * n, 10 * slope + 16 * n * n]
    return _Compiled(routines, len(constants), np.array([*explicit, *implicit], float))


def make_work(system: System, rtol: float) -> Work:
    """Everything that this thread needs to solve `system`."""
    n, m, switches = len(system.states), len(system.inputs), len(system.switches)
    size, compiled = n * (1 + m), _compile(system)
    # Error control cannot see a pulse in time that falls between its stages.
    driven = system.time in names_in(system.rates)
    tight = rtol < WORKING / 10
    return Work(
        **compiled.routines,
        n=n,
        n_inputs=m,
        n_scheduled=len(system.slots),
        n_switches=switches,
        start=system.start,
        rtol=rtol,
        max_steps=400_000 if tight else 50_000,
        least_steps=(100 if tight else 24) if driven else 2,
        stop=stop_flag(),
        step_costs=compiled.step_costs,
        slots=scratch(1 + m + len(system.slots) + switches + compiled.n_constants),
        input_directions=np.eye(m, 1 + m, 1),
        time_direction=np.eye(1, 1 + m),
        no_directions=np.zeros((n, 1 + m)),
        identity=np.eye(n),
        **{key: scratch(size) for key in ("y", "y_new", "slope", "slope_new", "trial", "error")},
        **{key: scratch(n) for key in ("peak", "floor", "weight")},
        stages=scratch(6 * size),
        dense=scratch(4 * size),
        test_values=scratch(switches * (2 + m)),
        delays=scratch(m),
        jacobian=scratch(n * n),
        real_lu=scratch(n * n),
        complex_lu=scratch(n * n, np.complex128),
        complex_side=scratch(size, np.complex128),
        pivots=scratch(2 * n, np.int64),
    )


def make_course(times: Array, schedule: Schedule) -> Course:
    """`times` must ascend, and there must be at least one."""
    return Course(
        n_changes=len(schedule.times),
        change_times=np.ascontiguousarray(schedule.times, float),
        change_values=np.ascontiguousarray(schedule.values, float),
        n_times=len(times),
        times=np.ascontiguousarray(times, float),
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
    inputs = np.asarray(inputs, float)
    distinct, order = np.unique(np.asarray(times, float), return_inverse=True)
    if not (len(distinct) and distinct[0] >= system.start and np.isfinite(distinct[-1])):
        raise ValueError("the solver needs finite times, none before the start")
    batch, n, m = inputs.shape[:-1], len(system.states), len(system.inputs)
    flat = np.ascontiguousarray(inputs.reshape(int(np.prod(batch)), m))
    m = m if sensitivities else 0
    out, status = np.empty((len(flat), len(distinct), 1 + m, n)), np.zeros(len(flat), np.int64)
    course = make_course(distinct, schedule or Schedule())

    def work(part: slice) -> None:
        rows, state = flat[part], make_work(system, rtol)
        drive_kernel.solve_many(
            drive_kernel.solve, state, course, len(rows), rows, m, out[part], status[part]
        )

    in_chunks(work, len(flat), 256)
    out[status != 0] = np.nan
    if not np.array_equal(order, np.arange(len(order))):
        out = out[:, order]
    out = out.reshape(*batch, *out.shape[1:])
    return Solution(out[..., 0, :], out[..., 1:, :], status.reshape(batch))
