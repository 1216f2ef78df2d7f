import arviz as az
import numpy as np
import pytest
from scipy import signal, stats

from bayesbundle.verdict.diagnostics import convergence
from bayesbundle.verdict.importance import smooth
from bayesbundle.verdict.verification import GUIDE_LIMITS, verify, with_spreads_checked


@pytest.mark.parametrize("memory", [-0.4, 0.0, 0.9])
def test_diagnostics_equal_arvizs(memory):
    rng = np.random.default_rng(0)
    x = signal.lfilter([1], [1, -memory], rng.standard_t(3, (4, 1001)))
    x = np.round(x + 0.1 * np.arange(4)[:, None], 1) if memory else x
    ours = convergence(x[..., None])
    assert ours["r_hat"][0] == pytest.approx(float(az.rhat(x)), rel=1e-4)
    assert ours["ess_bulk"][0] == pytest.approx(float(az.ess(x, method="bulk")), rel=0.01)
    tail = float(az.ess(x, method="tail", prob=(0.05, 0.95)))
    assert ours["ess_tail"][0] == pytest.approx(tail, rel=0.01)


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_the_tail_shape_of_known_weights(shape):
    weights = stats.genpareto(shape).rvs(100_000, random_state=0)
    smoothed, k = smooth(np.log(weights))
    assert k == pytest.approx(shape, abs=0.15)
    assert smoothed.sum() == pytest.approx(1)


def check(error, probes=(0.0,)):
    """Standard normal draws, whose true log density is higher by `error`."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal(8000)
    lp = -x * x / 2
    found = verify(x[:, None], lp, lambda rows: (lp + error(x))[rows], np.array(probes), rng)
    return x, found


def test_tiny_errors_keep_the_draws_after_a_spot_check():
    for error in (lambda x: 0 * x + 7, lambda x: 0.01 * np.sin(9 * x) + 7):
        _, found = check(error)
        assert found.outcome == "kept"
        assert found.record()["draws_checked"] < 2500


def test_an_error_among_a_few_outlying_draws_is_seen():
    _, found = check(lambda x: 8.0 * (x == x.max()))
    assert found.outcome == "failed"


@pytest.mark.parametrize("tilt", [0.05, 0.5])
def test_a_tilt_is_corrected(tilt):
    x, found = check(lambda x: tilt * x)
    assert found.outcome == "corrected"
    assert x[found.chosen].mean() == pytest.approx(x.mean() + tilt, abs=0.02)
    assert found.ess_share == pytest.approx(np.exp(-(tilt**2)), abs=0.02)


def test_large_errors_unsolved_draws_and_hidden_mass_fail():
    assert check(lambda x: 3 * x)[1].outcome == "failed"
    assert "rejects" in check(lambda x: np.where(x > 2, -np.inf, 0))[1].reason
    assert "kept out" in check(lambda x: 0 * x, probes=[0, 30])[1].reason


@pytest.mark.parametrize("spread", [0.3, 1, 3])
def test_pareto_smoothing_is_arvizs(spread):
    """The tail has 3 sqrt(n) draws. That is whole here, since ArviZ has rounded it both ways."""
    logs = np.random.default_rng(0).normal(0, spread, 3600)
    if hasattr(az, "psislw"):
        theirs, their_k = az.psislw(logs.copy())
    else:
        from arviz_stats.base import array_stats

        theirs, their_k = array_stats.psislw(-logs)
    weights, k = smooth(logs)
    assert k == pytest.approx(float(their_k), abs=1e-6)
    np.testing.assert_allclose(weights, np.exp(theirs), 1e-6)


@pytest.mark.parametrize(("power", "passes"), [(-1, True), (0.35, False)])
def test_a_guide_whose_weights_cannot_restore_a_variance_is_refused(power, passes):
    """The weights have a Pareto k of 0.3. Bounded points leave it so, and the others' squares
    raise it to 0.3 + 2 power, where the variance is infinite."""
    levels = (np.arange(4000) + 0.5) / 4000
    points, errors = levels[:, None] ** -power, -0.3 * np.log(levels)
    rng = np.random.default_rng(0)
    check = verify(
        points, np.zeros(4000), lambda rows: errors[rows], np.zeros(0), rng, GUIDE_LIMITS
    )
    assert check.outcome == "corrected"
    assert with_spreads_checked(check, points).passed == passes
