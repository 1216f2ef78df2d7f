"""The two sequences of rounds: a new emulator's first training, and an adaptation phase."""

import itertools
from dataclasses import replace

import numpy as np

from bayesbundle.inference.draw.interface import Chains
from bayesbundle.inference.learn.rounds import Rounds
from bayesbundle.inference.learn.surrogates import EmulatorSurrogate
from bayesbundle.inference.mixture import Mixture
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
# The training beside one round takes about as long as its chains, within these counts of steps.
_TRAINING_STEP_LIMITS = (500, 6000)
# Training stops once the solver accepts this share of the long trajectories,
_GOOD_ACCEPTANCE = 0.9
# and a chain waits no more than this many moves, on average, where the emulator is too low.
_SHORT_WAIT = 1.2

# One adaptation phase may cost this much.
_PHASE_COST = 200 * SECOND
# Its first round has this many sweeps, so that early mistakes in tuning are cheap.
_FIRST_SWEEPS = 80
# Each round is longer than the last by this factor,
_GROWTH = 1.4
# up to this many sweeps.
_MOST_SWEEPS = 2500
# A phase takes at least this many rounds, so that hot replicas can find other modes,
_FEWEST_ROUNDS = 5
# and at most this many.
_MOST_ROUNDS = 60
# Chains whose R-hat is under this have seen the same region, and their ESS means something.
_SAME_REGION = 1.05
# R-hat and the ESS are not computed on fewer draws a chain.
_FEWEST_DRAWS = 8

# The mixture for independence proposals needs this many draws for each dimension,
_FEWEST_FITTED = 10
# and is fitted to at most this many.
_MOST_FITTED = 2000
# This share of the draws, which it covers worst, get components of their own.
_THIN_SHARE = 0.2
# The search's one mode keeps this share of the proposals, in case the chains have left it too soon.
_MODE_SHARE = 0.1
# Several modes keep this share, since a mixture that is fitted to draws blurs narrow ones together.
_MODES_SHARE = 0.4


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
    jobs, began = rounds.jobs, rounds.jobs.cost
    for number in itertools.count(1):
        sweeps = int(min(_FIRST_SWEEPS * _GROWTH**rounds.adaptation_rounds, _MOST_SWEEPS))
        rounds.run(sweeps, _next_training(rounds, sweeps))
        rounds.adaptation_rounds += 1
        recent = rounds.recent()
        is_long_enough = recent.points.shape[1] >= _FEWEST_DRAWS
        state = mixing(recent.points) if is_long_enough else Mixing(1.0, np.inf)
        _refit_mixture(rounds, recent)
        sweeps_each = len(recent.flat_points) / state.ess
        spent, to_draw = jobs.cost - began, ess * sweeps_each * rounds.sweep_cost
        jobs.tell(str(state), min(max(to_draw - spent, 0), _PHASE_COST - spent) + to_draw)
        settled = state.r_hat < _SAME_REGION and (to_draw < 2 * spent or not _is_improving(rounds))
        if spent > _PHASE_COST or number >= (_FEWEST_ROUNDS if settled else _MOST_ROUNDS):
            break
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


def _next_training(rounds: Rounds, sweeps: int) -> Job | None:
    if not (rounds.surrogate and _is_improving(rounds)):
        return None
    is_stuck = rounds.steps_trained > _LONG_TRAINING and rounds.error > _LARGE_ERROR
    width = _WIDE if is_stuck else _USUAL
    chains_cost = min(sweeps * rounds.sweep_cost, 2 * JOB_COST) * len(rounds.points)
    steps = int(np.clip(chains_cost / step_cost(width), *_TRAINING_STEP_LIMITS))
    return rounds.training(rounds.surrogate, width, steps)


def _refit_mixture(rounds: Rounds, recent: Chains) -> None:
    """Fit the mixture that makes independence proposals. A chain lingers where the mixture is thin
    beside the posterior, so the draws there get components of their own."""
    draws, lps, rng = recent.flat_points, recent.stats["lp"].ravel(), rounds.rng
    if len(draws) < _FEWEST_FITTED * draws.shape[1]:
        return
    rows = rng.permutation(len(draws))
    mixture = Mixture.fit(draws[rows[:_MOST_FITTED]], rng)
    rows = rows[: int(_MOST_FITTED / _THIN_SHARE)]
    excess = lps[rows] - mixture.log_density(draws[rows])
    thin = draws[rows[excess >= np.quantile(excess, 1 - _THIN_SHARE)]]
    if len(thin) >= _FEWEST_FITTED * draws.shape[1]:
        mixture = mixture.mixed_with(Mixture.fit(thin, rng), 2 * _THIN_SHARE)
    found = Mixture.of(rounds.narrow_modes)
    if rounds.regions:
        found = found.mixed_with(Mixture.of(rounds.regions), 0.5)
    mixture = mixture.mixed_with(found, _MODES_SHARE if len(found.shapes) > 1 else _MODE_SHARE)
    rounds.tuning = replace(rounds.tuning, mixture=mixture)
