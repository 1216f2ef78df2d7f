"""Expression graphs back to the model file's text."""

import math
from collections.abc import Callable
from typing import NamedTuple

from bayesbundle.expressions.graph import ONE, Expr, walk
from bayesbundle.expressions.parse import label_test

# These say how tightly a piece of text binds.
_OR, _AND, _TEST, _SUM, _PRODUCT, _SIGNED, _POWER, _ATOM = range(8)
_INFIX = {"add": (" + ", _SUM), "sub": (" - ", _SUM)}
_INFIX |= {"mul": ("*", _PRODUCT), "div": ("/", _PRODUCT)}
_SPELLINGS = {"gammaln": "lgamma"}
# A part with more characters gets a name, well before the parser's limit.
_LONGEST = 2000
# So does a part that is nested more deeply than this.
_DEEPEST = 30


class _Text(NamedTuple):
    """A piece of text, how tightly it binds, how deep it nests, and the named `parts` it uses."""

    text: str
    binding: int
    depth: int = 0
    parts: frozenset[Expr] = frozenset()

    def at_least(self, binding: int) -> "_Text":
        return self if self.binding >= binding else self._replace(text=f"({self.text})")


def _joined(pattern: str, binding: int, *args: _Text) -> _Text:
    parts = frozenset().union(*(arg.parts for arg in args))
    depths = [args[0].depth + (binding not in (_SUM, _PRODUCT)), *(x.depth + 1 for x in args[1:])]
    return _Text(pattern.format(*(arg.text for arg in args)), binding, max(depths), parts)


def _call(function: str, *args: _Text) -> _Text:
    return _joined(f"{function}({', '.join(['{}'] * len(args))})", _ATOM, *args)


def number_text(value: float) -> str:
    if not math.isfinite(value):
        return "undefined()" if math.isnan(value) else "-" * (value < 0) + "infinity()"
    return repr(float(value)).removesuffix(".0")


def _is_negation(node: Expr) -> bool:
    return node.op == "sub" and node.args[0] is ONE


def is_condition(expr: Expr) -> bool:
    """Return whether an expression is made of comparisons by and, or and not."""
    stack, seen = [expr], set()
    while stack:
        if (node := stack.pop()) in seen or node.op in ("gt", "ge"):
            continue
        if node.op != "mul" and not _is_negation(node):
            return False
        seen.add(node)
        stack += node.args[_is_negation(node) :]
    return True


class Writer:
    """A writer of graphs as text. A part that is too long for one expression gets a name from
    `new_name`, and goes into `definitions`."""

    def __init__(self, new_name: Callable[[], str]) -> None:
        self.definitions: dict[str, str] = {}
        self._new_name = new_name
        self._values: dict[Expr, _Text] = {}
        self._tests: dict[Expr, _Text] = {}
        self._named: dict[Expr, tuple[str, _Text]] = {}

    def value(self, expr: Expr) -> str:
        self._learn(expr)
        return self._used(self._values[expr])

    def condition(self, expr: Expr) -> str:
        self._learn(expr)
        return self._used(self._test(expr))

    def _used(self, text: _Text) -> str:
        waiting = list(text.parts)
        while waiting:
            key, part = self._named[waiting.pop()]
            if key not in self.definitions:
                self.definitions[key] = part.text
                waiting += part.parts
        return text.text

    def _learn(self, expr: Expr) -> None:
        for node in walk([expr]):
            if node in self._values:
                continue
            if test := self._as_test(node):
                self._tests[node] = test
            text = _joined("where({}, 1, 0)", _ATOM, test) if test else self._as_value(node)
            if len(text.text) > _LONGEST or text.depth > _DEEPEST:
                self._named[node] = (self._new_name(), text)
                text = _Text(self._named[node][0], _ATOM, 0, frozenset([node]))
                if test:
                    self._tests[node] = _joined("{} > 0", _TEST, text)
            self._values[node] = text

    def _test(self, node: Expr) -> _Text:
        return self._tests.get(node) or _joined("{} != 0", _TEST, self._values[node])

    def _as_test(self, node: Expr) -> _Text | None:
        if node.op in ("gt", "ge"):
            (a, b), closed = node.args, "=" * (node.op == "ge")
            a, b, sign = (b, a, "<") if a.op == "number" else (a, b, ">")
            return _joined(f"{{}} {sign}{closed} {{}}", _TEST, self._values[a], self._values[b])
        if node.op == "mul" and all(arg in self._tests for arg in node.args):
            a, b = node.args
            if a.op == b.op == "ge" and a.args == b.args[::-1]:
                return _joined("{} == {}", _TEST, *(self._values[side] for side in a.args))
            return _joined("{} and {}", _AND, *(self._tests[x].at_least(_AND) for x in (a, b)))
        if not (_is_negation(node) and (inner := node.args[1]) in self._tests):
            return None
        if inner.op == "mul" and all(map(_is_negation, inner.args)):
            return _joined("{} or {}", _OR, *(self._tests[x.args[1]] for x in inner.args))
        return _joined("not {}", _TEST, self._tests[inner].at_least(_ATOM))

    def _as_value(self, node: Expr) -> _Text:
        if node.op == "name" and (test := label_test(node.value)):
            quote = '"' if "'" in test[1] else "'"
            return _Text(f"where({test[0]} == {quote}{test[1]}{quote}, 1, 0)", _ATOM)
        if node.op == "name":
            return _Text(node.value, _ATOM)
        if node.op == "number":
            return _Text(number_text(node.value), _SIGNED if node.value < 0 else _ATOM)
        args = [self._values[arg] for arg in node.args]
        if node.op in _INFIX:
            sign, binding = _INFIX[node.op]
            sides = args[0].at_least(binding), args[1].at_least(binding + 1)
            return _joined(f"{{}}{sign}{{}}", binding, *sides)
        if node.op == "neg":
            return _joined("-{}", _SIGNED, args[0].at_least(_POWER))
        if node.op == "pow":
            return _joined("{}^{}", _POWER, *(arg.at_least(_ATOM) for arg in args))
        if node.op == "where":
            return self._choice(node) or _call("where", self._test(node.args[0]), *args[1:])
        return _call(_SPELLINGS.get(node.op, node.op), *args)

    def _choice(self, node: Expr) -> _Text | None:
        """Write a chain of where() as the `choose` that it stands for, if it is one."""
        index, choices = node.args[0].args[-1:], list[Expr]()
        while index and node.op == "where" and node.args[0] is (index[0] < len(choices) + 1.5):
            choices.append(node.args[1])
            node = node.args[2]
        if not choices:
            return None
        return _call("choose", *(self._values[x] for x in (*index, *choices, node)))
