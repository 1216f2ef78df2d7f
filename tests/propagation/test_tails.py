"""Each figure of a propagation on its own scale, against closed forms."""

import numpy as np
import pytest
from scipy import stats

import bayesbundle as bb
from bayesbundle.propagation.accumulator import Accumulator, weighted_quantiles
from tests.problems import SEED

LEVELS = [0.001, 0.05, 0.5, 0.95]
DECAY = {"equations": {"x": "-k*x"}, "initial": {"x": 100}}
# A point goes round a circle at a speed that grows with its radius, so the cloud becomes an arc.
SWIRL = {
    "equations": {"x": "-(x^2 + y^2)*y", "y": "(x^2 + y^2)*x"},
    "initial": {"x": "r0*cos(angle)", "y": "r0*sin(angle)"},
}


def swirl(sd, **definitions):
    priors = {"r0": f"Normal(1, {sd})", "angle": f"Normal(0, {sd})"}
    return bb.Model(**SWIRL, priors=priors, definitions={"r": "sqrt(x^2 + y^2)"} | definitions)


@pytest.mark.parametrize("options", [{}, {"engine": "solver"}, {"draws": 2**16}])
def test_the_quantiles_of_a_state_that_has_decayed_through_many_decades(options):
    model, times = bb.Model(**DECAY, priors={"k": "LogNormal(log(0.3), 0.5)"}), np.array([6, 24])
    result = bb.propagate(model, times, seed=SEED, **options)
    rates = stats.lognorm(0.5, scale=0.3).isf(LEVELS)
    assert result.trustworthy and (result["x"] > 0).all()
    found = np.log(result.quantiles(LEVELS)[..., 0] / 100) / -times
    np.testing.assert_allclose(found, np.column_stack([rates, rates]), rtol=0.01)
    np.testing.assert_allclose(result["x"][:, 1], 100 * np.exp(-24 * result.inputs["k"]), rtol=0.1)


def test_the_thin_side_of_a_cloud_and_a_threshold_on_it():
    model = swirl(1e-3, low="step(0.9965 - r)")
    result = bb.propagate(model, [100], draws=2**17, seed=SEED)
    table = result.summary().loc[100]
    assert result.trustworthy and result.run["bundle_share"] > 0.5
    assert table.loc["low", "mean"] == pytest.approx(stats.norm.cdf(-3.5), abs=3 / 2**17)
    assert table.loc["r", "sd"] == pytest.approx(1e-3, rel=0.01)
    radii = np.hypot(result["x"], result["y"]).ravel()
    assert np.std(radii - result.inputs["r0"]) < 0.05 * 1e-3


def test_a_narrow_cloud_tightens_the_solver_unless_told_not_to():
    result = bb.propagate(swirl(1e-7), [50], draws=512, engine="solver", seed=SEED)
    assert result.trustworthy and result.run["rtol"] < 1e-7
    np.testing.assert_allclose(result["r"][:, 0], result.inputs["r0"], rtol=0, atol=0.02 * 1e-7)
    with pytest.warns(bb.UntrustworthyWarning, match="Tolerances of 0.001"):
        bb.propagate(swirl(1e-7), [50], draws=512, rtol=1e-3, seed=SEED)
    with pytest.raises(bb.InputError, match="rtol is 0"):
        bb.propagate(swirl(1e-7), [50], rtol=0)


def test_chaos_is_refused_and_rounding_is_not():
    lorenz = {"x": "10*(y - x)", "y": "x*(28 - z) - y", "z": "x*y - 8/3*z"}
    model = bb.Model(
        equations=lorenz, initial={"x": "a", "y": 1, "z": 1}, priors={"a": "Normal(1, 0.1)"}
    )
    with pytest.warns(bb.UntrustworthyWarning, match="chaotic"):
        bb.propagate(model, [60], draws=64, seed=SEED)
    settled = bb.Model(
        equations={"x": "k*(1 - x)", "z": "-k*(1 - x)"},
        initial={"x": 0.3, "z": 0.7},
        definitions={"balance": "x + z - 1"},
        priors={"k": "Uniform(1, 2)"},
    )
    assert bb.propagate(settled, [1, 100], draws=256, engine="solver", seed=SEED).trustworthy


