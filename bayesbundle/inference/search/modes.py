"""From the ends of many climbs to distinct modes, with their shapes and masses."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from bayesbundle.inference.search.optimiser import has_residuals
from bayesbundle.inference.shape import MOST_DENSE, Shape, nearest
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.information import information_at
from bayesbundle.likelihood.target import Evaluator, Target, densities_by_jobs
from bayesbundle.runtime.jobs import Jobs
from bayesbundle.runtime.types import Array, Arrays

MOST_MODES = 16
# Past so many hills, only so many of the lower ends are looked at. They are evenly spread in
# rank, so a broad hill, which many climbs reach, is not hidden by a crowd of narrow ones.
_MOST_HILLS = 2 * MOST_MODES
# A flat top is taken to be this many typical distances wide.
_WIDEST = 3.0
# A mode is dropped if its mass is this many nats under the heaviest's: by Laplace's estimate,
# which is rough, and then by importance sampling.
_LAPLACE_DEPTH, _SAMPLED_DEPTH = 16.0, 10.0
_WEIGHING_DRAWS = 400
# Steps for differences of the gradient: as a share of a typical distance, and of a known sd.
_ROUGH_STEP, _STEP = 1e-3, 0.05
# A dip of so many nats parts two hills. Within so many sd of a top, the density falls by less.
_DIP, _AT_TOP = 0.5, 0.1


@dataclass(frozen=True, eq=False)
class Mode:
    """`log_mass` estimates the evidence that the mode holds."""

    shape: Shape
    log_density: float
    log_mass: float = 0.0


def diagonal_curvature(evaluator: Evaluator, point: Array, scale: Array, colours: Array) -> Array:
    """Minus the Hessian's diagonal. Coordinates of one colour do not interact, and are moved
    together."""
    moves = (colours == np.arange(colours.max() + 1)[:, None]) * scale * _ROUGH_STEP
    _, gradients = evaluator.with_gradients(point + np.stack([-moves, moves]))
    changes = (gradients[0] - gradients[1])[colours, np.arange(len(point))]
    return changes / (2 * _ROUGH_STEP * scale)


def rough_shape(evaluator: Evaluator, point: Array, scale: Array, colours: Array) -> Shape:
    """From the Gauss-Newton matrix if there is one, else from the Hessian's diagonal."""
    target = evaluator.target
    if has_residuals(target):
        assert isinstance(target, Density)
        matrix, cost = information_at(replace(target, bundle=None), point)
        evaluator.cost += cost
        return Shape.of_precision(point, matrix + np.diag((_WIDEST * scale) ** -2))
    factor = scale
    for _ in range(2):
        curvature = np.abs(diagonal_curvature(evaluator, point, factor, colours))
        factor = 1 / np.sqrt(curvature + (_WIDEST * scale) ** -2)
    return Shape(point, factor if len(point) > MOST_DENSE else np.diag(factor))


def laplace_shape(evaluator: Evaluator, point: Array, scale: Array, colours: Array) -> Shape:
    """From the Hessian, by differences of the gradient."""
    factor = rough_shape(evaluator, point, scale, colours).factor
    # Each pass takes its differences along the axes that the one before found.
    for step in (_STEP, _STEP) if factor.ndim == 2 else ():
        _, gradients = evaluator.with_gradients(point + step * np.stack([-factor.T, factor.T]))
        hessian = (gradients[0] - gradients[1]) @ factor / (2 * step)
        values, vectors = np.linalg.eigh(hessian + hessian.T)
        factor = factor @ vectors
        widest = ((factor / (_WIDEST * scale[:, None])) ** 2).sum(0)
        factor = factor / np.sqrt(np.maximum(np.abs(values) / 2, widest))
    return Shape(point, factor)


ShapeAt = Callable[[Evaluator, Array, Array, Array], Shape]


def _same_hill(evaluator: Evaluator, a: Array, b: Array, floor: float) -> bool:
    """Whether the line from a to b stays above `floor`."""
    for shares in ([0.5], [0.03, 0.1, 0.2, 0.35, 0.65, 0.8, 0.9, 0.97]):
        if evaluator.values(a + np.array(shares)[:, None] * (b - a)).min() < floor:
            return False
    return True


