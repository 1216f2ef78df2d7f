"""The functions that SBML's and PEtab's math share, by their names in MathML."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence

from bayesbundle.expressions.graph import ONE, ZERO, Expr, apply, exp, log, number, total, where
from bayesbundle.expressions.parse import FUNCTIONS, LOGIC, equal
from bayesbundle.expressions.text import is_condition
from bayesbundle.runtime.errors import InputError, counted, suggest

Build = Callable[..., Expr]


def truth(x: Expr) -> Expr:
    """Return a number as a condition, in which anything but zero is true."""
    return x if is_condition(x) else 1 - equal(x, ZERO)


def _chained(test: Build) -> Build:
    return lambda *args: LOGIC["and"]([test(a, b) for a, b in itertools.pairwise(args)])


def _logical(word: str) -> Build:
    return lambda *args: LOGIC[word]([truth(x) for x in args])


def _xor(a: Expr, b: Expr) -> Expr:
    return LOGIC["or"]([truth(a) * (1 - truth(b)), (1 - truth(a)) * truth(b)])


def _piecewise(*args: Expr) -> Expr:
    """Build a piecewise function from values and conditions in turn, and perhaps a last value."""
    result = args[-1] if len(args) % 2 else number(math.nan)
    for value, condition in reversed(list(zip(args[::2], args[1::2], strict=False))):
        result = where(truth(condition), value, result)
    return result


def _quotient(a: Expr, b: Expr) -> Expr:
    """Divide, and round toward zero."""
    return where(a / b >= 0, apply("floor", a / b), -apply("floor", -(a / b)))


def _of(op: str, before: Build = lambda x: x, after: Build = lambda x: x) -> Build:
    return lambda x: after(apply(op, before(x)))


def _inverse(x: Expr) -> Expr:
    return 1 / x


_RECIPROCALS = {"cos": "sec", "sin": "csc", "tan": "cot"}
_ANGLES = {a + h: b + h for a, b in _RECIPROCALS.items() for h in ("", "h")}
_UNARY: dict[str, Build] = {
    **{op: FUNCTIONS[op][1] for op in ("abs", "exp", "floor", "sqrt", "ln", "log2", "log10")},
    **{op: _of(op) for op in _ANGLES},
    **{other: _of(op, after=_inverse) for op, other in _ANGLES.items()},
    **{f"arc{op}": _of(f"a{op}") for op in _ANGLES},
    **{f"arc{other}": _of(f"a{op}", before=_inverse) for op, other in _ANGLES.items()},
    "ceiling": FUNCTIONS["ceil"][1],
    "factorial": _of("gammaln", lambda x: x + 1, exp),
    "negative": Expr.__neg__,
    "not": _logical("not"),
    "sign": lambda x: where(x > 0, 1, where(x < 0, -1, 0)),
}
_BINARY: dict[str, Build] = {
    "minus": operator.sub,
    "divide": operator.truediv,
    "power": operator.pow,
    "root": lambda degree, x: apply("sqrt", x) if degree is number(2) else x ** (1 / degree),
    "log": lambda base, x: log(x) / log(base),
    "neq": lambda a, b: 1 - equal(a, b),
    "implies": lambda a, b: LOGIC["or"]([1 - truth(a), truth(b)]),
    "quotient": _quotient,
    "rem": lambda a, b: a - b * _quotient(a, b),
}
_ANY: dict[str, Build] = {
    "plus": lambda *args: total(args),
    "times": lambda *args: math.prod(args, start=ONE),
    "and": _logical("and"),
    "or": _logical("or"),
    "xor": lambda *args: functools.reduce(_xor, args, ZERO),
    "piecewise": _piecewise,
    "eq": _chained(equal),
    "gt": _chained(operator.gt),
    "geq": _chained(operator.ge),
    "lt": _chained(operator.lt),
    "leq": _chained(operator.le),
}
_SOME: dict[str, Build] = {op: FUNCTIONS[op][1] for op in ("min", "max")}


def call(function: str, args: Sequence[Expr]) -> Expr:
    for table, count in ((_UNARY, 1), (_BINARY, 2), (_ANY, len(args)), (_SOME, len(args) or 1)):
        if function in table:
            if len(args) != count:
                wanted = counted(count, "argument")
                raise InputError(f"{function} takes {wanted}, not {len(args)}. Mend it.")
            return table[function](*args)
    known = [*_UNARY, *_BINARY, *_ANY, *_SOME]
    raise InputError(f"unknown function {function!r}. {suggest(function, known)}")
