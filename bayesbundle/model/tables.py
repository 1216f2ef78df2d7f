"""The model file's tables: reading them and checking their shape."""

import datetime
import math
import numbers
import re
import tomllib
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from bayesbundle.expressions.from_sympy import is_sympy, name_of, written
from bayesbundle.runtime.errors import InputError, check_known, place
from bayesbundle.runtime.files import decode, read_bytes
from bayesbundle.runtime.types import PathLike

TABLES = (
    *("time", "equations", "initial", "constants", "definitions", "priors", "observations"),
    *("groups", "inputs", "doses", "data", "implicit", "ranges", "training"),
    *("events", "steady_start", "nominal", "scales"),
    *("dimensions", "history", "algebraic", "curves", "noise", "derived", "labels"),
)
# The keys of [training], which are also the options of `train`.
TRAINING_OPTIONS = (
    *("preset", "method", "form", "minutes", "steps", "target_error", "width", "depth"),
    *("activation", "skip", "terms", "ramp", "loss", "decay", "curriculum", "lead", "optimiser"),
    *("learning_rate", "batch", "device"),
)


# For the line at which TOML gives up: the first pattern that fits it, and the remedy.
_REMEDIES = {
    r"\s*(d\w+\s*/\s*d\w+|\w+'|d\(\w+\))\s*=": 'Name the state alone, as in x = "-k*x" for dx/dt.',
    r"\s*\w+\(0\)\s*=": "Name the state alone, under [initial], as in x = 1.",
    r"[^=]*~": 'Write = for ~, as in k = "Normal(0, 1)".',
    r"[^=]*(<-|:)": "Write = between a name and its value.",
    r"\s*(%|//|;)": "Begin a comment with #.",
    r"\s*\[": "Write a heading alone on its line, as in [equations].",
    r".*[“”‘’„]": 'Use straight quotes, as in x = "-k*x".',
    r"[^=\"]*[^\x00-\x7f][^=]*=": 'Put a name with letters beyond A to Z in quotes, as in "α" = 1.',
    r"[^=\"]*\w\s+\w[^=]*=": 'Put a name with spaces in quotes, as in "body mass" = 1.',
    r'[^"]*("[^"]*"[^"]*)*"[^"]*$': "Close the quote on this line.",
    r'[^"]*[=,\[]\s*[-+]?(\.\d|\d+\.(?!\d))': "Put a digit on each side of a point, as in 0.5.",
    r"[^=]*=\s*[-+]?\d+,\d": "Write decimals with a point, and no commas within a number.",
    r"[^=]*=\s*[-+]?0\d+\s*$": "Write the number without a leading zero.",
    r"[^=]*=\s*(True|False|TRUE|FALSE)\b": "Write true or false in small letters.",
    r"[^=]*=\s*(#|$)": "Give it a value.",
    r'[^=]*=\s*".*"\s*[^\s#]': "Put each entry on its own line, with nothing after it.",
    r"[^=]*=\s*[\[{]": "Part the items with commas, put text in quotes, and close the bracket.",
    r"[^=]*=": 'Put expressions in straight quotes, as in x = "-k*x".',
    r"": "Write name = value, or begin a comment with #.",
}


def _remedy(text: str, error: str) -> str:
    if re.search("overwrite|twice|Duplicate", error):
        return "This name or heading is given twice. Keep one."
    at = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(at[1]) - 1] if at else text.rstrip().rpartition("\n")[2]
    return next(remedy for pattern, remedy in _REMEDIES.items() if re.match(pattern, line[:500]))


def read_tables(path: PathLike) -> dict[str, Any]:
    raw = read_bytes(path)
    with place(str(path)):
        # Text copied from a web page has no-break spaces, which TOML refuses.
        text = decode(raw).replace("\u00a0", " ")
        try:
            tables = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"not valid TOML: {error}. {_remedy(text, str(error))}") from None
        for key, table in tables.items():
            if key not in TABLES and not isinstance(table, dict):
                raise InputError(f"{key} stands before any table. Put a [heading] above it.")
            check_known(key, TABLES, f"unknown table [{key}].")
    return tables


def _key(key: Any) -> str:
    """SymPy's x(t), and its derivative, both stand for the state x."""
    return (is_sympy(key) and (name_of(key) or "").removesuffix("'")) or str(key)


def plain(value: Any, depth: int = 0) -> Any:
    """Return a deep copy that is made only of what JSON can hold."""
    if depth > 8:
        raise InputError("tables or lists are nested too deeply. Flatten them.")
    if isinstance(value, Mapping):
        table = {_key(key): plain(item, depth + 1) for key, item in value.items()}
        if len(table) < len(value) and any(map(is_sympy, value)):
            raise InputError("two keys stand for the same name. Keep one.")
        return table
    if isinstance(value, list | tuple | range | np.ndarray):
        return [plain(item, depth + 1) for item in value]
    if isinstance(value, datetime.date):
        return value.isoformat()
    if is_sympy(value):
        return written(value)
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, str | int | float):
        raise InputError(f"{value!r} is neither text nor a number. Give one of those.")
    return value


def check_table(table: object, keys: Collection[str] = ()) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise InputError(f"expected a table of name = value lines, not {table!r}.")
    for key in table if keys else ():
        check_known(key, keys, f"unknown key {key!r}.")
    return table


def as_number(value: object) -> float:
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        size: Any = abs(value)
        if size < 1e308 and math.isfinite(value):
            return float(value)
    raise InputError(f"expected a finite number, without quotes, not {value!r}.")


def as_numbers(value: object) -> list[float]:
    return [as_number(item) for item in (value if isinstance(value, list) else [value])]


def as_text(value: object) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"expected a name in quotes, not {value!r}.")
    return value
