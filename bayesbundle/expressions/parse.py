"""Users' text to expression graphs, through a whitelist over Python's `ast`. Nothing is run."""

import ast
import functools
import math
import operator
import re
import unicodedata
import warnings
from collections.abc import Callable, Mapping

from bayesbundle.expressions.dependencies import dependency_order
from bayesbundle.expressions.graph import (
    ONE,
    Expr,
    apply,
    log,
    name,
    number,
    substitute,
    walk,
    where,
)
from bayesbundle.expressions.names import (
    NUMBER,
    QUOTED,
    SUBSCRIPT,
    WORD,
    is_name,
    is_variable,
)
from bayesbundle.runtime.errors import InputError, counted, place

# Python's parser recurses, so the length of a text is limited.
MAX_CHARACTERS = 10_000
# The reader recurses too, once for each level of nesting.
MAX_LEVELS = 100
# Definitions that each use the one before twice grow exponentially when written out.
MAX_EXPANDED_SIZE = 1_000_000

Functions = Mapping[str, tuple[int, Callable[..., Expr]]]


def choose(index: Expr, *choices: Expr) -> Expr:
    """Return the choice whose number is nearest to `index`, counting from 1."""
    chosen = choices[-1]
    for i in range(len(choices) - 1, 0, -1):
        chosen = where(index < i + 0.5, choices[i - 1], chosen)
    return chosen


def equal(a: Expr, b: Expr) -> Expr:
    return (a >= b) * (a <= b)


def is_true(x: Expr) -> Expr:
    return 1 - equal(x, number(0))


_ANGLES = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_OPERATIONS = ("exp", "expm1", "log", "log1p", "sqrt", "abs", "floor", "erf", *_ANGLES)
# Each function's number of arguments, or 0 for two and more, and the builder of its graph.
FUNCTIONS: Functions = {
    **{op: (1, functools.partial(apply, op)) for op in _OPERATIONS},
    **{f"a{op}": (1, functools.partial(apply, f"a{op}")) for op in _ANGLES},
    **{f"arc{op}": (1, functools.partial(apply, f"a{op}")) for op in _ANGLES},
    "ln": (1, log),
    **dict.fromkeys(("pow", "power"), (2, operator.pow)),
    "logit": (1, lambda x: log(x / (1 - x))),
    **dict.fromkeys(("expit", "inv_logit"), (1, lambda x: 1 / (1 + apply("exp", -x)))),
    "log10": (1, lambda x: log(x) / math.log(10)),
    "log2": (1, lambda x: log(x) / math.log(2)),
    "lgamma": (1, functools.partial(apply, "gammaln")),
    "ceil": (1, lambda x: -apply("floor", -x)),
    "mod": (2, lambda x, period: x - period * apply("floor", x / period)),
    "sign": (1, lambda x: (x > 0) - (x < 0)),
    "min": (0, lambda *args: functools.reduce(functools.partial(apply, "min"), args)),
    "max": (0, lambda *args: functools.reduce(functools.partial(apply, "max"), args)),
    "step": (1, lambda x: x >= 0),
    "relu": (1, lambda x: apply("max", x, 0)),
    "where": (3, where),
    "choose": (0, choose),
}
# Other languages' names. Nothing is guessed, since a near name is seldom the same function.
_SPELLINGS = {
    **dict.fromkeys(("sigmoid", "logistic", "invlogit", "plogis"), "expit"),
    **dict.fromkeys(("if", "ifelse", "if_else", "iif", "piecewise"), "where"),
    **{"qlogis": "logit", "sgn": "sign", "fabs": "abs", "heaviside": "step", "ceiling": "ceil"},
    **{"fmin": "min", "pmin": "min", "minimum": "min", "fmax": "max", "pmax": "max"},
    **{"maximum": "max", "gammaln": "lgamma", "lg": "log10"},
}
# These take no argument. Any other way to such a value is taken for a mistake.
_NOT_FINITE = {"infinity": math.inf, "undefined": math.nan}
_BINARY = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div", ast.Pow: "pow"}
_COMPARISONS: dict[type, Callable[[Expr, Expr], Expr]] = {
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Eq: equal,
    ast.NotEq: lambda a, b: 1 - equal(a, b),
}
LOGIC: dict[str, Callable[[list[Expr]], Expr]] = {
    "and": lambda tests: math.prod(tests, start=ONE),
    "or": lambda tests: 1 - math.prod((1 - test for test in tests), start=ONE),
    "not": lambda tests: 1 - tests[0],
}
# These functions work only in some tables, which the rest of each message names.
_PLACES = {
    **dict.fromkeys(("change", "accrued", "steady"), "[observations]. Move it there"),
    **dict.fromkeys(
        ("time_of_maximum", "time_of_minimum", "integral", "at", "first_time", "spectral_radius"),
        "[derived]. Move it there",
    ),
    **dict.fromkeys(("delay", "gamma_delay"), "equations, definitions, events and observations"),
    "sum": "a model with [dimensions], as in sum(x[age], age). Add the terms with +",
}
_TOKEN = re.compile(rf"({NUMBER})|({WORD}(?:{SUBSCRIPT})?'?)|(!=|{QUOTED}|\S)")
# Nobody begins an argument with a zero and more digits. Both skip labels, which may hold anything.
_THOUSANDS = re.compile(rf"{QUOTED}|{SUBSCRIPT}|(?<![\w.])(\d+,0\d+)")
_SUPERSCRIPT = re.compile(rf"{QUOTED}|{SUBSCRIPT}|([⁺⁻]?[⁰¹²³⁴-⁹]+)")
_BESIDE_LABEL = re.compile(r"\s*([\[\],])\s*")
_SIGNS = {"!=": "!=", "^": "**", "−": "-", "–": "-", "×": "*", "·": "*"}


