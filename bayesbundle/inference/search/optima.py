"""From rough climbs to exact optima in the user's own parameters, with standard errors."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np

from bayesbundle.inference.search.modes import MOST_MODES, Mode, distinct_modes, laplace_shape
from bayesbundle.inference.search.optimiser import LocalRuns, has_residuals
from bayesbundle.inference.search.starts import FAR
from bayesbundle.inference.shape import Shape
from bayesbundle.likelihood.target import Evaluator, Target
from bayesbundle.runtime.jobs import SECOND, Jobs
from bayesbundle.runtime.types import Array, Arrays

# A coordinate this far out puts its parameter on the bound, to the last digit or so.
_ON_BOUND = 2 * FAR
# Modes that are lower than the best by more than the first are not reported. A dip of the second
# parts two of them.
DEPTH, _DIP = 25.0, 1e-3
# What the last digits of one optimum may cost, and the standard errors of all.
_POLISH_COST, _ERRORS_COST = 2 * SECOND, 40 * SECOND
# A coordinate may be on its way to a bound if it is so far out, or its width is this share of the
# prior's. With the last share, the top is flat along it.
_OUTLYING, _WIDE, _FLAT = 12.0, 0.5, 2.5
# The density has no limit if it still rises by so many nats toward a bound, or a climb has gone so
# far. Heights that differ by less than the last are level.
_STILL_RISING, _RUNAWAY, _LEVEL = 0.1, 300.0, 1e-6


@dataclass(frozen=True, eq=False)
class MapObjective:
    """`values` maps a point to the flat parameters. `degenerate` says whether a point lies where
    the density is known to grow without limit. `cost` is that of a gradient."""

    target: Target
    scale: Array
    colours: Array
    values: Callable[[Array], Array]
    degenerate: Callable[[Array], bool] = lambda point: False
    cost: float = 1.0


@dataclass(frozen=True, eq=False)
class Optimum:
    """A standard error is NaN on a bound, and where the top is flat."""

    values: Array
    log_density: float
    standard_errors: Array
    on_bound: Array
    flat: Array
    unbounded: bool


def optima(
    jobs: Jobs, objective: MapObjective, points: Array, log_densities: Array
) -> list[Optimum]:
    """Proper optima first, highest first."""
    proper = np.array([not objective.degenerate(point) for point in points]) & np.isfinite(
        log_densities
    )
    if proper.any():
        points, log_densities = points[proper], log_densities[proper]
    given = (objective.scale, objective.colours, DEPTH, _DIP)
    each = (4 * objective.target.dimension * objective.cost) + _POLISH_COST
    count = int(np.clip(_ERRORS_COST / each, 2, MOST_MODES))
    rough = distinct_modes(jobs, objective.target, points, log_densities, *given)[:count]
    tops = _polish(jobs, objective, rough)
    modes = distinct_modes(jobs, objective.target, tops.points, tops.log_densities, *given)
    found: list[Optimum] = []
    for result in jobs.run([], [partial(_describe, objective, mode) for mode in modes]):
        parts: list[Any] = [result[field.name][()] for field in fields(Optimum)]
        optimum = Optimum(*parts)
        # Ends at different depths of one bound, or of one flat ridge, are one optimum.
        if not any(_same(optimum, other) for other in found):
            found.append(optimum)
    return sorted(found, key=lambda optimum: optimum.unbounded)


def _same(a: Optimum, b: Optimum) -> bool:
    gaps = np.abs(a.values - b.values)
    near = gaps <= np.nan_to_num(np.fmax(a.standard_errors, b.standard_errors)) + 1e-9 * np.abs(
        a.values
    )
    return abs(a.log_density - b.log_density) < _DIP and bool(np.all(near | a.flat | b.flat))


def _polish(jobs: Jobs, objective: MapObjective, modes: list[Mode]) -> LocalRuns:
    target, steps = objective.target, int(np.clip(_POLISH_COST / objective.cost, 10, 1000))
    climbs = LocalRuns(np.array([mode.shape.centre for mode in modes]), objective.scale)
    if has_residuals(target):
        climbs.run(jobs, target, newton=True, tolerance=1e-7, steps=min(steps, 100))
    climbs.scales = np.array([mode.shape.conditional_widths for mode in modes])
    return climbs.run(jobs, target, tolerance=1e-11, steps=steps)


def _describe(objective: MapObjective, mode: Mode) -> Arrays:
    evaluator, point = Evaluator(objective.target), mode.shape.centre
    shape = laplace_shape(evaluator, point, objective.scale, objective.colours)
    values, unbounded = objective.values(point), objective.degenerate(point)
    pinned, log_density = np.zeros(len(point), bool), mode.log_density
    # Toward a bound the density levels off in these coordinates, so the width there is large.
    suspects = (shape.widths > _WIDE * objective.scale) | (np.abs(point) > _OUTLYING)
    for i in np.flatnonzero(suspects).tolist():
        unit = np.eye(1, len(point), i)[0] * np.sign(point[i])
        far, farther = (objective.values(point + k * _ON_BOUND * unit) for k in (1, 2))
        if np.abs(farther - far).max() > 1e-6 * np.abs(far - objective.values(point - unit)).max():
            continue
        inward, outward = evaluator.values(np.array([point * (1 - np.abs(unit)), point + 2 * unit]))
        unbounded |= outward > mode.log_density + _STILL_RISING or abs(point[i]) > _RUNAWAY
        overshoots = not np.isfinite(outward) and abs(point[i]) > FAR
        if (
            outward > mode.log_density - _LEVEL or overshoots
        ) and inward < mode.log_density - _LEVEL:
            pinned[i] = True
            log_density = max(log_density, float(outward))
            values = np.where(
                far != objective.values(point),
                np.where(np.abs(farther) < 1e-12 * np.abs(far), 0, farther),
                values,
            )
    flat = (shape.widths > _FLAT * objective.scale) & ~pinned
    errors = _standard_errors(objective, shape, pinned)
    if len(values) != len(point):
        pinned, flat = np.zeros((2, len(values)), bool)
    optimum = Optimum(
        values, log_density, np.where(pinned | flat, np.nan, errors), pinned, flat, unbounded
    )
    return {key: np.array(x) for key, x in (vars(optimum) | {"cost": evaluator.cost}).items()}


def _standard_errors(objective: MapObjective, shape: Shape, pinned: Array) -> Array:
    """The gradient is zero at the top, so the covariance maps by the first derivative alone."""
    if not shape.dense:
        return np.full(len(objective.values(shape.centre)), np.nan)
    steps, at = 1e-4 * shape.factor.T * ~pinned, objective.values
    return (
        np.linalg.norm([at(shape.centre + s) - at(shape.centre - s) for s in steps], axis=0) / 2e-4
    )
