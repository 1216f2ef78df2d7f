"""Whether a given bundle may stand in for the solver on the tempering path from the priors.

It must not hide a mode. Far from the data, its error in log density is large and harmless, since
the point is unlikely either way. So each error is held against the point's depth below the best.
No such test sees a narrow feature that the network never learned, so the search's scans, and the
lines through the draws, stay on the solver.
"""

import numpy as np

from bayesbundle.bundle.core import BundleCore
from bayesbundle.inference.search.starts import Starts
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.target import densities_by_jobs
from bayesbundle.runtime.jobs import Jobs
from bayesbundle.runtime.types import Array

# The bundle is compared with the solver at so many prior draws, and must cover this share of them.
_DRAWS, _LEAST_COVERED = 300, 0.9
# It has missed some feature if its largest measured error is this many times the 99th percentile.
_OUTLYING = 100.0
# An error may be this many nats, and this share of the depth.
_HARMLESS, _SHARE_OF_DEPTH = 1.5, 0.1


def can_scout(
    bundle: BundleCore, density: Density, starts: Starts, optima: Array, jobs: Jobs
) -> bool:
    """`optima` are the ends of the search's runs, at which the bundle is tested too."""
    if any(x["max"] > _OUTLYING * x["p99"] for x in bundle.error.values()):
        return False
    coordinates, groups = density.coordinates, density.dataset.groups
    if density.n_groups or not all(bundle.covers(x.times, x.schedule) for x in groups):
        return False
    points, system = np.nan_to_num(starts.from_prior(_DRAWS)), density.dataset.spec.system
    order = [system.inputs.index(key) for key in bundle.region.names]
    inputs = coordinates.inputs(coordinates.values(points))[..., order]
    if bundle.region.contains(inputs).mean() < _LEAST_COVERED:
        return False
    points = np.vstack([points, optima])
    rough, exact = (
        densities_by_jobs(jobs, x, points, None) for x in (density.through([bundle]), density)
    )
    if not np.array_equal(solved := np.isfinite(exact), np.isfinite(rough)) or not solved.any():
        return False
    depths = exact.max() - exact[solved]
    return bool(
        np.all(np.abs(rough[solved] - exact[solved]) <= _HARMLESS + _SHARE_OF_DEPTH * depths)
    )
