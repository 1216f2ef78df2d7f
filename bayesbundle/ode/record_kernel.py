"""The tape on which a solve records its steps and jumps, for the adjoint to run through."""

from bayesbundle.native.kernels import at, copy, kernel
from bayesbundle.native.signatures import Doubles
from bayesbundle.ode.work_kernel import TAPED, TIME, StepTape, Work

# A record is of a stiff step, a flip that cuts the last step short, a restart of the stiff method,
# an output between steps, and the jump map. A jump whose time depends on the inputs lies between a
# BEFORE_CHANGE or BEFORE_FLIP and an AFTER.
STEP, CUT, START, OUTPUT, JUMP, BEFORE_CHANGE, BEFORE_FLIP, AFTER = range(8)
# These are the places in a record. INDEX holds a step's order, or the number of a track or switch.
# LENGTH holds a step's length, or the speed of a switch's side. OUTPUTS counts the outputs written
# so far. From HEAD on come the slots that change during a solve, and then the states.
KIND, INDEX, LENGTH, OUTPUTS, HEAD = range(5)


@kernel
def overflowed(tape: StepTape) -> bool:
    """Return whether records are missing, so that the adjoint cannot use the tape."""
    return tape.count > tape.capacity


@kernel
def record(w: Work, kind: int, index: int, length: float, t: float, y: Doubles) -> None:
    """Add a record to the tape, if the solve is taped."""
    if w.mode == TAPED:
        w.tape.count += 1
        if not overflowed(w.tape):
            line = at(w.tape.records, (w.tape.count - 1) * w.tape.width)
            line[KIND], line[INDEX], line[LENGTH], line[OUTPUTS] = kind, index, length, w.next_time
            copy(w.slots, at(line, HEAD), w.n_moving)
            line[HEAD + TIME] = t
            copy(y, at(line, HEAD + w.n_moving), w.n)
