"""What all of the solver's methods share: the equations and the solution in progress.

A *solution vector* holds the n states and then, from `first_lane`, m sensitivities for each state.
Each of those m *lanes* belongs to one input. The *slots* are all else that the equations read: the
time, the scheduled values, the switches' levels, and the constants, which depend on the inputs
alone.
"""

from typing import Any

import numpy as np

from bayesbundle.native.kernels import Struct, at, buffers, inlined, kernel
from bayesbundle.native.signatures import Address, Doubles, Function, Ints
from bayesbundle.ode.lanes_kernel import WIDTH, load, padded, plus, store, zeros
from bayesbundle.ode.map_kernel import Map, push
from bayesbundle.ode.schedule import SAME_SINCE, SAME_TIME

# Besides the states, a solve gives nothing, sensitivities, or an adjoint's tape.
VALUES, FORWARD, TAPED = range(3)
# The first slots hold the time, the relative tolerance, a flag that is set on the way to a steady
# start, and the first of the scheduled values.
TIME, TOLERANCE, RESTING, SCHEDULED = range(4)
# This is the highest order of the stiff method, and so the highest degree of a step's polynomial.
MOST_ORDER = 5

# These are the values of `Work.depth`, which `floor_kernel.py` explains.
SHALLOW, DEEP, UNDERFLOWED = range(3)
# A state has faded below this share of its floor, where a step may be wrong by 30 tolerances.
FADED = 0.03

# Up to this many states are combined one by one: a vector load would wait for their scalar stores.
_FEW_STATES = 7


class StepTape(Struct):
    """Room for `capacity` records of `width` numbers, as `record_kernel.py` lays them out. `count`
    goes on rising once the tape is full."""

    records: Doubles
    width: int
    capacity: int
    count: int


class Work(Struct):
    """One thread's solution in progress. Each method keeps its own state in a struct beside it, and
    `run_kernel.Solver` holds them all."""

    # This map goes from the inputs to the constants. These are the initial states, each track's
    # offset, whether the start is steady, and then the parts of the equations that never change.
    constants: Map
    rates: Map
    n: int
    n_inputs: int
    start: float
    # The costs of the rates, of the rates with their Jacobian, and of WIDTH lanes through that.
    rates_cost: float
    slopes_cost: float
    push_cost: float

    # With delays or algebraic states, these bring the slots that hold them up to date. Otherwise
    # `past` and `roots` are null.
    recall: Function[["Work", Address, Doubles, int], None]
    past: Address
    find_roots: Function[["Work", Address, Doubles], None]
    # This is set while the dependent states of an output are computed.
    is_writing: int
    roots: Address
    # If there are dependent states, this maps a solution vector to an `output` that has them.
    outputs: Map
    output: Doubles

    rtol: float
    # A solve fails after this many steps, plus an allowance for each scheduled change.
    max_steps: int
    # No step is longer than the span over this number.
    least_steps: int

    mode: int
    span: float
    # SOLVED or a `Cause`, and the index of the state, event or track that is to blame.
    status: int
    culprit: int
    # A running count of operations, which the caller resets.
    cost: float
    tape: StepTape

    # The solution vectors and their slopes, at `t` and at the end of the step being attempted.
    t: float
    y: Doubles
    y_new: Doubles
    slope: Doubles
    slope_new: Doubles
    # The attempt's error estimate, and a solution vector for passing use.
    error: Doubles
    trial: Doubles

    # These are the last attempt's length, its error over the tolerance, and the factor for the next
    # length.
    h: float
    ratio: float
    growth: float
    # Its dense output is y(t + s h) = y + sum(s^(k + 1) dense[k]), over k < degree.
    dense: Doubles
    degree: int
    # The length of the next attempt, and whether the stiff method makes it.
    next_h: float
    stiff: int
    # This is set if the solution has jumped or kinked since the last step, which voids its history.
    restart: int
    # This many switches are sliding.
    sliding: int

    # Of the m lanes, the first `n_live` belong to the inputs `input_of`, and the rest are padding.
    # A solution vector has `size` numbers. Before the first solve, m and `size` are their limits.
    m: int
    n_live: int
    input_of: Ints
    first_lane: int
    size: int

    # The first `n_moving` slots change during a solve. The rest are the constants, `fixed`.
    slots: Doubles
    n_moving: int
    fixed: Doubles
    # These are the lanes of the time, each constant and each hub; and the unit vector of the time
    # among them.
    fixed_lanes: Doubles
    along_time: Doubles
    # This is room for the Jacobian of any of the maps.
    entries: Doubles

    # A state's tolerance is `rtol` times the sum of its present size and its floor `least`, and
    # `weight` is the reciprocal of that.
    least: Doubles
    weight: Doubles
    # The floor is at least this, for the rounding noise in the state's rate.
    rounding: Doubles
    # These are each state's largest size so far and, among the slots, that plus its floor.
    peak: Doubles
    scale: Doubles
    # Each state is SHALLOW or not. `n_deep` rises whenever one becomes deep.
    depth: Ints
    n_deep: int
    # If this is set, a state that has faded at an output becomes deep too.
    deep_outputs: int
    # Each lane has a smallest scale, and room for `lanes_norm`.
    lane_floor: Doubles
    lane_scratch: Doubles

    # The next output has this index, and none may be written past the time that follows.
    next_time: int
    open_until: float
    # These are each state's lowest value so far, or zero; and whether a switch can stop one at
    # zero.
    lowest: Doubles
    may_stop: int

    def __init__(self, n_wanted: int, n_entries: int, **fields: Any) -> None:
        n, m, rates = fields["n"], padded(n_wanted), fields["rates"]
        size, n_fixed = padded(n) + n * m, rates.first_hub + rates.n_hubs
        own = buffers(y=size, y_new=size, slope=size, slope_new=size, error=size, trial=size)
        own |= buffers(least=n, weight=n, rounding=n, peak=n, lowest=n)
        own |= buffers(lane_floor=m, lane_scratch=2 * WIDTH + n)
        own |= buffers(fixed_lanes=n_fixed * max(m, 1), entries=n_entries, dense=MOST_ORDER * size)
        own |= buffers(np.int64, input_of=fields["n_inputs"], depth=n)
        own |= buffers(output=size * bool(fields["outputs"]))
        own["along_time"] = np.eye(1, n_fixed)
        super().__init__(**fields, **own, m=m, first_lane=padded(n), size=size, tape=StepTape())


