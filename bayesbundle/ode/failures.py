"""Saying why a solve failed, in the model's own names."""

from bayesbundle.ode.failure_kernel import Cause
from bayesbundle.ode.system import System


def describe(system: System, status: int, culprit: int, time: float) -> tuple[str, str]:
    """Return the cause of a failure and a remedy. `culprit` is the index of the state, event or
    track that is to blame, and `time` is the time that the solve reached."""
    cause = Cause(status)  # type: ignore[call-arg, arg-type]
    tracks = [track.label for track in system.tracks]
    choices = {"state": system.states, "event": [*system.events], "track": tracks}
    names = {key: repr(own[culprit]) for key, own in choices.items() if f"{{{key}}}" in cause.text}
    return cause.text.format(**names, time=f"{system.clock(time):.6g}"), cause.remedy
