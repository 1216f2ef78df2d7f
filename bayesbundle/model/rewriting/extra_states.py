"""The features that become further states: second derivatives, delays and hazards."""

import re

from bayesbundle.expressions.names import hidden_name
from bayesbundle.expressions.parse import parse, resolve
from bayesbundle.expressions.templates import Bracket, joined, split
from bayesbundle.model.rewriting.draft import Draft
from bayesbundle.ode.hidden_states import HAZARD, STAGE
from bayesbundle.runtime.errors import InputError, check_count

# Each stage of a gamma-distributed delay is a state. With more, a fixed delay is as good.
MOST_STAGES = 200


def expand_second_derivatives(draft: Draft) -> None:
    """Turn x'' = f into two equations, for the states x and x'."""
    equations, rewritten = draft.read("equations"), dict[str, object]()
    for key, text in equations.items():
        state = key.rstrip("'")
        with draft.at(where := f"[equations] {key}"):
            if key == f"{state}'" and equations.get(state) != key:
                raise InputError(f"name the state alone, as in {state} = ... for its derivative.")
            if key.endswith("'''"):
                raise InputError("the limit is a second derivative. Add a state for each further.")
            if key.endswith("''") and (other := draft.owner(state)):
                raise InputError(f"[{other}] has {state} too. Keep one.")
        if key.endswith("''"):
            draft.origins[f"[equations] {state}'"] = draft.origins.get(where, where)
            rewritten |= {state: f"{state}'", f"{state}'": text}
        else:
            rewritten[key] = text
    equations.clear()
    equations.update(rewritten)


def _stages(draft: Draft, text: str) -> int:
    constants, expr = draft.read("constants"), parse(text)
    count = resolve(expr, {key: parse(constants[key]) for key in expr.names if key in constants})
    if count.op != "number" or not count.value.is_integer():
        raise InputError("the shape of gamma_delay() must be a whole number or such a constant.")
    check_count("the shape of gamma_delay()", int(count.value), 1, MOST_STAGES)
    return int(count.value)


def expand_gamma_delays(draft: Draft) -> None:
    """Turn each gamma-distributed delay into a chain of states (the linear chain trick)."""
    ends: dict[tuple[str, ...], str] = {}

    def chain(args: list[str]) -> str:
        if len(args) not in (3, 4):
            raise InputError(
                "write gamma_delay(expression, mean, shape), with its value before the start as a "
                "fourth argument if you wish."
            )
        if tuple(args) not in ends:
            last, count = args[0], _stages(draft, args[2])
            rate = f"where(({args[1]}) > 0, {count}/({args[1]}), undefined())"
            for _ in range(count):
                stage = draft.new_name(STAGE)
                draft.add("equations", stage, f"{rate}*(({last}) - {stage})")
                draft.add("initial", stage, args[3] if args[3:] else args[0])
                last = stage
            ends[tuple(args)] = last
        return ends[tuple(args)]

    draft.replace_calls("gamma_delay", chain)


def name_delays(draft: Draft) -> None:
    """Give each distinct delay(expression, lag) a name, under which [delays] then lists both. A
    state with a history and no initial value starts where its history ends."""
    names: dict[tuple[str, ...], str] = {}

    def named(args: list[str]) -> str:
        if len(args) != 2:
            raise InputError("delay() takes an expression and a lag, as in delay(N, tau).")
        if tuple(args) not in names:
            names[tuple(args)] = draft.new_name("delay")
            draft.add("delays", names[tuple(args)], args)
        return names[tuple(args)]

    draft.replace_calls("delay", named)
    for state, text in draft.read("history").items():
        if state not in draft.read("initial"):
            with draft.at(f"[history] {state}"):
                draft.add("initial", state, text)


def expand_hazards(draft: Draft) -> None:
    """Give each Hazard(h) the state that adds h up."""
    for column, text in list(draft.read("observations").items()):
        if not (isinstance(text, str) and re.match(r"\s*Hazard\s*\(", text)):
            continue
        call = split(text.strip())[0]
        if isinstance(call, Bracket) and len(call.args) == 1 and len(split(text.strip())) == 1:
            with draft.at(f"[observations] {column}"):
                hazard = re.sub(r"^\s*hazard\s*=(?!=)", "", joined(call.args[0]))
                state = hidden_name(HAZARD, re.sub(r"\W+", " ", column).strip())
                state = draft.new_name(HAZARD) if draft.owner(state) else state
                draft.add("equations", state, hazard)
                draft.add("initial", state, 0)
                draft.tables["observations"][column] = f"Hazard({hazard}, accrued({state}))"
