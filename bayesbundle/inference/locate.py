"""The first step of a fit: find the posterior with the solver alone."""

from dataclasses import dataclass, replace

import numpy as np

from bayesbundle._types import Array, Progress
from bayesbundle.bundle.core import BundleCore
from bayesbundle.inference.samplers import nuts
from bayesbundle.inference.samplers.interface import Request
from bayesbundle.inference.search.climb import climb
from bayesbundle.inference.search.modes import (
    MOST_MODES,
    Mode,
    diagonal_curvature,
    distinct_modes,
    shape_at,
    weigh,
)
from bayesbundle.inference.search.starts import ENOUGH_HITS, colours, search
from bayesbundle.inference.settings import Effort
from bayesbundle.inference.shape import Shape, nearest
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.dataset import Dataset
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.target import Evaluator


@dataclass(frozen=True, eq=False)
class Located:
    """`pilot` (points, dimension) are posterior draws that owe nothing to any bundle."""

    coordinates: Coordinates
    modes: list[Mode]
    pilot: Array
    problems: list[str]
    notes: list[str]
    # The gradients that one of the pilot's transitions took.
    steps: float = np.inf

    @property
    def shapes(self) -> list[Shape]:
        return [mode.shape for mode in self.modes]


def locate(
    dataset: Dataset,
    rng: np.random.Generator,
    progress: Progress,
    effort: Effort,
    hint: BundleCore | None = None,
) -> Located:
    """With a bundle as `hint`, some climbs start in its region."""
    coordinates = Coordinates.of(dataset)
    density = Density(coordinates)
    # Each group's own data pin its parameters down, and each climb costs more.
    count = max(effort.starts // int(np.sqrt(len(dataset.groups))), 8)
    points, heights, scale = search(density, rng, count, progress, hint)
    found = distinct_modes(density, points, heights, scale, colours(coordinates), depth=40)
    modes, problems, notes = weigh(density, found, rng), [], []
    if sum(mode.share for mode in modes[MOST_MODES:]) > 0.01:
        problems.append(
            f"The posterior has more than {MOST_MODES} modes, and not all were sampled. "
            "Narrow the priors, or remove a symmetry such as a phase that may wrap around."
        )
    if np.sum(heights > heights.max() - 1) < ENOUGH_HITS:
        notes.append(
            f"Few of {len(heights)} searches reached the best mode, so a better one may exist. "
            "Look at the fit, and try another seed or narrower priors."
        )
    located = Located(
        coordinates, modes[:MOST_MODES], points[[np.argmax(heights)]], problems, notes
    )
    if coordinates.hierarchical.any():
        located = _centre_by_curvature(located, scale)
        located = _centre_by_draws(_with_pilot(located, rng, progress, 2, 60, 80))
    return _with_pilot(
        located, rng, progress, effort.pilot_chains, effort.pilot_draws, effort.pilot_warmup
    )


def _with_pilot(
    located: Located,
    rng: np.random.Generator,
    progress: Progress,
    chains: int,
    draws: int,
    warmup: int,
) -> Located:
    """Run short chains, and let them correct the shape of each mode that they saw enough of."""
    request = Request(located.shapes, located.pilot[:50], chains, draws, warmup=warmup)
    run = nuts.sample(
        Density(located.coordinates), request, rng, lambda _, x: progress("locate", 0.7 + 0.3 * x)
    )
    pilot, steps = run.points.reshape(chains * draws, -1), float(run.stats["n_steps"].mean())
    homes = nearest(located.shapes, pilot)
    modes = [_reshaped(mode, pilot[homes == k], 10) for k, mode in enumerate(located.modes)]
    return replace(located, modes=modes, pilot=rng.permutation(pilot), steps=steps)


def _reshaped(mode: Mode, points: Array, trust: float) -> Mode:
    """`trust` is the worth of the present shape, in draws per dimension."""
    shape, d = mode.shape, points.shape[1]
    if len(points) < 20:
        return mode
    z = shape.standardise(points)
    z -= z.mean(0)
    if shape.dense:
        pull = trust * d / 10
        covariance = (z.T @ z + pull * np.diag(z.var(0) + 1e-3)) / (len(z) + pull)
        factor = shape.factor @ np.linalg.cholesky(covariance)
    else:
        factor = shape.factor * np.sqrt(z.var(0) + 1e-3)
    return replace(mode, shape=Shape(points.mean(0), factor))


def _moved(located: Located, centrings: Array, points: Array) -> tuple[Coordinates, Array]:
    coordinates = located.coordinates.recentred(centrings)
    return coordinates, coordinates.points(located.coordinates.values(points))


def _centre_by_curvature(located: Located, scale: Array) -> Located:
    """Centre each hierarchical parameter by the data's share of its precision.

    The non-centred mode overstates the hierarchy's scales, and the centred one lies at scale
    zero. Repeating this converges to the mode of the scales' marginal, between the two.
    """
    tones, loose = colours(located.coordinates), Coordinates.of(located.coordinates.dataset)
    hierarchical, centrings = loose.hierarchical, np.zeros(loose.dimension)
    tops = np.array([mode.shape.centre for mode in located.modes])
    for _ in range(6):
        curvature = diagonal_curvature(Evaluator(Density(loose)), tops[0], scale, tones)
        wanted = np.where(hierarchical, 1 - 1 / np.maximum(curvature, 1), 0)
        for trial in (wanted, (wanted + centrings) / 2, wanted / 2, 0 * wanted):
            coordinates, starts = _moved(located, trial, tops)
            shape = shape_at(Evaluator(Density(coordinates)), starts[0], scale, tones)
            widths = np.linalg.norm(shape.inverse, axis=0) ** -1 if shape.dense else shape.factor
            ends, _ = climb(Density(coordinates), starts, widths, 1e-3)
            before, after = (coordinates.log_jacobians(x[0])[~hierarchical] for x in (starts, ends))
            # A scale that fell by many e-folds went down the funnel.
            if np.all(after > before - 5):
                break
        settled, centrings = np.abs(trial - centrings).max() < 0.05, trial
        tops = loose.points(coordinates.values(ends))
        if settled:
            break
    evaluator = Evaluator(Density(coordinates))
    modes = [
        replace(mode, shape=shape_at(evaluator, end, scale, tones))
        for mode, end in zip(located.modes, ends, strict=True)
    ]
    return replace(located, coordinates=coordinates, modes=modes, pilot=ends[:1])


def _centre_by_draws(located: Located) -> Located:
    if len(located.modes) > 1:
        return located
    (mode,), old = located.modes, located.coordinates
    coordinates, pilot = _moved(located, old.best_centrings(located.pilot), located.pilot)
    widths = pilot.std(0) + 1e-12
    start = replace(mode, shape=Shape(pilot[0], np.diag(widths) if mode.shape.dense else widths))
    return replace(
        located, coordinates=coordinates, modes=[_reshaped(start, pilot, 30)], pilot=pilot
    )
