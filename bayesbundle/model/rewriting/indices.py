"""Turning each line with an index on its left into one line for each label."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from bayesbundle.expressions.names import base_of, entry_name
from bayesbundle.expressions.templates import Bracket, joined, split
from bayesbundle.model.rewriting.array_files import read_array
from bayesbundle.model.rewriting.dimensions import read_dimensions
from bayesbundle.model.rewriting.draft import OWNERS, Axis, Draft, with_texts
from bayesbundle.model.rewriting.subscripts import Bound, Subscripts, bindings
from bayesbundle.model.tables import as_text, check_table
from bayesbundle.runtime.errors import InputError, check_known, place

# One line may stand for this many entries.
MOST_ENTRIES = 250_000
_STATES: tuple[str, ...] = ("equations", "implicit", "algebraic")
_PARAMETERS = ("priors", "groups.priors")
# These tables say more about names that others own. An indexed line of theirs passes over an entry
# that is of another kind, such as a boundary cell that is a constant.
_ABOUT = dict.fromkeys(("initial", "history", "noise", "doses"), _STATES)
_ABOUT |= dict.fromkeys(("nominal", "scales"), _PARAMETERS)
_OTHERS = ("observations", "events", "steady_start", "ranges", "groups.occasions.priors")
# In these a list or a table is one entry's value, and not an array.
_NO_ARRAYS = ("doses", "inputs", "curves", "events", "ranges", "noise")


@dataclass(frozen=True, eq=False)
class _Line:
    """A line as it was typed. `left` is its subscript, if it has one, and `suffix` any primes."""

    heading: str
    key: str
    value: Any
    left: Bracket | None
    suffix: str
    indices: dict[str, Axis]

    @classmethod
    def of(cls, heading: str, key: str, value: Any, dimensions: dict[str, Axis]) -> "_Line":
        first, *rest = split(key.strip()) or [""]
        if not isinstance(first, Bracket) or first.is_call or joined(rest).strip("'"):
            return cls(heading, key, value, None, "", {})
        typed = [joined(arg).strip() for arg in first.args]
        indices = {index: dimensions[index] for index in typed if index in dimensions}
        return cls(heading, key, value, first, joined(rest), indices)

    @property
    def place(self) -> str:
        return f"[{self.heading}] {self.key}"


def _element(value: Any, labels: list[Any]) -> Any:
    """Return one entry of a list or a table by label. Any other value stands for all entries."""
    for label in labels:
        axis = label.axis
        if isinstance(value, dict):
            for key in value:
                check_known(key, axis.labels, f"{axis.name} has no label {key!r}.")
            check_known(label.text, value, f"there is no value for {label.text!r}.")
            value = value[label.text]
        elif isinstance(value, list):
            if len(value) != len(axis.labels):
                raise InputError(
                    f"the list has {len(value)} items, and {axis.name} has {len(axis.labels)} "
                    "labels. Give one for each."
                )
            value = value[label.place - 1]
        elif label is not labels[0]:
            raise InputError(
                f"give a list in place of {value!r}, with an item for each {axis.name}."
            )
        else:
            break
    return value


def with_files_read(tables: dict[str, Any], read: Callable[[str], bytes]) -> dict[str, Any]:
    """Return the tables with the numbers of each `{ file = ... }` in its place."""
    constants = dict(tables.get("constants", {}))
    wanted = {k: x for k, x in constants.items() if isinstance(x, dict) and "file" in x}
    dimensions = read_dimensions(Draft(tables)) if wanted else {}
    for key, entry in wanted.items():
        with place(f"[constants] {key}"):
            axes = list(_Line.of("constants", key, entry, dimensions).indices.values())
            if not axes:
                raise InputError('a file holds an array. Add its indices, as in "N[age]".')
            column = check_table(entry, ("file", "column")).get("column")
            raw = read(as_text(entry["file"]))
            with place(entry["file"]):
                constants[key] = read_array(raw, axes, column and as_text(column))
    return tables | {"constants": constants} if wanted else tables


class _Expansion:
    def __init__(self, draft: Draft) -> None:
        self.draft, self.dimensions = draft, read_dimensions(draft)
        draft.dimensions = self.dimensions
        self.subscripts = Subscripts(draft, self.dimensions)
        self.lines = {
            heading: [_Line.of(heading, *pair, self.dimensions) for pair in table.items()]
            for heading in (*OWNERS, *_ABOUT, *_OTHERS)
            if (table := draft.read(heading))
        }
        draft.curve_names = {base_of(key) for key in draft.read("curves")}
        for heading in (*OWNERS, *_OTHERS):
            for line in self.lines.get(heading, ()):
                with place(line.place):
                    self._note_axes(line)

    def _note_axes(self, line: _Line) -> None:
        """Take a name's axes from the first line that has an index in each place."""
        if line.left and line.indices:
            own = [self.dimensions.get(joined(arg).strip()) for arg in line.left.args]
            if math.prod(len(axis.labels) for axis in line.indices.values()) > MOST_ENTRIES:
                raise InputError(f"the limit is {MOST_ENTRIES:,} entries. Use fewer labels.")
            if all(own):
                self.draft.axes.setdefault(line.left.word, tuple(filter(None, own)))

    def entries(self, line: _Line) -> Iterator[tuple[str, Bound]]:
        """Yield each name that a line stands for, with its indices' labels."""
        if not line.left or not (line.indices or line.left.word in self.draft.axes):
            yield line.key, {}
            return
        for bound in bindings(line.indices):
            with place(line.place):
                key = self.subscripts.entry(line.left, bound) + line.suffix
            yield key, bound

    def chosen(self, headings: tuple[str, ...]) -> dict[str, tuple[_Line, Bound]]:
        """Return the line that holds for each entry, which is the one with the fewest indices."""
        found: dict[str, tuple[_Line, Bound]] = {}
        lines = [line for heading in headings for line in self.lines.get(heading, ())]
        # The general lines come first, so that they set the order of the entries.
        widest = {x.left.word: i for i, x in reversed(list(enumerate(lines))) if x.left}
        places = {id(x): widest[x.left.word] if x.left else i for i, x in enumerate(lines)}
        ties: dict[str, str] = {}
        for line in sorted(lines, key=lambda x: (places[id(x)], -len(x.indices))):
            for key, bound in self.entries(line):
                ties.pop(key, None)
                if key in found and len(found[key][0].indices) == len(line.indices):
                    ties[key] = f"{line.place}: {found[key][0].place} gives {key} too."
                found[key] = line, bound
        for tie in ties.values():
            raise InputError(f"{tie} Keep one, or add a line for that entry alone.")
        return found

    def write(self, chosen: dict[str, tuple[_Line, Bound]]) -> None:
        for key, (line, bound) in chosen.items():
            where = f"[{line.heading}] {key}"
            if bound:
                labels = ", ".join(f"{index} = {label.text}" for index, label in bound.items())
                self.draft.origins[where] = f"{line.place}, for {labels}"
            with self.draft.at(where):
                self.draft.read(line.heading)[key] = self._value(line, bound)

    def _value(self, line: _Line, bound: Bound) -> Any:
        value, written = line.value, partial(self.subscripts.written, bound=bound)
        if line.heading not in _NO_ARRAYS:
            value = _element(value, list(bound.values()))
        if line.heading == "events" and isinstance(value, dict) and "set" in value:
            targets = [_Line.of("", *x, self.dimensions) for x in check_table(value["set"]).items()]
            return with_texts(value | {"set": {}}, written) | {"set": self._set(targets, bound)}
        if line.heading == "noise" and isinstance(value, dict):
            value = {written(source): item for source, item in value.items()}
        return with_texts(value, written)

    def _set(self, targets: list[_Line], bound: Bound) -> dict[str, Any]:
        """Return an event's assignments. An index that the event lacks sets all its entries."""
        found = {}
        for line in sorted(targets, key=lambda x: -len(x.indices)):
            for more in bindings({k: x for k, x in line.indices.items() if k not in bound}):
                written = partial(self.subscripts.written, bound={**bound, **more})
                found[written(line.key)] = with_texts(line.value, written)
        return found


