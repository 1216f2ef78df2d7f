"""What each part of the adapted sampler contributes, and how a fit would scale with cores.

    python case_studies/benchmarks/sampler.py parts PETAB CASE [CASE ...]
    python case_studies/benchmarks/sampler.py cores PETAB CASE [CASE ...]

PETAB has a folder for each case, with its YAML file. Both print the rows of a Markdown table.

`parts` adapts once, and then draws from the same points for a fixed amount of counted work, with
one part left out at a time. The figure is the least bulk ESS of any parameter for a second of that
work, in the median of five stretches: one long visit to a thin arm can cut a stretch's ESS tenfold.
Counted work is the same on any machine, so it can be run on a busy one.

`cores` runs one fit and records the counted cost of every job. A batch of jobs then takes its
longest job or its even share, whichever is more, and the time between batches stays as it is.
"""

import sys
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

import bayesbundle as bb
from bayesbundle.dataset.binding import bind
from bayesbundle.inference.draw import tempering
from bayesbundle.inference.draw.adaptation import seeded, stacked
from bayesbundle.inference.learn import geometry, temperatures
from bayesbundle.inference.learn.joint_runner import JointRunner
from bayesbundle.inference.model_fit import ModelFit
from bayesbundle.inference.plan import Plan, SurrogateKind, Tolerance
from bayesbundle.inference.samplers import NUTS
from bayesbundle.inference.search.locate import locate
from bayesbundle.inference.settings import Settings
from bayesbundle.model.model import spec_of
from bayesbundle.runtime.jobs import SECOND, Jobs
from bayesbundle.runtime.threads import one_blas_thread
from bayesbundle.verdict.diagnostics import convergence

WORK, STRETCHES = 10 * SECOND, 5
# A change of coordinates or of temperatures gets this many rounds to be tuned to.
RETUNING_ROUNDS = 3
CORES = (1, 2, 4, 16, 64)


def without_proposals(tuning):
    paces = {key: replace(getattr(tuning, key), n_proposals=0) for key in ("direct", "delayed")}
    return replace(tuning, mixture=None, blocks=(), block_weights=(), **paces)


LEFT_OUT = {
    "blocks": lambda tuning: replace(tuning, blocks=(), block_weights=()),
    "all mixtures": without_proposals,
    "direct moves": lambda tuning: replace(tuning, direct_share=0.0),
    "short moves": lambda tuning: replace(tuning, short_chance=0.0),
    "Metropolis moves": lambda tuning: replace(tuning, n_metropolis=0),
}


def ess_a_second(rounds, tuning, emulated=True):
    targets = (rounds.surrogate.target, rounds.exact) if emulated else (rounds.exact, None)
    points, draws, spent, count = rounds.points, [], 0.0, 5
    while spent < WORK:
        draw = partial(tempering.draw, *targets, tuning)
        jobs = [partial(draw, x, count, 1, seed) for x, seed in seeded(points, rounds.rng)]
        results = rounds.jobs.run(jobs)
        points, spent = stacked(results, "points"), spent + stacked(results, "cost").sum()
        draws.append(stacked(results, "draws")[:, :, 0])
        done = sum(x.shape[1] for x in draws)
        count = int(np.clip(done * (WORK / spent - 1), 5, 10 * done))
    stretches = np.array_split(np.hstack(draws), STRETCHES, axis=1)
    least = np.median([convergence(x)["ess_bulk"].min() for x in stretches])
    return least * STRETCHES * SECOND / spent


def retuned(rounds):
    for _ in range(RETUNING_ROUNDS):
        rounds.run(rounds.affordable(500, WORK / 16))
    return ess_a_second(rounds, rounds.tuning)


def parts(path):
    settings, jobs, rng = Settings(), Jobs(), np.random.default_rng(0)
    located = locate(ModelFit(bind(spec_of(path), None), None, settings, rng, jobs).search)
    runner, first = (
        JointRunner(located, [], settings, jobs, rng),
        Plan(NUTS, SurrogateKind.EMULATOR),
    )
    runner.prepare(first, None)
    runner.prepare(replace(first, tolerance=Tolerance.LOOSE, adaptations=1), None)
    rounds = runner.rounds
    tuning, points = rounds.tuning, rounds.points
    row = {"nothing": ess_a_second(rounds, tuning)}
    row["the emulator"] = ess_a_second(rounds, tuning, emulated=False)
    row |= {key: ess_a_second(rounds, change(tuning)) for key, change in LEFT_OUT.items()}
    with mock.patch.object(geometry, "fit_warp", lambda *_: None):
        row["the warp"] = retuned(rounds)
    rounds.tuning, rounds.points = temperatures.with_replicas(
        tuning, points, rounds.narrow_modes, 5
    )
    return row | {"nothing, but tempered": retuned(rounds)}


def cores(path):
    batches, waited, run = [], [0.0], Jobs.run

    def recorded(self, jobs, here=()):
        began = time.perf_counter()
        results = run(self, jobs, here)
        waited[0] += time.perf_counter() - began
        batches.append([float(result["cost"].sum()) / SECOND for result in results] or [0.0])
        return results

    began = time.perf_counter()
    with mock.patch.object(Jobs, "run", recorded):
        bb.fit(path, progress=lambda *_: None)
    between = time.perf_counter() - began - waited[0]
    return {n: between + sum(max(max(x), sum(x) / n) for x in batches) for n in CORES}


if __name__ == "__main__":
    measure, folder = {"parts": parts, "cores": cores}[sys.argv[1]], Path(sys.argv[2])
    for number, case in enumerate(sys.argv[3:]):
        with one_blas_thread():
            row = measure(next((folder / case).glob("*.yaml")))
        if not number:
            print("| problem |", " | ".join(map(str, row)), "|")
        print(f"| {case} |", " | ".join(f"{x:,.0f}" for x in row.values()), "|", flush=True)
