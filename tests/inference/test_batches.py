"""Moves that try several independent blocks in one solve."""

from dataclasses import replace

import numpy as np
from scipy import stats

import bayesbundle as bb
from bayesbundle.dataset.binding import bind
from bayesbundle.inference.block_mixture import BlockMixture
from bayesbundle.inference.draw import tempering
from bayesbundle.inference.draw.adaptation import ChainTuning
from bayesbundle.inference.learn.proposals import batches_of
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.density import Density
from bayesbundle.model.model import spec_of
from tests.inference.test_hard_posteriors import assert_means
from tests.problems import SEED

PARTS = range(6)
TIMES = np.array([1.0, 2, 3])
DATA = {"time": TIMES} | {f"y{i}": 2 * np.exp(-0.2 * (1 + i) * TIMES) for i in PARTS}


def decays(**changes):
    """Return the density of six decays, each with a rate and a start of its own."""
    tables = {
        "equations": {f"x{i}": f"-k{i}*x{i}" for i in PARTS},
        "initial": {f"x{i}": f"a{i}" for i in PARTS},
        "priors": {f"{key}{i}": "LogNormal(0, 0.7)" for i in PARTS for key in "ka"},
        "observations": {f"y{i}": f"Normal(x{i}, 0.2)" for i in PARTS},
    }
    model = bb.Model(**{key: table | changes.get(key, {}) for key, table in tables.items()})
    return Density(Coordinates.of(bind(spec_of(model), DATA)))


def blocks_and_batches(density, rng):
    """The mixtures are fitted to points that are too narrow and off centre."""
    points, pairs = rng.normal(0, 0.25, (400, 12)), np.arange(12).reshape(6, 2)
    blocks = [BlockMixture.fit(points, pair, np.zeros((2, 12)), rng) for pair in pairs]
    return blocks, batches_of(blocks, np.full(6, 1 / 6), density.terms.touched, rng)


def test_batches_alone_reach_each_part_s_posterior():
    rng, density = np.random.default_rng(SEED), decays()
    blocks, batches = blocks_and_batches(density, rng)
    assert batches.chosen.all()
    tuning = ChainTuning.untempered(np.eye(12))
    tuning = replace(tuning, blocks=blocks, batches=batches, batch_chance=1.0)
    runs = [
        tempering.draw(density, None, tuning, np.zeros((1, 12)), 4000, 1, SEED + i)["draws"]
        for i in range(4)
    ]
    draws, expected = np.array(runs)[:, 200:, 0], []
    k, a = np.meshgrid(*[np.linspace(-5, 5, 600)] * 2, sparse=True)
    for i in PARTS:
        curves = np.exp(a[..., None] - np.exp(k[..., None]) * TIMES)
        weights = stats.norm(curves, 0.2).pdf(DATA[f"y{i}"]).prod(-1)
        weights *= stats.norm(0, 0.7).pdf(k) * stats.norm(0, 0.7).pdf(a)
        for column, grid in ((2 * i, k), (2 * i + 1, a)):
            for power in (1, 2):
                mean = np.sum(weights * grid**power) / weights.sum()
                expected.append((draws[..., column] ** power, mean))
    assert_means(expected, 200)


def test_blocks_that_share_a_column_or_a_prior_are_never_tried_together():
    rng = np.random.default_rng(SEED)
    fed = decays(equations={"x1": "x0 - k1*x1"})
    chosen = blocks_and_batches(fed, rng)[1].chosen
    assert chosen[:, 2:].all() and np.all(chosen[:, 0] != chosen[:, 1])
    assert blocks_and_batches(decays(priors={"k1": "LogNormal(log(k0), 1)"}), rng)[1] is None


def test_batches_keep_their_balance_beside_solves_that_fail_by_several_blocks():
    """The data say nothing, and a state that no column reads is undefined beyond a wall."""
    room = "5 - " + " - ".join(f"k{i}" for i in PARTS)
    quiet = {f"y{i}": f"Normal(x{i}, 1e4)" for i in PARTS}
    density = decays(equations={"z": f"sqrt({room})"}, initial={"z": 0}, observations=quiet)
    rng = np.random.default_rng(SEED)
    blocks, batches = blocks_and_batches(density, rng)
    tuning = ChainTuning.untempered(np.eye(12))
    tuning = replace(tuning, blocks=blocks, batches=batches, batch_chance=1.0)
    start = np.full((1, 12), -1.0)
    runs = [tempering.draw(density, None, tuning, start, 4000, 1, SEED + i) for i in range(4)]
    sums = np.exp(np.array([run["draws"] for run in runs])[:, 200:, 0, ::2]).sum(-1)
    prior = rng.lognormal(0, 0.7, (2_000_000, 6)).sum(1)
    assert_means([(sums, prior[prior < 5].mean())], 200)
