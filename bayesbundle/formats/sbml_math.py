"""libSBML's trees of MathML to expression graphs."""

import math
from collections.abc import Mapping
from typing import Any

import libsbml

from bayesbundle.expressions.graph import Expr, delayed, name, number, substitute
from bayesbundle.expressions.parse import MAX_EXPANDED_SIZE
from bayesbundle.formats.functions import call
from bayesbundle.formats.reaction_network import TIME
from bayesbundle.runtime.errors import InputError, counted, place, suggest

_CONSTANTS = {
    libsbml.AST_CONSTANT_E: math.e,
    libsbml.AST_CONSTANT_PI: math.pi,
    libsbml.AST_CONSTANT_TRUE: 1,
    libsbml.AST_CONSTANT_FALSE: 0,
    # The value that SBML fixes.
    libsbml.AST_NAME_AVOGADRO: 6.02214179e23,
}
_OPERATORS = {
    libsbml.AST_PLUS: "plus",
    libsbml.AST_MINUS: "minus",
    libsbml.AST_TIMES: "times",
    libsbml.AST_DIVIDE: "divide",
    libsbml.AST_POWER: "power",
}
# Functions are told by their codes, since in Level 1 a node's name is the text that was typed.
_FUNCTIONS = _OPERATORS | {
    code: key.split("_", 2)[2].lower()
    for key, code in vars(libsbml).items()
    if key.startswith(("AST_FUNCTION_", "AST_LOGICAL_", "AST_RELATIONAL_"))
}
_OMITTED_FIRST = {"log": 10, "root": 2}
_RATE = " rate"


def rate_target(key: str) -> str | None:
    """Return the symbol whose rateOf this name stands for, or None if it stands for none."""
    return key.removesuffix(_RATE) if key.endswith(_RATE) else None


def _number(node: Any) -> float:
    if node.getType() == libsbml.AST_REAL_E:
        # libSBML multiplies, which can miss the number that was typed by a digit.
        mantissa = node.getMantissa()
        if "e" not in repr(mantissa) and math.isfinite(mantissa):
            return float(f"{mantissa!r}e{node.getExponent()}")
    return node.getValue()


class MathReader:
    """A reader of a model's math. `symbols` has our name for each of the model's identifiers."""

    def __init__(self, model: Any, symbols: Mapping[str, str]) -> None:
        self._symbols = symbols
        self._definitions = {x.getId(): x for x in model.getListOfFunctionDefinitions()}
        # Each function's number of arguments and its body, or None while it is being read.
        self._bodies: dict[str, tuple[int, Expr] | None] = {}

    def read(self, tree: Any, local: Mapping[str, str] | None = None) -> Expr:
        """Build a tree's graph from the leaves up. libSBML nests a long sum, so this cannot
        recurse. The `local` identifiers hide the model's own."""
        order, stack, results = [], [tree], list[Expr]()
        while stack:
            order.append(node := stack.pop())
            stack += map(node.getChild, range(node.getNumChildren()))
        for node in reversed(order):
            first = len(results) - node.getNumChildren()
            results[first:] = [self._build(node, results[first:], local or {})]
        return results[0]

    def _build(self, node: Any, args: list[Expr], local: Mapping[str, str]) -> Expr:
        kind = node.getType()
        if kind == libsbml.AST_NAME:
            if not (found := local.get(key := node.getName()) or self._symbols.get(key)):
                raise InputError(f"unknown name {key!r}. {suggest(key, self._symbols)}")
            return name(found)
        if kind == libsbml.AST_NAME_TIME:
            return TIME
        if kind in _CONSTANTS or node.isNumber():
            return number(_CONSTANTS[kind] if kind in _CONSTANTS else _number(node))
        if kind == libsbml.AST_FUNCTION:
            return self._apply(node.getName(), args)
        function = _FUNCTIONS.get(kind, node.getName() or "lambda")
        if function == "delay":
            if len(args) != 2:
                raise InputError("delay takes an expression and a lag. Mend it.")
            return delayed(*args)
        if function == "rate_of":
            if len(args) != 1 or args[0].op != "name" or args[0] is TIME:
                raise InputError("rateOf takes one name. Mend it.")
            return name(args[0].value + _RATE)
        if len(args) == 1 and function in _OMITTED_FIRST:
            args = [number(_OMITTED_FIRST[function]), *args]
        return call("negative" if (function, len(args)) == ("minus", 1) else function, args)

    def _apply(self, function: str, args: list[Expr]) -> Expr:
        count, body = self._body(function)
        if len(args) != count:
            wanted = counted(count, "argument")
            raise InputError(f"{function} takes {wanted}, not {len(args)}. Mend it.")
        values = {f"argument {i}": arg for i, arg in enumerate(args)}
        for key in body.names:
            if (arg := values.get(rate_target(key) or "")) is not None:
                if arg.op != "name":
                    raise InputError(f"{function} takes the rateOf an argument. Pass a name.")
                values[key] = name(arg.value + _RATE)
        (result,) = substitute([body], values)
        if result.size > MAX_EXPANDED_SIZE:
            raise InputError(
                f"{function}, written out, has over {MAX_EXPANDED_SIZE:,} terms. Simplify it."
            )
        return result

    def _body(self, function: str) -> tuple[int, Expr]:
        if function not in self._definitions:
            raise InputError(f"unknown function {function!r}. Add its definition.")
        if function not in self._bodies:
            self._bodies[function], definition = None, self._definitions[function]
            if definition.getBody() is None:
                raise InputError(f"the function {function!r} has no math. Add it.")
            count = definition.getNumArguments()
            keys = [definition.getArgument(i).getName() for i in range(count)]
            with place(f"function {function}"):
                local = {key: f"argument {i}" for i, key in enumerate(keys)}
                self._bodies[function] = count, self.read(definition.getBody(), local)
        if (found := self._bodies[function]) is None:
            raise InputError(f"the function {function!r} calls itself. Break the circle.")
        return found
