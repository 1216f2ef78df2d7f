"""The names that a model's tables declare, and the values of its constants."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from bayesbundle.expressions.graph import number
from bayesbundle.expressions.names import is_variable
from bayesbundle.expressions.parse import label_test, parse, resolve
from bayesbundle.runtime.errors import InputError, place

# ArviZ uses these for the axes of every result.
_RESERVED = ("chain", "draw")


def owners_of(tables: Mapping[str, Iterable[str]]) -> dict[str, str]:
    """Return the heading of the one table that declares each name."""
    owners: dict[str, str] = {}
    for table, keys in tables.items():
        for key in keys:
            if not (is_variable(key) or (table == "inputs" and label_test(key))):
                raise InputError(
                    f"[{table}] {key!r} is not a name. Use letters, digits and _, "
                    "beginning with a letter."
                )
            if key in owners:
                raise InputError(f"[{table}] {key}: [{owners[key]}] has this name too. Rename one.")
            if key in _RESERVED:
                raise InputError(f"[{table}] {key}: results use this name. Choose another.")
            owners[key] = table
    return owners


def read_constants(table: Mapping[str, Any], owners: Mapping[str, str]) -> dict[str, float]:
    constants: dict[str, float] = {}
    is_number = owners.get("pi", "constants") == "constants"
    # The user's own pi comes first, so that the others see it.
    for key, value in sorted(table.items(), key=lambda x: x[0] != "pi"):
        with place(f"[constants] {key}"):
            pi = {"pi": number(constants.get("pi", math.pi))} if is_number else {}
            expr = resolve(parse(value), pi)
            if expr.names:
                raise InputError("expected a number. Move expressions to [definitions].")
            constants[key] = expr.value
    if owners.get("pi") in ("priors", "groups.priors", "inputs"):
        raise InputError(f"[{owners['pi']}] pi: this name means 3.14159. Choose another.")
    return {key: constants[key] for key in table}
