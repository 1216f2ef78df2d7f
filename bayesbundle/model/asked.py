"""Quantities that a user asks about afterwards, which may use the functions of [derived]."""

import re
from collections.abc import Mapping
from typing import Any

from bayesbundle.expressions.names import SUBSCRIPT, WORD, hidden_name
from bayesbundle.expressions.templates import Bracket, Pieces, joined, split
from bayesbundle.model.quantities import FUNCTIONS, Quantities
from bayesbundle.model.spec import ModelSpec
from bayesbundle.model.typed_dates import with_times
from bayesbundle.runtime.errors import InputError

_NAME = re.compile(rf"{WORD}(?:{SUBSCRIPT})?")


def names_written_in(text: Any) -> frozenset[str]:
    return frozenset(_NAME.findall(str(text)))


def quantities_with(spec: ModelSpec, lines: Mapping[str, str]) -> Quantities:
    """Return further lines of [derived], together with those of the model's own that they read."""
    table, own, waiting = dict(lines), spec.table("derived"), list(lines.values())
    while waiting:
        for key in sorted(names_written_in(waiting.pop()) & own.keys() - table.keys()):
            table[key] = own[key]
            waiting.append(own[key])
    try:
        return Quantities(table, spec.system)
    except InputError as error:
        raise InputError(re.sub(r"^\[derived\] \w+\[#\d+\]: ", "", str(error))) from None


def _with_calls_named(pieces: Pieces, lines: dict[str, str]) -> str:
    """Return a text with each outermost function of a trajectory moved to a line of [derived]."""
    parts = []
    for piece in pieces:
        if isinstance(piece, Bracket) and piece.is_call and piece.word in FUNCTIONS:
            lines[key := hidden_name("asked", len(lines) + 1)] = joined([piece])
            parts.append(key)
        elif isinstance(piece, Bracket):
            parts.append(piece.around([_with_calls_named(arg, lines) for arg in piece.args]))
        else:
            parts.append(joined([piece]))
    return "".join(parts)


def split_condition(text: Any, spec: ModelSpec) -> tuple[Any, Quantities]:
    """Return a condition with names for its functions of a trajectory, and the quantities that it
    reads."""
    lines: dict[str, str] = {}
    bare = text
    if isinstance(text, str):
        bare = _with_calls_named(split(with_times(text, spec.written.get("time", {}))), lines)
    own = sorted(names_written_in(bare).intersection(spec.quantities.keys))
    return bare, quantities_with(spec, lines | {x: spec.table("derived")[x] for x in own})
