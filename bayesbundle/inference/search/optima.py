"""From rough climbs to exact optima in the user's own parameters, with standard errors."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesbundle._types import Array
from bayesbundle.inference.search.climb import climb
from bayesbundle.inference.search.modes import MOST_MODES, Mode, distinct_modes, shape_at
from bayesbundle.likelihood.target import Evaluator, Target

# A coordinate this far out puts its parameter on the bound, to the last digit or so.
_FAR = 60.0
# Modes that are lower than the best by more than this many nats are not reported.
_DEPTH = 25.0


@dataclass(frozen=True, eq=False)
class Objective:
    """`values` maps a point to the flat parameters. `degenerate` says whether a point lies where
    the density is known to grow without limit."""

    target: Target
    scale: Array
    colours: Array
    values: Callable[[Array], Array]
    degenerate: Callable[[Array], bool] = lambda point: False


@dataclass(frozen=True, eq=False)
class Optimum:
    """A standard error is NaN on a bound, and where the top is flat."""

    values: Array
    height: float
    standard_errors: Array
    on_bound: Array
    flat: Array
    unbounded: bool


def optima(objective: Objective, points: Array, heights: Array) -> list[Optimum]:
    """Proper optima first, highest first."""
    proper = np.array([not objective.degenerate(point) for point in points]) & np.isfinite(heights)
    if proper.any():
        points, heights = points[proper], heights[proper]
    given = (objective.scale, objective.colours, _DEPTH, 1e-3)
    rough = distinct_modes(objective.target, points, heights, *given)[:MOST_MODES]
    tops, levels = zip(*(_polish(objective, mode) for mode in rough), strict=True)
    modes = distinct_modes(objective.target, np.array(tops), np.array(levels), *given)
    found: list[Optimum] = []
    for mode in modes:
        optimum = _describe(objective, mode)
        # Ends at different depths of one bound, or of one flat ridge, are one optimum.
        if not any(_same(optimum, other) for other in found):
            found.append(optimum)
    return sorted(found, key=lambda optimum: optimum.unbounded)


def _same(a: Optimum, b: Optimum) -> bool:
    gaps = np.abs(a.values - b.values)
    near = gaps <= np.nan_to_num(0.1 * a.standard_errors) + 1e-9 * np.abs(a.values)
    return abs(a.height - b.height) < 1e-3 and bool(np.all(near | a.flat))


def _polish(objective: Objective, mode: Mode) -> tuple[Array, float]:
    shape, evaluator = mode.shape, Evaluator(objective.target)
    for _ in range(3):
        widths = 1 / np.linalg.norm(shape.inverse, axis=0) if shape.dense else shape.factor
        (point,), (height,) = climb(objective.target, shape.centre[None], widths, 1e-11, 1000)
        if height - mode.height < 1e-6:
            break
        shape, mode.height = shape_at(evaluator, point, objective.scale, objective.colours), height
    return point, height


def _describe(objective: Objective, mode: Mode) -> Optimum:
    evaluator, shape, point = Evaluator(objective.target), mode.shape, mode.shape.centre.copy()
    widths = np.linalg.norm(shape.factor, axis=1) if shape.dense else shape.factor
    values, unbounded = objective.values(point), objective.degenerate(point)
    pinned, height = np.zeros(len(point), bool), mode.height
    # Toward a bound the density levels off in these coordinates, so the width there is large.
    for i in np.flatnonzero((widths > 0.5 * objective.scale) | (np.abs(point) > 12)).tolist():
        unit = np.eye(1, len(point), i)[0] * np.sign(point[i])
        far, farther = (objective.values(point + reach * unit) for reach in (_FAR, 2 * _FAR))
        if np.abs(farther - far).max() > 1e-6 * np.abs(far - objective.values(point - unit)).max():
            continue
        inward, outward = evaluator.values(np.array([point * (1 - np.abs(unit)), point + 2 * unit]))
        unbounded |= outward > mode.height + 0.1 or abs(point[i]) > 300
        overshoots = not np.isfinite(outward) and abs(point[i]) > 30
        if (outward > mode.height - 1e-6 or overshoots) and inward < mode.height - 1e-6:
            pinned[i] = True
            height = max(height, float(outward))
            values = np.where(
                far != objective.values(point),
                np.where(np.abs(farther) < 1e-12 * np.abs(far), 0, farther),
                values,
            )
    flat = (widths > 2.5 * objective.scale) & ~pinned
    errors = _standard_errors(objective, mode, pinned)
    if len(values) != len(point):
        pinned, flat = np.zeros((2, len(values)), bool)
    return Optimum(
        values, height, np.where(pinned | flat, np.nan, errors), pinned, flat, bool(unbounded)
    )


def _standard_errors(objective: Objective, mode: Mode, pinned: Array) -> Array:
    """The gradient is zero at the top, so the covariance maps by the first derivative alone."""
    shape = mode.shape
    if not shape.dense:
        return np.full(len(objective.values(shape.centre)), np.nan)
    steps = 1e-4 * shape.factor.T * ~pinned
    slopes = [
        objective.values(shape.centre + s) - objective.values(shape.centre - s) for s in steps
    ]
    return np.linalg.norm(slopes, axis=0) / 2e-4
