"""Setting up a ladder of heats, and tuning it and its moves from round to round."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesbundle.inference.draw.tempering import ChainTuning
from bayesbundle.inference.draw.tempering_kernel import INDEPENDENCE, LONG, RESCUE_DEPTH, STATS
from bayesbundle.runtime.types import Array, Arrays

REPLICAS = 5
# Neighbours are spaced to swap this often, down to this heat. Under the last rate they have parted.
_SWAP_RATE, _HOTTEST, _PARTED = 0.3, 0.005, 0.01
_MOST_REPEATS, _MOST_INDEPENDENCE, _MOST_METROPOLIS = 6, 12, 40
# Even beside a good network, this share of trajectories are short.
_LEAST_SHORT = 0.4
# Blind moves get their full share of the work when jumps succeed this often, and never less than
# the second. Beside a dear solver and a network that is accepted this often, there are none.
_GOOD_INDEPENDENCE, _LEAST_METROPOLIS, _RELIABLE = 0.1, 0.2, 0.85
# A trapped chain spends up to so many times its usual work on being rescued.
_RESCUE_SHARE = 8


def tempered(tuning: ChainTuning, points: Array, tops: Array) -> tuple[ChainTuning, Array]:
    """The first rung's tuning and points (chains, 1, d), with hotter rungs added. Those start at
    the modes `tops` in turn."""
    chains, _, d = points.shape
    # The spacing that gives a Gaussian the wanted rate.
    betas = np.exp(-2.1 / np.sqrt(d + 1) * np.arange(REPLICAS))
    factors, steps = (np.repeat(x[:1], REPLICAS, 0) for x in (tuning.factors, tuning.steps))
    others = tops[np.arange(chains * (REPLICAS - 1)) % len(tops)].reshape(REPLICAS - 1, chains, d)
    points = np.hstack([points[:, :1], others.swapaxes(0, 1)])
    return replace(tuning, betas=betas, factors=factors, steps=steps), points


def respaced(tuning: ChainTuning, results: Sequence[Arrays]) -> tuple[ChainTuning, Array]:
    """New heats, and the ladders' points. Where noise is a parameter, a hot chain can melt into a
    state that fits nothing and never swaps again. It is then started anew from the rung below."""
    points = np.array([result["points"] for result in results])
    if len(tuning.betas) == 1:
        return tuning, points
    tries, successes = np.array([result["swaps"] for result in results]).transpose(2, 0, 1)
    rates = (successes + _SWAP_RATE) / (tries + 1)
    for chain, replica in np.argwhere(rates < _PARTED + _SWAP_RATE / (tries + 1)):
        points[chain, replica + 1] = points[chain, replica]
    gaps = -np.diff(np.log(tuning.betas)) * np.exp(rates.mean(0) - _SWAP_RATE)
    gaps *= min(1, -np.log(_HOTTEST) / gaps.sum())
    return replace(tuning, betas=np.exp(-np.cumsum([0, *gaps]))), points


def acceptance_of(results: Sequence[Arrays], kind: int = LONG) -> float:
    """How often the solver accepted one kind of move on the first rung."""
    tries, successes = np.sum([result["moves"][kind] for result in results], axis=0)
    return float(successes / tries) if tries else 0.0


def rebalanced(
    tuning: ChainTuning,
    results: Sequence[Arrays],
    solve_cost: float,
    network_cost: float,
    gradient_cost: float,
) -> ChainTuning:
    """Lean on the network as far as it has earned. Where a solve is dear, do as much work on the
    network for each; where it is cheap, spend up to as much on blind moves as on trajectories."""
    steps = np.vstack([result["stats"] for result in results])[:, STATS.index("n_steps")]
    usual = float(np.quantile(steps, 0.75)) / tuning.repeats + 1
    acceptance, solves = acceptance_of(results), usual * network_cost / solve_cost
    metropolis_share = np.clip(
        acceptance_of(results, INDEPENDENCE) / _GOOD_INDEPENDENCE, _LEAST_METROPOLIS, 1
    )
    rescues = (1 + solves) * solve_cost / (2**RESCUE_DEPTH * gradient_cost)
    return replace(
        tuning,
        rescue_chance=min(_RESCUE_SHARE * acceptance * rescues, 1.0),
        short_chance=max(0.8 * (1 - acceptance) ** 2, _LEAST_SHORT),
        usual_depth=float(np.log2(usual + 1)),
        repeats=int(np.clip(acceptance / solves, 1, _MOST_REPEATS)),
        n_independence=int(np.clip(usual / 8, 1, _MOST_INDEPENDENCE)),
        n_metropolis=int(
            np.clip(
                metropolis_share * solves, acceptance < _RELIABLE or solves > 1, _MOST_METROPOLIS
            )
        ),
    )
