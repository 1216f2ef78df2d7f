"""pyPESTO's profile likelihoods of a PEtab problem, with AMICI and Fides."""

import time

import numpy as np
import petab.v1 as petab
import pypesto.petab
from pypesto import optimize, profile
from scipy import stats

# These are the loosest tolerances that keep boehm's log likelihood to 0.001 nats, as in solver.py.
TOLERANCES = (3e-6, 3e-6)


def peer_intervals(path, build, level=0.95):
    """Return the CPU seconds of the profiles, and each interval with NaN for an open end. The peer
    starts from the published optimum, and neither its compiling nor any search is counted."""
    problem = petab.Problem.from_yaml(path)
    importer = pypesto.petab.PetabImporter(problem, output_folder=str(build), model_name=build.name)
    peer = importer.create_problem()
    peer.objective.amici_solver.set_relative_tolerance(TOLERANCES[0])
    peer.objective.amici_solver.set_absolute_tolerance(TOLERANCES[1])
    peer.set_x_guesses([problem.x_nominal_scaled])
    optimiser = optimize.FidesOptimizer(verbose=0)
    result = optimize.minimize(peer, optimiser, n_starts=1, progress_bar=False)
    began = time.process_time()
    result = profile.parameter_profile(peer, result, optimiser, progress_bar=False)
    seconds, intervals = time.process_time() - began, {}
    least = np.exp(-stats.chi2.ppf(level, 1) / 2)
    for i, key in zip(peer.x_free_indices, problem.x_free_ids, strict=True):
        path = result.profile_result.list[0][i]
        ends = profile.calculate_approximate_ci(path.x_path[i], path.ratio_path, least)
        is_open = path.ratio_path[[0, -1]] > least
        intervals[key] = np.where(is_open, np.nan, 10 ** np.array(ends))
    return seconds, intervals
