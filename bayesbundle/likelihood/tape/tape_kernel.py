"""Running a tape's steps forward for its values, and backward for a gradient."""

import math

from bayesbundle.bundle.emulator_kernel import CompiledEmulator
from bayesbundle.likelihood.target_kernel import BLOWN_UP, COST, LOG_DENSITY, LOG_LIKELIHOOD
from bayesbundle.native.kernels import Struct, at, clear, copy, dot, entry, kernel
from bayesbundle.native.signatures import Address, Doubles, Function, Ints
from bayesbundle.ode.failure_kernel import Cause

# A density's tape has these three results.
_PRIOR, _JACOBIAN, _LIKELIHOOD = range(3)


class CompiledStep(Struct):
    """One step of a tape. A formula has a `routine`, which gives each row's value and its gradient
    in `args`, and reads its constants from `data`. Any other step has `forward` and `backward`,
    which handle one row."""

    routine: Function[[int, Doubles, Doubles, Doubles], None]
    data: Doubles
    forward: Function[[Address, int, Doubles, Doubles, int], None]
    backward: Function[[Address, int, Doubles, Doubles, Doubles, Doubles], None]
    # This is the step's place among the context's `works`.
    work: int
    is_flow: int
    n_rows: int
    n_args: int
    n_out: int
    args: Ints
    out: Ints
    # The buffer keeps the step's arguments and its results from these places on.
    first_arg: int
    first_result: int


class TapeContext(Struct):
    """A tape's steps, with one thread's work space for running them."""

    n_steps: int
    steps: list[CompiledStep]
    works: list[Address]
    # The slots are the constants, then from `first_input` the point and its settings, then the
    # results of steps.
    n_slots: int
    first_input: int
    dimension: int
    n_inputs: int
    n_required: int
    required: Ints
    n_results: int
    results: Ints
    with_jacobian: float
    overhead: float
    # If an emulator is set, it gives `x` from the coordinates `emulated`, in place of every flow.
    emulator: CompiledEmulator
    n_emulated: int
    emulated: Ints
    # If this is set, `x` is filled in already and no flow is run.
    given: int
    # If this is set, the solver answers in place of every bundle.
    by_solver_only: int

    by_bundle: int
    by_solver: int
    failures: int
    last_failure: int
    # The flow that failed last has this place among the `works`.
    failed_work: int
    cost: float
    slots: Doubles
    bars: Doubles
    # `x` holds the results of all flows, and is the buffer's beginning.
    buffer: Doubles
    x: Doubles
    x_bar: Doubles
    results_bar: Doubles
    args_bar: Doubles


@kernel
def _step_forward(c: TapeContext, s: CompiledStep, with_gradient: int) -> None:
    slots, args, out = c.slots, s.args, s.out
    gathered, results = at(c.buffer, s.first_arg), at(c.buffer, s.first_result)
    for i in range(s.n_rows * s.n_args):
        gathered[i] = slots[args[i]]
    if s.routine:
        s.routine(s.n_rows, gathered, s.data, results)
        width = 1 + s.n_args
        for row in range(s.n_rows):
            slots[out[row]] += results[row * width]
        return
    for row in range(0 if s.is_flow and c.given else s.n_rows):
        own = (at(gathered, row * s.n_args), at(results, row * s.n_out))
        s.forward(c.works[s.work], row, *own, with_gradient)
    for i in range(s.n_rows * s.n_out):
        slots[out[i]] += results[i]


