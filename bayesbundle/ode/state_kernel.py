"""The solver's working state, and the error norm that both of its methods share.

A solution vector holds the n states, then m blocks of n sensitivities, one block per input.
"""

from bayesbundle._native import Address, Complexes, Doubles, Ints, Struct, at, call, kernel

SOLVED, NOT_FINITE, STEP_VANISHED, TOO_MANY_STEPS = range(4)

# Sensitivities steer a sampler or an optimiser and need less accuracy than states.
_SENSITIVITY_SLACK = 30.0


class Course(Struct):
    """A schedule, and the times (ascending) at which the solution is wanted."""

    n_changes: int
    change_times: Doubles
    change_values: Doubles
    n_times: int
    times: Doubles


class Work(Struct):
    # Routines of (m, slots, states, slot directions, sensitivities, values, their tangents).
    initial: Address
    rates: Address
    bolus: Address
    tests: Address
    # From the inputs to the parts of the rates that stay the same throughout a solve.
    constants: Address
    n: int
    n_inputs: int
    n_scheduled: int
    n_switches: int
    start: float
    rtol: float
    max_steps: int
    least_steps: int
    stop: Ints
    # The cost of an explicit step and of each sensitivity in it, then of an implicit one.
    step_costs: Doubles
    # The time, the inputs, the scheduled slots, which way each switch is set, and the constants.
    slots: Doubles
    # Over (time, inputs): one unit vector per input, one for time, and n rows of zeros.
    input_directions: Doubles
    time_direction: Doubles
    no_directions: Doubles
    identity: Doubles

    status: int
    # Each step adds to it.
    cost: float
    m: int
    size: int
    t: float
    h: float
    steps: int
    stiff: int
    next_check: int
    next_time: int
    previous_h: float
    y: Doubles
    y_new: Doubles
    slope: Doubles
    slope_new: Doubles
    stages: Doubles
    trial: Doubles
    error: Doubles
    # y(t + s h) = y + sum(s^(k + 1) dense[k]) over the last step, for k < 4.
    dense: Doubles
    peak: Doubles
    floor: Doubles
    weight: Doubles
    test_values: Doubles
    delays: Doubles

    jacobian: Doubles
    real_lu: Doubles
    complex_lu: Complexes
    complex_side: Complexes
    pivots: Ints


@kernel
def run(routine: Address, w: Work, m: int, t: float, y: Doubles, out: Doubles) -> None:
    w.slots[0] = t
    call(routine, (m, w.slots, y, w.input_directions, at(y, w.n), out, at(out, w.n)))


@kernel
def error_norm(w: Work, error: Doubles, y_new: Doubles) -> float:
    """The largest error over its tolerance; NaN if anything is not finite.

    Tolerances are relative, down to `rtol` times a state's own peak, so units do not matter.
    """
    n, y, rtol, peak, floor, weight = w.n, w.y, w.rtol, w.peak, w.floor, w.weight
    worst = probe = 0.0
    for i in range(n):
        scale = max(abs(y[i]), abs(y_new[i])) + max(rtol * peak[i], floor[i])
        worst = max(worst, abs(error[i]) / scale)
        probe += error[i] + y_new[i]
        # The sensitivities are measured against this.
        weight[i] = 1.0 / max(scale, peak[i])
    for j in range(w.m):
        value = abs(w.slots[1 + j])
        size, miss = 1e-3 / value if value > 0 else 1e-3, 0.0
        for i in range(n):
            k = n + j * n + i
            size = max(size, max(abs(y[k]), abs(y_new[k])) * weight[i])
            miss = max(miss, abs(error[k]) * weight[i])
            probe += error[k]
        worst = max(worst, miss / (size * _SENSITIVITY_SLACK))
    return worst / rtol + 0.0 * probe
