"""An adaptation phase and its draws, on shapes that defeat plain NUTS and have known answers."""

from dataclasses import replace

import arviz as az
import numpy as np
from scipy import linalg, special, stats

from bayesbundle.expressions.graph import exp, log, total
from bayesbundle.inference.block_mixture import BlockMixture
from bayesbundle.inference.draw import nuts
from bayesbundle.inference.draw.interface import Request
from bayesbundle.inference.draw.warp import Warp, Warped
from bayesbundle.inference.draw.warp_kernel import CELLS
from bayesbundle.inference.learn import phases, temperatures
from bayesbundle.inference.learn.rounds import Rounds
from bayesbundle.inference.learn.warp_fit import Roughness, fit_warp
from bayesbundle.inference.shape import Shape
from bayesbundle.likelihood.target import Evaluator
from bayesbundle.runtime.jobs import Jobs
from tests.inference.known import Known
from tests.problems import ERRORS, SEED

DRAWS = 5000


def squares(q):
    return total(x * x for x in q)


def adapted(target, starts, rng):
    """Run a phase without tempering, from narrow modes at the `starts`."""
    modes = [Shape(np.array(x, float), 0.1 * np.eye(target.dimension)) for x in starts]
    rounds = Rounds(target, modes, Jobs(), rng, 100.0, len(starts), lambda chains: None)
    rounds.tuning, rounds.points = temperatures.with_replicas(
        rounds.tuning, rounds.points, modes, 1
    )
    phases.adapt(rounds, 2000)
    return rounds


def drawn(rounds, rng, **changes):
    tuned = replace(rounds.tuning, **changes), rounds.points
    request = Request(rounds.modes, rounds.anchors, len(rounds.points), DRAWS, tuned=tuned)
    return nuts.sample(rounds.exact, request, rng, Jobs()).points


def assert_means(expected, least_ess):
    """Each pair has a quantity's draws (chains, draws) and its true mean."""
    for draws, mean in expected:
        assert abs(np.mean(draws) - mean) < ERRORS * np.ravel(az.mcse(draws * 1.0))[0]
        assert az.ess(draws * 1.0, method="mean") > least_ess


def on_grid(weight, first, second):
    """Return the cells' centres of a rectangle, and their shares of this weight."""
    centres = (np.linspace(*ends, 2 * 1500 + 1)[1::2] for ends in (first, second))
    a, b = np.meshgrid(*centres, sparse=True)
    return a, b, weight(a, b) / weight(a, b).sum()


def ridge():
    """Two rates on a log scale, whose sum is known to 2%."""
    return Known(
        lambda q: -0.5 * squares([(exp(q[0]) + exp(q[1]) - 1) * 50, *q[2:]]),
        5,
        low=np.array([-12, -6, *[-np.inf] * 3]),
        high=np.array([1, 1, *[np.inf] * 3]),
    )


def test_a_thin_curved_ridge():
    rng = np.random.default_rng(SEED)
    rounds = adapted(ridge(), [[-0.7, -0.7, 0, 0, 0]], rng)
    x, y = drawn(rounds, rng).transpose(2, 0, 1)[:2]
    a, b, shares = on_grid(
        lambda a, b: stats.norm(1, 0.02).pdf(np.exp(a) + np.exp(b)), (-12, 0.2), (-6, 0.2)
    )
    features = [lambda a, b: a, lambda a, b: b, lambda a, b: np.exp(a + b), lambda a, b: a > b]
    assert rounds.tuning.warp
    assert_means([(f(x, y), np.sum(shares * f(a, b))) for f in features], 1500)


def test_a_funnel():
    rng = np.random.default_rng(SEED)
    funnel = Known(lambda q: -q[0] * q[0] / 4.5 - 2 * q[0] - 0.5 * exp(-q[0]) * squares(q[1:]), 5)
    points = drawn(adapted(funnel, [np.zeros(5)], rng), rng)
    v, z = points[..., 0], points[..., 1] * np.exp(-points[..., 0] / 2)
    assert_means([(v, 0), (v * v, 2.25), (v < -3, special.ndtr(-2)), (z * z, 1)], 200)


def test_a_sheet_that_bounds_cut():
    """The third coordinate is the product of the first two, and may not fall under -0.25."""
    rng = np.random.default_rng(SEED)
    sheet = Known(
        lambda q: -0.5 * squares([(q[2] - q[0] * q[1]) * 50, *q[3:]]),
        5,
        low=np.array([-1, -0.5, -0.25, -np.inf, -np.inf]),
        high=np.array([1, 1, 2, np.inf, np.inf]),
    )
    x, y = drawn(adapted(sheet, [np.zeros(5)], rng), rng).transpose(2, 0, 1)[:2]
    a, b, shares = on_grid(lambda a, b: special.ndtr((a * b + 0.25) * 50), (-1, 1), (-0.5, 1))
    features = [lambda a, b: a, lambda a, b: b, lambda a, b: a * b, lambda a, b: a * a]
    assert_means([(f(x, y), np.sum(shares * f(a, b))) for f in features], 1000)


