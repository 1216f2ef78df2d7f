"""Fitting the independence proposals: one mixture for all coordinates, and one for each block."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from bayesbundle.inference.block_mixture import BlockMixture
from bayesbundle.inference.draw.adaptation import Batches
from bayesbundle.inference.mixture import Mixture
from bayesbundle.inference.search.optimiser import has_gauss_newton
from bayesbundle.inference.shape import Shape
from bayesbundle.likelihood.information import information_at
from bayesbundle.likelihood.interface import LogDensity
from bayesbundle.runtime.types import Array, Arrays
from bayesbundle.verdict.diagnostics import convergence

# The mixture needs this many points for each dimension,
_FEWEST_FITTED = 10
# and is fitted to at most this many.
_MOST_FITTED = 2000
# This share of the points, which it covers worst, get components of their own.
_THIN_SHARE = 0.2
# The search's one mode keeps this share of the proposals, in case the chains have left it too soon.
_MODE_SHARE = 0.1
# Several modes keep this share, since a mixture that is fitted to draws blurs narrow ones together.
_MODES_SHARE = 0.4

# Each coordinate is in a block of up to this size, which can change a whole part of the model,
_LARGE = 6
# and in one of these sizes, which can reach combinations that no chain has shown.
_SMALL = (2, 3)
# A block's members are correlated by at least this much.
_LEAST_AFFINITY = 0.15
# Each block has to be fitted, so with more than this many the quickest coordinates get none.
_MOST_BLOCKS = 24
# This share of the blocks' work is spread evenly, for the slow moves that no round has yet shown.
_EVEN_SHARE = 0.3
# Its mixture is fitted to at most this many points,
_MOST_BLOCK_POINTS = 4000
# and needs this many.
_FEWEST_BLOCK_POINTS = 200
# A batch pays for its extra solves with this many blocks.
_FEWEST_BATCHED = 5
# This many batches are made, so that overlapping blocks take turns.
_BATCHES = 32
# The ESS that tells how slow a coordinate is comes from at most this many draws of each chain.
_MOST_DIAGNOSED = 600


def fit_mixture(
    points: Array,
    lps: Array,
    modes: Sequence[Shape],
    regions: Sequence[Shape],
    rng: np.random.Generator,
) -> Mixture:
    """Return a mixture for these points, the search's modes and the regions of missed mass.

    A chain lingers where the mixture is thin beside the posterior, so the points there get
    components of their own.
    """
    found, fewest = Mixture.of(modes), _FEWEST_FITTED * points.shape[1]
    if regions:
        found = found.mixed_with(Mixture.of(regions), 0.5)
    if len(points) < fewest:
        return found
    rows = rng.permutation(len(points))
    mixture = Mixture.fit(points[rows[:_MOST_FITTED]], rng)
    rows = rows[: int(_MOST_FITTED / _THIN_SHARE)]
    excess = lps[rows] - mixture.log_density(points[rows])
    thin = points[rows[excess >= np.quantile(excess, 1 - _THIN_SHARE)]]
    if len(thin) >= fewest:
        mixture = mixture.mixed_with(Mixture.fit(thin, rng), 2 * _THIN_SHARE)
    return mixture.mixed_with(found, _MODES_SHARE if len(found.shapes) > 1 else _MODE_SHARE)


def coupling_of(density: LogDensity, points: Array) -> Arrays:
    """Return as `coupled` which pairs of coordinates bear on a common observation at any of the
    points. Without a Gauss-Newton matrix to tell, all pairs do."""
    d = density.dimension
    if not has_gauss_newton(density):
        return {"coupled": np.ones((d, d)), "cost": np.array(0.0)}
    matrices, costs = zip(*(information_at(density, point) for point in points), strict=True)
    return {"coupled": np.maximum(np.any(matrices, axis=0), np.eye(d)), "cost": np.sum(costs)}


def slowness_of(draws: Array) -> Array:
    """Return each coordinate's share in the need for better moves, from draws (chains, draws,
    dimension). The slowest get nearly all of it."""
    columns = convergence(draws[:, :: draws.shape[1] // _MOST_DIAGNOSED + 1])
    need = np.nan_to_num(np.fmin(columns["ess_bulk"], columns["ess_tail"]), nan=1.0) ** -2.0
    return need / need.sum()


def _correlations(x: Array) -> Array:
    """Return the size of the correlation between each two columns."""
    z = (x - x.mean(0)) / (x.std(0) + 1e-300)
    return np.abs(z.T @ z) / len(z)


def _block_around(seed: int, size: int, affinity: Array) -> tuple[int, ...]:
    """Return the seed, with the coordinates that are in turn closest to any member."""
    members = [seed]
    while len(members) < size:
        closeness = affinity[members].max(0)
        closeness[members] = 0
        if closeness.max() < _LEAST_AFFINITY:
            break
        members.append(int(closeness.argmax()))
    return tuple(sorted(members))


def fit_blocks(
    points: Array, gradients: Array, coupled: Array, slowness: Array, rng: np.random.Generator
) -> tuple[list[BlockMixture], list[float]]:
    """Return mixtures for blocks around the slowest coordinates, and the probability of each.

    Two coordinates belong together if their values or their gradients are correlated, and more so
    if they are `coupled` to the same others. A block's features are the forces that the other
    coordinates put on its members, as the `gradients`' second moments give them.
    """
    d, some = points.shape[1], rng.permutation(points)[:_MOST_BLOCK_POINTS]
    if len(some) < _FEWEST_BLOCK_POINTS or not np.ptp(some, axis=0).all():
        return [], []
    common, counts = coupled @ coupled.T, coupled.sum(1)
    overlap = coupled * common / (counts + counts[:, None] - common)
    affinity = overlap * np.maximum(_correlations(points), _correlations(gradients))
    wanted, slowest_first = list[tuple[int, ...]](), np.argsort(-slowness, kind="stable").tolist()
    for sizes in (np.full(d, min(_LARGE, d - 1)), rng.choice(_SMALL, d)):
        left = set(range(d))
        for seed in slowest_first:
            if seed in left:
                wanted.append(block := _block_around(seed, sizes[seed], affinity))
                left.difference_update(block)
    # Blocks of one coordinate are counted apart, or many noise parameters would crowd out the rest.
    alone = [block for block in dict.fromkeys(wanted) if len(block) == 1]
    larger = [block for block in dict.fromkeys(wanted) if len(block) > 1]
    chosen = larger[:_MOST_BLOCKS] + alone[: _MOST_BLOCKS // 2]
    covered = np.bincount([i for block in chosen for i in block], minlength=d)
    forces, blocks = coupled * (gradients.T @ gradients), []
    for members in map(np.array, sorted(chosen)):
        features = forces[members] * ~np.isin(np.arange(d), members)
        # A chain that has hardly moved can leave a covariance singular.
        with suppress(np.linalg.LinAlgError, ValueError):
            blocks.append(BlockMixture.fit(some, members, features, rng))
    need = ((1 - _EVEN_SHARE) * slowness + _EVEN_SHARE / d) / np.maximum(covered, 1)
    weights = np.array([need[block.members].sum() for block in blocks])
    return blocks, (weights / weights.sum()).tolist()


def batches_of(
    blocks: Sequence[BlockMixture],
    weights: Sequence[float],
    touched: Array,
    rng: np.random.Generator,
) -> Batches | None:
    """Return random sets of blocks that are independent given the other coordinates, or None if
    there are no large sets. `touched` is as in `Terms`."""
    if len(blocks) < _FEWEST_BATCHED:
        return None
    own = np.array([touched[block.members].any(0) for block in blocks])
    moved = np.array([np.isin(np.arange(len(touched)), block.members) for block in blocks])
    # Nor may a block's proposal depend on a coordinate that moves at the same time.
    read = moved | np.array([block.features.any(0) for block in blocks])
    clashes = (own @ own.T) | (read @ moved.T) | (moved @ read.T)
    usable = np.sum(~clashes, axis=1) >= _FEWEST_BATCHED - 1
    chosen = np.zeros((_BATCHES, len(blocks)), bool)
    for batch in chosen:
        for b in rng.choice(len(blocks), len(blocks), replace=False, p=weights):
            batch[b] = usable[b] and not clashes[b, batch].any()
    chosen = chosen[chosen.sum(1) >= _FEWEST_BATCHED]
    return Batches(chosen, own) if len(chosen) else None
