"""One harness for every sampler: targets with known moments, and Monte Carlo tolerances."""

import importlib
from dataclasses import replace

import arviz as az
import numpy as np
import pytest
from scipy import special, stats

from bayesbundle.expressions.graph import exp, log, total, where
from bayesbundle.inference.block_mixture import BlockMixture
from bayesbundle.inference.draw import nuts, tempering
from bayesbundle.inference.draw.adaptation import ChainTuning, Pace
from bayesbundle.inference.draw.interface import Request
from bayesbundle.inference.draw.warp import Warp
from bayesbundle.inference.draw.warp_kernel import CELLS
from bayesbundle.inference.mixture import Mixture
from bayesbundle.inference.shape import Shape
from bayesbundle.native.kernels import entry
from bayesbundle.native.signatures import Doubles
from bayesbundle.runtime.jobs import Jobs
from tests.inference.known import Formula, Known
from tests.problems import ERRORS, SEED

SAMPLERS = ["nuts", "pyro_nuts", "ensemble"]
LONG = [
    *(("pyro_nuts", target) for target in ("badly scaled", "twelve dimensions")),
    ("ensemble", "twelve dimensions"),
]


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
    sample = importlib.import_module(f"bayesbundle.inference.draw.{sampler}").sample
    # Pyro takes a millisecond a step, so it gets a rough shape and a short run.
    if sampler == "pyro_nuts":
        rough = np.linalg.inv(target.whiten(np.eye(target.dimension)).T) * 1.5
        request = request_for(target, rough, chains=2, draws=700)
    else:
        request = request_for(target, factor)
    return sample(target, request, np.random.default_rng([1, SEED]), Jobs())


def worst_miss(target, points):
    """Over means, squares and neighbours' products, in Monte Carlo standard errors."""
    z, mean = target.whiten(points), target.mean + np.zeros(target.dimension)
    misses = np.concatenate(
        [z - mean, z * z - target.square, (z - mean)[..., 1:] * (z - mean)[..., :-1]], -1
    )
    return max(abs(x.mean()) / np.ravel(az.mcse(x))[0] for x in np.moveaxis(misses, -1, 0))


@pytest.mark.parametrize(
    ("sampler", "target"),
    [
        pytest.param(sampler, target, marks=[pytest.mark.long] * ((sampler, target) in LONG))
        for sampler in SAMPLERS
        for target in TARGETS
    ],
)
def test_known_targets(sampler, target):
    chains = run(sampler, TARGETS[target])
    assert worst_miss(TARGETS[target], chains.points) < ERRORS
    assert min(float(az.ess(x)) for x in np.moveaxis(chains.points, -1, 0)) > 200
    assert chains.autocorrelation_times >= 50


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_the_harness_fails_a_sampler_of_the_wrong_density(sampler):
    wrong = gaussian(np.eye(3), power=1.6 if sampler == "pyro_nuts" else 1.25)
    assert worst_miss(wrong, run(sampler, wrong).points) > ERRORS


def test_nuts_has_no_small_bias():
    target = TARGETS["skewed"]
    chains = nuts.sample(
        target, request_for(target, draws=100_000), np.random.default_rng([2, SEED]), Jobs()
    )
    assert worst_miss(target, chains.points) < ERRORS


def test_nuts_with_a_diagonal_metric():
    target = gaussian(np.diag(np.logspace(-2, 2, 20)))
    assert worst_miss(target, run("nuts", target, np.ones(20)).points) < ERRORS


def test_nuts_adapts_and_records_its_statistics():
    target = TARGETS["twelve dimensions"]
    chains = run("nuts", target)
    found = chains.stats
    np.testing.assert_allclose(found["lp"], -0.5 * (target.whiten(chains.points) ** 2).sum(-1))
    assert (found["energy"] + found["lp"]).mean() == pytest.approx(6, abs=0.2)
    assert 0.72 < found["acceptance_rate"].mean() < 0.93
    assert found["tree_depth"].max() <= 4
    assert np.all(found["n_steps"] >= 2 ** found["tree_depth"] - 1)
    assert not found["diverging"].any()


def test_nuts_reports_divergences_in_a_funnel():
    funnel = Known(
        lambda q: -q[0] * q[0] / 18 - 2 * q[0] - 0.5 * exp(-q[0]) * total(x * x for x in q[1:]), 5
    )
    chains = run("nuts", funnel)
    diverging, neck = chains.stats["diverging"], chains.points[..., 0]
    assert diverging.sum() > 10
    assert neck[diverging].mean() < neck.mean() - 1
    # Thinning keeps a flag for each draw, and the raw counts of all transitions.
    assert chains.divergences.count >= diverging.sum()
    assert chains.divergences.countable % diverging.size == 0


