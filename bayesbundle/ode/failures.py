"""Why a solve failed, in words."""

from bayesbundle.ode import state_kernel as codes
from bayesbundle.ode.system import System

# What happened, and what to do about it.
_CAUSES = {
    codes.NOT_FINITE: (
        "{state} or its rate is not a finite number",
        "Look for a division by zero, or a log or root of a negative number",
    ),
    codes.STEP_VANISHED: ("{state} blows up", "Check the signs in its equation"),
    codes.TOO_MANY_STEPS: (
        "{state} changes so fast that the solution needs too many steps",
        "Check its rates' units, or shorten the time span",
    ),
    codes.LEFT_DOMAIN: (
        "the equation of {state} leaves its domain",
        "Rewrite it so that it holds there, such as sqrt(max(x, 0)) for sqrt(x)",
    ),
    codes.NO_DERIVATIVE: (
        "the equation of {state} has a value and no derivative",
        "Look for a root or power of something that is zero, and smooth it",
    ),
    codes.ENDLESS_FLIPS: (
        "a switch that moves {state} keeps flipping",
        "Make it smooth, or shorten the time span",
    ),
    codes.ENDLESS_EVENT: (
        "the event {event} keeps firing, ever more often",
        "Add to its condition when it should stop",
    ),
    codes.NO_STEADY_STATE: (
        "{state} reaches no steady state",
        "Check whether it grows or oscillates for ever",
    ),
    codes.NEGATIVE_LAG: (
        "the lag or duration of {track} is negative",
        "Give it a prior that is positive",
    ),
    codes.LATE_DOSE: (
        "the lag and duration of {track} outlast the interval of a steady dose",
        "Give them priors that keep them shorter",
    ),
}


def describe(system: System, status: int, culprit: int, time: float) -> tuple[str, str]:
    """The cause, with the state and the time, and a remedy."""
    cause, remedy = _CAUSES[int(status)]
    choices = {
        "state": system.states,
        "event": [*system.events],
        "track": [x.label for x in system.tracks],
    }
    names = {key: repr(own[culprit]) for key, own in choices.items() if f"{{{key}}}" in cause}
    timeless = status in (codes.NO_STEADY_STATE, codes.NEGATIVE_LAG, codes.LATE_DOSE)
    return cause.format(**names) + ("" if timeless else f" at time {time:.6g}"), remedy
