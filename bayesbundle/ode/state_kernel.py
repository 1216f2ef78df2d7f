"""The solver's working state, and what all of its methods share.

A solution vector holds the n states and then, from `first_lane`, m sensitivities for each state.
Each of those lanes is one input's. The slots are all else that the equations read: the time,
what is scheduled, the switches' levels, and the constants, which depend on the inputs alone.
"""

import math
from typing import Any

import numpy as np

from bayesbundle.native.kernels import Struct, at, copy, inlined, kernel
from bayesbundle.native.signatures import Doubles, Function, Ints
from bayesbundle.ode.lanes_kernel import WIDTH, larger, load, plus, store, zeros
from bayesbundle.ode.lu_kernel import Pattern
from bayesbundle.ode.map_kernel import Map, push
from bayesbundle.ode.schedule import SAME_SINCE, SAME_TIME

(
    SOLVED,
    NOT_FINITE,
    STEP_VANISHED,
    TOO_MANY_STEPS,
    LEFT_DOMAIN,
    NO_DERIVATIVE,
    ENDLESS_FLIPS,
    ENDLESS_EVENT,
    NO_STEADY_STATE,
    NEGATIVE_LAG,
    LATE_DOSE,
) = range(11)
# What a solve yields besides the states: nothing, sensitivities, or a tape for the adjoint.
VALUES, FORWARD, TAPED = range(3)
# The first slots.
TIME, TOLERANCE, RESTING, SCHEDULED = range(4)
# What the tape records: a stiff step, a flip that cuts it short, the start of a stretch, an output
# between steps, the jump map, and the two sides of a jump whose time depends on the inputs.
STEP, CUT, START, OUTPUT, JUMP, BEFORE_CHANGE, BEFORE_FLIP, AFTER = range(8)
# A record's head. Its slots and states follow.
KIND, INDEX, LENGTH, OUTPUTS, HEAD = range(5)
MOST_ORDER = 5

# Sensitivities steer a sampler or an optimiser and need less accuracy than states.
_SENSITIVITY_SLACK = 30.0
# So few states are taken one by one: a wide load would wait for their narrow stores.
_FEW = 7
# Less the mean error of reading bits as a log.
_BITS_OF_ONE = (1023 - 0.045) * 2.0**52


class CompiledTrack(Struct):
    """Rows that take effect at their times plus an offset. Each fills `width` scheduled slots
    from `first`, of which the last `n_boluses` hold for that moment only."""

    n_rows: int
    times: Doubles
    rows: Doubles
    first: int
    width: int
    n_boluses: int


class Cycle(Struct):
    """Tracks that have repeated for ever, up to `time`."""

    time: float
    interval: float
    tracks: list[CompiledTrack]


class Course(Struct):
    """The tracks and cycles of a schedule, and the ascending times at which the solution is
    wanted. If `settles`, the steady state after them is one more output."""

    tracks: list[CompiledTrack]
    n_changes: int
    n_cycles: int
    cycles: list[Cycle]
    n_times: int
    times: Doubles
    settles: int
    span: float


class Bounds(Struct):
    """A routine of (slots, box, weights, out) that gives one if all is well over the box. That
    holds two times, then for each state the ends of its range and of its rate's."""

    routine: Function[[Doubles, Doubles, Doubles, Doubles], None]
    n_states: int
    states: Ints


class Switches(Struct):
    """Those from `first`. Each has a side, which decides its level."""

    first: int
    count: int
    # From (slots, states) to the level that each should have, and how far it is from leaving its
    # present one.
    read: Function[[Doubles, Doubles, Doubles, Doubles], None]
    sides: Map
    # Whether each keeps its level or has a monotone side.
    plain: Bounds


