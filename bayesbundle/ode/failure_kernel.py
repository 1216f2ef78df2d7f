"""The status codes of a solve, each with its message."""

from enum import IntEnum

# A solve that has not failed has this status.
SOLVED = 0
# A solve that stops in order to start again has this one, which no caller sees.
ABANDONED = -1


class Cause(IntEnum):
    """The reasons why a solve fails, numbered from one. `text` says what happened, in terms of the
    state, event or track that is to blame, and `remedy` what to do about it."""

    text: str
    remedy: str

    def __new__(cls, text: str, remedy: str) -> "Cause":
        member = int.__new__(cls, code := len(cls) + 1)
        member._value_, member.text, member.remedy = code, text, remedy
        return member

    NOT_FINITE = (
        "{state} or its rate is not a finite number at time {time}",
        "Look for a division by zero, or a log or root of a negative number",
    )
    STEP_VANISHED = (
        "{state} changes too abruptly for any step to pass time {time}",
        "Look for a division by something that reaches zero, and check the signs in its equation",
    )
    TOO_MANY_STEPS = (
        "{state} changes so fast that the solution needs too many steps at time {time}",
        "Check its rates' units, or shorten the time span",
    )
    LEFT_DOMAIN = (
        "the equation of {state} leaves its domain at time {time}",
        "Rewrite it so that it holds there, such as sqrt(max(x, 0)) for sqrt(x)",
    )
    NO_DERIVATIVE = (
        "the equation of {state} has a value and no derivative at time {time}",
        "Look for a root or power of something that is zero, and smooth it",
    )
    ENDLESS_FLIPS = (
        "a switch that moves {state} keeps flipping at time {time}",
        "Make it smooth, or shorten the time span",
    )
    ENDLESS_EVENT = (
        "the event {event} keeps firing, ever more often at time {time}",
        "Add to its condition when it should stop",
    )
    NO_STEADY_STATE = (
        "{state} reaches no steady state",
        "Check whether it grows or oscillates for ever",
    )
    NEGATIVE_LAG = "the lag or duration of {track} is negative", "Give it a prior that is positive"
    LATE_DOSE = (
        "the lag and duration of {track} outlast the interval of a steady dose",
        "Give them priors that keep them shorter",
    )
    UNDERFLOW = (
        "{state} falls below 1e-290, and may have grown back by time {time}",
        "Write an equation for its log instead",
    )
    # This alone shows that the equations have no solution. The others are the solver's limits.
    BLOW_UP = "{state} blows up at time {time}", "Check the signs in its equation"
    NEGATIVE_DELAY = (
        "the lag of a delay is negative at time {time}",
        "Give it a prior that is positive",
    )
    LONG_DELAY = (
        "a delay reaches back over more steps than can be kept, at time {time}",
        "Shorten the lag, or make the fastest states slower",
    )
    NO_ROOT = (
        "the algebraic equations have no solution near {state} at time {time}",
        "Give a better guess under [initial], and check that the root does not end in a fold",
    )
