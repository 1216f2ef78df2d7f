"""emcee on the compiled log density.

Walkers in one ensemble are not independent, so R-hat across them misleads. A chain here is a
whole ensemble, and its draws are its walkers' thinned paths, laid end to end.
"""

import math

import emcee
import numpy as np

from bayesbundle._types import Array, Progress
from bayesbundle.inference.samplers.interface import Chains, Request
from bayesbundle.likelihood.target import Evaluator, Target

# emcee's estimate of the autocorrelation time needs a run this many times as long.
_LENGTHS = 50
_FIRST_STEPS, _MOST_STEPS, _FRAMES = 300, 60_000, 500


class _Ensemble:
    def __init__(
        self, evaluator: Evaluator, request: Request, walkers: int, rng: np.random.Generator
    ) -> None:
        # DESnookerMove is left out: in emcee 3.1.6 it samples the wrong distribution.
        moves = [(emcee.moves.DEMove(), 0.85), (emcee.moves.StretchMove(), 0.15)]
        if len(request.modes) > 1:
            # A whole difference between two walkers carries a third from one mode to another.
            moves.append((emcee.moves.DEMove(gamma0=1.0), 0.3))
        d, homes = evaluator.target.dimension, np.arange(walkers) % len(request.modes)
        self.sampler = emcee.EnsembleSampler(
            walkers, d, evaluator.values, moves=moves, vectorize=True
        )
        seeded = np.random.RandomState(rng.integers(2**32)).get_state()
        self.state = emcee.State(request.starts(evaluator.target, rng, homes), random_state=seeded)

    def run(self, frames: int, stride: int) -> Array:
        """Points (frames, walkers, dimension), `stride` steps apart."""
        points = []
        steps = self.sampler.sample(
            self.state,
            iterations=frames,
            thin_by=stride,
            store=False,
            skip_initial_state_check=True,
        )
        for self.state in steps:
            points.append(self.state.coords.copy())
        return np.array(points)


def _autocorrelation_time(paths: Array) -> float:
    """In frames: the longest over coordinates, with every ensemble's walkers pooled."""
    pooled = np.concatenate(list(paths[:, :, :16]), axis=1)
    with np.errstate(all="ignore"):
        times = emcee.autocorr.integrated_time(pooled, tol=0)
    return max(float(np.nan_to_num(times, nan=len(pooled)).max()), 1.0)


def sample(
    target: Target, request: Request, rng: np.random.Generator, progress: Progress
) -> Chains:
    evaluator, walkers = Evaluator(target), max(48, 4 * target.dimension)
    ensembles = [_Ensemble(evaluator, request, walkers, rng) for _ in range(request.chains)]
    wanted = math.ceil((request.draws or 0) / walkers)
    steps, spent, problems = _FIRST_STEPS, 0, []
    # Each round that proves too short becomes warm-up for the next.
    while True:
        stride = max(steps // max(_FRAMES, wanted), 1)
        frames = max(math.ceil(steps / stride), wanted)
        paths: list[Array] = []
        for ensemble in ensembles:
            progress(
                "sample", (spent + steps * len(paths) / len(ensembles)) / (spent + 1.2 * steps)
            )
            paths.append(ensemble.run(frames, stride))
        tau = _autocorrelation_time(np.array(paths)) * stride
        needed = tau * max(_LENGTHS, 1.2 * request.ess / (walkers * request.chains))
        if spent and frames * stride >= needed:
            break
        spent += steps
        if spent >= _MOST_STEPS:
            problems.append(
                f"emcee's chains are only {steps / tau:.0f} autocorrelation times long, and "
                f"{_LENGTHS} are needed. Use the default sampler."
            )
            break
        steps = min(int(max(1.3 * needed, steps)), 8 * steps, _MOST_STEPS)
    kept = np.linspace(0, frames - 1, wanted or min(int(frames * stride / tau) + 1, frames)).astype(
        int
    )
    points = np.array(paths)[:, kept].swapaxes(1, 2).reshape(request.chains, -1, target.dimension)
    points = points[:, : request.draws]
    most_ess = request.chains * walkers * frames * stride / tau
    return Chains(points, {"lp": evaluator.values(points)}, [evaluator.context], problems, most_ess)