class Work(Struct):
    # The first constants are the initial states, then each track's offset.
    constants: Map
    rates: Map
    # Boluses, and the assignments of the event that is firing.
    jump: Map
    # Switches that depend on the time alone, and those that depend on states.
    timed: Switches
    crossing: Switches
    # From (slots, states) to whether each event's condition holds.
    triggers: Function[[Doubles, Doubles, Doubles], None]
    # Whether a step resolves every function that could be brief, and every one that matters.
    resolved: Bounds
    harmless: Bounds
    pattern: Pattern
    # The matrix and the constant term of a linear system, column by column.
    generator: Map
    # Its rates, with the constant term times the slot of the time, which they do not use.
    affine: Map
    # The slots by which the generator changes with the schedule or a switch, and their last values.
    n_read: int
    read_slots: Ints
    last_read: Doubles
    # Kernels. Those that this system has no use for are never compiled.
    advance: Function[["Work", Course, Doubles, float, float], None]
    stiff_step: Function[["Work", float, float, int], None]
    stiff_dense: Function[["Work", int], None]
    stiff_accept: Function[["Work", float], None]
    advance_exactly: Function[["Work", Course, Doubles, float], None]
    hurry: Function[["Work", Course, Doubles, float], None]
    find_flip: Function[["Work", Switches, float], None]
    shorten: Function[["Work", float], None]
    change: Function[["Work", CompiledTrack, int, int], None]
    flip: Function[["Work", int], None]
    n: int
    n_inputs: int
    n_tracks: int
    n_events: int
    n_moving: int
    start: float
    # For each switch: its kind, those on the same surface, and a state whose equation has it.
    kinds: Ints
    families: Ints
    owners: Ints
    at_start: Ints
    # The costs of the rates, their Jacobian, one block of lanes through it, an LU and a solve.
    rates_cost: float
    slopes_cost: float
    push_cost: float
    lu_cost: float
    solve_cost: float

    rtol: float
    max_steps: int
    least_steps: int
    stop: Ints
    # Which inputs need sensitivities.
    wanted: Ints

    status: int
    # The state, event or track that a failure is laid to.
    culprit: int
    # Each step adds to it.
    cost: float
    mode: int
    m: int
    n_live: int
    first_lane: int
    size: int
    t: float
    h: float
    span: float
    steps: int
    flips: int
    stiff: int
    # Whether the solution has jumped or kinked since the last step.
    fresh: int
    next_check: int
    next_time: int
    # No output is written past this time.
    open_until: float
    # No step up to this time can hide a pulse; and how many steps ahead to look next.
    resolved_until: float
    look_ahead: float
    # Of the last step: its error over the tolerance, and the factor for the next one's length.
    ratio: float
    growth: float

    slots: Doubles
    firing: Doubles
    levels: Doubles
    gains: Doubles
    centres: Doubles
    peak: Doubles
    fixed: Doubles
    # Lanes for the time, each constant and each hub; and one direction in them, the time's.
    fixed_lanes: Doubles
    along_time: Doubles
    lane_of: Ints
    input_of: Ints
    lane_floor: Doubles
    lane_sizes: Doubles
    jacobian: Doubles
    entries: Doubles
    cursors: Ints
    # While a cycle repeats: the schedule's own cursors and slots, and the states' last change.
    kept_cursors: Ints
    kept_slots: Doubles
    drift: Doubles

    y: Doubles
    y_new: Doubles
    slope: Doubles
    slope_new: Doubles
    stages: Doubles
    trial: Doubles
    error: Doubles
    earlier: Doubles
    nothing: Doubles
    # y(t + s h) = y + sum(s^(k + 1) dense[k]) over the last step, for k < degree.
    dense: Doubles
    degree: int
    dense_h: float
    # A state's scale is its size plus `least`, which begins at `floor`.
    floor: Doubles
    least: Doubles
    lowest: Doubles
    weight: Doubles

    order: int
    equal_steps: int
    history_h: float
    lu_gamma: float
    lu_age: int
    contraction: float
    differences: Doubles
    mixing: Doubles
    lu: Doubles
    side: Doubles
    row: Doubles

    # The two times between which the first flip lies, and which switch it is, or -1.
    before_flip: float
    past_flip: float
    flipped: int
    last_flipped: int
    sliding: int
    readings: Doubles
    margins: Doubles
    speeds: Doubles
    side_lanes: Doubles
    delay: Doubles
    last_flip: Doubles
    last_speed: Doubles
    last_fired: Doubles
    held: Doubles
    holds: Doubles
    box: Doubles

    n_levels: int
    # Zero until the generator is known, and negative if stepping is better.
    base_step: float
    matrix_norm: float
    squares: int
    modal: int
    modes: Doubles
    matrices: Doubles
    gaps: Doubles

    tape: Doubles
    tape_size: int
    taped: int


# The signature of `solve_kernel.solve`.
Solve = Function[[Work, Course, Doubles, int, Doubles], None]


@kernel
def slack(w: Work, t: float) -> float:
    """As `schedule.slack`."""
    return SAME_SINCE * abs(t - w.start) + SAME_TIME * max(abs(t), abs(w.start))


@kernel
def rough_power(x: float, power: float) -> float:
    """Within 5%, which will do for a step's length, since a float's bits are nearly its log. The
    exact one would take a sixth of a small system's step."""
    bits = np.float64(np.float64(x).view(np.int64))
    return np.int64(_BITS_OF_ONE + power * (bits - _BITS_OF_ONE)).view(np.float64)


