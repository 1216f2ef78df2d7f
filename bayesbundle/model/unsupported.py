"""The features of a model that do not work together."""

from bayesbundle.model.regimen import Regimen
from bayesbundle.ode.system import System
from bayesbundle.runtime.errors import InputError

# Process noise needs the covariance of every two states, and so is limited to this many.
MOST_NOISY_STATES = 20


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