def has_label(column: str, label: str) -> str:
    """Return the name of the variable that is one where a column holds this text, else zero."""
    return f"{column} is {label}"


def label_test(key: str) -> tuple[str, str] | None:
    """Return the column and the text of a name from `has_label`, and None for any other name."""
    column, found, label = key.partition(" is ")
    return (column, label) if found and is_name(column) else None


def check_length(text: str) -> None:
    if len(text) > MAX_CHARACTERS:
        raise InputError(
            f"the expression has {len(text):,} characters and the limit is "
            f"{MAX_CHARACTERS:,}. Move parts of it into [definitions]."
        )


class Reader:
    """Reads one text. Names and numbers are swapped for placeholders first, so that Python's
    keywords, such as `lambda`, are ordinary names and Python's own literals are out of reach."""

    def __init__(self, text: str, functions: Functions) -> None:
        check_length(text)
        self.shown = repr(text if len(text) < 80 else text[:77] + "...")
        self.functions = {**FUNCTIONS, **functions}
        self.words: dict[str, str | float] = {}
        self.labels: dict[str, str] = {}
        self._after_operand, self._checked = False, check_finite
        for grouped in filter(None, _THOUSANDS.findall(text)):
            raise InputError(
                f"{grouped} in {self.shown} is two numbers, since a comma parts arguments. Write "
                "a number without commas, and decimals with a point."
            )
        text = _SUPERSCRIPT.sub(_as_power, text)
        source = " ".join(_TOKEN.sub(self._swap, text).split())
        try:
            with warnings.catch_warnings(action="ignore"):
                self.root = ast.parse(source, mode="eval").body
        except (RecursionError, MemoryError):
            raise self._too_deep() from None
        except SyntaxError as error:
            if "nested" in error.msg:
                raise self._too_deep() from None
            raise InputError(
                f"cannot read {self.shown}. Check its brackets and operators, and write "
                "products with *, as in 2*x."
            ) from None

    def _swap(self, match: re.Match[str]) -> str:
        digits, word, sign = match.groups()
        if word in LOGIC and self._is_operator(word, match):
            self._after_operand = False
            return f" {word} "
        quoted = bool(sign) and len(sign) > 1 and sign[0] in "'\""
        self._after_operand = not sign or sign == ")" or quoted
        if quoted:
            if not match.string[: match.start()].rstrip().endswith(("==", "!=")):
                raise self._stray_text()
            key = f"q{len(self.labels)}"
            self.labels[key] = " ".join(sign[1:-1].split())
            return f" {key} "
        if digits or (word and is_variable(word)):
            key = f"w{len(self.words)}"
            self.words[key] = _BESIDE_LABEL.sub(r"\1", word) if word else float(digits)
            return f" {key} "
        if sign and sign in (*"+-*/(),<>=", *_SIGNS):
            return _SIGNS.get(sign, sign)
        raise InputError(
            f"{match.group()!r} is not allowed in {self.shown}. Use numbers, names, "
            "+ - * / ^ and functions such as exp()."
        )

    def _is_operator(self, word: str, match: re.Match[str]) -> bool:
        """Return whether `and`, `or` or `not` is an operator here. Each is an ordinary name
        wherever a name would make sense."""
        if word == "not":
            return bool(re.compile(r"\s*[\w(.]").match(match.string, match.end()))
        return self._after_operand

    def _stray_text(self) -> InputError:
        return InputError(
            f"text in quotes is not allowed in {self.shown}, except to test a column, as in "
            "where(sex == 'F', x, y)."
        )

    def _unknown(self, word: str, args: list[ast.expr]) -> InputError:
        if len(args) == 1 and isinstance(lagged := args[0], ast.BinOp):
            first, lag = (self.words.get(getattr(x, "id", "")) for x in (lagged.left, lagged.right))
            if isinstance(lagged.op, ast.Sub) and first in ("t", "time"):
                lag = f"{lag:g}" if isinstance(lag, float) else lag or "lag"
                return InputError(
                    f"{word!r} is no function. For its value at an earlier time, write "
                    f"delay({word}, {lag}). For a product, write {word}*(...)."
                )
        if (meant := _SPELLINGS.get(word.lower(), word.lower())) in self.functions:
            return InputError(f"unknown function {word!r}. Write {meant}().")
        known = ", ".join(key for key in self.functions if not key.startswith("arc"))
        remedy = f"For a product, write {word}*(...). Functions: {known}."
        return InputError(f"{word!r} is no function. {remedy}")

    def _too_deep(self) -> InputError:
        return InputError(
            f"the expression is nested more than {MAX_LEVELS} levels deep or has thousands of "
            "terms. Move parts of it into [definitions]."
        )

    def word(self, node: ast.expr) -> str:
        word = self.words.get(node.id) if isinstance(node, ast.Name) else None
        if not isinstance(word, str):
            raise InputError(f"cannot read {self.shown}. Write products with *, as in 2*(a + b).")
        return word

    def read(self, node: ast.expr) -> Expr:
        expr = self._build(node, 0)
        return self._checked(expr)

    def read_condition(self) -> Expr:
        condition = self._build_condition(self.root, 0)
        return self._checked(condition)

    def _build(self, node: ast.expr, level: int) -> Expr:
        if level > MAX_LEVELS:
            raise self._too_deep()
        # A long sum is a deep tree to Python but one level to its author.
        chain = []
        while isinstance(node, ast.BinOp) and type(node.op) in _BINARY:
            chain.append(node)
            node = node.left
        expr = self._build_operand(node, level)
        for link in reversed(chain):
            # A product within a sum is no level of its own either.
            flat = isinstance(link.op, ast.Add | ast.Sub) and not _is_sum(link.right)
            nested = isinstance(link.right, ast.BinOp) and not flat
            right = self._build(link.right, level + nested)
            expr = self._checked(apply(_BINARY[type(link.op)], expr, right))
        return expr

    def _build_operand(self, node: ast.expr, level: int) -> Expr:
        if isinstance(node, ast.Name):
            if node.id in self.labels:
                raise self._stray_text()
            word = self.words[node.id]
            return name(word) if isinstance(word, str) else number(word)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
            operand = self._build(node.operand, level + 1)
            return -operand if isinstance(node.op, ast.USub) else operand
        if isinstance(node, ast.Call) and not node.keywords and not self.logic(node):
            return self._build_call(node, level + 1)
        if isinstance(node, ast.Compare) or self.logic(node):
            raise InputError(f"in {self.shown}, a comparison belongs in where(a < b, x, y).")
        raise InputError(
            f"cannot read {self.shown}. Use numbers, names, + - * / ^ and functions such as "
            "exp(), and write decimals with a point."
        )

    def _build_call(self, node: ast.Call, level: int) -> Expr:
        word = self.word(node.func)
        if word in _NOT_FINITE and not node.args:
            self._checked = lambda expr: expr
            return number(_NOT_FINITE[word])
        if word in _PLACES and word not in self.functions:
            raise InputError(f"{word}() works only in {_PLACES[word]}.")
        if word not in self.functions:
            raise self._unknown(word, node.args)
        count, build = self.functions[word]
        if len(node.args) != count if count else len(node.args) < 2:
            wanted = counted(count, "argument") if count else "2 or more arguments"
            raise InputError(f"{word}() takes {wanted} in {self.shown}.")
        first = self._build_condition if word == "where" else self._build
        return build(first(node.args[0], level), *(self._build(a, level) for a in node.args[1:]))

    def logic(self, node: ast.expr) -> tuple[str, list[ast.expr]] | None:
        """Return the word and operands of an `and`, an `or` or a `not`, also if written as a
        call."""
        if isinstance(node, ast.BoolOp):
            return "and" if isinstance(node.op, ast.And) else "or", node.values
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            return "not", [node.operand]
        called = isinstance(node, ast.Call) and len(node.args) > 1 and not node.keywords
        if called and (word := self.word(node.func)) in ("and", "or"):  # type: ignore[attr-defined]
            return word, node.args  # type: ignore[attr-defined]
        return None

    def _build_condition(self, node: ast.expr, level: int) -> Expr:
        if level > MAX_LEVELS:
            raise self._too_deep()
        if logic := self.logic(node):
            return LOGIC[logic[0]]([self._build_condition(x, level + 1) for x in logic[1]])
        if not isinstance(node, ast.Compare) or not all(type(o) in _COMPARISONS for o in node.ops):
            raise InputError(
                f"in {self.shown}, a condition, as where() must start with, is a test with <, <=, "
                ">, >=, == or !=. Join several with and, or and not."
            )
        left, (right, *more), (op, *_) = node.left, node.comparators, node.ops
        label = self.labels.get(right.id) if isinstance(right, ast.Name) else None
        if label is not None and not more and isinstance(op, ast.Eq | ast.NotEq):
            holds = name(has_label(self.word(left), label)) > 0
            return holds if isinstance(op, ast.Eq) else 1 - holds
        sides = [self._build(side, level) for side in (node.left, *node.comparators)]
        tests = zip(sides, node.ops, sides[1:], strict=False)
        return math.prod((_COMPARISONS[type(op)](a, b) for a, op, b in tests), start=ONE)


