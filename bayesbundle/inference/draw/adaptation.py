"""Warm-up: what it tunes, its windows, and the pooling of the chains' jobs after each window."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesbundle.inference.block_mixture import BlockMixture
from bayesbundle.inference.draw.nuts_kernel import MAX_DEPTH
from bayesbundle.inference.draw.warp import Warp
from bayesbundle.inference.mixture import Mixture
from bayesbundle.inference.shape import Shape, matrix_power, nearest
from bayesbundle.runtime.types import Array, Arrays


@dataclass(frozen=True, eq=False)
class Pace:
    """How the moves on one density are made.

    Attributes:
        steps: Each replica's step size.
        repeats: The NUTS transitions in a long move.
        n_proposals: The independence proposals before and after each of those.
        usual_depth: The log to base 2 of the leapfrog steps in one. Short moves take fewer.
        most_depth: The depth at which a trajectory is stopped.
        full_chance: The probability that one with shortened steps may take more than the usual.
    """

    steps: Array
    repeats: int = 1
    n_proposals: int = 1
    usual_depth: float = 3.0
    most_depth: int = MAX_DEPTH
    full_chance: float = 1.0


@dataclass(frozen=True, eq=False)
class Batches:
    """Sets of blocks that one solve can try together. `chosen` (batches, blocks) marks each set's
    blocks, and `touched` (blocks, terms) the terms of the likelihood that each block can change."""

    chosen: Array
    touched: Array


@dataclass(frozen=True, eq=False)
class ChainTuning:
    """The tuning that all chains share. `moves_kernel` describes the moves.

    Attributes:
        betas: Each replica's inverse temperature.
        factors: A square root of each replica's inverse metric.
        direct: The pace on the exact density.
        delayed: The pace on a surrogate. It starts as the direct one.
        direct_share: The share of the moves that are direct, if there is a surrogate.
        acceptance: The acceptance rate toward which step sizes adapt.
        warp: The coordinates of the chains, and of `factors`, `mixture` and `blocks`.
        mixture: The source of independence proposals and local metrics.
        blocks: The sources of proposals for a few coordinates.
        block_weights: The probability of each block.
        block_chance: The probability that an independence proposal is a block's.
        batches: The blocks that can be tried together, if there are enough.
        batch_chance: The probability that a move consists of those.
        mixed_steps: Whether some trajectories take shorter steps, and some direct moves are short.
        short_chance: The probability that a move is short.
        n_metropolis: The Metropolis moves after each delayed move.
        skip_chance: Without a surrogate, the probability that Metropolis moves take a trajectory's
            place.
    """

    betas: Array
    factors: Array
    direct: Pace
    delayed: Pace | None = None
    direct_share: float = 0.0
    acceptance: float = 0.8
    warp: Warp | None = None
    mixture: Mixture | None = None
    blocks: Sequence[BlockMixture] = ()
    block_weights: Sequence[float] = ()
    block_chance: float = 0.0
    batches: Batches | None = None
    batch_chance: float = 0.0
    mixed_steps: bool = False
    short_chance: float = 0.15
    n_metropolis: int = 1
    skip_chance: float = 0.0

    @property
    def surrogate_pace(self) -> Pace:
        return self.delayed or self.direct

    @classmethod
    def untempered(cls, factor: Array, mixture: Mixture | None = None) -> "ChainTuning":
        return cls(np.ones(1), factor[None], Pace(np.full(1, 0.5)), mixture=mixture)


def windows(warmup: int) -> list[int]:
    """Return the windows' lengths, which double. The metric is updated after each but the last,
    which only settles the step size."""
    last = max(warmup // 4, 1)
    sizes, left, size = [], warmup - last, 20
    while left > 0:
        sizes.append(left if left < 3 * size else size)
        left, size = left - sizes[-1], 2 * size
    return [*sizes, last]


def better_factor(factor: Array, offsets: Array, gradients: Array) -> Array:
    """Return a square root of a better inverse metric, from draws (as offsets from their mode) and
    their gradients.

    The inverse metric is the geometric mean of the draws' covariance and the inverse of the
    gradients' (Seyboldt, Carlson and Carpenter), which is exact for a Gaussian from very few draws.
    """
    shape = Shape(np.zeros(len(factor)), factor)
    z, slopes = shape.standardise(offsets), shape.standardise_gradients(gradients)
    spread, steepness = z.std(0), slopes.std(0)
    usable = (spread > 0) & (steepness > 0)
    scale = np.sqrt(np.where(usable, spread, 1) / np.where(usable, steepness, 1))
    if factor.ndim == 1 or not usable.all():
        return factor * scale

    def covariance(x: Array) -> Array:
        """Return the scatter matrix, shrunk toward its diagonal by less as draws accumulate."""
        x = x - x.mean(0)
        moments = x.T @ x
        return moments + np.diag(np.diag(moments)) * (0.2 * len(factor) + 1) / len(x)

    draws, steep = covariance(z / scale), covariance(slopes * scale)
    root, inverse_root = matrix_power(steep, 0.5), matrix_power(steep, -0.5)
    return (factor * scale) @ inverse_root @ matrix_power(root @ draws @ root, 0.25)


def seeded(points: Array, rng: np.random.Generator) -> Iterator[tuple[Array, int]]:
    """Pair each chain's points with a new seed for its next job."""
    return zip(points, rng.integers(2**62, size=len(points)).tolist(), strict=True)


def stacked(results: Sequence[Arrays], key: str) -> Array:
    """Return one array of each chain's result, along a new first axis of chains."""
    return np.array([result[key] for result in results])


def pooled_steps(results: Sequence[Arrays], key: str = "steps") -> Array:
    """Return the geometric mean of the step sizes at which the chains arrived."""
    return np.exp(np.log(stacked(results, key)).mean(0))


def with_pooled_steps(tuning: ChainTuning, results: Sequence[Arrays]) -> ChainTuning:
    if "delayed_steps" in results[0]:
        steps = pooled_steps(results, "delayed_steps")
        tuning = replace(tuning, delayed=replace(tuning.surrogate_pace, steps=steps))
    return replace(tuning, direct=replace(tuning.direct, steps=pooled_steps(results)))


def pooled_factors(
    tuning: ChainTuning, results: Sequence[Arrays], modes: Sequence[Shape]
) -> ChainTuning:
    """Return the tuning with each replica's metric fitted to all chains' draws within modes."""
    kept, slopes = (np.vstack([result[key] for result in results]) for key in ("kept", "slopes"))
    if len(modes) > 1:
        kept = kept - np.array([mode.centre for mode in modes])[nearest(modes, kept)]
    parts = zip(tuning.factors, kept.swapaxes(0, 1), slopes.swapaxes(0, 1), strict=True)
    return replace(tuning, factors=np.array([better_factor(*part) for part in parts]))
