"""Telling whether two systems have the same solutions, however they were written."""

import functools
from typing import Any

from bayesbundle.expressions.graph import fingerprints, name, substitute

# A part of any other table is named by that table's singular.
_NOUNS = {
    "equations": "equation of",
    "initial": "initial value of",
    "doses": "dose of",
    "steady_start": "steady start's",
    "algebraic": "algebraic state",
    "noise": "noise of",
}


@functools.lru_cache(maxsize=32)
def _fingerprints(system: Any) -> dict[str, str]:
    exprs = substitute(list(system.parts.values()), {system.time: name("the time")})
    return {
        f"the {_NOUNS.get(table, table[:-1])} {key}": digest
        for (table, key), digest in zip(system.parts, fingerprints(exprs), strict=True)
    }


def difference(system: Any, other: Any) -> str | None:
    """Do the work of `System.difference`."""
    if set(system.states) != set(other.states):
        return f"the states are {', '.join(other.states)}, not {', '.join(system.states)}"
    if system.backward != other.backward:
        return "the time runs the other way"
    if system.start != other.start:
        return f"the start time is {other.clock(other.start):g}, not {system.clock(system.start):g}"
    if (system.steady_start is None) != (other.steady_start is None):
        return "only one starts from a steady state"
    mine, theirs = _fingerprints(system), _fingerprints(other)
    for what in mine | theirs:
        if mine.get(what) != theirs.get(what):
            for key, value in other.constants.items():
                if system.constants.get(key, value) != value:
                    return f"the constant {key} is {value:g}, not {system.constants[key]:g}"
            return f"{what} differs"
    return None if system.slots == other.slots else "the inputs or doses differ"
