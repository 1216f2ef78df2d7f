"""Asteroid trajectories at five times, with their statistics. It prints a Markdown table.

    python case_studies/benchmarks/propagation.py [COUNT]

Every engine runs COUNT trajectories from a Sobol sequence over the paper's box, in a process of its
own and on two cores. A bundle's training is counted. Our kernels are compiled beforehand, and
numbalsoda's compilation is given apart.
"""

import functools
import json
import multiprocessing
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
from measure import CASES, python

sys.path.insert(0, str(CASES.parent))

TIMES, STATES = [1, 2, 3, 4, 5], "xyuv"
LOW, HIGH = np.array([[1.05, 0.099, -0.5, -0.3], [1.052, 0.101, -0.4, -0.2]])
CORES, CHUNK = 2, 16_384
# So many of a run's first trajectories are held against a tight solve.
CHECKED, TIGHT = 4096, 1e-11
TOLERANCES = 10.0 ** -np.arange(2, 9, 0.5)


def rates(state, _):
    x, y, u, v = state[0], state[1], state[2], state[3]
    moon, earth = (x - 1) ** 2 + y**2, x**2 + y**2
    moon, earth = 0.01 / (moon * moon**0.5), 0.99 / (earth * earth**0.5)
    return u, v, x - 0.01 + 2 * v - moon * (x - 1) - earth * x, y - 2 * u - (moon + earth) * y


@functools.cache
def by_numbalsoda():
    from peer_samplers import compiled_solver

    solve = compiled_solver(rates, TIMES)
    return lambda starts, rtol: solve(starts, starts, rtol, rtol)


def by_torchdiffeq():
    import torch
    from torchdiffeq import odeint

    torch.set_num_threads(1)
    times = torch.tensor([0.0, *TIMES], dtype=torch.float64)

    def solve(starts, rtol):
        starts = torch.tensor(starts.T.copy())
        x = odeint(lambda t, x: torch.stack(rates(x, t)), starts, times, rtol=rtol, atol=rtol)
        return x[1:].permute(2, 0, 1).numpy()

    return solve


def by_our_solver():
    """This is the solver behind `propagate`, without the quantiles and the checks."""
    import bayesbundle as bb
    from bayesbundle.model.model import spec_of
    from bayesbundle.ode.solver import solve

    system = spec_of(bb.Model.from_file("three_body")).system
    return lambda starts, rtol: solve(system, TIMES, starts, rtol=rtol).states


# Each makes a `solve(starts, rtol)`, which is called from so many threads.
SOLVERS = {
    "our solver": (by_our_solver, 1),
    "numbalsoda": (by_numbalsoda, CORES),
    "torchdiffeq": (by_torchdiffeq, CORES),
}


def chunks(count):
    from scipy.stats import qmc

    sequence = qmc.Sobol(len(LOW), rng=0)
    for first in range(0, count, CHUNK):
        yield LOW + (HIGH - LOW) * sequence.random(CHUNK)[: count - first]


def run_solver(name, count, rtol):
    """Means and sds only, where `propagate` also gives quantiles."""
    make, threads = SOLVERS[name]
    began = time.perf_counter()
    solve, kept = make(), []
    facts = {"compile": time.perf_counter() - began} if name == "numbalsoda" else {}

    def sums(index, starts):
        states = solve(starts, rtol)
        if not index:
            kept.extend([starts, states])
        return states.sum(0), np.einsum("ijk,ijk->jk", states, states)

    with ThreadPoolExecutor(threads) as pool:
        means, squares = sum(map(np.array, pool.map(sums, range(count), chunks(count)))) / count
    return *kept, means, np.sqrt(squares - means**2), facts


def run_propagate(count, **options):
    import bayesbundle as bb
    from case_studies.asteroid import model

    result = bb.propagate(model(), TIMES, draws=count, **options)
    run, summary = result.run, result.summary()
    if run["notes"] or not result.trustworthy:
        print(result.verdict, *run["notes"])
        raise SystemExit(1)
    starts = np.column_stack([result.inputs[f"{key}0"] for key in STATES])
    moments = (summary[key].unstack()[list(STATES)].to_numpy() for key in ("mean", "sd"))
    facts = {"train": run["seconds"]["train"]} if not options else {}
    return starts, np.stack([result[key] for key in STATES], -1), *moments, facts


def one_run(path, request):
    request = json.loads(request)
    run = run_solver if "name" in request else run_propagate
    starts, states, means, sds, facts = run(**request)
    np.savez(path, starts=starts[:CHECKED], states=states[:CHECKED], means=means, sds=sds)
    print(json.dumps(facts))


def error_of(starts, states):
    """The largest rms error of a state at a time, as a share of its spread."""
    truth = by_numbalsoda()(starts[:CHECKED], TIGHT)
    return np.max(np.sqrt(np.mean((states[:CHECKED] - truth) ** 2, 0)) / truth.std(0))


def loosest_tolerance(name, count, allowed):
    solve, starts = SOLVERS[name][0](), next(chunks(count))
    for rtol in TOLERANCES:
        if error_of(starts, solve(starts, rtol)) <= allowed:
            return rtol
    raise SystemExit(f"no tolerance made {name} accurate enough")


class Table:
    """`aside(function, ...)` runs a check in another process, since a child's peak memory counts
    that of its parent."""

    def __init__(self, count, path, aside):
        self.count, self.path, self.aside, self.first = count, path, aside, None
        print(f"| {count:,} trajectories | seconds | training | compilation | error | gap | MB |")
        print("|---|--:|--:|--:|--:|--:|--:|")

    def add(self, label, **request):
        """Run an engine, print its row and return its error. The gap is the largest difference
        of a mean or an sd from the first row's, as a share of the spread."""
        usage = python(__file__, "--one", self.path, json.dumps({"count": self.count} | request))
        if usage.status:
            raise SystemExit(f"{label} exited with {usage.status}:\n{usage.output}")
        facts, saved = usage.last_json(), dict(np.load(self.path))
        error = self.aside(error_of, saved["starts"], saved["states"])
        first = self.first = self.first or saved
        gap = np.max([abs(saved[key] - first[key]) / first["sds"] for key in ("means", "sds")])
        parts = (f"{facts[key]:.1f}" if key in facts else "" for key in ("train", "compile"))
        cells = (label, f"{usage.seconds:.1f}", *parts, f"{100 * error:.2g}%", f"{gap:.2%}")
        print(f"| {' | '.join(cells)} | {usage.megabytes:,.0f} |", flush=True)
        return error


def main(count=1_000_000):
    checker = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))

    def aside(*call):
        return checker.submit(*call).result()

    with checker, tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "run.npz")
        # This compiles the kernels, if they are not cached.
        python(__file__, "--one", path, json.dumps({"count": CHECKED}))
        table = Table(count, path, aside)
        allowed = table.add("`propagate`, training a bundle")
        table.add("`propagate`, with the shipped bundle `three_body`", bundle="three_body")
        table.add('`propagate`, with `engine="solver"`', engine="solver")
        for name in SOLVERS:
            rtol = aside(loosest_tolerance, name, count, allowed)
            table.add(f"{name}, at a tolerance of {rtol:.0e}", name=name, rtol=rtol)
        table.add("`propagate`, training a bundle: ten times as many", count=10 * count)


if __name__ == "__main__":
    one_run(*sys.argv[2:]) if sys.argv[1:2] == ["--one"] else main(*map(int, sys.argv[1:]))
