"""Writing one expression out for given labels: its subscripts, its sums, and its indices."""

import functools
import itertools
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

from bayesbundle.expressions.graph import Expr
from bayesbundle.expressions.names import entry_name
from bayesbundle.expressions.parse import check_length, parse, resolve
from bayesbundle.expressions.templates import Bracket, Pieces, Word, joined, split
from bayesbundle.model.rewriting.dimensions import number_label
from bayesbundle.model.rewriting.draft import Axis, Draft
from bayesbundle.runtime.errors import InputError, counted, suggest

# All lines together may have this many subscripts, which takes about a minute to compile.
MOST_SUBSCRIPTS = 500_000
_COMPARES = re.compile("[<>=!]")


class Label(NamedTuple):
    """The value of an index: one label of its axis, and its place there from one."""

    axis: Axis
    place: int

    @property
    def text(self) -> str:
        return self.axis.labels[self.place - 1]

    @property
    def number(self) -> str:
        text = self.text if self.axis.is_numbered else str(self.place)
        return f"({text})" if text.startswith("-") else text


Bound = Mapping[str, Label]


def bindings(axes: Mapping[str, Axis]) -> list[Bound]:
    """Return every combination of the indices' labels."""
    each = ([Label(axis, i + 1) for i in range(len(axis.labels))] for axis in axes.values())
    return [dict(zip(axes, labels, strict=True)) for labels in itertools.product(*each)]


