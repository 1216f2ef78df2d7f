import itertools

import numpy as np
import pytest

from bayesbundle.expressions.arrays import evaluate
from bayesbundle.expressions.graph import apply, name, number, where
from bayesbundle.expressions.parse import LOGIC, choose, equal, expand, parse, resolve
from bayesbundle.expressions.text import Writer


def random_graph(rng, size):
    values, tests = [name("x"), name("y"), number(-2), number(0.5)], [name("x") > 0]
    for _ in range(size):
        a, b, c = (values[-min(rng.geometric(0.3), len(values))] for _ in range(3))
        p, q = (tests[-min(rng.geometric(0.4), len(tests))] for _ in range(2))
        new = [a > b, a <= b, equal(a, b), LOGIC["and"]([p, q]), LOGIC["or"]([p, q]), 1 - p]
        tests.append(new[rng.integers(len(new))])
        new = [a + b, a - b, a * b, a / (2 + b * b), -a, a**2, where(p, a, b), choose(a, b, c, a)]
        new += [p * a, apply("min", a, b), apply("sin", a), (2 + a * a) ** -apply("tanh", b)]
        values.append(
            apply("tanh", new[rng.integers(len(new))])
            if rng.random() < 0.2
            else new[rng.integers(len(new))]
        )
    return values[-1]


@pytest.mark.parametrize("seed", range(40))
def test_text_reads_back_as_the_same_function(seed):
    rng, names = np.random.default_rng(seed), (f"part{i}" for i in itertools.count())
    expr, writer = random_graph(rng, 18), Writer(lambda: next(names))
    back = resolve(parse(writer.value(expr)), expand(writer.definitions, {}))
    points = dict(zip("xy", rng.normal(size=(2, 50)).round(1), strict=True))
    np.testing.assert_allclose(*evaluate([back, expr], points), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "a - (b - c)/(d*e)*-f^(-2)",
        "where((a > 1 or b <= 2) and not (c == d), 1, choose(i, a, b, 3))",
        "-(a*b) + infinity()",
    ],
)
def test_text_is_as_a_person_writes_it(text):
    assert Writer(str).value(parse(text)) == text