@kernel
def slack(w: Work, t: float) -> float:
    """Return how far rounding may have moved a time. It must agree with `schedule.slack`."""
    return SAME_SINCE * abs(t - w.start) + SAME_TIME * max(abs(t), abs(w.start))


@inlined
def has_faded(w: Work, i: int, value: float) -> bool:
    """Return whether the i-th state would be noise at this value, for lack of being deep."""
    return (abs(value) < FADED * w.least[i]) & (w.peak[i] > 0) & (w.depth[i] == SHALLOW)


@kernel
def deepen(w: Work, i: int) -> None:
    """Make the i-th state deep. The solve must then be made again."""
    w.depth[i], w.n_deep = DEEP, w.n_deep + 1


@inlined
def move_to(w: Work, t: float, y: Doubles, m: int) -> None:
    """Set the slots for a time and the states then, with m lanes of the past's sensitivities."""
    w.slots[TIME] = t
    if w.past:
        w.recall(w, w.past, y, m)
    if w.roots:
        w.find_roots(w, w.roots, y)


@kernel
def rates_at(w: Work, t: float, y: Doubles, out: Doubles) -> None:
    """Evaluate the rates of the states, without those of the sensitivities."""
    move_to(w, t, y, 0)
    w.rates.values(w.slots, y, out)


@inlined
def evaluate(w: Work, f: Map, t: float, y: Doubles, out: Doubles) -> None:
    """Evaluate a map on a solution vector, with the sensitivities if there are any."""
    move_to(w, t, y, w.m)
    y_lanes, out_lanes = at(y, w.first_lane), at(out, w.first_lane)
    if not w.m:
        f.values(w.slots, y, out)
    elif f.with_lanes:
        f.with_lanes(w.slots, y, out, w.m, w.fixed_lanes, y_lanes, out_lanes)
    else:
        f.slopes(w.slots, y, out, w.entries)
        push(f, w.entries, w.m, w.fixed_lanes, y_lanes, out_lanes)


@inlined
def combine(w: Work, y: Doubles, h: float, weights: Any, slopes: Any, out: Doubles) -> None:
    """Set out = y + h * sum(weights * slopes), for a tuple of numbers and a tuple of vectors."""
    few = w.n <= _FEW_STATES
    for i in range(min(w.n, _FEW_STATES) if few else 0):
        value = y[i]
        for j in range(len(weights)):
            value += h * weights[j] * slopes[j][i]
        out[i] = value
    for i in range(w.first_lane if few else 0, w.size, WIDTH):
        lanes = load(y, i)
        for j in range(len(weights)):
            lanes = plus(lanes, h * weights[j], load(slopes[j], i))
        store(out, i, lanes)


@kernel
def interpolate(w: Work, t: float, out: Doubles, count: int) -> None:
    """Write the first `count` numbers of the solution vector at a time within the last step."""
    s, size, dense, degree = (t - w.t) / w.h, w.size, w.dense, w.degree
    for i in range(0, count, WIDTH):
        value = zeros()
        for k in range(degree - 1, -1, -1):
            value = plus(load(dense, k * size + i), s, value)
        store(out, i, plus(load(w.y, i), s, value))