def expand_indices(draft: Draft) -> None:
    if not draft.read("dimensions"):
        return
    expansion = _Expansion(draft)
    owned = expansion.chosen(OWNERS)
    kinds = {key.rstrip("'"): line.heading for key, (line, _) in owned.items()}
    groups = [owned, *(expansion.chosen((heading,)) for heading in _OTHERS)]
    for heading, owners in _ABOUT.items():
        own = expansion.chosen((heading,)).items()
        groups.append({k: x for k, x in own if not x[1] or kinds.get(k, owners[0]) in owners})
    for heading in expansion.lines:
        draft.read(heading).clear()
    # Every name is in its table before any text is written, and subscripts may read constants.
    for key, (line, _) in owned.items():
        draft.read(line.heading)[key] = 0
    expansion.write({key: x for key, x in owned.items() if x[0].heading == "constants"})
    groups[0] = {key: x for key, x in owned.items() if x[0].heading != "constants"}
    for chosen in groups:
        expansion.write(chosen)
    for entry in draft.read("groups.correlations").values():
        if isinstance(entry, dict) and isinstance(entry.get("of"), list):
            lines = [_Line.of("groups", str(x), 0, expansion.dimensions) for x in entry["of"]]
            entry["of"] = [key for line in lines for key, _ in expansion.entries(line)]
    del draft.tables["dimensions"]


def entries_of(word: str, axes: tuple[Axis, ...]) -> list[str]:
    """Return the names of all entries of an indexed name, with the last index running fastest."""
    each = bindings({str(i): axis for i, axis in enumerate(axes)})
    return [entry_name(word, [label.text for label in bound.values()]) for bound in each]
