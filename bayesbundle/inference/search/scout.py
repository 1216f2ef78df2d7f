"""Whether a given bundle may stand in for the solver while the priors are explored.

It must not hide a mode. Far from the data, its error in log density is large and harmless, since
the point is unlikely either way. So each error is held against the point's depth below the best.
"""

import numpy as np

from bayesbundle.bundle.core import BundleCore
from bayesbundle.inference.search.optimiser import Leg, LocalRuns
from bayesbundle.inference.search.starts import Starts
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.target import densities_by_jobs
from bayesbundle.runtime.jobs import Jobs

# The bundle is compared with the solver at so many prior draws, and must cover this share of them.
_DRAWS, _LEAST_COVERED = 300, 0.9
# It is also compared at the ends of runs on it from so many of the best of those.
_RUNS = 8
# An error may be this many nats, and this share of the depth.
_HARMLESS, _SHARE_OF_DEPTH = 1.5, 0.1


def can_scout(bundle: BundleCore, density: Density, starts: Starts, jobs: Jobs) -> bool:
    coordinates, groups = density.coordinates, density.dataset.groups
    if density.n_groups or not all(bundle.covers(x.times, x.schedule) for x in groups):
        return False
    points, system = np.nan_to_num(starts.from_prior(_DRAWS)), density.dataset.spec.system
    order = [system.inputs.index(key) for key in bundle.region.names]
    inputs = coordinates.inputs(coordinates.values(points))[..., order]
    if bundle.region.contains(inputs).mean() < _LEAST_COVERED:
        return False
    scout = density.through([bundle])
    best = points[np.argsort(-densities_by_jobs(jobs, scout, points, None))[:_RUNS]]
    ends = LocalRuns(best, starts.scales_at(best)).run(jobs, Leg(scout)).points
    rough, exact = (
        densities_by_jobs(jobs, x, np.vstack([points, ends]), None) for x in (scout, density)
    )
    if not np.array_equal(solved := np.isfinite(exact), np.isfinite(rough)) or not solved.any():
        return False
    depths = exact.max() - exact[solved]
    return bool(
        np.all(np.abs(rough[solved] - exact[solved]) <= _HARMLESS + _SHARE_OF_DEPTH * depths)
    )
