"""emcee on the compiled log density.

Walkers in one ensemble are not independent, so R-hat across them misleads. A chain here is a
whole ensemble, and its draws are its walkers' thinned paths, laid end to end.
"""

import math
from functools import partial

import emcee
import numpy as np

from bayesbundle.inference.draw.adaptation import stacked
from bayesbundle.inference.draw.interface import Chains, Request, counts_of
from bayesbundle.likelihood.target import Evaluator, Target
from bayesbundle.runtime.jobs import JOB_COST, Jobs
from bayesbundle.runtime.threads import check_stop
from bayesbundle.runtime.types import Array, Arrays
from bayesbundle.verdict.convergence import LEAST_AUTOCORRELATION_TIMES

# The first round takes this many steps, which give a first autocorrelation time.
_FIRST_STEPS = 300
# An ensemble that has not mixed after this many steps is not likely to.
_MOST_STEPS = 60_000
# A round stores about this many frames, which are states of the whole ensemble.
_FRAMES = 500
# emcee's interpreter adds this much to the cost of a step.
_STEP_COST = 4e5


def _advance(
    target: Target, walkers: Array, hops: bool, frames: int, stride: int, seed: int
) -> Arrays:
    """Run an ensemble, and return `points` (frames, walkers, dimension) `stride` steps apart."""
    # DESnookerMove is left out: in emcee 3.1.6 it samples the wrong distribution.
    moves = [(emcee.moves.DEMove(), 0.85), (emcee.moves.StretchMove(), 0.15)]
    if hops:
        # A whole difference between two walkers carries a third from one mode to another.
        moves.append((emcee.moves.DEMove(gamma0=1.0), 0.3))
    evaluator, points, lps = Evaluator(target), [], []
    sampler = emcee.EnsembleSampler(*walkers.shape, evaluator.values, moves=moves, vectorize=True)
    start = emcee.State(walkers.copy(), random_state=np.random.RandomState(seed).get_state())
    options = {"thin_by": stride, "store": False, "skip_initial_state_check": True}
    for state in sampler.sample(start, iterations=frames, **options):
        check_stop()
        points.append(state.coords.copy())
        lps.append(state.log_prob.copy())
    return {
        "points": np.array(points),
        "lp": np.array(lps),
        "counts": counts_of(evaluator.context),
        "cost": np.array(evaluator.cost + _STEP_COST * frames * stride),
    }


def _autocorrelation_time(paths: Array) -> float:
    """Return the longest autocorrelation time of any coordinate, in frames. It pools the first
    walkers of all ensembles."""
    pooled = np.concatenate(list(paths[:, :, :16]), axis=1)
    with np.errstate(all="ignore"):
        times = emcee.autocorr.integrated_time(pooled, tol=0)
    return max(float(np.nan_to_num(times, nan=len(pooled)).max()), 1.0)


class _Ensembles:
    def __init__(
        self, target: Target, request: Request, rng: np.random.Generator, jobs: Jobs
    ) -> None:
        self.target, self.request, self.rng, self.jobs = target, request, rng, jobs
        self.size = max(48, 4 * target.dimension)
        homes = np.arange(self.size) % len(request.modes)
        self.walkers = [request.starts(jobs, target, rng, homes) for _ in range(request.chains)]
        self.step_cost, self.counts = JOB_COST / 5, 0 * counts_of(None)

    def run(self, frames: int, stride: int, status: str) -> tuple[Array, Array]:
        """Return the paths (chains, frames, walkers, dimension) and their log densities."""
        paths, lps, hops = [], [], len(self.request.modes) > 1
        while frames:
            count = min(frames, max(int(JOB_COST / self.step_cost / stride), 1))
            seeds = self.rng.integers(2**32, size=len(self.walkers)).tolist()
            pairs = zip(self.walkers, seeds, strict=True)
            results = self.jobs.run(
                [partial(_advance, self.target, x, hops, count, stride, seed) for x, seed in pairs]
            )
            paths.append(stacked(results, "points"))
            lps.append(stacked(results, "lp"))
            self.walkers, frames = list(paths[-1][:, -1]), frames - count
            self.counts += stacked(results, "counts").sum(0)
            self.step_cost = float(results[0]["cost"].sum()) / (count * stride)
            self.request.keep(Chains(paths[-1][:, -1], {"lp": lps[-1][:, -1]}, self.counts))
            self.jobs.tell(status, frames * stride * self.step_cost * len(results))
        return np.hstack(paths), np.hstack(lps)


def sample(target: Target, request: Request, rng: np.random.Generator, jobs: Jobs) -> Chains:
    ensembles = _Ensembles(target, request, rng, jobs)
    walkers = ensembles.size * request.chains
    wanted = math.ceil((request.draws or 0) / ensembles.size)
    steps, spent, status = _FIRST_STEPS, 0, "warming up"
    # Each round that proves too short becomes warm-up for the next.
    while True:
        stride = max(steps // max(_FRAMES, wanted), 1)
        frames = max(math.ceil(steps / stride), wanted)
        paths, lps = ensembles.run(frames, stride, status)
        tau = _autocorrelation_time(paths) * stride
        needed = tau * max(LEAST_AUTOCORRELATION_TIMES, 1.2 * request.goals[0].ess / walkers)
        ess = walkers * frames * stride / tau
        if spent and frames * stride >= needed:
            break
        spent, status = spent + steps, f"ESS {ess:,.0f}, {steps / tau:.0f} autocorrelation times"
        if spent >= _MOST_STEPS:
            break
        steps = min(int(max(1.3 * needed, steps)), 8 * steps, _MOST_STEPS)
    count = wanted or min(int(frames * stride / tau) + 1, frames)
    kept = np.linspace(0, frames - 1, count).astype(int)
    points, lps = (
        x[:, kept].swapaxes(1, 2).reshape(request.chains, -1, *x.shape[3:])[:, : request.draws]
        for x in (paths, lps)
    )
    length = frames * stride / tau
    return Chains(points, {"lp": lps}, ensembles.counts, most_ess=ess, autocorrelation_times=length)
