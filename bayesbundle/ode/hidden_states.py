"""The states that a model's rewriting adds, and that need more than their equations say."""

from collections.abc import Collection, Mapping

from bayesbundle.expressions.graph import Expr, name, substitute
from bayesbundle.expressions.names import base_of, is_hidden
from bayesbundle.runtime.errors import InputError

# A hidden state has the first name if it is a stage of a gamma-distributed delay, and the second if
# it is a cumulative hazard.
STAGE, HAZARD = "stage", "hazard"
# A hazard is read this much later than it is added up. Weibull's is infinite at time zero if its
# shape is under one, and this leaves out under 1e-6 of its integral down to a shape of 0.3.
_HAZARD_LEAD = 1e-20


def is_kind(state: str, kind: str) -> bool:
    return is_hidden(state) and base_of(state) == kind


def off_the_start(hazard: Expr, time: str) -> Expr:
    return substitute([hazard], {time: name(time) + _HAZARD_LEAD})[0]


def before_the_start(
    value: Expr,
    initial: Mapping[str, Expr],
    history: Mapping[str, Expr],
    moving: Collection[str],
    time: str,
) -> Expr:
    """Return what a stage holds at the start: the value of its expression before then."""
    (past,) = substitute([value], {**initial, **history})
    changing = [key for key in value.names & history.keys() if time in history[key].names]
    for key in sorted([*changing, *(past.names & {*moving} - {time})]):
        shown = f"{base_of(key)}()" if is_hidden(key) else repr(key)
        raise InputError(
            f"{shown} has no one value before the start. Give gamma_delay() a fourth argument, "
            "which is its expression's value then."
        )
    return past
