"""Sharing the work among the moves, by what each cost and how often it was accepted in a round."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesbundle.inference.draw.adaptation import ChainTuning, Pace, stacked
from bayesbundle.inference.draw.batch_kernel import SOLVES_A_MOVE
from bayesbundle.inference.draw.moves_kernel import BLOCK, INDEPENDENCE, LONG
from bayesbundle.runtime.jobs import SECOND
from bayesbundle.runtime.types import Array, Arrays

# Where there are blocks, independence proposals cost this share of a trajectory on each side of it.
_PROPOSALS_SHARE = 0.2
# That share falls with their acceptance, to this part of itself.
_LEAST_BLOCKS = 0.2
# There are at most this many on each side.
_MOST_PROPOSALS = 100
# Proposals for all coordinates displace those for blocks as their acceptance rises toward this.
_GOOD_INDEPENDENCE = 0.1
# Some of each kind are always made, to measure it.
_BLOCK_CHANCE_LIMITS = (0.2, 0.9)
# Without a surrogate, trajectories are skipped more often as that acceptance rises toward this.
_FAIR_INDEPENDENCE = 0.25
# Some are always skipped, so that a chain can leave a point that has no gradient. Some are always
# taken, for where the mixture is thin.
_SKIP_CHANCE_LIMITS = (0.15, 0.9)
# Trajectories with shortened steps run to their full length if a usual one costs less than this.
_CHEAP_TRAJECTORY = 5e-5 * SECOND
# Otherwise fewer do, but at least this share, since they are the test for divergences.
_LEAST_FULL = 0.2
# For each solve, a delayed move takes at most this many trajectories.
_MOST_REPEATS = 6
# A delayed move is followed by at most this many Metropolis moves. They get as much work as its
# trajectories if independence proposals are good,
_MOST_METROPOLIS = 40
# and never less than this share of it.
_LEAST_METROPOLIS = 0.2
# Beside a dear solver and a surrogate that is accepted this often, there are none.
_RELIABLE = 0.85
# Batches get this share of the work if all the need for blocks is theirs.
_BATCH_WORK = 0.6
# Direct moves get less of the work as delayed ones are accepted more often, up to this rate,
_TRUSTED = 0.7
# and within these limits. Each kind gives the surrogate examples that the other cannot.
_DIRECT_WORK_LIMITS = (0.1, 0.95)


@dataclass(frozen=True)
class _MoveCounts:
    """All chains' direct trajectories, or their delayed ones, as `tempering.WORK` counts them."""

    n_transitions: float
    n_steps: float

    def usual_steps(self, pace: Pace) -> float:
        """Return the leapfrog steps of a transition, or the last figure if none was made."""
        return self.n_steps / self.n_transitions if self.n_transitions else 2**pace.usual_depth - 1


@dataclass(frozen=True)
class Costs:
    """The cost of one exact value, one exact gradient, and one gradient on any surrogate."""

    solve: float
    gradient: float
    surrogate: float = 0.0


def acceptance_of(results: Sequence[Arrays], kind: int = LONG) -> float:
    """Return how often the exact density accepted one kind of move in the untempered replica."""
    tries, successes = stacked(results, "moves")[:, kind].sum(0)
    return float(successes / tries) if tries else 0.0


def _paced(pace: Pace, work: _MoveCounts, proposals_a_step: float, step_cost: float) -> Pace:
    """Return the pace with the round's depth, and so many proposals for each leapfrog step."""
    steps = work.usual_steps(pace)
    return replace(
        pace,
        usual_depth=float(np.log2(steps + 1)),
        n_proposals=int(np.clip(proposals_a_step * steps, 1, _MOST_PROPOSALS)),
        full_chance=float(np.clip(_CHEAP_TRAJECTORY / (steps * step_cost), _LEAST_FULL, 1)),
    )


def _move_cost(pace: Pace, gradient: float, value: float) -> float:
    """Return about what a long move costs at this pace, given the cost of each evaluation."""
    steps = 2 ** min(pace.usual_depth, pace.most_depth)
    return pace.repeats * steps * gradient + (pace.repeats + 1) * pace.n_proposals * value