def test_solve_takes_a_tolerance_unless_an_input_has_its_name():
    errors = [
        abs(bb.solve(bb.Model(**SWIRL), 50, r0=1, angle=0, rtol=x)[0, 0] - np.cos(50))
        for x in (1e-4, 1e-12)
    ]
    assert errors[1] < 1e-8 < errors[0]
    model = bb.Model(equations={"x": "rtol"}, initial={"x": 0})
    assert bb.solve(model, 2, rtol=3).item() == pytest.approx(6)


def test_the_quantiles_of_a_quantity_with_few_values_are_among_them():
    rng, levels = np.random.default_rng(SEED), np.linspace(0, 1, 101)
    x = rng.poisson([0.001, 0.7, 30], (20_000, 3))[:, None].astype(float)
    weights, exact = np.ones(len(x)), np.quantile(x, levels, 0, method="inverted_cdf")
    accumulator = Accumulator(x[:2000], weights[:2000], [], 10)
    for rows in np.split(np.arange(len(x)), 4):
        accumulator.add(accumulator.count(x[rows], weights[rows]))
    for found in (weighted_quantiles(x, weights, levels), accumulator.quantiles(levels)):
        assert np.isin(found, x).all() and np.mean(found == exact) > 0.98


@pytest.mark.parametrize("count", [8, 20_000])
def test_given_points_keep_their_order(count):
    rates = np.linspace(0.1, 1, count)
    result = bb.propagate(bb.Model(**DECAY), [1], inputs={"k": rates}, engine="solver")
    np.testing.assert_allclose(result["x"][:, 0], 100 * np.exp(-rates), rtol=1e-5)


@pytest.mark.parametrize("data", [None, {"time": [0, 2, 3], "feed": [1, 2, None]}])
def test_a_forecast_past_an_input_says_so(data):
    feed = {"column": "feed"} if data else {"times": [0, 2], "values": [1, 2]}
    model = bb.Model(equations={"x": "feed"}, initial={"x": 0}, inputs={"feed": feed})
    early, late = (bb.propagate(model, [t], data=data).run["notes"] for t in (2, 2.5))
    assert not early and "feed keeps its last value from time 2" in late[0]


def test_the_fan_has_the_summarys_edges_and_follows_fast_swings():
    result = bb.propagate(swirl(1e-3), [77, 300], draws=256, engine="solver", seed=SEED)
    (ax,) = bb.plot_fan(result, names="x").axes
    edge = ax.collections[0].get_paths()[0].vertices
    for time in result.times:
        expected = result.summary().loc[time].loc["x", ["q05", "q95"]]
        np.testing.assert_array_equal(np.unique(edge[edge[:, 0] == time, 1]), expected)
    assert np.diff(ax.lines[0].get_xdata()).max() < 2 * np.pi / 20


def test_a_rare_jump_in_the_equations_is_not_smoothed_away():
    model = bb.Model(
        equations={"x": "k + where(abs(k - 1.1) < 0.0005, 5, 0)"},
        initial={"x": 0},
        priors={"k": "Normal(1, 0.2)"},
    )
    result = bb.propagate(model, [1], seed=SEED)
    k = result.inputs["k"]
    np.testing.assert_allclose(result["x"][:, 0], k + 5 * (abs(k - 1.1) < 0.0005), 1e-3)


def test_a_coarse_grid_is_not_trusted():
    priors = dict.fromkeys("kabcd", "LogNormal(0, 1)")
    with pytest.warns(bb.UntrustworthyWarning, match="grid misses the tails"):
        bb.propagate(
            bb.Model(equations={"x": "k"}, initial={"x": 0}, priors=priors),
            1,
            design="grid",
            engine="solver",
            seed=SEED,
        )


def test_no_quantile_lies_between_a_heavy_point_and_a_light_one():
    found = weighted_quantiles(np.array([1.0, 5, 9]), np.array([1, 98, 1]), np.array([0.05, 0.95]))
    assert found.tolist() == [5, 5]
