"""One harness for every sampler: targets with known moments, and Monte Carlo tolerances."""

import importlib
from dataclasses import dataclass

import arviz as az
import numpy as np
import pytest
from scipy import special

from bayesbundle._native import Address, Doubles, Struct, call, entry
from bayesbundle._types import silent
from bayesbundle.expressions.derivatives import gradient
from bayesbundle.expressions.graph import exp, name, total
from bayesbundle.expressions.machine_code import Routine
from bayesbundle.inference.samplers import nuts
from bayesbundle.inference.samplers.interface import Request
from bayesbundle.inference.shape import Shape
from tests.problems import ERRORS

SAMPLERS = ["nuts", "pyro_nuts", "ensemble"]


class Formula(Struct):
    routine: Address


@entry
def _formula(c: Formula, q: Doubles, with_gradient: int, out: Doubles, grad: Doubles) -> None:
    call(c.routine, (1, q, out, grad))


@dataclass
class Known:
    """A log density, with the means and second moments of `whiten(points)`."""

    log_density: object
    dimension: int
    whiten: object = np.asarray
    mean: object = 0.0
    square: object = 1.0
    function = _formula

    def context(self):
        keys = [f"q{i}" for i in range(self.dimension)]
        value = self.log_density(list(map(name, keys)))
        return Formula(routine=Routine([keys], once=[value], each=gradient([value], keys)))


def gaussian(factor, power=1.0):
    inverse = np.linalg.inv(factor)

    def log_density(q):
        z = [total(x * a for x, a in zip(q, row, strict=True)) for row in inverse]
        return -0.5 * power * total(x * x for x in z)

    return Known(log_density, len(factor), lambda points: points @ inverse.T)


_SHAPES = np.array([0.8, 2.0, 6.0])
TARGETS = {
    "correlated": gaussian(np.linalg.cholesky([[1, 0.995], [0.995, 1]])),
    "badly scaled": gaussian(np.diag([1e-3, 1, 1e3])),
    "twelve dimensions": gaussian(np.random.default_rng(0).normal(size=(12, 12)) + 3 * np.eye(12)),
    "skewed": Known(
        lambda q: total(x * a - exp(x) for x, a in zip(q, _SHAPES, strict=True)),
        3,
        mean=special.psi(_SHAPES),
        square=special.psi(_SHAPES) ** 2 + special.polygamma(1, _SHAPES),
    ),
}


def request_for(target, factor=None, **options):
    """By default the sampler is told nothing of the target's shape."""
    d = target.dimension
    shape = Shape(np.zeros(d), np.eye(d) if factor is None else factor)
    return Request([shape], np.zeros((1, d)), **options)


def run(sampler, target, factor=None):
    sample = importlib.import_module(f"bayesbundle.inference.samplers.{sampler}").sample
    # Pyro takes a millisecond a step, so it gets a rough shape and a short run.
    if sampler == "pyro_nuts":
        rough = np.linalg.inv(target.whiten(np.eye(target.dimension)).T) * 1.5
        request = request_for(target, rough, chains=2, draws=400)
    else:
        request = request_for(target, factor)
    return sample(target, request, np.random.default_rng(1), silent)


def worst_miss(target, points):
    """Over means, squares and neighbours' products, in Monte Carlo standard errors."""
    z, mean = target.whiten(points), target.mean + np.zeros(target.dimension)
    misses = np.concatenate(
        [z - mean, z * z - target.square, (z - mean)[..., 1:] * (z - mean)[..., :-1]], -1
    )
    return max(abs(x.mean()) / np.ravel(az.mcse(x))[0] for x in np.moveaxis(misses, -1, 0))


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("target", TARGETS)
def test_known_targets(sampler, target):
    chains = run(sampler, TARGETS[target])
    assert worst_miss(TARGETS[target], chains.points) < ERRORS
    assert min(float(az.ess(x)) for x in np.moveaxis(chains.points, -1, 0)) > 200
    assert not chains.problems


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_the_harness_fails_a_sampler_of_the_wrong_density(sampler):
    wrong = gaussian(np.eye(3), power=1.6 if sampler == "pyro_nuts" else 1.25)
    assert worst_miss(wrong, run(sampler, wrong).points) > ERRORS


def test_nuts_has_no_small_bias():
    target = TARGETS["skewed"]
    chains = nuts.sample(
        target, request_for(target, draws=100_000), np.random.default_rng(2), silent
    )
    assert worst_miss(target, chains.points) < ERRORS


def test_nuts_with_a_diagonal_metric():
    target = gaussian(np.diag(np.logspace(-2, 2, 20)))
    assert worst_miss(target, run("nuts", target, np.ones(20)).points) < ERRORS


def test_nuts_adapts_and_records_its_statistics():
    target = TARGETS["twelve dimensions"]
    chains = run("nuts", target)
    stats = chains.stats
    np.testing.assert_allclose(stats["lp"], -0.5 * (target.whiten(chains.points) ** 2).sum(-1))
    assert (stats["energy"] + stats["lp"]).mean() == pytest.approx(6, abs=0.2)
    assert 0.72 < stats["acceptance_rate"].mean() < 0.93
    assert stats["tree_depth"].max() <= 4
    assert np.all(stats["n_steps"] >= 2 ** stats["tree_depth"] - 1)
    assert not stats["diverging"].any()


def test_nuts_reports_divergences_in_a_funnel():
    funnel = Known(
        lambda q: -q[0] * q[0] / 18 - 2 * q[0] - 0.5 * exp(-q[0]) * total(x * x for x in q[1:]), 5
    )
    chains = run("nuts", funnel)
    diverging, neck = chains.stats["diverging"], chains.points[..., 0]
    assert diverging.sum() > 10
    assert neck[diverging].mean() < neck.mean() - 1