def _tops(
    target: Target,
    points: Array,
    log_densities: Array,
    scale: Array,
    colours: Array,
    dip: float,
    shape_at: ShapeAt,
    shoulder: float,
) -> Arrays:
    evaluator, shapes, rows = Evaluator(target), list[Shape](), list[int]()
    stride = len(points) // _MOST_HILLS + 1
    for i, (point, log_density) in enumerate(zip(points, log_densities, strict=True)):
        if len(rows) > _MOST_HILLS and i % stride:
            continue
        if any(np.linalg.norm(shape.standardise(point)) < _AT_TOP for shape in shapes):
            continue
        tops = [points[row] for row in rows if log_densities[row] < log_density + shoulder]
        if not any(_same_hill(evaluator, top, point, log_density - dip) for top in tops):
            shapes.append(shape_at(evaluator, point, scale, colours))
            rows.append(i)
    factors = np.array([shape.factor for shape in shapes])
    return {"rows": np.array(rows), "factors": factors, "cost": np.array(evaluator.cost)}


def distinct_modes(
    jobs: Jobs,
    target: Target,
    points: Array,
    log_densities: Array,
    scale: Array,
    colours: Array,
    depth: float,
    dip: float = _DIP,
    shape_at: ShapeAt = rough_shape,
    shoulder: float = np.inf,
) -> list[Mode]:
    """The hills, highest first, whose tops are within `depth` nats of the highest and are parted
    by a `dip`. An end that is a `shoulder` or more below a top is a hill even without one."""
    order = np.argsort(-log_densities, kind="stable")[
        : np.sum(log_densities > log_densities.max() - depth)
    ]
    given = (scale, colours, dip, shape_at, shoulder)
    found = jobs.one(partial(_tops, target, points[order], log_densities[order], *given))
    pairs = zip(order[found["rows"]], found["factors"], strict=True)
    return [Mode(Shape(points[i], factor), float(log_densities[i])) for i, factor in pairs]


def plausible(modes: list[Mode]) -> list[Mode]:
    """Those that may hold mass, with Laplace's estimate of it."""
    d = len(modes[0].shape.centre)
    laplace = [m.log_density + m.shape.log_volume + d / 2 * np.log(2 * np.pi) for m in modes]
    weighed = [replace(m, log_mass=x) for m, x in zip(modes, laplace, strict=True)]
    return [mode for mode in weighed if mode.log_mass > max(laplace) - _LAPLACE_DEPTH]


def weigh(
    jobs: Jobs, target: Target, modes: list[Mode], rng: np.random.Generator, cost_each: float
) -> list[Mode]:
    """The modes with real mass, heaviest first. Each is weighed by importance sampling of the
    points nearest to it."""
    d, count, modes = target.dimension, _WEIGHING_DRAWS, plausible(modes)
    if len(modes) == 1:
        return modes
    df, shapes = 5 + d, [mode.shape for mode in modes]
    z = rng.standard_normal((count, d)) / np.sqrt(rng.chisquare(df, (count, 1)) / df)
    constant = special.gammaln((df + d) / 2) - special.gammaln(df / 2) - d / 2 * np.log(df * np.pi)
    log_proposal = constant - (df + d) / 2 * np.log1p((z * z).sum(1) / df)
    points = np.array([shape.place(z) for shape in shapes])
    levels = densities_by_jobs(jobs, target, points.reshape(-1, d), cost_each).reshape(-1, count)
    own = nearest(shapes, points) == np.arange(len(modes))[:, None]
    ratios = np.where(own, levels - log_proposal, -np.inf)
    masses = special.logsumexp(ratios, axis=1) - np.log(count) + [s.log_volume for s in shapes]
    # Draws from a Gaussian miss a curved ridge, so each estimate can keep a mode.
    best = np.maximum(masses, np.array([m.log_mass for m in modes]) - _SAMPLED_DEPTH / 2)
    kept = [k for k in np.argsort(-best, kind="stable") if best[k] > best.max() - _SAMPLED_DEPTH]
    return [replace(modes[k], log_mass=float(masses[k])) for k in kept]