@kernel
def _step_backward(c: TapeContext, s: CompiledStep) -> None:
    bars, n_args, n_out = c.bars, s.n_args, s.n_out
    gathered, results = at(c.buffer, s.first_arg), at(c.buffer, s.first_result)
    for row in range(s.n_rows):
        args, out = at(s.args, row * n_args), at(s.out, row * n_out)
        if s.routine:
            bar, slopes = bars[out[0]], at(results, row * (1 + n_args) + 1)
            # Zero wins over a factor that is not finite, as in a branch not taken, or in the root
            # of a value that is clamped to zero.
            for j in range(n_args if bar != 0 else 0):
                bars[args[j]] += bar * slopes[j] if slopes[j] != 0 else 0.0
            continue
        weights = at(c.x_bar, s.first_result + row * n_out) if s.is_flow else c.results_bar
        matters = False
        for i in range(n_out):
            weights[i] = bars[out[i]]
            matters |= weights[i] != 0
        if matters and not (s.is_flow and c.given):
            own = (at(gathered, row * n_args), at(results, row * n_out), weights, c.args_bar)
            s.backward(c.works[s.work], row, *own)
            for j in range(n_args):
                bars[args[j]] += c.args_bar[j]


@kernel
def _forward(c: TapeContext, q: Doubles, with_gradient: int) -> bool:
    """Run every step, and return whether the point meets all the required conditions."""
    computed = c.first_input + c.n_inputs
    copy(q, at(c.slots, c.first_input), c.dimension)
    clear(at(c.slots, computed), c.n_slots - computed)
    for k in range(c.n_steps):
        _step_forward(c, c.steps[k], with_gradient)
    met = True
    for i in range(c.n_required):
        met &= c.slots[c.required[i]] != 0
    return met


@entry
def results_at(c: TapeContext, count: int, points: Doubles, out: Doubles) -> None:
    for k in range(count):
        _forward(c, at(points, k * c.dimension), 0)
        for i in range(c.n_results):
            out[k * c.n_results + i] = c.slots[c.results[i]]


@kernel
def _backward(c: TapeContext, beta: float, grad: Doubles) -> None:
    clear(c.bars, c.n_slots)
    c.bars[c.results[_PRIOR]] += 1
    c.bars[c.results[_JACOBIAN]] += c.with_jacobian
    c.bars[c.results[_LIKELIHOOD]] += beta
    for k in range(c.n_steps - 1, -1, -1):
        _step_backward(c, c.steps[k])
    copy(at(c.bars, c.first_input), grad, c.dimension)
    if c.emulator:
        c.emulator.backward(c.emulator, c.x_bar, c.args_bar)
        for i in range(c.n_emulated):
            grad[c.emulated[i]] += c.args_bar[i]


@entry
def log_density(
    c: TapeContext, q: Doubles, beta: float, with_gradient: int, out: Doubles, grad: Doubles
) -> None:
    """Evaluate the program's log posterior at q, as `Target` describes."""
    slots, results, before = c.slots, c.results, c.by_bundle
    c.cost, out[LOG_DENSITY], out[LOG_LIKELIHOOD] = c.overhead, -math.inf, -math.inf
    if c.emulator:
        for i in range(c.n_emulated):
            c.args_bar[i] = q[c.emulated[i]]
        c.emulator.forward(c.emulator, c.args_bar, c.x)
        c.by_bundle += 1
    # A bundle's small error may push a state out of a distribution's domain: ask the solver.
    for by_solver_only in range(2):
        c.by_solver_only, failures = by_solver_only, c.failures
        met = _forward(c, q, with_gradient) and c.failures == failures
        prior = slots[results[_PRIOR]] + c.with_jacobian * slots[results[_JACOBIAN]]
        likelihood = slots[results[_LIKELIHOOD]]
        met &= math.isfinite(prior + likelihood)
        if met or c.given or c.by_bundle == before:
            break
    out[COST] = c.cost
    if met and with_gradient:
        _backward(c, beta, grad)
        met = math.isfinite(dot(grad, grad, c.dimension))
    if met:
        out[LOG_DENSITY], out[LOG_LIKELIHOOD] = prior + beta * likelihood, likelihood
    elif c.failures > failures and c.last_failure == Cause.BLOW_UP:
        out[LOG_LIKELIHOOD] = BLOWN_UP
