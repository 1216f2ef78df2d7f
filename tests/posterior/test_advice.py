"""Each fault gets its own advice, and a sound fit gets none."""

import numpy as np
import pytest
from scipy import stats

import bayesbundle as bb
from bayesbundle.dataset.binding import bind
from bayesbundle.likelihood.residuals import residuals
from bayesbundle.model.model import spec_of
from tests.problems import DECAY, decay_data, decay_model

PRIORS, TIMES = DECAY["priors"], np.linspace(0, 5, 60)
LONG = {"time": TIMES, "y": np.random.default_rng(0).normal(5 * np.exp(-0.7 * TIMES), 0.3)}


def test_a_sound_fit_gets_none(decay_fit, lynx_hare_fit):
    assert decay_fit.advice == lynx_hare_fit.advice == []


@pytest.mark.parametrize(
    ("changes", "y", "expected"),
    [
        ({"priors": PRIORS | {"c": "Normal(0, 1)"}}, 0, "say little about c:"),
        (
            {"equations": {"x": "-k*c*x"}, "priors": PRIORS | {"c": "LogNormal(0, 1)"}},
            0,
            "k and c trade off",
        ),
        ({"priors": PRIORS | {"k": "Uniform(0.1, 0.66)"}}, 0, "k piles up at its prior's upper"),
        (
            {"equations": {"x": "c - k*x"}, "priors": PRIORS | {"c": "HalfNormal(1)"}},
            -0.25,
            "c piles up at its prior's lower bound, 0. The data give only a limit",
        ),
        ({"priors": PRIORS | {"k": "LogNormal(log(70), 1)"}}, 0, "far out in its prior's tail"),
        ({"priors": PRIORS | {"c": "Cauchy(0, 1)"}}, 0, "widen the sd of c,"),
        ({}, 0.6 * np.sin(3 * TIMES), "misses 'y' systematically"),
        ({}, 3.0 * (np.arange(60) == 59), "1 outlier, the worst at time 5"),
        ({"observations": {"y": "Normal(x, 0.16)"}}, 0, "times as much as its noise allows"),
        (
            {"equations": {"x": "-k^2*x"}, "priors": PRIORS | {"k": "Normal(0, 1)"}},
            0,
            "several modes",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fault_is_named(changes, y, expected):
    posterior = bb.fit(
        decay_model(**changes), LONG | {"y": LONG["y"] + y}, engine="solver", draws=8000
    )
    assert sum(expected in advice for advice in posterior.advice) == 1, posterior.advice
    assert expected in repr(posterior)


def test_columns_that_are_missed_share_one_piece_of_advice():
    model = decay_model(observations={"y": "Normal(x, 0.3)", "z": "Normal(x, 0.3)"})
    waving = LONG["y"] + 0.6 * np.sin(3 * TIMES)
    posterior = bb.fit(model, LONG | {"y": waving, "z": waving}, engine="solver", draws=500)
    (advice,) = [text for text in posterior.advice if "systematically" in text]
    assert "misses 'y' and 'z' systematically" in advice


@pytest.mark.filterwarnings("ignore::bayesbundle.UntrustworthyWarning")
def test_divergences_are_named():
    """The likelihood ends abruptly where the noise's size reaches zero."""
    model = decay_model(observations={"y": "Normal(x, 0.3*step(k - 0.68))"})
    posterior = bb.fit(model, decay_data(), engine="solver", draws=300)
    assert any("diverged" in advice for advice in posterior.advice)


@pytest.mark.parametrize("kind", ["counts", "limits"])
def test_residuals_are_standard_normal_under_the_true_model(kind):
    t, rng = np.linspace(0, 5, 2000), np.random.default_rng(1)
    mean = 5 * np.exp(-0.7 * t)
    if kind == "counts":
        model, y = decay_model(observations={"y": "Poisson(x)"}), rng.poisson(mean)
    else:
        model, y = decay_model(), rng.normal(mean, 0.3)
        y = np.where(y < 0.5, "<0.5", np.where(y > 4, ">4", y.astype(str)))
    dataset = bind(spec_of(model), {"time": t, "y": y})
    for k, right in ((0.7, True), (0.6, False)):
        z = residuals(dataset, {"k": np.array([[k]]), "x0": np.array([[5.0]])})["y"]
        assert (stats.kstest(z, "norm").pvalue > 0.001) == right
