"""Time that runs backward. The solver's clock is then minus the user's, and so runs forward."""

import re
from typing import Any

from bayesbundle.expressions.names import hidden_name
from bayesbundle.expressions.templates import joined, split
from bayesbundle.model.rewriting.draft import Draft
from bayesbundle.runtime.errors import InputError, check_choice

# Each of these has a meaning that rests on which times are earlier.
_FORWARD_ONLY = {
    "doses": "[doses]",
    "delays": "delay()",
    "noise": "[noise]",
    "steady_start": "[steady_start]",
}
# The solver's clock has the user's name for the time, with this mark.
_REVERSED = "reversed"


def _is_number(value: Any) -> bool:
    return type(value) in (int, float)


def _negated(text: Any) -> Any:
    def call(word: str, args: list[str]) -> str | None:
        return f"(-d({', '.join(args)}))" if word == "d" else None

    return joined(split(text), call) if isinstance(text, str) else text


def reverse_time(draft: Draft) -> bool:
    """Rewrite a model whose time runs backward, and return whether it does."""
    time = draft.read("time")
    start, end = time.get("start", 0), time.get("end")
    if str(time.get("name")).endswith(hidden_name("", _REVERSED)):
        # These tables come from an earlier rewriting.
        return True
    with draft.at("[time]"):
        ends_first = _is_number(start) and _is_number(end) and end < start
        direction = time.pop("direction", "backward" if ends_first else "forward")
        check_choice("direction", direction, ("forward", "backward"))
        if direction == "forward":
            return False
        used = [word for heading, word in _FORWARD_ONLY.items() if draft.tables.get(heading)]
        used += ["a date as the start"] * (not _is_number(start))
        used += ["an event table"] * (draft.read("data").get("format") == "events")
        used += re.findall(r"gamma_delay(?=\s*\()|Hazard(?=\s*\()", str(draft.tables))[:1]
        for entry in (x for x in draft.read("inputs").values() if isinstance(x, dict)):
            used += ["an input with a lag or steps"] * ("lag" in entry or "step" in entry.values())
            if isinstance(times := entry.get("times"), list):
                entry["times"] = [-x if _is_number(x) else x for x in times]
        for word in used:
            raise InputError(f"{word} is not supported where the time runs backward. Remove it.")
        own = str(time.get("name", "t"))
        time |= {"name": hidden_name(own, _REVERSED), "start": 0 - start}
        time |= {"end": -time["end"]} if _is_number(end) else {}
        draft.add("definitions", own, f"-{time['name']}")
    for key, text in draft.read("equations").items():
        draft.tables["equations"][key] = f"-({text})" if type(text) in (str, int, float) else text
    for key, text in draft.read("implicit").items():
        draft.tables["implicit"][key] = _negated(text)
    return True
