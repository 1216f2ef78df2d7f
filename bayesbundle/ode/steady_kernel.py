"""Steady states: of a system that is left alone, and of a cycle of doses that repeats for ever.

An *accumulator* is a state that nothing reads back, such as an area under a curve. One that keeps
growing *runs away*, and does not keep the others from being steady.
"""

import math

from bayesbundle.native.kernels import add, at, clear, copy, kernel
from bayesbundle.native.signatures import Doubles
from bayesbundle.ode.course_kernel import Course, Cycle
from bayesbundle.ode.error_kernel import lanes_norm, weigh
from bayesbundle.ode.failure_kernel import SOLVED, Cause
from bayesbundle.ode.linear_kernel import has_modes
from bayesbundle.ode.modal_kernel import HIGHEST_RATIO, add_later_changes
from bayesbundle.ode.past_kernel import Past
from bayesbundle.ode.run_kernel import Solver, next_change, run_until, set_clock, update_switches
from bayesbundle.ode.work_kernel import RESTING, SCHEDULED, Work, move_to, slack

# A steady state counts only after this many further waits or repeats, as a slow start looks steady.
_FEWEST_WAITS = 3
# Each wait is four times the last, so this many reach 10^23 spans, beyond any real time scale.
_MOST_WAITS = 40
# Changes and net rates within this many tolerances may be the solver's error, and count as steady.
_STEADY = 10.0
# A state is not steady while a switch in time is still due within this many spans.
_EVER = 1e12
# A dosing cycle that has not settled after this many repeats is taken to have no steady state.
_MOST_REPEATS = 2000
# After this many repeats, rounding may be all that moves a cycle, so its test is not tightened for
# slow convergence.
_MANY_REPEATS = 60
# A cycle that is solved exactly has a far smaller rounding error, which is about this.
_EXACT_ROUNDING = 1e-13
# A cycle's changes count as a geometric series when two successive ratios between them agree to
# this share of their gap to one.
_SAME_RATIO = 0.02
# An accumulator runs away while it changes by over this share of its largest change so far.
_UNABATED = 1e-3
# At the end of an experiment the clock runs, so an accumulator may yet stop. It counts as running
# away only after this many waits, which reach a million spans.
_FEWEST_RUNAWAY_WAITS = 10


@kernel
def _note_change(w: Work, s: Solver) -> None:
    """Turn `earlier` into the change since then, and set the weights that measure it."""
    weigh(w, w.y)
    for i in range(w.size):
        s.earlier[i] = w.y[i] - s.earlier[i]
    for i in range(w.n):
        s.largest_change[i] = max(s.largest_change[i], abs(s.earlier[i]))


@kernel
def _runs_away(s: Solver, i: int) -> bool:
    return s.accumulates[i] != 0 and abs(s.earlier[i]) > _UNABATED * s.largest_change[i]


@kernel
def _moved_state(w: Work, s: Solver, allowed: float) -> int:
    """Return the first state whose change is over `allowed` tolerances and that does not run away,
    or -1. If only the sensitivities have moved, the first state is blamed."""
    lanes = at(w.error, w.first_lane)
    copy(at(s.earlier, w.first_lane), lanes, w.n * w.m)
    for i in range(w.n):
        if _runs_away(s, i):
            clear(at(lanes, i * w.m), w.m)
        elif abs(s.earlier[i]) * w.weight[i] > allowed:
            return i
    return 0 if w.m and not lanes_norm(w, lanes, w.y) < allowed else -1


@kernel
def _restart_runaways(w: Work, s: Solver) -> None:
    """Put each accumulator that runs away back to its initial value."""
    for i in range(w.n):
        if _runs_away(s, i):
            w.y[i], w.peak[i], w.least[i] = w.fixed[i], 0.0, s.floor[i]
            copy(at(w.fixed_lanes, (1 + i) * w.m), at(w.y, w.first_lane + i * w.m), w.m)
            _overflow_tape(w)


@kernel
def _overflow_tape(w: Work) -> None:
    """Make the caller use sensitivities, after something that the adjoint cannot retrace."""
    w.tape.count += w.tape.capacity + 1