def test_unequal_modes_in_several_parts_at_once():
    """Each of six pairs has a fifth of its mass in a far mode that is half as wide. The chains
    start in 8 of the 64 combinations, and only blocks can reach the rest."""

    def pair(q):
        wide, narrow = squares([x + 4 for x in q]), 4 * squares([x - 4 for x in q])
        return log(0.8 * exp(-0.5 * wide) + 0.8 * exp(-0.5 * narrow) + 1e-300)

    rng = np.random.default_rng(SEED)
    target = Known(
        lambda q: total(pair(q[i : i + 2]) for i in range(0, 12, 2)), 12, low=-15, high=15
    )
    # Any two pairs start in all four of their combinations.
    sides = linalg.hadamard(8)[:, 1:7] > 0
    rounds = adapted(target, 8 * np.repeat(sides, 2, axis=1) - 4, rng)
    narrow = drawn(rounds, rng).reshape(8, DRAWS, 6, 2).sum(-1).transpose(2, 0, 1) > 2
    assert_means([*((x, 0.2) for x in narrow), (narrow[0] & narrow[1], 0.04)], 300)


def test_a_warped_density_equals_the_plain_one():
    rng, target = np.random.default_rng(SEED), ridge()
    slopes = np.exp(np.cumsum(rng.normal(0, 0.1, (5, CELLS + 1)), axis=1))
    warp = Warp.between(np.full(5, -3.0), np.full(5, 0.5), slopes)
    points = rng.uniform(-5, 1, (200, 5))
    u = warp.warped(points)
    np.testing.assert_allclose(warp.unwarped(u), points, atol=1e-12)
    by_difference = (warp.unwarped(u + 1e-7) - warp.unwarped(u - 1e-7)) / 2e-7
    np.testing.assert_allclose(warp.slopes_at(u), by_difference, rtol=1e-5)

    lps, gradients = Evaluator(target).with_gradients(points)
    warped = Evaluator(Warped(target, warp))
    found, found_gradients = warped.with_gradients(u)
    np.testing.assert_allclose(found, lps + np.log(by_difference).sum(1), rtol=1e-9, atol=1e-4)
    np.testing.assert_allclose(found_gradients, warp.gradients(u, gradients), rtol=1e-9)
    step = np.array([0, 0, 1e-7, 0, 0])
    slope = (warped.values(u + step) - warped.values(u - step)) / 2e-7
    np.testing.assert_allclose(found_gradients[:, 2], slope, rtol=1e-3, atol=1e-3)
    assert warped.values(warp.warped(np.array([0, 1.001, 0, 0, 0]))) == -np.inf


def test_the_roughness_has_the_right_gradient():
    rng = np.random.default_rng(SEED)
    points = rng.gamma(2, size=(100, 3)) @ rng.normal(size=(3, 3))
    roughness = Roughness(points, rng.normal(size=(100, 3)), np.arange(100) % 2)
    heights = rng.normal(0, 0.3, 30)
    plain = [
        (roughness(heights + h)[0] - roughness(heights - h)[0]) / 2e-6 for h in 1e-6 * np.eye(30)
    ]
    np.testing.assert_allclose(roughness(heights)[1], plain, rtol=1e-4, atol=1e-6)


def test_a_warp_straightens_a_ridge_only_if_it_is_bent():
    """The ridge a + b = const is straight, and bent on a log scale."""
    rng = np.random.default_rng(SEED)
    along, across = rng.normal(0, 0.25, 1000).clip(-0.9, 0.9), rng.normal(0, 0.005, 1000)
    points = 1 + np.column_stack([across + along, across - along])
    gradients = (
        -np.column_stack([across / 0.005**2 + sign * along / 0.25**2 for sign in (1, -1)]) / 2
    )
    homes = np.zeros(1000, int)
    assert fit_warp(points, gradients, homes) is None
    assert fit_warp(np.full((1000, 2), 0.1), gradients, homes) is None
    u = fit_warp(np.log(points), gradients * points + 1, homes).warped(np.log(points))
    assert np.corrcoef(np.log(points).T)[0, 1] > -0.97
    assert np.corrcoef(u.T)[0, 1] < -0.995


def test_a_block_mixture_finds_each_part_s_own_regression():
    """Given the second coordinate, the first lies within 0.1 of one of two lines."""
    rng = np.random.default_rng(SEED)
    given, side = rng.normal(3, 2, 4000), rng.random(4000) < 0.3
    own = np.where(side, 30 + given, -2 * given) + rng.normal(0, 0.1, 4000)
    points = np.column_stack([own, given])
    block = BlockMixture.fit(points[:3000], np.array([0]), np.array([[0, 5.0]]), rng)
    design = np.column_stack([points[3000:] @ block.features.T, np.ones(1000)])
    parts = stats.norm(design @ block.coefficients[:, 0].T, block.factors[:, 0, 0])
    found = np.log(parts.pdf(own[3000:, None]) @ block.weights).mean()
    # A mixture that ignored the second coordinate would be over three nats short.
    assert found > -stats.norm(0, 0.1).entropy() - stats.bernoulli(0.3).entropy() - 1.5
