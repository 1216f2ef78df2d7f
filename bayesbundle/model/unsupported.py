"""The features of a model that do not work together."""

from bayesbundle.model.regimen import Regimen
from bayesbundle.ode.hidden_states import HAZARD, is_kind
from bayesbundle.ode.schedule import Schedule
from bayesbundle.ode.system import System
from bayesbundle.runtime.errors import InputError

# Process noise needs the covariance of every two states, and so is limited to this many.
MOST_NOISY_STATES = 20
# A dose within this share of the span counts as being at the start.
_AT_START = 1e-6


def refuse_unsupported(system: System, regimen: Regimen) -> None:
    has_steady_dose = any(dose.steady != [0.0] for dose in regimen.doses)
    if system.delays and has_steady_dose:
        raise InputError("[doses]: a steady dose is not supported with delay(). Write it out.")
    others = {
        "delay()": system.delays,
        "[algebraic]": system.algebraic,
        "[events]": system.events,
        "[steady_start]": system.steady_start is not None,
        "a steady dose": has_steady_dose,
        "a lag or duration that is a parameter": system.lags or system.durations,
        f"more than {MOST_NOISY_STATES} states": len(system.states) > MOST_NOISY_STATES,
    }
    for what, is_used in others.items():
        if system.noise and is_used:
            raise InputError(f"[noise] is not supported together with {what}. Remove one.")


def refuse_late_steady_dose(what: str, system: System, schedule: Schedule, end: float) -> None:
    """A steady dose sets every state anew, and so loses whatever a hidden one has added up."""
    for cycle in schedule.cycles:
        if cycle.time > system.start + _AT_START * (end - system.start):
            raise InputError(
                f"{what} does not support the steady dose at time {cycle.time:g}, which comes "
                "after the start. Write the doses before it out, or start there."
            )


def check_hazards(system: System, schedule: Schedule, end: float) -> None:
    if any(is_kind(state, HAZARD) for state in system.states):
        refuse_late_steady_dose("Hazard()", system, schedule, end)