@kernel
def rates_at(w: Work, t: float, y: Doubles, out: Doubles) -> None:
    """Of the states alone."""
    w.slots[TIME] = t
    w.rates.values(w.slots, y, out)


@inlined
def evaluate(w: Work, f: Map, t: float, y: Doubles, out: Doubles) -> None:
    """With the sensitivities, if there are any."""
    w.slots[TIME] = t
    lanes = (w.m, w.fixed_lanes, at(y, w.first_lane), at(out, w.first_lane))
    if not w.m:
        f.values(w.slots, y, out)
    elif f.with_lanes:
        f.with_lanes(w.slots, y, out, *lanes)
    else:
        f.slopes(w.slots, y, out, w.entries)
        push(f, w.entries, *lanes)


@inlined
def combine(w: Work, y: Doubles, h: float, weights: Any, slopes: Any, out: Doubles) -> None:
    """out = y + h * sum(weights * slopes), for tuples of those."""
    few = w.n <= _FEW
    for i in range(min(w.n, _FEW) if few else 0):
        value = y[i]
        for j in range(len(weights)):
            value += h * weights[j] * slopes[j][i]
        out[i] = value
    for i in range(w.first_lane if few else 0, w.size, WIDTH):
        lanes = load(y, i)
        for j in range(len(weights)):
            lanes = plus(lanes, h * weights[j], load(slopes[j], i))
        store(out, i, lanes)


@inlined
def weigh(w: Work, y_new: Doubles) -> None:
    """Tolerances are relative, down to `rtol` times a state's own peak, so units do not matter."""
    y, least, weight = w.y, w.least, w.weight
    for i in range(w.n):
        weight[i] = 1.0 / (w.rtol * (max(abs(y[i]), abs(y_new[i])) + least[i]))


@inlined
def norm(w: Work, error: Doubles) -> float:
    """The states' largest error over its tolerance; NaN if any is not finite."""
    weight, worst, probe = w.weight, 0.0, 0.0
    for i in range(w.n):
        worst = max(worst, abs(error[i]) * weight[i])
        probe += error[i]
    return worst + 0.0 * probe


@kernel
def lanes_norm(w: Work, error: Doubles, y_new: Doubles) -> float:
    """The same for the lanes `error`. Each is measured against its largest effect on any state,
    relative to that state's peak."""
    m, sizes, worst, weight = w.m, w.lane_sizes, 0.0, w.row
    old, new = at(w.y, w.first_lane), at(y_new, w.first_lane)
    for i in range(w.n):
        weight[i] = 1.0 / (max(w.peak[i], abs(y_new[i])) + w.least[i])
    for lane in range(0, m, WIDTH):
        size, miss, probe = load(w.lane_floor, lane), zeros(), zeros()
        for i in range(w.n):
            size = larger(size, weight[i], load(old, i * m + lane))
            size = larger(size, weight[i], load(new, i * m + lane))
            miss = larger(miss, weight[i], load(error, i * m + lane))
            probe = plus(probe, 0.0, load(error, i * m + lane))
        store(sizes, 0, size)
        store(sizes, WIDTH, plus(probe, 1.0, miss))
        for k in range(WIDTH):
            if math.isnan(sizes[WIDTH + k]):
                return math.nan
            worst = max(worst, sizes[WIDTH + k] / sizes[k])
    return worst / (w.rtol * _SENSITIVITY_SLACK)


@kernel
def interpolate(w: Work, t: float, out: Doubles, count: int) -> None:
    """The first `count` numbers of the solution, within the last step."""
    s, size, dense = (t - w.t) / w.dense_h, w.size, w.dense
    for i in range(0, count, WIDTH):
        value = zeros()
        for k in range(w.degree - 1, -1, -1):
            value = plus(load(dense, k * size + i), s, value)
        store(out, i, plus(load(w.y, i), s, value))


@kernel
def tape_is_full(w: Work) -> bool:
    return w.taped * (HEAD + w.n_moving + w.n) > w.tape_size


@kernel
def record(w: Work, kind: int, index: int, length: float, t: float, y: Doubles) -> None:
    """On the tape, if there is one. `taped` goes on counting when it is full."""
    width = HEAD + w.n_moving + w.n
    if w.mode == TAPED:
        w.taped += 1
        if not tape_is_full(w):
            line = at(w.tape, (w.taped - 1) * width)
            line[KIND], line[INDEX], line[LENGTH], line[OUTPUTS] = kind, index, length, w.next_time
            copy(w.slots, at(line, HEAD), w.n_moving)
            line[HEAD + TIME] = t
            copy(y, at(line, HEAD + w.n_moving), w.n)
