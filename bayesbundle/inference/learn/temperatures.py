"""Setting up parallel tempering, and spacing its temperatures from round to round."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesbundle.inference.draw.adaptation import ChainTuning, stacked
from bayesbundle.inference.shape import Shape
from bayesbundle.runtime.types import Array, Arrays

# Neighbouring replicas are spaced so that they swap this often,
_SWAP_RATE = 0.3
# which for a Gaussian takes this gap in log temperature, over the root of the dimension.
_GAUSSIAN_GAP = 2.1
# No replica has a lower inverse temperature than this.
_LEAST_BETA = 0.005
# Neighbours that swap less often than this have parted for good.
_PARTED = 0.01


def with_replicas(
    tuning: ChainTuning, points: Array, modes: Sequence[Shape], replicas: int
) -> tuple[ChainTuning, Array]:
    """Return the tuning and the points (chains, replicas, dimension) for an adaptation phase, from
    those of untempered chains. The hotter replicas start at the modes in turn."""
    chains, _, d = points.shape
    betas = np.exp(-_GAUSSIAN_GAP / np.sqrt(d + 1) * np.arange(replicas))
    factors = np.repeat(tuning.factors[:1], replicas, 0)
    delayed = tuning.delayed or tuning.direct
    # Before the first phase, only the moves on any surrogate have been tuned.
    paces = (tuning.direct if tuning.mixed_steps else delayed, delayed)
    direct, delayed = (replace(x, steps=np.repeat(x.steps[:1], replicas)) for x in paces)
    centres = np.array([mode.centre for mode in modes])
    hotter = centres[np.arange(chains * (replicas - 1)) % len(modes)].reshape(-1, chains, d)
    points = np.hstack([points[:, :1], hotter.swapaxes(0, 1)])
    tuning = replace(tuning, betas=betas, factors=factors, direct=direct, delayed=delayed)
    return replace(tuning, mixed_steps=True), points


def respaced(tuning: ChainTuning, results: Sequence[Arrays]) -> tuple[ChainTuning, Array]:
    """Return the tuning with temperatures that even out the swap rates, and the chains' points.

    Where noise is a parameter, a hot replica can drift into a state that fits nothing and never
    swap again. It is then started anew from its colder neighbour.
    """
    points = stacked(results, "points")
    if len(tuning.betas) == 1:
        return tuning, points
    tries, successes = stacked(results, "swaps").transpose(2, 0, 1)
    rates = (successes + _SWAP_RATE) / (tries + 1)
    for chain, replica in np.argwhere(rates < _PARTED + _SWAP_RATE / (tries + 1)):
        points[chain, replica + 1] = points[chain, replica]
    gaps = -np.diff(np.log(tuning.betas)) * np.exp(rates.mean(0) - _SWAP_RATE)
    gaps *= min(1, -np.log(_LEAST_BETA) / gaps.sum())
    return replace(tuning, betas=np.exp(-np.cumsum([0, *gaps]))), points