def _as_power(match: re.Match[str]) -> str:
    return f"^({unicodedata.normalize('NFKC', match[1])})" if match[1] else match[0]


def _is_sum(node: ast.expr) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub)


def check_finite(expr: Expr) -> Expr:
    for node in () if expr.finite else walk([expr]):
        if node.op == "number" and not math.isfinite(node.value):
            raise InputError(
                f"part of the expression comes to {node.value}. Look for a number that is too "
                "large, a division by zero, or a log or root of a negative number."
            )
    return expr


def parse(source: object, functions: Functions | None = None) -> Expr:
    """Return the graph of a number, or of the text of an expression."""
    if isinstance(source, int | float) and not isinstance(source, bool):
        source = repr(source if isinstance(source, int) else check_finite(number(source)).value)
    if not isinstance(source, str):
        raise InputError(f"expected a number or an expression in quotes, not {source!r}.")
    reader = Reader(source, functions or {})
    return reader.read(reader.root)


def parse_condition(source: object) -> Expr:
    """Return a graph that is one where text such as `t > 5 and x < 1` holds, and else zero."""
    if not isinstance(source, str):
        raise InputError(f'expected a condition in quotes, such as "x < 0", not {source!r}.')
    return Reader(source, {}).read_condition()


def parse_call(source: object, functions: Functions) -> tuple[str, list[Expr], dict[str, Expr]]:
    """Return the name, arguments and keyword arguments of text such as `Normal(0, 1, low=0)`."""
    reader = Reader(source, functions) if isinstance(source, str) else None
    if reader is None or not isinstance(reader.root, ast.Call):
        raise InputError(f'expected a distribution such as "Normal(0, 1)", not {source!r}.')
    call = reader.root
    keywords = {str(reader.words.get(k.arg or "")): reader.read(k.value) for k in call.keywords}
    if len(keywords) < len(call.keywords):
        raise InputError(f"an argument is named twice in {reader.shown}. Remove one.")
    return reader.word(call.func), [reader.read(arg) for arg in call.args], keywords


