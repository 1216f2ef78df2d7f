"""An experiment as the kernels read it, and the writing of the outputs that it asks for."""

import math

from bayesbundle.native.kernels import Struct, at, clear, kernel
from bayesbundle.native.signatures import Doubles
from bayesbundle.ode.failure_kernel import SOLVED, Cause
from bayesbundle.ode.record_kernel import OUTPUT, record
from bayesbundle.ode.work_kernel import FORWARD, Work, deepen, evaluate, has_faded, slack

# A state that a switch stops at zero may end this many tolerances of its peak below zero.
_UNDERSHOOT = 1e-3
# A state that decays is lost in the solver's error below this many of its absolute tolerances.
_NOISE = 10.0


class CompiledTrack(Struct):
    """The rows of a `Track`, which take effect at their times plus the track's offset. Each fills
    `width` scheduled slots from `first`. The last `n_boluses` of them hold for an instant."""

    n_rows: int
    times: Doubles
    rows: Doubles
    first: int
    width: int
    n_boluses: int


class Cycle(Struct):
    """A dosing steady state: tracks that have repeated every `interval` for ever, up to `time`.
    Its states replace the present ones or, if it `adds`, are added to them."""

    time: float
    interval: float
    adds: int
    tracks: list[CompiledTrack]


class Course(Struct):
    """One experiment: its schedule, and the ascending times at which the solution is wanted."""

    tracks: list[CompiledTrack]
    # All tracks together have this many rows.
    n_changes: int
    n_cycles: int
    cycles: list[Cycle]
    n_times: int
    times: Doubles
    # This is one if the steady state after the last time is a further output, and else zero.
    settles: int
    # The span is the experiment's time scale, and is always positive.
    span: float


@kernel
def is_due(w: Work, course: Course, t: float) -> bool:
    """Return whether the next output lies at or before `t` and may be written."""
    return w.next_time < course.n_times and course.times[w.next_time] <= min(t, w.open_until)


@kernel
def write(w: Work, y: Doubles, out: Doubles) -> None:
    """Write `y` as the next output: the states, then their sensitivities to each input."""
    n, block = w.n, w.n * (1 + w.n_inputs * (w.mode == FORWARD))
    out = at(out, w.next_time * block)
    w.next_time += 1
    for i in range(n):
        # Noise of the wrong sign would make a log, or a count's mean, impossible.
        noise = _NOISE * w.rtol * (min(w.least[i], w.rtol * w.peak[i]) + w.rounding[i])
        out[i] = abs(y[i]) if -noise < min(y[i], w.lowest[i]) else y[i]
    for i in range(n if w.deep_outputs else 0):
        if y[i] != 0 and has_faded(w, i, y[i]):
            deepen(w, i)
    for i in range(n if w.may_stop else 0):
        if -_UNDERSHOOT * w.rtol * w.peak[i] < min(y[i], w.lowest[i]):
            out[i] = max(y[i], 0.0)
    if w.n_live < w.n_inputs:
        clear(at(out, n), block - n)
    for j in range(w.n_live if w.m else 0):
        for i in range(n):
            out[(1 + w.input_of[j]) * n + i] = y[w.first_lane + i * w.m + j]


@kernel
def write_at(w: Work, t: float, y: Doubles, out: Doubles) -> None:
    """Write the next output from the solution vector at `t`, with any dependent states."""
    if w.outputs:
        w.is_writing = 1
        evaluate(w, w.outputs, t, y, w.output)
        w.is_writing = 0
        for i in range(w.n):
            if math.isnan(w.output[i]) and w.status == SOLVED:
                w.status, w.culprit = Cause.NO_ROOT if w.roots else Cause.NOT_FINITE, i
    write(w, w.output if w.outputs else y, out)


@kernel
def write_due(w: Work, course: Course, out: Doubles) -> None:
    """Write the outputs that are wanted at the present time."""
    while w.status == SOLVED and is_due(w, course, w.t + slack(w, w.t)):
        write_at(w, w.t, w.y, out)
        record(w, OUTPUT, 0, 0.0, w.t, w.y)
