"""Choosing how far each parameter of a hierarchy is centred."""

from functools import partial

import numpy as np

from bayesbundle.inference.search.modes import diagonal_curvature
from bayesbundle.inference.search.optimiser import LocalRuns
from bayesbundle.likelihood.interface import LogDensity, Parameterisation
from bayesbundle.likelihood.target import Evaluator
from bayesbundle.runtime.jobs import Jobs
from bayesbundle.runtime.types import Array, Arrays

# A scale that falls by so many e-folds in one climb has gone down the funnel.
_COLLAPSE = 5.0
_MOST_PASSES, _SETTLED = 6, 0.05


def _curvature(density: LogDensity, point: Array, scale: Array) -> Arrays:
    evaluator = Evaluator(density)
    curvature = diagonal_curvature(evaluator, point, scale, density.coordinates.colours)
    return {"curvature": curvature, "cost": np.array(evaluator.cost)}


def centre_by_curvature(
    jobs: Jobs, density: LogDensity, tops: Array, scale: Array
) -> tuple[Parameterisation, LocalRuns]:
    """Centre each hierarchical parameter by the data's share of its precision, and find the modes
    `tops` again there.

    The non-centred mode overstates the hierarchy's scales, and the centred one lies at scale
    zero. Repeating this converges to the mode of the scales' marginal, between the two.
    """
    loose = density.coordinates
    hierarchical, centrings = loose.hierarchical, np.zeros(loose.dimension)
    for _ in range(_MOST_PASSES):
        curvature = jobs.one(partial(_curvature, density, tops[0], scale))["curvature"]
        wanted = np.where(hierarchical, 1 - 1 / np.maximum(curvature, 1), 0)
        for trial in (wanted, (wanted + centrings) / 2, wanted / 2, 0 * wanted):
            moved = density.on(coordinates := loose.recentred(trial))
            starts = coordinates.points(loose.values(tops))
            widths = jobs.one(partial(_curvature, moved, starts[0], scale))["curvature"]
            widths = 1 / np.sqrt(np.abs(widths) + scale**-2)
            climbs = LocalRuns(starts, widths).run(jobs, moved, tolerance=1e-3)
            ends = climbs.points
            before, after = (coordinates.log_jacobians(x[0])[~hierarchical] for x in (starts, ends))
            if np.all(after > before - _COLLAPSE):
                break
        settled, centrings = np.abs(trial - centrings).max() < _SETTLED, trial
        tops = loose.points(coordinates.values(ends))
        if settled:
            break
    return coordinates, climbs


def centre_by_draws(old: Parameterisation, draws: Array) -> tuple[Parameterisation, Array]:
    """The best coordinates for these draws, and the draws in them."""
    coordinates = old.recentred(old.best_centrings(draws))
    return coordinates, coordinates.points(old.values(draws))
