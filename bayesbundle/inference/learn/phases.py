"""The two sequences of rounds: a new emulator's first training, and an adaptation phase."""

import itertools

import numpy as np

from bayesbundle.inference.learn.rounds import Rounds
from bayesbundle.inference.learn.surrogates import EmulatorSurrogate
from bayesbundle.inference.plan import NEGLIGIBLE_ERROR, ROUGH_ERROR
from bayesbundle.likelihood.target import Evaluator
from bayesbundle.runtime.jobs import JOB_COST, SECOND, Job
from bayesbundle.runtime.types import Array
from bayesbundle.training.emulator import step_cost
from bayesbundle.verdict.diagnostics import Mixing, mixing

# A new emulator gets this many solves around the modes for each of its inputs, and one more,
_EXAMPLES_AN_INPUT = 200
# and at most this many, since the chains' own solves are better placed.
_MOST_FIRST_EXAMPLES = 2400
# It then gets these rounds, as (sweeps, training steps), to show that the problem is easy.
_FIRST_ROUNDS = ((60, 300), (120, 400), (200, 600))
# Such a round divides the error by about three, and seldom by more than this.
_BEST_GAIN = 6
# The emulator has this width in those rounds.
_NARROW = 32
# It has this width in an adaptation phase.
_USUAL = 48
# It has this width once `_LONG_TRAINING` steps have left an error of over `_LARGE_ERROR` nats.
_WIDE = 64
_LONG_TRAINING = 4000
_LARGE_ERROR = 0.5
# The training beside a round costs as much as its chains once this share of the long trajectories
# are accepted. Until then the emulator lacks examples more than steps, and gets this share of that.
_PROMISING = 0.15
_EARLY_TRAINING = 0.3
# Each round may spend this much on training, however cheap its chains are.
_LEAST_TRAINING = 0.45 * SECOND
# A training has at least this many steps, since it also costs some fits to all the examples,
_FEWEST_STEPS = 500
# and at most this many.
_MOST_STEPS = 6000
# Training stops once the solver accepts this share of the long trajectories,
_GOOD_ACCEPTANCE = 0.9
# and a chain waits no more than this many moves, on average, where the emulator is too low.
_SHORT_WAIT = 1.2

# One adaptation phase may cost this much, with the usual number of chains.
_PHASE_COST = 320 * SECOND
# Its first round has this many sweeps, so that early mistakes in tuning are cheap,
_FIRST_SWEEPS = 80
# unless each chain would then cost more than this.
_FIRST_COST = 0.5 * SECOND
# Each round is longer than the last by this factor,
_GROWTH = 1.4
# up to the cost of a job, or this many sweeps.
_MOST_SWEEPS = 2500
# The first phase takes at least this many rounds, so that hot replicas can find other modes.
_FEWEST_ROUNDS = 5
# A later one takes at least this many,
_FEWEST_LATER_ROUNDS = 3
# and each at most this many.
_MOST_ROUNDS = 60
# Chains whose R-hat is under this have seen the same region, and their ESS means something.
_SAME_REGION = 1.05
# R-hat and the ESS are not computed on fewer draws a chain.
_FEWEST_DRAWS = 8


def begin_emulator(rounds: Rounds, scale: Array) -> None:
    """Train on solves around the modes, and go on without tempering while a negligible error is
    within reach. Raise NoBundle if there is nothing to learn from."""
    count = min(_EXAMPLES_AN_INPUT * (len(rounds.exact.readout.inputs) + 1), _MOST_FIRST_EXAMPLES)
    emulator = EmulatorSurrogate(rounds.exact, rounds.survey(scale, count))
    for number, (sweeps, steps) in enumerate(_FIRST_ROUNDS, 1):
        rounds.train(emulator, _NARROW, steps)
        rounds.run(sweeps)
        within_reach = NEGLIGIBLE_ERROR * _BEST_GAIN ** (len(_FIRST_ROUNDS) - number)
        if len(rounds.modes) > 1 or not NEGLIGIBLE_ERROR < rounds.error < within_reach:
            break


def retrain_emulator(rounds: Rounds, points: Array) -> None:
    assert rounds.surrogate is not None
    rounds.surrogate.add(rounds.solve(points))
    rounds.train(rounds.surrogate, _NARROW, steps=_FIRST_ROUNDS[-1][1])


def adapt(rounds: Rounds, ess: float) -> float:
    """Run an adaptation phase, until drawing `ess` effective draws would cost less than further
    rounds are likely to save. Return the sweeps that one effective draw takes."""
    jobs, began, saved = rounds.jobs, rounds.jobs.cost, 0.0
    most_cost = _PHASE_COST * rounds.breadth
    fewest = _FEWEST_LATER_ROUNDS if rounds.adaptation_rounds else _FEWEST_ROUNDS
    for number in itertools.count(1):
        growth = _GROWTH**rounds.adaptation_rounds
        sweeps = int(min(_FIRST_SWEEPS * growth, _MOST_SWEEPS))
        sweeps = rounds.affordable(sweeps, min(_FIRST_COST * growth, JOB_COST))
        training, saved = _next_training(rounds, sweeps, saved)
        rounds.run(sweeps, training)
        rounds.adaptation_rounds += 1
        recent = rounds.recent()
        is_long_enough = recent.points.shape[1] >= _FEWEST_DRAWS
        state = mixing(recent.points) if is_long_enough else Mixing(1.0, np.inf)
        sweeps_each = len(recent.flat_points) / state.ess
        spent, to_draw = jobs.cost - began, ess * sweeps_each * rounds.sweep_cost
        jobs.tell(str(state), min(max(to_draw - spent, 0), most_cost - spent) + to_draw)
        settled = state.r_hat < _SAME_REGION and (to_draw < 2 * spent or not _is_improving(rounds))
        if spent > most_cost or number >= (fewest if settled else _MOST_ROUNDS):
            break
    # The draws use the last round's emulator and geometry, so their mix of moves is chosen anew.
    rounds.affordable(sweeps, JOB_COST)
    return sweeps_each


def _is_improving(rounds: Rounds) -> bool:
    """Return whether more training would make the surrogate's proposals better."""
    if not (rounds.surrogate and rounds.surrogate.learns) or rounds.error < ROUGH_ERROR:
        return False
    # Where the surrogate is too low by e nats, a chain waits about exp(e) moves.
    draws = rounds.history[-1]
    errors = draws.stats["lp"] - Evaluator(rounds.surrogate.target).values(draws.points)
    waits = np.exp(np.minimum(errors - np.median(errors), 10))
    return rounds.acceptance < _GOOD_ACCEPTANCE or not waits.mean() < _SHORT_WAIT


def _next_training(rounds: Rounds, sweeps: int, saved: float) -> tuple[Job | None, float]:
    """Return the training beside a round of so many sweeps, and the work that is saved up for the
    next, because it would pay for too few steps."""
    if not (rounds.surrogate and _is_improving(rounds)):
        return None, 0.0
    n_parts = len(rounds.exact.readout.parts)
    is_stuck = rounds.steps_trained > _LONG_TRAINING and rounds.error > _LARGE_ERROR
    width = _NARROW if n_parts > 1 else _WIDE if is_stuck else _USUAL
    share = 1 if rounds.acceptance > _PROMISING else _EARLY_TRAINING
    saved += max(share * sweeps * rounds.sweep_cost * len(rounds.points), _LEAST_TRAINING)
    steps = min(int(saved / n_parts / step_cost(width)), _MOST_STEPS)
    if steps < _FEWEST_STEPS:
        return None, saved
    return rounds.training(rounds.surrogate, width, steps), 0.0
