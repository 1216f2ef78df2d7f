"""SymPy's expressions as the model file's text."""

import functools
import math
import sys
from collections.abc import Mapping
from typing import Any

from bayesbundle.expressions.graph import Expr, name, number, total, where
from bayesbundle.expressions.names import is_name
from bayesbundle.expressions.parse import FUNCTIONS, LOGIC, equal
from bayesbundle.expressions.text import Writer, is_condition
from bayesbundle.runtime.errors import InputError

_RENAMED = {"Abs": "abs", "ceiling": "ceil", "Min": "min", "Max": "max", "Mod": "mod"}
_RENAMED |= {"loggamma": "lgamma"}
_COMPARISONS = {">": Expr.__gt__, ">=": Expr.__ge__, "<": Expr.__lt__, "<=": Expr.__le__}


def is_sympy(value: Any) -> bool:
    sympy = sys.modules.get("sympy")
    return bool(sympy and isinstance(value, sympy.Basic))


def name_of(x: Any) -> str | None:
    """Return the name of a symbol, or of a state as in x(t). Its derivative has a prime."""
    from sympy.core.function import AppliedUndef

    if x.is_Derivative and x.derivative_count == 1 and (own := name_of(x.expr)):
        return f"{own}'"
    is_state = isinstance(x, AppliedUndef) and len(x.args) == 1 and x.args[0].is_Symbol
    if not (x.is_Symbol or is_state):
        return None
    if x.is_Dummy or not is_name(x.name):
        raise InputError(
            f"the symbol {x.name!r} is no name. Use a Symbol of letters, digits and underscores."
        )
    return str(x.name)


def _product(x: Any) -> Expr:
    """Return a product or a power, with its negative powers as a division."""
    if x.is_Mul and x.args[0] == -1:
        return -_graph(-x)
    above, below = [], []
    for factor in x.as_ordered_factors():
        base, power = factor.as_base_exp() if factor.is_Pow else (factor, None)
        if power is not None and power.is_number and power.is_negative:
            below.append(_graph(base**-power))
        else:
            above.append(_graph(base) if power is None else _graph(base) ** _graph(power))
    return math.prod(above, start=number(1)) / math.prod(below, start=number(1))


@functools.lru_cache(maxsize=4096)
def _graph(x: Any) -> Expr:
    kind = type(x).__name__
    if key := name_of(x):
        return name(key)
    if kind in ("BooleanTrue", "BooleanFalse"):
        return number(bool(x))
    if x.is_number and x.is_extended_real:
        return number(float(x))
    if x.is_Add:
        return total(map(_graph, x.as_ordered_terms()))
    if x.is_Mul or x.is_Pow:
        return _product(x)
    if kind == "Piecewise":
        chosen = number(math.nan)
        for value, condition in reversed(x.args):
            chosen = where(_graph(condition), _graph(value), chosen)
        return chosen
    if x.is_Relational:
        a, b = map(_graph, x.args)
        if x.rel_op in _COMPARISONS:
            return _COMPARISONS[x.rel_op](a, b)
        return equal(a, b) if x.rel_op == "==" else 1 - equal(a, b)
    if kind in ("And", "Or", "Not"):
        return LOGIC[kind.lower()](list(map(_graph, x.args)))
    if kind == "Heaviside":
        argument, at_zero = map(_graph, x.args)
        return where(argument > 0, 1, where(argument < 0, 0, at_zero))
    if type(x).__module__ and (word := _RENAMED.get(kind, kind)) in FUNCTIONS:
        return FUNCTIONS[word][1](*map(_graph, x.args))
    raise InputError(f"SymPy's {x} has no formula here. Write it as text, or with other functions.")


def written(value: Any) -> str | float:
    """Return a SymPy expression as text, or as a number if it is one."""

    def too_long() -> str:
        raise InputError("this expression is too long. Move parts of it into definitions.")

    expr, writer = _graph(value), Writer(too_long)
    if expr.op == "number":
        return float(expr.value)
    return (
        writer.condition(expr)
        if is_condition(expr) and (value.is_Relational or value.is_Boolean)
        else writer.value(expr)
    )


def check_arguments(value: Any, time: str) -> None:
    """Refuse a function, as in x(t), of anything but the time. Its name alone would lose that."""
    if isinstance(value, Mapping | list | tuple):
        for part in (*value, *value.values()) if isinstance(value, Mapping) else value:
            check_arguments(part, time)
    elif is_sympy(value):
        from sympy.core.function import AppliedUndef

        for call in (x for x in value.atoms(AppliedUndef) if [*map(str, x.args)] != [time]):
            raise InputError(
                f"SymPy's {call} has no formula here, since only the time {time} can be such an "
                "argument. Write the function out, or set [time] name."
            )
