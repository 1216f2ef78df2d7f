"""From the same PEtab files, beside pyPESTO and AMICI: effective draws, and solves a second.

    python case_studies/benchmarks/petab_peers.py PETAB BUILD

PETAB has the folders boehm and bachmann from the PEtab benchmark collection. AMICI compiles into
BUILD, which is not counted. pyPESTO's samplers start at the published optimum, and the first
quarter of each run is its warm-up. Our whole command is counted, with its search and its report.
"""

import csv
import logging
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import arviz as az
import numpy as np
import petab.v1 as petab
import pypesto.petab
from amici.sim import sundials
from measure import python, show
from pypesto import sample
from solver import Amici

import bayesbundle as bb

WALKERS = 24
# Each takes two or three minutes. In shorter runs their ESS is overestimated.
SAMPLERS = {
    "emcee": (lambda: sample.EmceeSampler(nwalkers=WALKERS), 7000),
    "parallel tempering": (
        lambda: sample.AdaptiveParallelTemperingSampler(
            sample.AdaptiveMetropolisSampler(), n_chains=3, options={"show_progress": False}
        ),
        35_000,
    ),
    "adaptive Metropolis": (sample.AdaptiveMetropolisSampler, 70_000),
}
# AMICI's tolerances: the loosest that keep 0.001 nats in solver.py.
BOEHM, BACHMANN = (3e-6, 3e-6), (3e-7, 3e-9)
POINTS, SPREAD, ROUNDS = 64, 0.02, 3


def pypesto_rate(path, build, ours, label):
    """`ours` are our draws. A chain that has seen only a part has an ESS for that part."""
    problem = petab.Problem.from_yaml(path)
    importer = pypesto.petab.PetabImporter(problem, output_folder=str(build), model_name=build.name)
    peer = importer.create_problem()
    peer.objective.amici_solver.set_relative_tolerance(BOEHM[0])
    peer.objective.amici_solver.set_absolute_tolerance(BOEHM[1])
    start = np.clip(problem.x_nominal_free_scaled, peer.lb + 1e-3, peer.ub - 1e-3)
    (make, steps), began = SAMPLERS[label], time.process_time()
    np.random.seed(0)  # noqa: NPY002
    draws = np.asarray(sample.sample(peer, steps, make(), start).sample_result.trace_x[0])
    seconds, count = time.process_time() - began, WALKERS if label == "emcee" else 1
    # emcee's walkers take turns.
    chains = draws[len(draws) % count :].reshape(-1, count, len(start))[steps // 4 :].T
    ess = min(float(az.ess(x)) for x in chains)
    logs = np.log10([ours[key].ravel() for key in problem.x_free_ids])
    gaps = np.abs(chains.mean((1, 2)) - logs.mean(1)) / logs.std(1)
    print()
    show(f"pyPESTO, {label}: ESS {ess:.0f} in {seconds:.0f} CPU s", ess / seconds, "/s")
    show("  largest gap of a mean from ours", gaps.max(), "sd")
    return ess / seconds


def draws_a_second(path, build):
    with tempfile.TemporaryDirectory() as out:
        usage = python("-m", "bayesbundle", "fit", path, "--out", out)
        with open(Path(out) / "summary.csv", encoding="utf-8") as file:
            ess = min(float(row["ess_bulk"]) for row in csv.DictReader(file))
        posterior = bb.Posterior.load(out)
    draws = {key: posterior[key] for key in posterior.model.parameters}
    ours = ess / usage.cpu_seconds
    show(
        f"bayesbundle, exit {usage.status}: ESS {ess:.0f} in {usage.cpu_seconds:.0f} CPU s",
        ours,
        "/s",
    )
    with ProcessPoolExecutor(2) as pool:
        best = max(pool.map(partial(pypesto_rate, path, build, draws), SAMPLERS))
    show("boehm: ours over pyPESTO's best", ours / best, "times", least=200)


def solves_a_second(path, build):
    problem, rng = petab.Problem.from_yaml(path), np.random.default_rng(0)
    names = problem.x_free_ids
    points = problem.x_nominal_free_scaled + rng.normal(0, SPREAD, (POINTS, len(names)))
    values = problem.unscale_parameters(dict(zip(names, points.T, strict=True)))
    peer = Amici(problem, build, names, points)
    solver = peer.model.create_solver()
    solver.set_relative_tolerance(BACHMANN[0])
    solver.set_absolute_tolerance(BACHMANN[1])
    solver.set_return_data_reporting_mode(sundials.RDataReporting.likelihood)

    def amici():
        runs = (sundials.run_simulations(peer.model, solver, x) for x in peer.experiments)
        return np.array([sum(result.llh for result in results) for results in runs])

    tools = {"AMICI": amici, "bayesbundle": lambda: bb.log_likelihood(path, values=values)}
    found, seconds = {}, dict.fromkeys(tools, np.inf)
    for _ in range(ROUNDS):
        for key, tool in tools.items():
            began, found[key] = time.process_time(), tool()
            seconds[key] = min(seconds[key], time.process_time() - began)
    for key in tools:
        show(f"{key}: log likelihoods a CPU second", POINTS / seconds[key], "/s")
    show("  they differ by", np.abs(found["AMICI"] - found["bayesbundle"]).max(), "nats")
    show("bachmann: ours over AMICI's", seconds["AMICI"] / seconds["bayesbundle"], "times", least=2)


if __name__ == "__main__":
    logging.disable()
    collection, builds = map(Path, sys.argv[1:3])
    for case, measure in (("bachmann", solves_a_second), ("boehm", draws_a_second)):
        measure(next((collection / case).glob("*.yaml")), builds / case)