@kernel
def _delayed_flows(w: Work, past: Past, row: int) -> float:
    """Return how far a tolerance in each past value moves a row of the rates, in total."""
    f, first, flows = w.rates, 1 + w.constants.n_outputs - past.n_values, 0.0
    for e in range(f.starts[2 * row], f.starts[2 * row + 1]):
        if f.columns[e] >= first:
            flows += abs(w.entries[e]) / w.weight[past.kept[past.kept_of[f.columns[e] - first]]]
    return flows


@kernel
def _unsteady_state(w: Work, s: Solver, may_run_away: bool) -> int:
    """Return the first state that has moved since `earlier`, or whose net rate is not negligible
    beside its flows, or -1."""
    f = w.rates
    move_to(w, w.t, w.y, 0)
    f.slopes(w.slots, w.y, w.trial, w.entries)
    _note_change(w, s)
    for i in range(w.n):
        row = f.n_hubs + i
        flows = _delayed_flows(w, s.stepper.past, row) if s.stepper.past else 0.0
        for e in range(f.starts[2 * row + 1], f.starts[2 * row + 2]):
            flows += abs(w.entries[e]) / w.weight[f.columns[e]]
        if abs(w.trial[i]) > _STEADY * flows:
            if not (may_run_away and _runs_away(s, i)):
                return i
        elif _runs_away(s, i):
            # Its net rate is the solver's error, so it is held to the usual test.
            s.largest_change[i] = math.inf
    return _moved_state(w, s, _STEADY)


@kernel
def equilibrate(w: Work, s: Solver, course: Course, out: Doubles) -> None:
    """Find the steady state by integrating for ever longer times. Unlike root finding, this keeps
    conserved quantities and gives the steady state that the system really reaches. An accumulator
    that runs away begins anew at a steady start, and is infinite at a steady end."""
    search, began, wait, w.open_until = s.stepper.search, w.t, w.span, -math.inf
    is_start = w.slots[RESTING] != 0
    clear(s.largest_change, w.n)
    for count in range(_MOST_WAITS):
        copy(w.y, s.earlier, w.size)
        run_until(s, course, out, began + wait, math.inf)
        if w.status == SOLVED:
            may_run_away = is_start or count >= _FEWEST_RUNAWAY_WAITS
            w.culprit, wait = _unsteady_state(w, s, may_run_away), 4 * wait
        if w.status == SOLVED and w.culprit < 0 and search.timed.count:
            search.find_flip(w, search, search.timed, began + _EVER * w.span)
            w.culprit = search.owners[search.flipped] if search.flipped >= 0 else -1
        if w.status != SOLVED or (w.culprit < 0 and count >= _FEWEST_WAITS):
            break
    ran_away = w.status in (Cause.TOO_MANY_STEPS, Cause.STEP_VANISHED, Cause.BLOW_UP)
    if ran_away or (w.status == SOLVED and w.culprit >= 0):
        w.status = Cause.NO_STEADY_STATE
    if is_start:
        _restart_runaways(w, s)
    for i in range(0 if is_start else w.n):
        if _runs_away(s, i):
            w.y[i] = math.copysign(math.inf, s.earlier[i])
    w.open_until = math.inf


@kernel
def _run_cycle(w: Work, s: Solver, course: Course, cycle: Cycle, out: Doubles) -> None:
    """Advance through one interval of a cycle. Fail if a lag or duration outlasts it."""
    set_clock(w, s, cycle.time - cycle.interval)
    last = cycle.tracks[s.n_tracks - 1]
    clear(at(w.slots, SCHEDULED), last.first + last.width)
    for k in range(s.n_tracks):
        s.cursors[k] = 0
    # An event at the cycle's start has fired at the end of the one before.
    for k in range(s.jumps.n_events):
        s.jumps.held[k] = 1.0
    if s.jumps.n_events:
        update_switches(w, s, course)
    while w.status == SOLVED:
        k, time = next_change(w, s, cycle.tracks)
        if time > w.t or s.jumps.n_events:
            run_until(s, course, out, min(time, cycle.time), cycle.interval / w.least_steps)
        if time > cycle.time + slack(w, cycle.time) or w.status != SOLVED:
            break
        s.jumps.change(w, s.jumps, cycle.tracks[k], k, s.cursors[k])
        s.cursors[k] += 1
    for k in range(s.n_tracks if w.status == SOLVED else 0):
        track = cycle.tracks[k]
        for i in range(s.cursors[k] * track.width, track.n_rows * track.width):
            if track.rows[i] != w.slots[SCHEDULED + track.first + i % track.width]:
                w.status, w.culprit = Cause.LATE_DOSE, k


