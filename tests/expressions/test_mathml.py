"""Typeset expressions, read back as text, keep their value."""

import math
from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayesbundle.expressions import mathml
from bayesbundle.expressions.arrays import evaluate
from bayesbundle.expressions.parse import parse


def as_seen(node):
    """Rows add no brackets: only a fraction, a root or an exponent groups things for the eye."""
    parts = [as_seen(child) for child in node]
    layouts = {"mfrac": "(({})/({}))", "msup": "{}^({})", "msqrt": "sqrt({})", "msub": "{}_{}"}
    if node.tag in layouts:
        return layouts[node.tag].format(*parts)
    return "".join(parts) or node.text.replace("⋅", "*")


def seen(text):
    return as_seen(ElementTree.fromstring(mathml.expression(text)))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-beta*S*I", "−β*S*I"),
        ("Normal(log(10), sigma_y, low=1e-7)", "Normal(log(10),σ_y,low=10^(−7))"),
        ("where(0 < t <= 2, x0, 0)", "where(0<t≤2,x_0,0)"),
    ],
)
def test_the_text_is_kept_as_written(text, expected):
    assert seen(text) == expected


_TEXTS = st.recursive(
    st.sampled_from(["x", "2", "0.5", "3e-7"]),
    lambda inner: st.one_of(
        st.builds("({}){}({})".format, inner, st.sampled_from("+-*/"), inner),
        st.builds("-({})".format, inner),
        st.builds("({})^2".format, inner),
    ),
    max_leaves=8,
)


@given(_TEXTS.filter(lambda text: "x" in text))
def test_no_needed_bracket_is_dropped(text):
    try:
        (expected,) = evaluate([parse(text)], {"x": math.e})
    except ValueError:
        return
    assert evaluate([parse(seen(text))], {"x": math.e})[0] == pytest.approx(expected, nan_ok=True)
