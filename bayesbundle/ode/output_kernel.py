"""Writing the solution at the times that are asked for."""

from bayesbundle.native.kernels import at, clear, kernel
from bayesbundle.native.signatures import Doubles
from bayesbundle.ode.state_kernel import FORWARD, Course, Work

# A state that stops at zero may end this many tolerances of its peak below it.
_UNDERSHOOT = 1e-3
# One that fades is lost in the solver's error, under so many of its absolute tolerances.
_FADED = 10.0


@kernel
def is_due(w: Work, course: Course, t: float) -> bool:
    return w.next_time < course.n_times and course.times[w.next_time] <= min(t, w.open_until)


@kernel
def write(w: Work, y: Doubles, out: Doubles) -> None:
    """The next output: the states, then those of their sensitivities to each input."""
    n, block = w.n, w.n * (1 + w.n_inputs * (w.mode == FORWARD))
    out = at(out, w.next_time * block)
    w.next_time += 1
    for i in range(n):
        # Noise of the wrong sign would make a log, or a count's mean, impossible.
        faded = -_FADED * w.rtol * w.rtol * w.peak[i] < min(y[i], w.lowest[i])
        out[i] = abs(y[i]) if faded else y[i]
    for i in range(n if w.crossing.count else 0):
        if -_UNDERSHOOT * w.rtol * w.peak[i] < min(y[i], w.lowest[i]):
            out[i] = max(y[i], 0.0)
    if w.n_live < w.n_inputs:
        clear(at(out, n), block - n)
    for j in range(w.n_live if w.m else 0):
        for i in range(n):
            out[(1 + w.input_of[j]) * n + i] = y[w.first_lane + i * w.m + j]