class Subscripts:
    """A writer of expressions without indices. A subscript may read the plain `constants`."""

    def __init__(self, draft: Draft, dimensions: Mapping[str, Axis]) -> None:
        self._draft, self._dimensions = draft, dimensions
        self._split, self._labels = functools.cache(split), functools.cache(frozenset[str])
        self._sums: dict[tuple[object, ...], str] = {}
        self._count = 0

    def written(self, text: str, bound: Bound) -> str:
        check_length(text)
        return self._text(self._split(text), bound)

    def _text(self, pieces: Pieces, bound: Bound, as_place: bool = False) -> str:
        """With `as_place`, an index of labels counts as its label's place."""
        parts, filled = [], [x for x in pieces if not (isinstance(x, str) and x.isspace())]
        compared = None
        for piece in pieces:
            if isinstance(piece, Bracket):
                parts.append(self._bracket(piece, bound, as_place))
            elif isinstance(piece, Word) and piece.text in self._dimensions:
                compared = self._bound(piece.text, bound)
                at = next(i for i, x in enumerate(filled) if x is piece)
                beside = [x for x in filled[max(at - 1, 0) : at + 2] if isinstance(x, str)]
                if not (as_place or compared.axis.is_numbered or _COMPARES.search("".join(beside))):
                    raise InputError(
                        f"{piece.text} stands for a label, and is no number. Use it in a "
                        f"subscript, or test it as in {piece.text} == '{compared.text}'."
                    )
                parts.append(compared.number)
            elif isinstance(piece, Word):
                compared = None
                parts.append(self._plain(piece.text))
            elif compared and len(piece) > 1 and piece[0] in "'\"":
                own = self._checked(piece[1:-1], compared.axis, piece)
                parts.append(Label(compared.axis, compared.axis.labels.index(own) + 1).number)
            else:
                parts.append(piece)
        return "".join(parts)

    def _bound(self, index: str, bound: Bound) -> Label:
        if index not in bound:
            raise InputError(
                f"the index {index} is not on the left of this line. Add it there, name one label, "
                f"or add the terms up with sum(..., {index})."
            )
        return bound[index]

    def _plain(self, word: str) -> str:
        if (axes := self._draft.axes.get(word)) and self._draft.owner(_first(word, axes)):
            indices = ", ".join(axis.name for axis in axes)
            raise InputError(f"{word} has an index. Write {word}[{indices}], or name one label.")
        return word

    def _bracket(self, piece: Bracket, bound: Bound, as_place: bool) -> str:
        if not piece.is_call:
            return self.entry(piece, bound)
        if piece.word == "sum":
            # A sum is written once for all the lines that differ only in indices it does not read.
            read = _words(joined(piece.args[0]))
            key = (id(piece), *(bound[index].place for index in bound if index in read))
            if key not in self._sums:
                self._sums[key] = self._draft.total(self._terms(piece, bound))
            return self._sums[key]
        if piece.word == "spectral_radius" and joined(piece.args[-1]).strip() in self._dimensions:
            axes = [self._dimensions.get(joined(x).strip()) for x in piece.args[1:]]
            if len(axes) != 2 or len({axis and axis.labels for axis in axes}) > 1:
                raise InputError("spectral_radius() takes an expression and two like indices.")
            return piece.around(self._terms(piece, bound))
        return piece.around([self._text(arg, bound, as_place) for arg in piece.args])

    def _terms(self, piece: Bracket, bound: Bound) -> list[str]:
        indices = [joined(arg).strip() for arg in piece.args[1:]]
        usage = f"{piece.word}() takes an expression and then its indices"
        for index in indices or [""]:
            if index not in self._dimensions:
                raise InputError(f"{usage}. {suggest(index, self._dimensions)}")
            if index in bound or indices.count(index) > 1:
                raise InputError(
                    f"the index {index} is in use here. Add a second one under [dimensions], as in "
                    f'other = "{index}", and use that.'
                )
        each = bindings({index: self._dimensions[index] for index in indices})
        return [self._text(piece.args[0], {**bound, **more}).strip() for more in each]

    def entry(self, piece: Bracket, bound: Bound) -> str:
        """Return the name of the one entry that a subscript picks."""
        self._count += 1
        if self._count > MOST_SUBSCRIPTS:
            raise InputError(
                f"written out, the model has over {MOST_SUBSCRIPTS:,} subscripts. Use fewer labels."
            )
        axes: list[Axis | None] = [*self._draft.axes.get(piece.word, ())]
        # A curve's values have one more subscript, for the knot.
        is_knot = len(piece.args) == len(axes) + 1 and piece.word in self._draft.curve_names
        if axes and len(piece.args) != len(axes) and not is_knot:
            raise InputError(
                f"{piece.word} takes {counted(len(axes), 'subscript')}, in {joined([piece])}."
            )
        pairs = itertools.zip_longest(piece.args, axes)
        return entry_name(piece.word, [self.label(*pair, bound, piece) for pair in pairs])

    def label(self, arg: Pieces, axis: Axis | None, bound: Bound, whole: Bracket) -> str:
        """Return the label that one subscript stands for. A name that has no axis, such as a
        column's, takes that of the index in its subscript."""
        typed = joined(arg).strip()
        if typed in self._dimensions:
            own = self._bound(typed, bound).text
            return self._checked(own, axis, joined([whole])) if axis else own
        axis = axis or next((bound[x].axis for x in bound if x in _words(typed)), None)
        if not axis or typed.strip("'\"") in self._labels(axis.labels):
            return typed.strip("'\"")
        value = self._value(self._text(arg, bound, as_place=True))
        if value is None:
            return self._checked(typed.strip("'\""), axis, joined([whole]))
        if not axis.is_numbered and value.is_integer() and 1 <= value <= len(axis.labels):
            return axis.labels[int(value) - 1]
        if not (axis.is_numbered and number_label(value) in self._labels(axis.labels)):
            raise InputError(
                f"{joined([whole])} is out of range, since {axis.name} has no entry {value:g}. At "
                "a boundary, give the last entry in range a line that stays within it."
            )
        return number_label(value)

    def _checked(self, label: str, axis: Axis, within: str) -> str:
        if label not in self._labels(axis.labels):
            hint = suggest(label, axis.labels)
            raise InputError(f"in {within}, {axis.name} has no label {label!r}. {hint}")
        return label

    def _value(self, text: str) -> float | None:
        """Return what text of numbers and constants comes to, or None for any other."""
        with suppress(InputError):
            expr, constants = parse(text), self._draft.read("constants")
            known: dict[str, Expr] = {k: parse(constants[k]) for k in expr.names if k in constants}
            if (expr := resolve(expr, known)).op == "number":
                return float(expr.value)
        return None


def _first(word: str, axes: tuple[Axis, ...]) -> str:
    return entry_name(word, [axis.labels[0] for axis in axes])


@functools.lru_cache(maxsize=1024)
def _words(text: str) -> frozenset[str]:
    return frozenset(re.findall(r"\w+", text))
