"""PEtab's formulas to expression graphs, by petab's own grammar.

Its parse tree is read directly. Its conversion to SymPy cannot use a comparison as a number, and
takes any symbol that is used as a condition for true.
"""

from collections.abc import Mapping
from typing import Any

from antlr4 import CommonTokenStream, InputStream
from petab.v1.math.sympify import MathErrorListener, PetabMathExprLexer, PetabMathExprParser

from bayesbundle.expressions.graph import ONE, ZERO, Expr, number
from bayesbundle.formats.functions import call
from bayesbundle.formats.petab_files import as_number
from bayesbundle.runtime.errors import InputError, refusing, suggest

_LITERALS = {"true": ONE, "false": ZERO}
_INFIX = {"+": "plus", "-": "minus", "*": "times", "/": "divide", "^": "power"}
_INFIX |= {"&&": "and", "||": "or", "==": "eq", "!=": "neq"}
_INFIX |= {"<": "lt", "<=": "leq", ">": "gt", ">=": "geq"}
_PREFIX = {"+": "plus", "-": "negative", "!": "not"}


def _tree(text: str) -> Any:
    lexer = PetabMathExprLexer(InputStream(text))
    parser = PetabMathExprParser(CommonTokenStream(lexer))
    for stage in (lexer, parser):
        stage.removeErrorListeners()
        stage.addErrorListener(MathErrorListener())
    try:
        return parser.petabExpression().getChild(0)
    except ValueError as error:
        cause = str(error).partition(" expecting")[0].rstrip(".")
        raise InputError(f"cannot read the formula ({cause}). Check its operators.") from None


def _leaf(text: str, symbols: Mapping[str, Expr]) -> Expr:
    if text in symbols:
        return symbols[text]
    if (value := as_number(text)) is not None:
        return number(value)
    if text.lower() in _LITERALS:
        return _LITERALS[text.lower()]
    raise InputError(f"unknown name {text!r}. {suggest(text, symbols)}")


def _build(node: Any, symbols: Mapping[str, Expr]) -> Expr:
    # A long sum is a deep tree on its left.
    links = []
    while node.getChildCount() == 3 and node.getChild(0).getChildCount():
        links.append(node)
        node = node.getChild(0)
    expr = _operand(node, symbols)
    for link in reversed(links):
        expr = call(_INFIX[link.getChild(1).getText()], [expr, _build(link.getChild(2), symbols)])
    return expr


def _operand(node: Any, symbols: Mapping[str, Expr]) -> Expr:
    while node.getChildCount() == 1:
        node = node.getChild(0)
    if not node.getChildCount():
        return _leaf(node.getText(), symbols)
    first, second, *rest = node.getChildren()
    if first.getText() == "(":
        return _build(second, symbols)
    if not rest:
        return call(_PREFIX[first.getText()], [_build(second, symbols)])
    function, args = first.getText(), [_build(x, symbols) for x in rest[0].children[::2]]
    if function == "log":
        return call("ln", args) if len(args) == 1 else call("log", args[::-1])
    return call("power" if function == "pow" else function, args)


def read_formula(text: str, symbols: Mapping[str, Expr]) -> Expr:
    if text in symbols or as_number(text) is not None:
        return _leaf(text, symbols)
    with refusing("the formula is nested too deeply. Move parts into the model.", RecursionError):
        return _build(_tree(text.replace("**", "^")), symbols)