def expand(
    definitions: Mapping[str, object],
    given: Mapping[str, Expr],
    adjust: Callable[[str, Expr], Expr] = lambda key, expr: expr,
) -> dict[str, Expr]:
    """Return what is `given`, and every definition written out in terms of the names that are
    neither. `adjust` may change each definition before others use it."""
    known = dict(given)
    parsed = {}
    for key, source in definitions.items():
        with place(f"[definitions] {key}"):
            parsed[key] = parse(source)
    with place("[definitions]"):
        order = dependency_order({key: expr.names for key, expr in parsed.items()})
    for key in order:
        with place(f"[definitions] {key}"):
            known[key] = adjust(key, resolve(parsed[key], known))
    return known


def resolve(expr: Expr, known: Mapping[str, Expr]) -> Expr:
    """Return `expr` with constants and definitions written out."""
    written, (expr,) = expr, substitute([expr], known)
    if expr.size > MAX_EXPANDED_SIZE:
        raise InputError(
            f"with its definitions written out, this has over {MAX_EXPANDED_SIZE:,} terms. "
            "Look for definitions that each use the one before several times."
        )
    if expr.finite:
        return expr
    parts = [written, *(known[key] for key in written.names if key in known)]
    return check_finite(expr) if all(part.finite for part in parts) else expr
