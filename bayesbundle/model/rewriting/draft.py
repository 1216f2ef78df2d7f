"""A model's tables while they are rewritten, with a record of where each line came from."""

import copy
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

from bayesbundle.expressions.names import hidden_name
from bayesbundle.expressions.templates import joined, split
from bayesbundle.runtime.errors import InputError, place

# These tables give a name its meaning. No name may be in two of them.
OWNERS = (
    *("equations", "implicit", "algebraic", "constants", "definitions", "priors"),
    *("groups.priors", "inputs", "curves", "derived"),
)
# Every text in these tables is an expression, a condition or a distribution.
_FORMULAS = (
    *("equations", "implicit", "algebraic", "initial", "history", "definitions", "noise"),
    *("events", "observations", "derived", "delays"),
)
# A sum is cut into definitions of this many terms, which keeps each within the parser's limits.
_TERMS_EACH = 50


class Axis(NamedTuple):
    """A dimension's name and labels. The labels of a numbered one are also its index's values."""

    name: str
    labels: tuple[str, ...]
    is_numbered: bool


def with_texts(entry: Any, change: Callable[[str], str]) -> Any:
    """Return a table's entry with every text in it changed."""
    if isinstance(entry, dict):
        return {key: with_texts(item, change) for key, item in entry.items()}
    if isinstance(entry, list):
        return [with_texts(item, change) for item in entry]
    return change(entry) if isinstance(entry, str) else entry


class Draft:
    """`axes` has the dimensions of each indexed name, and `origins` the line as it was typed for
    each place that the rewriting made, such as "[equations] S[child]"."""

    def __init__(self, tables: Mapping[str, Any]) -> None:
        self.tables: dict[str, dict[str, Any]] = copy.deepcopy(dict(tables))
        self.axes: dict[str, tuple[Axis, ...]] = {}
        self.dimensions: dict[str, Axis] = {}
        self.curve_names: set[str] = set()
        self.origins: dict[str, str] = {}
        self._counts, self._defined = Counter[str](), dict[str, str]()
        self._place = ""

    def read(self, heading: str) -> dict[str, Any]:
        """Return a table, which may lie within another as "groups.priors" does."""
        table: Any = self.tables
        for part in heading.split("."):
            table = table.get(part, {}) if isinstance(table, dict) else {}
        return table if isinstance(table, dict) else {}

    def owner(self, key: str) -> str | None:
        return next((heading for heading in OWNERS if key in self.read(heading)), None)

    @contextmanager
    def at(self, where: str) -> Iterator[None]:
        """Blame this place for errors, and for the lines that are added meanwhile."""
        self._place = self.origins.get(where, where)
        with place(self._place):
            yield

    def add(self, heading: str, key: str, entry: Any) -> None:
        if heading in OWNERS and (other := self.owner(key)):
            raise InputError(f"this needs the name {key}, which [{other}] has. Rename one.")
        self.tables.setdefault(heading, {})[key] = entry
        self.origins[f"[{heading}] {key}"] = self._place

    def new_name(self, word: str) -> str:
        while True:
            self._counts[word] += 1
            key = hidden_name(word, self._counts[word])
            if not (self.owner(key) or key in self.read("delays")):
                return key

    def define(self, word: str, text: str) -> str:
        """Return the name of a hidden definition with this text."""
        if text not in self._defined:
            self._defined[text] = self.new_name(word)
            self.add("definitions", self._defined[text], text)
        return self._defined[text]

    def total(self, terms: list[str]) -> str:
        """Return the name of the terms' sum."""
        parts = [terms[i : i + _TERMS_EACH] for i in range(0, len(terms), _TERMS_EACH)]
        if sum(map(len, parts[0])) > 100 * _TERMS_EACH:
            parts = [[self.define("term", term) for term in part] for part in parts]
        names = [self.define("sum", " + ".join(f"({x})" for x in part)) for part in parts]
        return names[0] if len(names) == 1 else self.total(names)

    def replace_calls(self, word: str, replacement: Callable[[list[str]], str]) -> None:
        """Replace each call of a function, in every formula, by the text for its arguments."""
        pattern = re.compile(rf"\b{word}\s*\(")

        def call(own: str, args: list[str]) -> str | None:
            return replacement(args) if own == word else None

        def change(text: str) -> str:
            return joined(split(text), call) if pattern.search(text) else text

        for heading in _FORMULAS:
            for key, entry in list(self.read(heading).items()):
                if pattern.search(str(entry)):
                    with self.at(f"[{heading}] {key}"):
                        self.tables[heading][key] = with_texts(entry, change)

    def as_typed(self, message: str) -> str:
        """Return a message with its first place replaced by the line that was typed there."""
        found = re.search(r"\[[\w.]+\] [^\W\d]\w*(\[[^\]]*\])?'?", message)
        if not found or found[0] not in self.origins:
            return message
        return message[: found.start()] + self.origins[found[0]] + message[found.end() :]
