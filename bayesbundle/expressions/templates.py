"""An expression's text, cut at its brackets, so that calls and subscripts can be rewritten and the
rest left as it was typed."""

import re
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from bayesbundle.expressions.names import NUMBER, QUOTED, WORD
from bayesbundle.expressions.parse import MAX_LEVELS

_TOKEN = re.compile(rf"{QUOTED}|{NUMBER}|(?P<word>{WORD})(?P<opens>\[|\s*\()?|.", re.S)
_CLOSES = {"(": ")", "[": "]"}


class Word(NamedTuple):
    text: str


class Bracket(NamedTuple):
    """A call, a subscript, or plain parentheses, for which `word` is empty."""

    word: str
    opens: str
    args: list["Pieces"]

    @property
    def is_call(self) -> bool:
        return self.opens == "("

    def around(self, args: list[str]) -> str:
        return self.word + self.opens + ",".join(args) + _CLOSES[self.opens]


Pieces: TypeAlias = list[str | Word | Bracket]


def split(text: str) -> Pieces:
    """Return the text's pieces. If its brackets do not match or nest too deeply, it stays in one
    piece, and is left for the parser to refuse."""
    stack = [Bracket("", "", [[]])]
    for token in _TOKEN.finditer(text):
        inner, opens = stack[-1], (token["opens"] or token[0]).strip()
        if opens in _CLOSES:
            stack.append(Bracket(token["word"] or "", opens, [[]]))
            inner.args[-1].append(stack[-1])
        elif token[0] == _CLOSES.get(inner.opens):
            stack.pop()
        elif token[0] == "," and inner.opens:
            inner.args.append([])
        else:
            inner.args[-1].append(Word(token[0]) if token["word"] else token[0])
        if len(stack) > MAX_LEVELS:
            return [text]
    return stack[0].args[0] if len(stack) == 1 else [text]


def joined(pieces: Pieces, call: Callable[[str, list[str]], str | None] = lambda *_: None) -> str:
    """Return the pieces as text again. `call` gets each call's name and arguments, innermost first,
    and may return text to stand in its place."""
    parts = []
    for piece in pieces:
        if isinstance(piece, Bracket):
            args = [joined(arg, call) for arg in piece.args]
            new = piece.is_call and call(piece.word, [arg.strip() for arg in args])
            parts.append(new or piece.around(args))
        else:
            parts.append(piece if isinstance(piece, str) else piece.text)
    return "".join(parts)
