import numpy as np
import pytest

from bayesbundle.expressions.arrays import evaluate
from bayesbundle.expressions.derivatives import tangents
from bayesbundle.expressions.graph import ONE, name
from bayesbundle.expressions.intervals import Interval, enclose
from bayesbundle.expressions.parse import parse

FUNCTIONS = "exp expm1 log log1p sqrt abs floor ceil sign erf lgamma sin cos tan sinh cosh tanh"
TEXTS = [
    *(f"{word}(x)" for word in f"{FUNCTIONS} asin acos atan asinh acosh atanh".split()),
    *(f"x^{power}" for power in (2, 3, -1, -2, 0.5, -1.5, "p", "floor(p)", "y")),
    *["x*y", "x*x", "x/y", "p*x - y", "min(x, y) - max(x, p)", "where(x < y, x*p, y^2)", "2^x"],
]


@pytest.mark.parametrize("text", TEXTS)
def test_bounds_hold_every_value_and_slope_and_close_in_on_them(text):
    rng, expr = np.random.default_rng(0), parse(text)
    exprs = [expr, *tangents([expr], {"x": ONE})]
    bounds = enclose(exprs, {key: Interval(name(f"{key}0"), name(f"{key}1")) for key in "xy"})
    widths, known = 10 ** rng.uniform(-9, 1, (500, 1)), {"p": rng.normal(0, 2, (500, 1))}
    for key in "xy":
        low = rng.normal(0, 2, (500, 1))
        known |= {
            f"{key}0": low,
            f"{key}1": low + widths,
            key: low + widths * rng.random((500, 40)),
        }
    for own, interval in zip(exprs, bounds, strict=True):
        values, low, high = np.broadcast_arrays(*evaluate([own, *interval], known), known["x"])[:3]
        defined = np.isfinite(evaluate([expr], known)[0]) & np.isfinite(values)
        slack = 1e-9 * (1 + np.abs(values))
        assert not np.any(defined & ((values < low - slack) | (values > high + slack)))
    values, low, high = evaluate([expr, *bounds[0]], known)
    narrow = (widths[:, 0] < 1e-6) & np.isfinite(values).all(1) & (known["x0"][:, 0] > 0)
    assert np.all(high[narrow] - low[narrow] < 1e-2 * (1 + np.abs(high[narrow])))
