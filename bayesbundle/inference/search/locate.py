"""The search's answer for a fit: the modes that hold mass, and how sure of them it is."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesbundle._types import Array
from bayesbundle.inference.search.centring import centre_by_curvature
from bayesbundle.inference.search.modes import (
    MOST_MODES,
    Mode,
    distinct_modes,
    laplace_shape,
    plausible,
    weigh,
)
from bayesbundle.inference.search.multistart import Search
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.density import Density

# A top this many nats under the highest holds no mass, however wide it is.
_DEPTH = 40
# The data have no hold on a parameter if, with the others fixed, it is this share as wide as
# its prior. A flat prior alone gives 0.83, and the prior's width is known to a tenth.
_NO_HOLD = 0.6


@dataclass(frozen=True, eq=False)
class Located:
    """`heights` are those of all climbs' ends, with nothing centred. `left_out` is the share of
    the mass in modes beyond those kept,
    and `plateau` names the equations' parameters that make no difference at the top.
    `is_flat` says whether any parameter is held there less by the data than by its prior."""

    coordinates: Coordinates
    scale: Array
    modes: list[Mode]
    heights: Array
    left_out: float
    plateau: list[str]
    is_flat: bool
    solve_cost: float
    gradient_cost: float


def locate(search: Search) -> Located:
    search.run()
    density, jobs, scale = search.density, search.jobs, search.starts.scale
    coordinates, spec, cost = density.coordinates, density.dataset.spec, search.solve_cost or 0.0
    given = (scale, coordinates.colours, _DEPTH)
    modes = distinct_modes(jobs, density, search.points, search.heights, *given)
    if coordinates.hierarchical.any():
        tops = np.array([mode.shape.centre for mode in plausible(modes)])
        coordinates, ends = centre_by_curvature(jobs, coordinates, tops, scale)
        # Ends on one curved ridge meet once it is straightened.
        density = Density(coordinates)
        modes = distinct_modes(
            jobs, density, ends.points, ends.heights, *given, shape_at=laplace_shape
        )
    modes = weigh(jobs, density, modes, search.starts.rng, cost)
    shares = special.softmax(np.nan_to_num([mode.log_mass for mode in modes]))
    loose = zip(spec.shared, modes[0].shape.conditional_widths > _NO_HOLD * scale, strict=False)
    plateau = [key for key, flat in loose if flat and key in spec.system.inputs]
    left_out = float(shares[MOST_MODES:].sum())
    return Located(
        coordinates,
        scale,
        modes[:MOST_MODES],
        search.heights,
        left_out,
        plateau,
        bool(search.flat.any()),
        cost,
        search.gradient_cost,
    )
