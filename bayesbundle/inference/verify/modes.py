"""Measuring how well the search supports a fit's draws, and which modes the draws visit."""

from collections.abc import Sequence

import numpy as np

from bayesbundle.inference.draw.interface import Chains
from bayesbundle.inference.search.locate import Located
from bayesbundle.inference.shape import Shape, nearest, reshaped
from bayesbundle.likelihood.interface import Parameterisation, converted
from bayesbundle.verdict.facts import ModeVisits, SearchFacts

# This many draws are enough for their median log density.
_DRAWS_FOR_MEDIAN = 200


def search_facts(located: Located, coordinates: Parameterisation, chains: Chains) -> SearchFacts:
    """Return what the search did. A run counts as a success if it ended above the median draw."""
    step = chains.stats["lp"].size // _DRAWS_FOR_MEDIAN + 1
    points, lp = chains.flat_points[::step], chains.stats["lp"].ravel()[::step]
    # The search's log densities are in other coordinates, and so have another Jacobian.
    searched = located.density.coordinates.recentred(0)
    as_searched = converted(points, coordinates, searched)
    change = searched.log_jacobians(as_searched) - coordinates.log_jacobians(points)
    return SearchFacts(
        runs=len(located.log_densities),
        successes=int(np.sum(located.log_densities >= np.nanmedian(lp + change.sum(1)))),
        seen_once=located.seen_once,
        modes=len(located.modes),
        mass_left_out=located.left_out,
        narrow_peak=located.narrow_peak,
        plateau=located.plateau,
    )


def mode_visits(located: Located, shapes: Sequence[Shape], chains: Chains) -> ModeVisits | None:
    """Return the mode that each draw lies in, or None if there is only one. `shapes` are the
    located modes in the chains' coordinates."""
    if len(shapes) == 1:
        return None
    shapes = reshaped(shapes, chains.flat_points)
    inside = nearest(shapes, chains.points)[..., None] == np.arange(len(shapes))
    return ModeVisits(inside, np.array([mode.log_mass for mode in located.modes]))
