import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayesbundle import InputError
from bayesbundle.expressions.arrays import evaluate
from bayesbundle.expressions.parse import MAX_LEVELS, expand, parse


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -9),
        ("2^x^2", 512),
        ("2**-1 + x", 3.5),
        ("x - 1 - 1", 1),
        ("12/x/2", 2),
        ("lambda*I + S + N + E + gamma + beta + if", 24 + 3),
        ("α − 1", 2),
        ("1e-1*x + .5 + 007", 7.8),
        ("log10(1000) + min(x, 5, 2) + max(x, 1)", 8),
        ("step(x - 3) + step(-x) + relu(-x) + abs(-x)", 4),
        ("where(1 < x <= 3, 10, 20) + where(x > 3, 1, 2)", 12),
        ("x +\n 1", 4),
        ("mod(-x, 2) + mod(7.5, x) + floor(x/2) + ceil(x/2) + sign(-x) + sign(x - 3)", 4.5),
        ("erf(x/6) + lgamma(x + 1) + log2(x + 1)", math.erf(0.5) + math.log(6) + 2),
        ("1e20*(log1p(x*1e-20) + expm1(x*1e-20))", 6),
        ("asin(x/6) + arccos(x/6) + atan(x/3)", 0.75 * math.pi),
        ("asinh(sinh(x)) + acosh(cosh(x)) + arctanh(tanh(x))", 9),
        ("where(x > 1 and x < 2, 1, 0) + where(x < 1 or not x < 2, 2, 0)", 2),
        ("where(x > 4 and x > 5 or x > 2, 1, 0) + where(not (x > 4 or x > 2), 2, 0)", 1),
        ("where(and(x > 1, x > 2, or(x > 4, not(x > 5))), 1, 0)", 1),
        ("and*or - not + mod(mod, 2) + floor*sign + where(not > or and and > 1, 1, erf)", 19),
        ("step(3*0.7 - 2.1) + step(0.3 - (0.1 + 0.2))", 2),
    ],
)
def test_text_means_what_a_scientist_expects(text, expected):
    expr = parse(text)
    assert evaluate([expr], dict.fromkeys(expr.names, 3.0))[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('__import__("os")', "not allowed"),
        ("x.real", "not allowed"),
        ("(x + 1)[0]", "not allowed"),
        ("x if y else z", "cannot read"),
        ("2x", "2\\*x"),
        ("2(x + 1)", "products"),
        ("0,5*x", "point"),
        ("x // 2", "cannot read"),
        ("x < 1", "where"),
        ("x and y", "where"),
        ("where(x < 1 and y, 1, 2)", "test"),
        ("accrued(x)", "observations"),
        ("where(x, 1, 2)", "test"),
        ("expp(x)", "Functions: exp,"),
        ("exp(x, y)", "takes 1"),
        ("change(x)", "observations"),
        ("9**9**9**9", "too large"),
        ("1/(9**9**9) + x", "too large"),
        ("x + 1/0", "division by zero"),
        ("", "cannot read"),
        ("sin(" * (MAX_LEVELS + 1) + "x" + ")" * (MAX_LEVELS + 1), "levels"),
        ("(" * 2000 + "x" + ")" * 2000, "levels"),
        ("-" * 9000 + "x", "levels"),
        ("x + " * 3000 + "x", "characters"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_text_is_refused_with_its_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        parse(text)


def test_expressions_at_the_limits_are_read():
    deep = parse("sin(" * MAX_LEVELS + "x" + ")" * MAX_LEVELS)
    expected = 1.0
    for _ in range(MAX_LEVELS):
        expected = math.sin(expected)
    assert evaluate([deep], {"x": 1.0})[0] == pytest.approx(expected)
    assert evaluate([parse(" + ".join(["2*x"] * 1660))], {"x": 1.0})[0] == 3320


def test_definitions_come_in_any_order():
    known = expand({"a": "b + c", "b": "2*c*x"}, {"c": 3})
    assert evaluate([known["a"]], {"x": 2.0})[0] == 15


def test_circular_and_exploding_definitions_are_refused():
    with pytest.raises(InputError, match=r"circle: . -> . -> ."):
        expand({"a": "b", "b": "a + 1"}, {})
    with pytest.raises(InputError, match="written out"):
        expand({f"a{i + 1}": f"a{i}*a{i} + a{i}" for i in range(200)}, {})


@given(st.text("xy12e.+-*/^(),<= \n'\"_[]λ²", max_size=14) | st.text(max_size=8))
def test_any_text_is_read_or_refused(text):
    try:
        expr = parse(text)
    except InputError:
        return
    assert all(name in text for name in expr.names)


_PAIRS = st.recursive(
    st.sampled_from([("x", 1.7), ("2", 2.0), ("0.25", 0.25)]),
    lambda inner: st.tuples(inner, st.sampled_from("+-*"), inner).map(
        lambda p: (
            f"({p[0][0]}) {p[1]} ({p[2][0]})",
            {"+": np.add, "-": np.subtract, "*": np.multiply}[p[1]](p[0][1], p[2][1]),
        )
    ),
)


@given(_PAIRS)
def test_random_arithmetic_has_its_value(pair):
    assert evaluate([parse(pair[0])], {"x": 1.7})[0] == pytest.approx(pair[1])
