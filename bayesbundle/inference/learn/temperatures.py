"""Setting up parallel tempering, and tuning its temperatures and its moves from round to round."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesbundle.inference.draw.adaptation import ChainTuning, stacked
from bayesbundle.inference.draw.tempering_kernel import INDEPENDENCE, LONG, RESCUE_DEPTH, STATS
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
# For each solve, a move takes at most this many trajectories on the surrogate,
_MOST_REPEATS = 6
# with at most this many independence proposals around each.
_MOST_INDEPENDENCE = 12
# Even beside a good surrogate, this share of the trajectories are short.
_LEAST_SHORT = 0.4
# A move is followed by at most this many Metropolis steps on the solver.
_MOST_METROPOLIS = 40
# They get as much work as the trajectories if independence proposals are accepted this often,
_GOOD_INDEPENDENCE = 0.1
# and never less than this share of it.
_LEAST_METROPOLIS = 0.2
# Beside a dear solver and a surrogate that is accepted this often, there are none.
_RELIABLE = 0.85
# Without a surrogate, trajectories are skipped more often as that acceptance rises toward this.
_FAIR_INDEPENDENCE = 0.25
# Some are always skipped, to measure it. Some are always taken, for where the mixture is thin.
_SKIP_CHANCE_LIMITS = (0.15, 0.9)
# A trapped chain spends up to this many times its usual work on the solver's own gradients.
_RESCUE_SHARE = 8


def with_replicas(
    tuning: ChainTuning, points: Array, modes: Sequence[Shape], replicas: int
) -> tuple[ChainTuning, Array]:
    """Return the tuning and the points (chains, replicas, dimension) for an adaptation phase, from
    those of untempered chains. The hotter replicas start at the modes in turn."""
    chains, _, d = points.shape
    betas = np.exp(-_GAUSSIAN_GAP / np.sqrt(d + 1) * np.arange(replicas))
    factors, steps = (np.repeat(x[:1], replicas, 0) for x in (tuning.factors, tuning.steps))
    centres = np.array([mode.centre for mode in modes])
    hotter = centres[np.arange(chains * (replicas - 1)) % len(modes)].reshape(-1, chains, d)
    points = np.hstack([points[:, :1], hotter.swapaxes(0, 1)])
    return replace(tuning, betas=betas, factors=factors, steps=steps, mixed_steps=True), points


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


def acceptance_of(results: Sequence[Arrays], kind: int = LONG) -> float:
    """Return how often the solver accepted one kind of move in the untempered replica."""
    tries, successes = stacked(results, "moves")[:, kind].sum(0)
    return float(successes / tries) if tries else 0.0


def with_skipping(tuning: ChainTuning, results: Sequence[Arrays]) -> ChainTuning:
    """Return the tuning for chains on the solver. As far as independence proposals are accepted,
    they take the place of trajectories, which cost many gradients and stop at any discontinuity."""
    acceptance = acceptance_of(results, INDEPENDENCE) / _FAIR_INDEPENDENCE
    return replace(tuning, skip_chance=float(np.clip(acceptance, *_SKIP_CHANCE_LIMITS)))


def rebalanced(
    tuning: ChainTuning,
    results: Sequence[Arrays],
    solve_cost: float,
    surrogate_cost: float,
    gradient_cost: float,
) -> ChainTuning:
    """Return a mix of moves that relies on the surrogate as far as it has been accepted.

    Where a solve is dear, as much work is done on the surrogate for each. Where it is cheap, up to
    as much goes to Metropolis steps on the solver as to the trajectories.
    """
    steps = stacked(results, "stats")[..., STATS.index("n_steps")]
    usual_steps = float(np.quantile(steps, 0.75)) / tuning.repeats + 1
    # A trajectory on the surrogate costs as much as this many solves.
    solves = usual_steps * surrogate_cost / solve_cost
    acceptance, independence = acceptance_of(results), acceptance_of(results, INDEPENDENCE)
    metropolis = np.clip(independence / _GOOD_INDEPENDENCE, _LEAST_METROPOLIS, 1) * solves
    fewest_metropolis = acceptance < _RELIABLE or solves > 1
    rescues = (1 + solves) * solve_cost / (2**RESCUE_DEPTH * gradient_cost)
    return replace(
        tuning,
        rescue_chance=min(_RESCUE_SHARE * acceptance * rescues, 1.0),
        short_chance=max(0.8 * (1 - acceptance) ** 2, _LEAST_SHORT),
        usual_depth=float(np.log2(usual_steps + 1)),
        repeats=int(np.clip(acceptance / solves, 1, _MOST_REPEATS)),
        n_independence=int(np.clip(usual_steps / 8, 1, _MOST_INDEPENDENCE)),
        n_metropolis=int(np.clip(metropolis, fewest_metropolis, _MOST_METROPOLIS)),
    )
