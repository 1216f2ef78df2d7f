"""From the ends of many climbs to distinct modes, with their shapes and masses."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesbundle._types import Array
from bayesbundle.inference.shape import MOST_DENSE, Shape, nearest
from bayesbundle.likelihood.target import Evaluator, Target, log_densities

MOST_MODES = 16


@dataclass(eq=False)
class Mode:
    """`hits` counts the climbs that ended here, and `share` is its part of the posterior."""

    shape: Shape
    height: float
    hits: int = 1
    share: float = 1.0


def diagonal_curvature(evaluator: Evaluator, point: Array, scale: Array, colours: Array) -> Array:
    """Minus the Hessian's diagonal. Coordinates of one colour do not interact, and are moved
    together."""
    moves = (colours == np.arange(colours.max() + 1)[:, None]) * scale * 1e-3
    _, gradients = evaluator.with_gradients(point + np.stack([-moves, moves]))
    return (gradients[0] - gradients[1])[colours, np.arange(len(point))] / (2e-3 * scale)


def shape_at(evaluator: Evaluator, point: Array, scale: Array, colours: Array) -> Shape:
    """The Laplace approximation, no wider than a few times `scale` where the top is flat."""
    factor = scale
    for _ in range(2):
        curvature = np.abs(diagonal_curvature(evaluator, point, factor, colours))
        factor = 1 / np.sqrt(curvature + 0.1 / scale**2)
    if len(point) > MOST_DENSE:
        return Shape(point, factor)
    factor = np.diag(factor)
    # Each pass takes its differences along the axes that the one before found.
    for step in (0.05, 0.05):
        _, gradients = evaluator.with_gradients(point + step * np.stack([-factor.T, factor.T]))
        hessian = (gradients[0] - gradients[1]) @ factor / (2 * step)
        values, vectors = np.linalg.eigh(hessian + hessian.T)
        factor = factor @ vectors
        widest = 0.1 * ((factor / scale[:, None]) ** 2).sum(0)
        factor = factor / np.sqrt(np.maximum(np.abs(values) / 2, widest))
    return Shape(point, factor)


def same_hill(evaluator: Evaluator, a: Array, b: Array, lower_height: float, dip: float) -> bool:
    """Whether the line from a to b stays within `dip` of its lower end."""
    for shares in ([0.5], [0.03, 0.1, 0.2, 0.35, 0.65, 0.8, 0.9, 0.97]):
        if evaluator.values(a + np.array(shares)[:, None] * (b - a)).min() < lower_height - dip:
            return False
    return True


def distinct_modes(
    target: Target,
    points: Array,
    heights: Array,
    scale: Array,
    colours: Array,
    depth: float,
    dip: float = 0.5,
) -> list[Mode]:
    """The hills, highest first, whose tops are within `depth` nats of the highest."""
    evaluator = Evaluator(target)
    modes: list[Mode] = []
    for i in np.argsort(-heights, kind="stable"):
        if not heights[i] > heights.max() - depth or len(modes) > 2 * MOST_MODES:
            break
        for mode in modes:
            close = np.linalg.norm(mode.shape.standardise(points[i])) < 0.1
            if close or same_hill(evaluator, mode.shape.centre, points[i], heights[i], dip):
                mode.hits += 1
                break
        else:
            modes.append(Mode(shape_at(evaluator, points[i], scale, colours), float(heights[i])))
    return modes


def weigh(target: Target, modes: Sequence[Mode], rng: np.random.Generator) -> list[Mode]:
    """Set each mode's share, by importance sampling of the points nearest to it, and keep those
    with real mass, heaviest first."""
    laplace = np.array([mode.height + mode.shape.log_volume for mode in modes])
    modes = [mode for mode, mass in zip(modes, laplace, strict=True) if mass > laplace.max() - 16]
    if len(modes) == 1:
        return list(modes)
    d, df, masses = target.dimension, 5 + target.dimension, []
    z = rng.standard_normal((400, d)) / np.sqrt(rng.chisquare(df, (400, 1)) / df)
    log_proposal = -(df + d) / 2 * np.log1p((z * z).sum(1) / df)
    for k, mode in enumerate(modes):
        points = mode.shape.place(z)
        own = nearest([other.shape for other in modes], points) == k
        ratios = np.where(own, log_densities(target, points) - log_proposal, -np.inf)
        masses.append(max(special.logsumexp(ratios), mode.height) + mode.shape.log_volume)
    for mode, share in zip(modes, special.softmax(masses), strict=True):
        mode.share = float(share)
    return sorted((mode for mode in modes if mode.share > 1e-4), key=lambda mode: -mode.share)
