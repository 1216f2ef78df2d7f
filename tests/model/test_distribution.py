import numpy as np
import pytest
import torch
from scipy import stats

from bayesbundle import InputError
from bayesbundle.expressions.arrays import evaluate
from bayesbundle.expressions.derivatives import gradient
from bayesbundle.expressions.graph import name
from bayesbundle.model.distribution import read_distribution
from bayesbundle.model.families import FAMILIES
from tests.distributions import ALL, CONTINUOUS, COUNTS, TRUNCATIONS, text

Y = name("y")
LEVELS = np.array([1e-6, 0.03, 0.3, 0.5, 0.8, 0.9999])


def test_every_family_is_tested():
    # The last two have no tails to test here, and are in test_observations.py.
    assert {*ALL, "BetaBinomial", "Hazard"} == FAMILIES.keys()


@pytest.mark.parametrize("kind", ALL)
def test_density_and_tails_equal_scipys(kind):
    args, twin, _ = ALL[kind]
    ours, theirs = read_distribution(text(kind, args), {}), twin(*args)
    y = np.array([*theirs.ppf(LEVELS), -1.0, 13.0])
    density, below, above = evaluate(
        [ours.log_density(Y), ours.log_at_most(Y), ours.log_above(Y)], {"y": y}
    )
    expected = theirs.logpmf(y) if kind in COUNTS else theirs.logpdf(y)
    np.testing.assert_allclose(density, expected, rtol=1e-11, atol=1e-12)
    np.testing.assert_allclose(below[:-2], theirs.logcdf(y[:-2]), rtol=1e-8, atol=1e-12)
    np.testing.assert_allclose(above[:-2], theirs.logsf(y[:-2]), rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("kind", ALL)
def test_gradients_equal_torchs(kind):
    args, twin, torch_twin = ALL[kind]
    keys, y = list("abc"[: len(args)]), twin(*args).ppf(LEVELS[1:-1])
    tensors = [torch.tensor(np.full(4, v), requires_grad=True) for v in (*args, y)]
    wanted = len(args) + (kind in CONTINUOUS)
    value = torch_twin(*tensors[:-1]).log_prob(
        tensors[-1] if kind in CONTINUOUS else torch.tensor(y)
    )
    expected = torch.autograd.grad(value.sum(), tensors[:wanted], materialize_grads=True)
    density = read_distribution(text(kind, keys), {}).log_density(Y)
    ours = evaluate(
        gradient([density], [*keys, "y"][:wanted]), dict(zip(keys, args, strict=True), y=y)
    )
    for mine, theirs in zip(ours, expected, strict=True):
        np.testing.assert_allclose(mine + 0 * y, theirs.detach(), rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("kind", ALL)
def test_gradients_of_tails_equal_differences_of_scipys(kind):
    args, twin, _ = ALL[kind]
    keys, y = list("abc"[: len(args)]), twin(*args).ppf(LEVELS[1:-1])
    ours, values = read_distribution(text(kind, keys), {}), dict(zip(keys, args, strict=True), y=y)
    for expr, method in ((ours.log_at_most(Y), "logcdf"), (ours.log_above(Y), "logsf")):
        for key, step in list(zip(keys, 1e-6 * np.eye(len(args)), strict=True))[
            kind == "Binomial" :
        ]:
            up, down = (getattr(twin(*(args + s * step)), method)(y) for s in (1, -1))
            (slope,) = evaluate(gradient([expr], [key]), values)
            np.testing.assert_allclose(slope, (up - down) / 2e-6, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("kind", [kind for kind in CONTINUOUS if "Uniform" not in kind])
@pytest.mark.parametrize(("low", "high"), TRUNCATIONS)
def test_truncation_is_normalised(kind, low, high):
    args, twin, _ = CONTINUOUS[kind]
    ours, whole = read_distribution(text(kind, args, low, high), {}), twin(*args)
    start, end = whole.cdf([low or -np.inf, high or np.inf])
    y = ours.quantile(LEVELS, {})
    np.testing.assert_allclose(y, whole.ppf(start + LEVELS * (end - start)), rtol=1e-7)
    density, below = evaluate([ours.log_density(Y), ours.log_at_most(Y)], {"y": y})
    np.testing.assert_allclose(density, whole.logpdf(y) - np.log(end - start), rtol=1e-10)
    np.testing.assert_allclose(np.exp(below), LEVELS, rtol=1e-6)


def test_truncation_far_in_a_tail():
    ours, theirs = read_distribution("Normal(0, 1, low=12)", {}), stats.truncnorm(12, np.inf)
    y = ours.quantile(LEVELS, {})
    np.testing.assert_allclose(y, theirs.ppf(LEVELS), rtol=1e-9)
    np.testing.assert_allclose(evaluate([ours.log_density(Y)], {"y": y})[0], theirs.logpdf(y))


@pytest.mark.parametrize("kind", ALL)
def test_draws_follow_scipys_cdf(kind):
    args, twin, _ = ALL[kind]
    draws = read_distribution(text(kind, args), {}).draw(np.random.default_rng(0), {}, (20_000,))
    y = twin(*args).ppf(LEVELS)
    np.testing.assert_allclose((draws[:, None] <= y).mean(0), twin(*args).cdf(y), atol=0.015)


def test_a_negative_binomial_reaches_its_poisson_limit():
    density = read_distribution("NegativeBinomial(3.5, 1e15)", {}).log_density(Y)
    assert evaluate([density], {"y": 5.0})[0] == pytest.approx(stats.poisson(3.5).logpmf(5), 1e-10)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("normal(0, 1)", "Write Normal"),
        ("Normal(0)", r"Write Normal\(mean, sd\)"),
        ("Normal(0, -1)", "sd is -1"),
        ("Normal(0, 1, least=0)", "least="),
        ("Uniform(2, 1)", "low below high"),
        ("Gamma(1, 1, high=-1)", "no values"),
        ("Poisson(2, low=1)", "low="),
        (3, "expected a distribution"),
    ],
)
def test_bad_distributions_are_refused(source, cause):
    with pytest.raises(InputError, match=cause):
        read_distribution(source, {})
