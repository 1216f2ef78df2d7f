"""Expressions as MathML, which browsers typeset with no script or network. It follows the text as
it was written, which a graph, with its constants folded, would not."""

import ast
import html

from bayesbundle.expressions.names import GREEK, base_of, labels_of, split_name
from bayesbundle.expressions.parse import Reader
from bayesbundle.runtime.errors import InputError

# Longer text is shown as it is: MathML does not break lines.
_LONGEST = 300
_SUM, _PRODUCT, _POWER, _ATOM = range(4)
_SIGNS: dict[type, str] = {ast.Add: "+", ast.Sub: "−", ast.USub: "−", ast.UAdd: "+"}
_SIGNS |= {ast.Lt: "&lt;", ast.LtE: "≤", ast.Gt: "&gt;", ast.GtE: "≥"}
_SIGNS |= {ast.Eq: "=", ast.NotEq: "≠"}


def _row(*parts: str) -> str:
    return f"<mrow>{''.join(parts)}</mrow>"


def _sign(sign: str) -> str:
    return f"<mo>{sign}</mo>"


def _bracketed(content: str) -> str:
    """Without a font for mathematics, a bracket that may stretch is drawn twice too tall."""
    stretchy = "true" if "<mfrac>" in content else "false"
    return _row(f'<mo stretchy="{stretchy}">(</mo>', content, f'<mo stretchy="{stretchy}">)</mo>')


def text(words: object) -> str:
    return f"<mtext>{html.escape(str(words))}</mtext>"


def symbol(name: str) -> str:
    if name.endswith("'"):
        return f"<msup>{symbol(name[:-1])}{_sign('′')}</msup>"
    if labels := labels_of(name):
        return f"<msub>{symbol(base_of(name))}{text(', '.join(x.strip() for x in labels))}</msub>"
    base, subscript = (
        f"<{(tag := 'mn' if part.isdigit() else 'mi')}>{html.escape(GREEK.get(part, part))}</{tag}>"
        for part in split_name(name)
    )
    return f"<msub>{base}{subscript}</msub>" if split_name(name)[1] else base


def derivative(state: str, time: str) -> str:
    d = '<mi mathvariant="normal" style="padding-right:.1em">d</mi>'
    return f"<mfrac>{_row(d, symbol(state))}{_row(d, symbol(time))}</mfrac>"


def applied(function: str, *arguments: str) -> str:
    return _row(function, _bracketed(_sign(",").join(arguments)))


def _number(value: float) -> tuple[str, int]:
    digits, _, exponent = f"{value:.12g}".partition("e")
    if not exponent:
        return f"<mn>{digits}</mn>", _ATOM
    power = f"<msup><mn>10</mn><mn>{str(int(exponent)).replace('-', '−')}</mn></msup>"
    if digits == "1":
        return power, _POWER
    return _row(f"<mn>{digits}</mn><mo>×</mo>", power), _PRODUCT


class _Setter:
    """A typesetter for one text. Its private methods return markup, and how tightly that binds."""

    def __init__(self, source: str) -> None:
        self.reader = Reader(source, {})

    def at_least(self, node: ast.expr, level: int = _SUM) -> str:
        markup, own = self._set(node)
        return markup if own >= level else _bracketed(markup)

    def _set(self, node: ast.expr) -> tuple[str, int]:
        if isinstance(node, ast.Name) and node.id in self.reader.labels:
            return text(f"“{self.reader.labels[node.id]}”"), _ATOM
        if isinstance(node, ast.Name):
            word = self.reader.words[node.id]
            return (symbol(word), _ATOM) if isinstance(word, str) else _number(word)
        if logic := self.reader.logic(node):
            word = _sign(f"&#160;{logic[0]}&#160;")
            tests = [self.at_least(x, _PRODUCT if self.reader.logic(x) else _SUM) for x in logic[1]]
            return _row(word * (len(tests) == 1), word.join(tests)), _SUM
        if isinstance(node, ast.UnaryOp):
            return _row(_sign(_SIGNS[type(node.op)]), self.at_least(node.operand, _PRODUCT)), _SUM
        if isinstance(node, ast.BinOp):
            return self._binary(node)
        if isinstance(node, ast.Compare):
            pairs = zip(node.ops, node.comparators, strict=True)
            rest = (_sign(_SIGNS[type(op)]) + self.at_least(side) for op, side in pairs)
            return _row(self.at_least(node.left), *rest), _SUM
        assert isinstance(node, ast.Call)
        return self._call(node), _ATOM

    def _binary(self, node: ast.BinOp) -> tuple[str, int]:
        left, right = node.left, node.right
        if isinstance(node.op, ast.Pow):
            return f"<msup>{self.at_least(left, _ATOM)}{self.at_least(right)}</msup>", _POWER
        if isinstance(node.op, ast.Div):
            return f"<mfrac>{self.at_least(left)}{self.at_least(right)}</mfrac>", _PRODUCT
        if isinstance(node.op, ast.Mult):
            first = left
            while isinstance(first, ast.BinOp) and isinstance(first.op, ast.Mult):
                first = first.left
            # -a*b needs no brackets of its own, but binds as a sum does.
            signed = isinstance(first, ast.UnaryOp)
            binding = _SUM if signed else _PRODUCT
            dot = '<mo lspace=".1em" rspace=".1em">⋅</mo>'
            return _row(self.at_least(left, binding), dot, self.at_least(right, _PRODUCT)), binding
        sign = _sign(_SIGNS[type(node.op)])
        return _row(self.at_least(left), sign, self.at_least(right, _PRODUCT)), _SUM

    def _call(self, node: ast.Call) -> str:
        function, arguments = self.reader.word(node.func), list(map(self.at_least, node.args))
        for keyword in node.keywords:
            name = text(self.reader.words[keyword.arg or ""])
            arguments.append(_row(name, _sign("="), self.at_least(keyword.value)))
        if function == "sqrt":
            return f"<msqrt>{arguments[0]}</msqrt>"
        if function == "abs":
            return _row(_sign("|"), arguments[0], _sign("|"))
        return applied(text(function), *arguments)


def expression(source: object) -> str:
    """Typeset a number, expression or distribution that has been parsed without error before."""
    if len(str(source)) > _LONGEST:
        return text(source)
    try:
        setter = _Setter(str(source))
    except InputError:
        # An array, or a subscript within a subscript, is shown as it was typed.
        return text(source)
    return setter.at_least(setter.reader.root)


def formula(left: str, relation: str, source: object) -> str:
    """Return a whole <math> element, with `source` on the right of the relation."""
    return f'<math displaystyle="true">{left}{_sign(relation)}{expression(source)}</math>'