@kernel
def _drift_ratio(w: Work, s: Solver) -> float:
    """Return the ratio of the last interval's change to the one before."""
    along = square = 0.0
    for i in range(w.n):
        weight = 0.0 if s.accumulates[i] else w.weight[i]
        along += s.earlier[i] * weight * (s.drift[i] * weight)
        square += (s.drift[i] * weight) ** 2
        s.drift[i] = s.earlier[i]
    return along / square


@kernel
def _extrapolate(w: Work, s: Solver, factor: float) -> None:
    """Add `factor` times the last change, which sums the rest of a geometric series (Aitken's
    extrapolation), unless that would take a state across zero."""
    for i in range(w.n):
        if w.y[i] * (w.y[i] + factor * s.earlier[i]) < 0 and not s.accumulates[i]:
            return
    add(w.y, factor, s.earlier, w.size)


@kernel
def _settle_cycle(w: Work, s: Solver, course: Course, cycle: Cycle, out: Doubles) -> None:
    """Repeat a cycle from the initial values, until an interval leaves the states unchanged."""
    steps, before, slowest, fewest = s.stepper.steps, math.nan, 0.0, _FEWEST_WAITS
    linear = s.stepper.linear
    copy(w.fixed, w.y, w.n)
    copy(at(w.fixed_lanes, w.m), at(w.y, w.first_lane), w.n * w.m)
    clear(s.drift, w.n)
    clear(s.largest_change, w.n)
    for repeats in range(_MOST_REPEATS):
        copy(w.y, s.earlier, w.size)
        s.stepper.steps = steps
        _run_cycle(w, s, course, cycle, out)
        if w.status != SOLVED:
            return
        _note_change(w, s)
        if repeats <= (w.m > 0) and linear and has_modes(w, linear):
            # The modes give the states' limit at once, and then the sensitivities'. The next repeat
            # checks them.
            slowest, fewest = add_later_changes(w, linear.modes, s.earlier, cycle.interval), 1
            continue
        ratio = _drift_ratio(w, s)
        strictness = 1 - slowest if repeats < _MANY_REPEATS else 1.0
        if linear and linear.base_step > 0:
            strictness = min(max(1 - slowest, _EXACT_ROUNDING / w.rtol), 1.0)
        w.culprit = _moved_state(w, s, _STEADY * strictness)
        if w.culprit < 0 and repeats >= fewest:
            _restart_runaways(w, s)
            return
        if 0 < ratio < HIGHEST_RATIO and abs(ratio - before) < _SAME_RATIO * (1 - ratio):
            _extrapolate(w, s, ratio / (1 - ratio))
            slowest, ratio = max(slowest, ratio), math.nan
        before = ratio
    w.status = Cause.NO_STEADY_STATE


@kernel
def repeat(w: Work, s: Solver, course: Course, cycle: Cycle, out: Doubles) -> None:
    """Replace the states by those of a cycle's steady state, or add those. The schedule then goes
    on where it was."""
    last = cycle.tracks[s.n_tracks - 1]
    copy(at(w.slots, SCHEDULED), s.kept_slots, last.first + last.width)
    copy(w.y, s.kept_y, w.size)
    s.cursors, s.kept_cursors, w.open_until = s.kept_cursors, s.cursors, -math.inf
    _overflow_tape(w)
    _settle_cycle(w, s, course, cycle, out)
    if cycle.adds:
        add(w.y, 1.0, s.kept_y, w.size)
    s.cursors, s.kept_cursors, w.open_until = s.kept_cursors, s.cursors, math.inf
    copy(s.kept_slots, at(w.slots, SCHEDULED), last.first + last.width)
    update_switches(w, s, course)
