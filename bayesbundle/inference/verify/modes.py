"""Whether the search found the posterior, and the chains weighed its modes."""

from collections.abc import Callable, Sequence

import numpy as np

from bayesbundle.inference.search.locate import Located
from bayesbundle.inference.search.modes import MOST_MODES
from bayesbundle.inference.search.multistart import ENOUGH_RUNS
from bayesbundle.inference.shape import Shape, nearest, reshaped
from bayesbundle.likelihood.interface import Parameterisation
from bayesbundle.posterior.core import MATTERS
from bayesbundle.runtime.errors import listed
from bayesbundle.runtime.types import Array
from bayesbundle.verdict.diagnostics import convergence

# The effective draws that a mode's weight needs.
_LEAST_ESS = 100
# In nats: a user would ask why the draws miss a peak that is this much higher.
_MUCH_HIGHER = 5


def doubts_of_search(
    located: Located, coordinates: Parameterisation, points: Array, levels: Array
) -> tuple[list[str], list[str]]:
    """Problems and caveats. A climb is a witness if it ended above the median draw."""
    step, old = len(points) // 200 + 1, located.density.coordinates.recentred(0)
    points, levels = points[::step], levels[::step]
    change = old.log_jacobians(old.points(coordinates.values(points))) - coordinates.log_jacobians(
        points
    )
    witnesses = int(np.sum(located.log_densities >= np.nanmedian(levels + change.sum(1))))
    climbs, problems, caveats = len(located.log_densities), [], []
    if witnesses < 2:
        problems.append(
            f"{'Only one' if witnesses else 'None'} of {climbs} climbs reached these draws, so "
            "luck found them, and a better mode may well have been missed. Narrow the priors to "
            "the plausible orders of magnitude, or compare other seeds."
        )
    elif witnesses < ENOUGH_RUNS:
        caveats.append(
            f"Only {witnesses} of {climbs} climbs reached these draws, so a better mode may exist: "
            "compare another seed."
        )
    if located.narrow_peak > _MUCH_HIGHER:
        caveats.append(
            f"A peak that is {located.narrow_peak:.0f} nats higher was left out, since it seems "
            "too narrow to hold any mass under these priors. `map` finds it. If it is the fit that "
            "you expect, narrow the priors around it."
        )
    elif located.plateau:
        caveats.append(
            f"The best fit lies on a plateau, where {listed(located.plateau)} can change with "
            f"little effect. {climbs} climbs found no peak beside it, but a very narrow one could "
            "have been missed."
        )
    if located.left_out > MATTERS:
        problems.append(
            f"The posterior has more than {MOST_MODES} modes, and not all were sampled. "
            "Narrow the priors, or remove a symmetry such as a phase that may wrap around."
        )
    return problems, caveats


def mode_shares(
    located: Located,
    shapes: Sequence[Shape],
    points: Array,
    log_evidence: Callable[[], tuple[float, float]],
) -> tuple[list[float], list[str]]:
    """Each mode's share of the draws, and problems. Chains that start in different modes and
    stay there say nothing of their weights. A mode that they hardly entered matters if the mass
    that the search gave it is a fair part of the mass around the draws."""
    if len(shapes) == 1:
        return [1.0], []
    shapes = reshaped(shapes, points.reshape(-1, points.shape[2]))
    inside = nearest(shapes, points)[..., None] == np.arange(len(shapes))
    shares = inside.mean((0, 1))
    missed = ~inside.any(1).all(0) | (convergence(inside * 1.0)["ess_bulk"] < _LEAST_ESS)
    matters = shares > MATTERS
    if (missed & ~matters).any():
        masses = np.array([mode.log_mass for mode in located.modes])
        matters |= missed & (masses > log_evidence()[0] + np.log(MATTERS))
    if matters.sum() > 1 and (matters & missed).any():
        return shares.tolist(), [
            f"The posterior has {matters.sum()} separate modes and the chains do not cross "
            "freely between them, so their weights are unknown. Use the default sampler, or "
            "priors that keep one mode."
        ]
    return shares.tolist(), []
