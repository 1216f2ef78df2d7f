"""How many steps each interval between two stops needs.

Their number is doubled until halving them again changes little, with the same noise, and until they
follow the solver where there is no noise. The second test sees a brief pulse that both would miss,
in the rates or in the noise's size.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesbundle.likelihood.noise.steps import NoisyStep, NoisyStepper, coarser
from bayesbundle.likelihood.noise.timeline import Stop
from bayesbundle.runtime.threads import check_stop
from bayesbundle.runtime.types import Array

# No interval gets more steps than this.
MOST_STEPS = 2048
# The steps may be too long for this share of the draws.
MOST_UNRESOLVED = 0.03
# Within that share, a draw is given up if it needs this many times the steps of all others.
_OUTLYING = 8
# Each draw is tried with this many paths, in pairs of opposite noise.
_PATHS = 16
# This share of them must stay finite.
_FEWEST_FINITE = 0.75
# A path's error may be this share of the sd that the noise adds in the interval.
_PATH_ERROR = 0.05
# The errors in the paths' mean add up, so they may be this share over the root of their number,
_MEAN_ERROR = 0.1
# but need be no less than this.
_LEAST_MEAN_ERROR = 0.003
# To that sd is added this share of a state's size, for states that the noise hardly reaches,
_OF_SIZE = 1e-3
# and this share of the largest sd so far, for those that have run out.
_OF_LARGEST = 0.05


class StepCounts(NamedTuple):
    """The steps after each stop, and the share of the draws for which even the most are too few."""

    counts: list[int]
    unresolved: float


def _through(steps: Sequence[NoisyStep], x: Array, normals: Array, inputs: Array) -> Array:
    return functools.reduce(
        lambda x, pair: pair[0](x, pair[1], inputs), zip(steps, normals, strict=False), x
    )


def _jumped(stepper: NoisyStepper, stop: Stop, x: Array, inputs: Array) -> Array:
    return _through(stepper.jumps(stop), x, np.zeros((1, *x.shape[:-1], 0)), inputs)


def _quiet_errors(
    stepper: NoisyStepper, stop: Stop, until: float, count: int, inputs: Array, ends: Array
) -> tuple[Array, Array]:
    """Return how far steps without noise miss the solver's `ends` (draws, 2, noiseless states): in
    each state, and in the share of each noise's variance."""
    n, first = stepper.n_states, ends[:, 0].copy()
    variables = np.pad(first[:, :n], ((0, 0), (0, len(stepper.variables.names) - n)))
    first[:, :n] = _jumped(stepper, stop, variables, inputs)[:, :n]
    steps = stepper.steps(stop, until, count, is_noisy=False)
    misses = np.abs(_through(steps, first, np.zeros((count, len(first), 0)), inputs) - ends[:, 1])
    gained = ends[:, 1, n:] - (1 - _OF_SIZE) * ends[:, 0, n:]
    return misses[:, :n], misses[:, n:] / (gained + 1e-300)


def _is_near(states: Array, starts: Array) -> Array:
    """Return whether each draw's states (draws, 2, states) lie about where its paths do."""
    low, high = starts.min(1, keepdims=True), starts.max(1, keepdims=True)
    reach = high - low + _OF_SIZE * np.abs(high)
    return np.all((states >= low - reach) & (states <= high + reach), axis=(1, 2))


def count_steps(
    stepper: NoisyStepper,
    stops: Sequence[Stop],
    inputs: Array,
    noiseless: Array,
    starts: Array,
    rng: np.random.Generator,
) -> StepCounts:
    """Try the steps on draws of the inputs. `noiseless` is their solution (draws, stops, states) of
    the stepper's noiseless system. `starts` is where the paths are likely to be at the first stops;
    from then on they are left to themselves."""
    tried, n = np.repeat(inputs[:, None], _PATHS, 1), stepper.n_states
    allowed = max(_MEAN_ERROR / np.sqrt(len(stops)), _LEAST_MEAN_ERROR)
    counts, failed, largest = [], np.zeros(len(inputs), bool), np.zeros(starts.shape[::2])
    for k, (stop, following) in enumerate(itertools.pairwise(stops)):
        check_stop()
        if k < starts.shape[1]:
            x = np.repeat(starts[:, k, None], _PATHS, 1)
        x, ends = _jumped(stepper, stop, x, tried), noiseless[:, k : k + 2]
        # The solver may fail, or with no data to hold it go where no path does.
        is_test = np.isfinite(ends).all((1, 2))
        is_test &= starts.shape[1] == 1 or _is_near(ends[..., :n], starts[..., :n])
        waiting, count, needed = np.isfinite(x).all((1, 2)) & ~failed, 1, 1
        while True:
            half = rng.standard_normal((2 * count, len(x), _PATHS // 2, stepper.flow.n_normals))
            normals = np.concatenate([half, -half], 2)
            fine = _through(stepper.steps(stop, following.time, 2 * count), x, normals, tried)
            steps = stepper.steps(stop, following.time, count)
            coarse = _through(steps, x, coarser(normals), tried)
            # A few paths may blow up in truth, and no step would change that.
            counted = np.isfinite(fine).all(2, keepdims=True)
            counted |= counted.mean(1, keepdims=True) < _FEWEST_FINITE
            sd = fine.std(1, where=counted)
            size = np.abs(x).mean(1) + np.abs(fine).mean(1, where=counted)
            scale = sd + _OF_SIZE * size + _OF_LARGEST * largest + 1e-300
            errors = (coarse - fine) / scale[:, None]
            spread, bias = errors.std(1, where=counted), np.abs(errors.mean(1, where=counted))
            is_good = np.all((spread < _PATH_ERROR) & (bias < allowed + spread / 2), axis=1)
            drift, variance = _quiet_errors(stepper, stop, following.time, count, inputs, ends)
            drift /= scale[:, :n] + _OF_SIZE * np.abs(ends[:, 1, :n])
            is_good &= ~is_test | np.all(np.hstack([drift, variance]) < _PATH_ERROR, axis=1)
            needed = count if np.any(waiting & is_good) else needed
            waiting &= ~is_good
            is_outlier = (
                failed | waiting
            ).mean() <= MOST_UNRESOLVED and count >= _OUTLYING * needed
            if not waiting.any() or is_outlier or count >= MOST_STEPS:
                break
            count *= 2
        counts.append(needed)
        x, largest, failed = fine, np.fmax(largest, sd), failed | waiting
    return StepCounts(counts, float(failed.mean()))
