"""Solving a sampler's draws again, far more accurately, for `verdict.verification` to compare."""

from dataclasses import replace
from functools import partial

import numpy as np

from bayesbundle.inference.attempt import Setup
from bayesbundle.inference.draw.interface import Chains
from bayesbundle.likelihood.target import densities_by_jobs
from bayesbundle.ode.solver import WORKING
from bayesbundle.runtime.jobs import Jobs
from bayesbundle.verdict.verification import TIGHTER, Verification, verify

# The tighter tolerance makes a solve about this many times as dear.
_DEARER = 3


def verify_chains(
    jobs: Jobs, setup: Setup, chains: Chains, rng: np.random.Generator
) -> Verification:
    solve = partial(densities_by_jobs, jobs, cost_each=_DEARER * setup.solve_cost)
    reference = replace(setup.exact, rtol=min(setup.exact.rtol, WORKING) / TIGHTER)
    points, lp = chains.flat_points, chains.stats["lp"].ravel()
    jobs.tell("", setup.solve_cost * len(points))
    probe_errors = np.zeros(0)
    if setup.probes is not None and setup.sampled is not setup.exact:
        with np.errstate(invalid="ignore"):
            probe_errors = solve(reference, setup.probes) - solve(setup.sampled, setup.probes)
    return verify(points, lp, lambda rows: solve(reference, points[rows]), probe_errors, rng)