def rebalanced(tuning: ChainTuning, results: Sequence[Arrays], costs: Costs) -> ChainTuning:
    """Return the tuning with a mix of moves that relies on each as far as it has been accepted."""
    direct, delayed = (_MoveCounts(*row) for row in stacked(results, "work").sum(0).tolist())
    whole = acceptance_of(results, INDEPENDENCE)
    by_blocks = np.clip(acceptance_of(results, BLOCK) / _GOOD_INDEPENDENCE, _LEAST_BLOCKS, 1)
    share = _PROPOSALS_SHARE * by_blocks * bool(tuning.blocks)
    tuning = replace(
        tuning,
        direct=_paced(tuning.direct, direct, share * costs.gradient / costs.solve, costs.gradient),
        block_chance=float(np.clip(1 - whole / _GOOD_INDEPENDENCE, *_BLOCK_CHANCE_LIMITS)),
        skip_chance=float(np.clip(whole / _FAIR_INDEPENDENCE, *_SKIP_CHANCE_LIMITS)),
    )
    if not costs.surrogate:
        return tuning
    assert tuning.delayed is not None
    pace = _paced(tuning.delayed, delayed, _PROPOSALS_SHARE, costs.surrogate)
    acceptance = acceptance_of(results)
    # A trajectory on the surrogate costs as much as this many solves.
    solves = 2**pace.usual_depth * costs.surrogate / costs.solve
    metropolis = np.clip(whole / _GOOD_INDEPENDENCE, _LEAST_METROPOLIS, 1) * solves
    fewest_metropolis = acceptance < _RELIABLE or solves > 1
    return replace(
        tuning,
        delayed=replace(pace, repeats=int(np.clip(acceptance / solves, 1, _MOST_REPEATS))),
        n_metropolis=int(np.clip(metropolis, fewest_metropolis, _MOST_METROPOLIS)),
    )


def move_costs(tuning: ChainTuning, costs: Costs) -> Array:
    """Return about what a direct move and a delayed one cost."""
    delayed = _move_cost(tuning.surrogate_pace, costs.surrogate, costs.surrogate)
    delayed += (1 + tuning.n_metropolis) * costs.solve
    return np.array([_move_cost(tuning.direct, costs.gradient, costs.solve), delayed])


def with_direct_share(tuning: ChainTuning, acceptance: float, costs: Costs) -> ChainTuning:
    """Return the tuning with as many direct moves as a surrogate of this acceptance needs."""
    work = np.clip(1 - acceptance / _TRUSTED, *_DIRECT_WORK_LIMITS)
    moves = np.array([work, 1 - work]) / move_costs(tuning, costs)
    return replace(tuning, direct_share=float(moves[0] / moves.sum()))


def _cost_without_batches(tuning: ChainTuning, costs: Costs) -> float:
    shares = [1 - tuning.skip_chance, 0.0]
    if costs.surrogate:
        shares = [tuning.direct_share, 1 - tuning.direct_share]
    return float(move_costs(tuning, costs) @ shares)


def with_batch_chance(tuning: ChainTuning, costs: Costs) -> ChainTuning:
    """Return the tuning with as many moves by batches as their share of the work pays for."""
    if not tuning.batches:
        return replace(tuning, batch_chance=0.0)
    work = _BATCH_WORK * float(tuning.batches.chosen.any(0) @ np.array(tuning.block_weights))
    own = work / (SOLVES_A_MOVE * costs.solve)
    others = (1 - work) / _cost_without_batches(tuning, costs)
    return replace(tuning, batch_chance=own / (own + others))


def sweep_cost(tuning: ChainTuning, costs: Costs) -> float:
    """Return about what one sweep of one chain costs."""
    batches, others = SOLVES_A_MOVE * costs.solve, _cost_without_batches(tuning, costs)
    one_move = tuning.batch_chance * batches + (1 - tuning.batch_chance) * others
    return one_move * min(len(tuning.betas), 2)
