"""The search's answer for a fit: the modes that hold mass, and how sure of them it is."""

from dataclasses import dataclass

import numpy as np
from scipy import special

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
from bayesbundle.likelihood.interface import LogDensity
from bayesbundle.runtime.types import Array

# Tops down to so many nats under the highest are always weighed, and any lower one that could
# come within so many of its mass.
_DEPTH, _MASS_DEPTH = 40.0, 10.0
# A peak may stand on a plateau that outweighs it. One that is so many nats lower is weighed apart.
_SHOULDER = 16.0
# The data have no hold on a parameter if, with the others fixed, it is this share as wide as
# its prior. A flat prior alone gives 0.83, and the prior's width is known to a tenth.
_NO_HOLD = 0.6


@dataclass(frozen=True, eq=False)
class Located:
    """`log_densities` are those of all runs, with nothing centred. `left_out` is the share of
    the mass in modes beyond those kept, `narrow_peak` how far the highest top is above all that
    hold mass, and `plateau` names the equations' parameters that make no difference at the top.
    `is_flat` says whether any parameter is held there less by the data than by its prior."""

    density: LogDensity
    scale: Array
    modes: list[Mode]
    log_densities: Array
    left_out: float
    narrow_peak: float
    plateau: list[str]
    is_flat: bool
    solve_cost: float
    gradient_cost: float


def _depth(search: Search) -> float:
    """A narrow peak can be outweighed by a far lower hill that is as wide as the priors."""
    narrowness = np.log(search.starts.scale).sum() - search.best_mode().shape.log_volume
    return max(_DEPTH, float(narrowness) + _MASS_DEPTH)


def locate(search: Search) -> Located:
    search.run()
    density, jobs, scale = search.density, search.jobs, search.starts.scale
    coordinates, cost = density.coordinates, search.solve_cost or 0.0
    points, log_densities = search.points, search.log_densities
    if coordinates.hierarchical.any():
        # Its low ends are collapsed scales, whose mass Laplace's estimate cannot tell.
        given = (scale, coordinates.colours, _DEPTH)
        modes = distinct_modes(jobs, density, points, log_densities, *given)
        tops = np.array([mode.shape.centre for mode in plausible(modes)])
        coordinates, met = centre_by_curvature(jobs, density, tops, scale)
        # Ends on one curved ridge meet once it is straightened.
        density = density.on(coordinates)
        modes = distinct_modes(
            jobs, density, met.points, met.log_densities, *given, shape_at=laplace_shape
        )
    else:
        given = (scale, coordinates.colours, _depth(search))
        modes = distinct_modes(jobs, density, points, log_densities, *given, shoulder=_SHOULDER)
    highest, modes = modes[0].log_density, weigh(jobs, density, modes, search.starts.rng, cost)
    shares = special.softmax(np.nan_to_num([mode.log_mass for mode in modes]))
    loose = modes[0].shape.conditional_widths > _NO_HOLD * scale
    plateau = [key for i, key in density.equation_parameters.items() if loose[i]]
    left_out = float(shares[MOST_MODES:].sum())
    return Located(
        density,
        scale,
        modes[:MOST_MODES],
        search.log_densities,
        left_out,
        highest - max(mode.log_density for mode in modes),
        plateau,
        bool(search.flat.any()),
        cost,
        search.gradient_cost,
    )