@pytest.mark.parametrize(("mixed", "thin", "counted"), [(False, 3, 1), (True, 1, 0.85 / 8)])
def test_the_share_of_divergences_is_of_the_transitions_that_could_count(mixed, thin, counted):
    """Every step is far too long, so every transition diverges. With mixed steps, 85% of the moves
    are long, a quarter of those are shortened, and half of those enough to count."""
    target = Known(lambda q: -0.5e12 * q[0] * q[0], 1)
    tuning = replace(ChainTuning.untempered(np.ones(1)), mixed_steps=mixed)
    result = tempering.draw(target, None, tuning, np.full((1, 1), 1e-6), 20_000, thin, SEED)
    chains = nuts.chains_of([result])
    assert chains.divergences.share == 1
    assert chains.divergences.countable == pytest.approx(20_000 * thin * counted, rel=0.15)
    longer = chains.followed_by(chains).halved()
    assert longer.divergences == chains.divergences + chains.divergences


def with_delayed_acceptance(proposer, exact, tuning, starts, draws):
    """Run four chains, with all replicas at `starts` (4, dimension)."""
    points = np.repeat(np.array(starts, float)[:, None], len(tuning.betas), 1)
    request = request_for(exact, draws=draws, exact=exact, tuned=(tuning, points))
    return nuts.sample(proposer, request, np.random.default_rng([3, SEED]), Jobs())


def tuning_of(betas, d, repeats=1, n_proposals=1, **options):
    factors = np.array([np.eye(d) / np.sqrt(beta) for beta in betas])
    pace = Pace(np.full(len(betas), 0.5), repeats, n_proposals)
    return ChainTuning(np.array(betas, float), factors, pace, mixed_steps=True, **options)


@pytest.mark.parametrize("dense", [True, False])
def test_nuts_reflects_at_bounds(dense):
    """A flat direction, a half normal, and a steep slope against a wall."""
    cut = [stats.uniform(-1, 4), stats.halfnorm(), stats.truncexpon(10, 0, 0.2)]
    target = Known(
        lambda q: -0.5 * q[1] * q[1] - 5 * q[2],
        3,
        mean=np.array([x.mean() for x in cut]),
        square=np.array([x.moment(2) for x in cut]),
        low=np.array([-1, 0, 0]),
        high=np.array([3, np.inf, 2]),
    )
    # A fixed metric that is askew makes every reflection turn all three momenta.
    factor = np.linalg.cholesky(0.4 + 0.6 * np.eye(3)) if dense else np.ones(3)
    request = request_for(
        target, draws=30_000, tuned=(ChainTuning.untempered(factor), np.full((4, 1, 3), 0.5))
    )
    chains = nuts.sample(target, request, np.random.default_rng([4, SEED]), Jobs())
    assert worst_miss(target, chains.points) < ERRORS
    assert not chains.stats["diverging"].any()


WRONG = {
    "shifted": lambda q: -0.5 * total((x - 1) * (x - 1) for x in q),
    "too narrow": lambda q: -3 * total(x * x for x in q),
    "knows nothing": lambda q: -0.001 * total(x * x for x in q),
    "denies a part": lambda q: where(q[0] > 0.5, -np.inf, -0.5 * total(x * x for x in q)),
}


@pytest.mark.parametrize("fault", WRONG)
def test_delayed_acceptance_is_exact_whatever_proposes(fault):
    target, proposer = TARGETS["skewed"], Known(WRONG[fault], 3)
    parts = Mixture(
        [Shape(np.full(3, x), np.eye(3) * (1 + x)) for x in (0.0, 1.0)], np.array([0.7, 0.3])
    )
    tuning = tuning_of([1, 0.5], 3, mixture=parts, n_proposals=2, repeats=2, direct_share=0.1)
    chains = with_delayed_acceptance(proposer, target, tuning, np.zeros((4, 3)), 40_000)
    assert worst_miss(target, chains.points) < ERRORS
    assert min(float(az.ess(x)) for x in np.moveaxis(chains.points, -1, 0)) > 2000


def test_direct_moves_enter_and_leave_where_the_network_is_far_too_low():
    target = gaussian(np.eye(2))
    proposer = Known(lambda q: target.log_density(q) - where(q[0] > 1, 8 * (q[0] - 1), 0), 2)
    tuning, starts = tuning_of([1], 2, n_metropolis=0, direct_share=0.2), np.full((4, 2), 3)
    chains = with_delayed_acceptance(proposer, target, tuning, starts, 30_000)
    assert worst_miss(target, chains.points) < ERRORS
    assert float(az.ess(chains.points[..., 0])) > 2000


