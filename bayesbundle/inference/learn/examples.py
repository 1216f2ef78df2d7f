"""Solves around the modes, on which a surrogate is first trained or tested."""

from collections.abc import Sequence

import numpy as np

from bayesbundle.inference.draw.tempering import LIKELIHOOD, PRIOR
from bayesbundle.inference.shape import Shape
from bayesbundle.likelihood.interface import LogDensity
from bayesbundle.likelihood.target import Evaluator, densities_by_jobs
from bayesbundle.runtime.jobs import Jobs
from bayesbundle.runtime.types import Array, Arrays

# A mode's shape is narrowed until this share of the draws from it are likely,
_LIKELY_SHARE = 0.4
# as estimated from this many.
_TRIAL_DRAWS = 32
# Points around a mode are spread by a factor in this range, so that they cover its tails too.
_SPREAD_LIMITS = (0.7, 1.9)


def solve_examples(density: LogDensity, points: Array) -> Arrays:
    evaluator = Evaluator(density)
    out, _, entries = evaluator.run(points, beta=0.0, x=evaluator.context.x)
    rows = np.column_stack([np.zeros(len(points)), out[:, :2], points, entries])
    return evaluator.with_cost(examples=rows[np.isfinite(out[:, 0])])


def log_densities_of(examples: Array) -> Array:
    return examples[:, PRIOR] + examples[:, LIKELIHOOD]


def likely_floor(peak: float, dimension: int) -> float:
    """Return a log density that few draws fall under, for a Gaussian with this highest one."""
    return peak - dimension / 2 - 2 * np.sqrt(dimension) - 2


def _around(shape: Shape, z: Array, bounds: Array, rng: np.random.Generator) -> Array:
    """Return the points with the standard scores `z`. One that lies outside the bounds is drawn in
    toward the centre, so that it stays on any ridge."""
    offsets = shape.place(z) - shape.centre
    with np.errstate(all="ignore"):
        room = np.abs((np.where(offsets > 0, bounds[1], bounds[0]) - shape.centre) / offsets)
    reach = np.fmin.reduce(room, axis=1, keepdims=True)
    return shape.centre + offsets * np.where(reach < 1, reach * rng.uniform(0.5, 1, reach.shape), 1)


def narrowed(
    jobs: Jobs,
    density: LogDensity,
    shape: Shape,
    scale: Array,
    rng: np.random.Generator,
    solve_cost: float,
) -> Shape:
    """Shorten the shape's long axes until it lies within the posterior, however thin that is,
    because a curved ridge soon leaves a Gaussian. `scale` is the priors' width."""
    d, trial = density.dimension, shape
    for damping in 10.0 ** np.arange(1, 12):
        z = rng.standard_normal((_TRIAL_DRAWS, d))
        points = np.vstack([shape.centre, _around(trial, z, density.bounds, rng)])
        peak, *lps = densities_by_jobs(jobs, density, points, solve_cost)
        if np.mean(np.array(lps) > likely_floor(peak, d)) >= _LIKELY_SHARE:
            break
        trial = shape.damped(scale / np.sqrt(damping))
    return trial


def cloud_around(
    shapes: Sequence[Shape], count: int, bounds: Array, rng: np.random.Generator
) -> Array:
    """Return about `count` points in and around the shapes, at least half of them at the first."""
    points = []
    for k, shape in enumerate(shapes):
        size = count // 2 // len(shapes) + (k == 0) * count // 2
        z = rng.standard_normal((size, bounds.shape[1])) * rng.uniform(*_SPREAD_LIMITS, (size, 1))
        points += [shape.centre, _around(shape, z, bounds, rng)]
    return np.vstack(points)
