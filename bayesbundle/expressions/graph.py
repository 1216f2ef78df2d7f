"""Expressions as a graph in which equal parts are one node.

SymPy's trees repeat shared parts, so its derivatives of nested definitions grow exponentially,
and it evaluates powers such as 9**9**9**9 exactly. Here a derivative is a small multiple of its
expression in size, numbers are floats, and nothing recurses.
"""

from __future__ import annotations

import decimal
import hashlib
import math
import threading
import weakref
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np

from bayesbundle.expressions.operations import numpy_operation

Value = TypeVar("Value")
Operand: TypeAlias = "Expr | float"

_nodes: weakref.WeakValueDictionary[tuple[Any, ...], Expr] = weakref.WeakValueDictionary()
# Without it, two threads could each make their own node for one expression.
_interning = threading.RLock()
# A node keeps its names if they are this few. Keeping all would cost a long sum their square.
_KEPT_NAMES = 64
_DECIMALS = decimal.Context(prec=40)
_AS_TYPED = {
    "add": _DECIMALS.add,
    "sub": _DECIMALS.subtract,
    "mul": _DECIMALS.multiply,
    "div": _DECIMALS.divide,
}
_POLYNOMIAL = ("number", "name", "add", "sub", "mul", "neg")


class Expr:
    """A number, a name, or an operation on other nodes. Made by `number`, `name` and `apply`."""

    __slots__ = ("__weakref__", "_names", "args", "finite", "op", "polynomial", "size", "value")
    __array_ufunc__ = None

    def __init__(self, op: str, args: tuple[Expr, ...], value: Any) -> None:
        self.op, self.args, self.value = op, args, value
        self._names: frozenset[str] | None = frozenset([value] if op == "name" else [])
        for arg in args:
            self._names = _few_names(self._names, arg._names)
        # A polynomial is finite wherever its names are.
        self.polynomial: bool = op in _POLYNOMIAL and all(arg.polynomial for arg in args)
        self.finite: bool = math.isfinite(value) if op == "number" else all(x.finite for x in args)
        # The number of nodes if it were written out as a tree.
        self.size: float = 1.0 + sum(arg.size for arg in args)

    @property
    def names(self) -> frozenset[str]:
        return names_in([self]) if self._names is None else self._names

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle a flat list of nodes, from which equal parts are rebuilt as one node again."""
        index = {node: i for i, node in enumerate(walk([self]))}
        return _rebuild, ([(n.op, [index[arg] for arg in n.args], n.value) for n in index],)

    def __add__(self, other: Operand) -> Expr:
        return apply("add", self, other)

    def __sub__(self, other: Operand) -> Expr:
        return apply("sub", self, other)

    def __rsub__(self, other: Operand) -> Expr:
        return apply("sub", other, self)

    def __mul__(self, other: Operand) -> Expr:
        return apply("mul", self, other)

    def __truediv__(self, other: Operand) -> Expr:
        return apply("div", self, other)

    def __rtruediv__(self, other: Operand) -> Expr:
        return apply("div", other, self)

    def __pow__(self, other: Operand) -> Expr:
        return apply("pow", self, other)

    def __neg__(self) -> Expr:
        return apply("neg", self)

    def __gt__(self, other: Operand) -> Expr:
        return apply("gt", self, other)

    def __ge__(self, other: Operand) -> Expr:
        return apply("ge", self, other)

    def __lt__(self, other: Operand) -> Expr:
        return apply("gt", other, self)

    def __le__(self, other: Operand) -> Expr:
        return apply("ge", other, self)

    __radd__ = __add__
    __rmul__ = __mul__


def _few_names(a: frozenset[str] | None, b: frozenset[str] | None) -> frozenset[str] | None:
    if a is None or b is None:
        return None
    both = a if b <= a else b if a <= b else a | b
    return both if len(both) <= _KEPT_NAMES else None


def _node(op: str, args: tuple[Expr, ...] = (), value: Any = None) -> Expr:
    key = (op, repr(value), *map(id, args))
    with _interning:
        return _nodes.get(key) or _nodes.setdefault(key, Expr(op, args, value))


def _rebuild(steps: list[tuple[str, list[int], Any]]) -> Expr:
    nodes: list[Expr] = []
    for op, args, value in steps:
        nodes.append(_node(op, tuple(nodes[i] for i in args), value))
    return nodes[-1]


def number(value: float) -> Expr:
    return _node("number", value=float(value) + 0.0)


def name(text: str) -> Expr:
    """Return the variable of this name. Internal names contain a space, which no user's can."""
    return _node("name", value=text)


ZERO = number(0)
ONE = number(1)


def as_expr(operand: Operand) -> Expr:
    return operand if isinstance(operand, Expr) else number(operand)


def apply(op: str, *operands: Operand) -> Expr:
    args = tuple(map(as_expr, operands))
    if op == "delay" and (args[0].op == "number" or args[1] is ZERO):
        return args[0]
    if all(arg.op == "number" for arg in args):
        if op in _AS_TYPED and all(arg.value and math.isfinite(arg.value) for arg in args):
            # This is computed in decimals, so that 3*0.7 is the same number as 2.1.
            return number(float(_AS_TYPED[op](*(decimal.Decimal(repr(x.value)) for x in args))))
        with np.errstate(all="ignore"):
            return number(numpy_operation(op)(*(np.float64(arg.value) for arg in args)))
    return _simpler(op, args) or _node(op, args)