def wavy_warp(low, high, rng):
    """A warp that suits nothing, whose slopes differ tenfold."""
    waves = rng.uniform(2, 9, (len(low), 1)) * np.linspace(0, 1, CELLS + 1)
    return Warp.between(np.array(low, float), np.array(high, float), np.exp(1.2 * np.sin(waves)))


@pytest.mark.parametrize("delayed", [False, True])
def test_any_warp_and_any_blocks_are_exact(delayed):
    """The splines end both inside and outside the bounds, and the blocks' means depend on the other
    coordinates in a way that the target's do not."""
    rng = np.random.default_rng(SEED)
    cut = [stats.uniform(-1, 4), stats.halfnorm(), stats.norm()]
    target = Known(
        lambda q: -0.5 * (q[1] * q[1] + q[2] * q[2]),
        3,
        mean=np.array([x.mean() for x in cut]),
        square=np.array([x.moment(2) for x in cut]),
        low=np.array([-1, 0, -np.inf]),
        high=np.array([3, np.inf, np.inf]),
    )
    points = 1 + rng.standard_normal((500, 3)) @ rng.normal(0, 0.8, (3, 3))
    blocks = [
        BlockMixture.fit(points, np.array([0, 2]), np.array([[0, 1.0, 0], [0, -2, 0]]), rng),
        BlockMixture.fit(points, np.array([1]), np.array([[1.0, 0, 1]]), rng),
    ]
    tuning = tuning_of(
        [1, 0.4],
        3,
        n_proposals=3,
        direct_share=0.1,
        warp=wavy_warp([-2, 0.5, -1], [2, 2, 1], rng),
        mixture=Mixture.fit(points, rng),
        blocks=blocks,
        block_weights=[0.7, 0.3],
        block_chance=0.8,
    )
    proposer = replace(target, log_density=WRONG["shifted"]) if delayed else target
    request = request_for(
        target, draws=20_000, exact=target if delayed else None, tuned=(tuning, np.ones((4, 2, 3)))
    )
    chains = nuts.sample(proposer, request, rng, Jobs())
    assert worst_miss(target, chains.points) < ERRORS
    assert min(float(az.ess(x)) for x in np.moveaxis(chains.points, -1, 0)) > 5000
    np.testing.assert_allclose(
        chains.stats["lp"], -0.5 * (chains.points[..., 1:] ** 2).sum(-1), atol=1e-9
    )


@entry
def _no_gradient_above_one(
    c: Formula, q: Doubles, beta: float, with_gradient: int, out: Doubles, grad: Doubles
) -> None:
    out[0] = out[1] = -np.inf if with_gradient and q[0] > 1 else -0.5 * q[0] * q[0]
    grad[0] = -q[0]


def test_a_jump_never_lands_where_no_trajectory_could_leave():
    cut = stats.truncnorm(-np.inf, 1)
    target = Known(lambda q: q[0], 1, mean=cut.mean(), square=cut.moment(2))
    target.function = _no_gradient_above_one
    tuning = tuning_of([1], 1, mixture=Mixture.of([Shape(np.zeros(1), np.eye(1))]), n_proposals=3)
    request = request_for(target, draws=20_000, tuned=(tuning, np.zeros((4, 1, 1))))
    chains = nuts.sample(target, request, np.random.default_rng([5, SEED]), Jobs())
    assert worst_miss(target, chains.points) < ERRORS


@pytest.mark.parametrize("carried_by", ["tempering", "independence proposals"])
def test_unequal_modes_get_their_weights(carried_by):
    """A fifth of the mass is in a mode a third as wide, which the proposer overrates."""

    def two(weight):
        def log_density(q):
            wide = total((x + 3) * (x + 3) for x in q) * -0.5
            narrow = total((x - 3) * (x - 3) for x in q) * -4.5
            return log((1 - weight) * exp(wide) + 9 * weight * exp(narrow) + 1e-300)

        return Known(log_density, 2, low=-12, high=12)

    parts = Mixture.of([Shape(np.full(2, -3.0), np.eye(2)), Shape(np.full(2, 3.0), np.eye(2) / 2)])
    tuning = (
        tuning_of([1, 0.3, 0.1, 0.03], 2)
        if carried_by == "tempering"
        else tuning_of([1], 2, mixture=parts)
    )
    in_narrow = 1.0 * (
        with_delayed_acceptance(two(0.6), two(0.2), tuning, np.full((4, 2), 3), 80_000).points.sum(
            -1
        )
        > 3
    )
    assert abs(in_narrow.mean() - 0.2) < ERRORS * np.ravel(az.mcse(in_narrow))[0] < 0.04