def _simpler(op: str, args: tuple[Expr, ...]) -> Expr | None:
    """Drop zeros, ones and undone operations, which derivatives and priors are full of."""
    a, b = args[0], args[-1]
    if op == "add":
        return b if a is ZERO else a if b is ZERO else None
    if op == "sub":
        return a if b is ZERO else -b if a is ZERO else ZERO if a is b else None
    if op in ("mul", "chain"):
        return ZERO if ZERO in args else b if a is ONE else a if b is ONE else None
    if op == "div":
        return a if b is ONE or a is ZERO else None
    if op == "pow":
        return a if b is ONE else ONE if b is ZERO else None
    if (op, a.op) in (("neg", "neg"), ("log", "exp")):
        return a.args[0]
    if op == "where":
        return b if a is ZERO or args[1] is b else args[1] if a is ONE else None
    return None


def where(condition: Operand, then: Operand, otherwise: Operand) -> Expr:
    return apply("where", condition, then, otherwise)


def minimum(a: Operand, b: Operand) -> Expr:
    return apply("min", a, b)


def maximum(a: Operand, b: Operand) -> Expr:
    return apply("max", a, b)


def chain(a: Operand, b: Operand) -> Expr:
    """Return a product in which zero wins over infinity and NaN, as the chain rule needs."""
    a, b = as_expr(a), as_expr(b)
    plain = any(x.op == "number" and math.isfinite(x.value) for x in (a, b))
    return a * b if plain or (a.polynomial and b.polynomial) else apply("chain", a, b)


def delayed(expr: Expr, lag: Expr) -> Expr:
    """Return a node for delay(expr, lag). It can be written as text, and not evaluated."""
    return apply("delay", expr, lag)


def exp(x: Operand) -> Expr:
    return apply("exp", x)


def log(x: Operand) -> Expr:
    return apply("log", x)


def log1p(x: Operand) -> Expr:
    return apply("log1p", x)


def total(terms: Iterable[Operand]) -> Expr:
    return as_expr(sum(terms, ZERO))


def names_in(exprs: Iterable[Expr]) -> frozenset[str]:
    found, seen, stack = set[str](), set[Expr](), list(exprs)
    while stack:
        if (node := stack.pop())._names is not None:
            found |= node._names
        elif node not in seen:
            seen.add(node)
            stack += node.args
    return frozenset(found)


def dependents(exprs: Iterable[Expr], names: Collection[str]) -> set[Expr]:
    """Return the nodes of `exprs` that depend on any of `names`."""
    found, names = set[Expr](), frozenset(names)
    for node in walk(exprs):
        if node.value in names if node.op == "name" else not found.isdisjoint(node.args):
            found.add(node)
    return found


def walk(exprs: Iterable[Expr]) -> list[Expr]:
    """Return every node once, each after its arguments."""
    order: dict[Expr, None] = {}
    stack = [(expr, False) for expr in reversed(list(exprs))]
    while stack:
        node, ready = stack.pop()
        if ready:
            order[node] = None
        elif node not in order:
            stack.append((node, True))
            stack.extend((arg, False) for arg in reversed(node.args))
    return list(order)


def reachable(exprs: Iterable[Expr], enters: Callable[[Expr], bool]) -> list[Expr]:
    """Return each node that is reached from `exprs` through only those nodes that `enters`
    accepts."""
    found, stack = dict[Expr, None](), list(exprs)
    while stack:
        if (node := stack.pop()) not in found:
            found[node] = None
            stack += node.args if enters(node) else ()
    return list(found)


def fold(exprs: Sequence[Expr], visit: Callable[[Expr, list[Value]], Value]) -> list[Value]:
    """Compute `visit(node, its arguments' results)` from the leaves up."""
    results: dict[Expr, Value] = {}
    for node in walk(exprs):
        results[node] = visit(node, [results[arg] for arg in node.args])
    return [results[expr] for expr in exprs]


def rebuilt(node: Expr, args: Sequence[Expr]) -> Expr:
    """Return the node's operation applied to other arguments."""
    return node if tuple(args) == node.args else apply(node.op, *args)


def replace(exprs: Sequence[Expr], swaps: Mapping[Expr, Expr]) -> list[Expr]:
    def visit(node: Expr, args: list[Expr]) -> Expr:
        return swaps.get(node) or rebuilt(node, args)

    return fold(exprs, visit)


def hoist(
    exprs: Sequence[Expr], is_fixed: Callable[[Expr], bool]
) -> tuple[list[Expr], dict[str, Expr]]:
    """Give a name to each largest part that `is_fixed`, so that it can be computed beforehand.
    Returns the expressions in terms of those names, and what each name stands for."""
    used = [*exprs, *(arg for node in walk(exprs) if not is_fixed(node) for arg in node.args)]
    parts = {f"fixed {i}": part for i, part in enumerate(dict.fromkeys(filter(is_fixed, used)))}
    return replace(exprs, {part: name(key) for key, part in parts.items()}), parts


def substitute(exprs: Sequence[Expr], values: Mapping[str, Operand]) -> list[Expr]:
    used = [key for key in names_in(exprs) if key in values]
    swaps = {name(key): as_expr(values[key]) for key in used}
    return replace(exprs, swaps) if swaps else list(exprs)


def fingerprints(exprs: Sequence[Expr]) -> list[str]:
    """Return hashes that are equal if expressions differ at most by the order in a + or a *."""

    def visit(node: Expr, args: list[str]) -> str:
        parts = sorted(args) if node.op in ("add", "mul") else args
        return hashlib.sha256(repr((node.op, node.value, parts)).encode()).hexdigest()

    return fold(exprs, visit)
