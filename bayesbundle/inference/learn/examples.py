"""The solves that an emulator learns from."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from bayesbundle.bundle.emulator import Emulator
from bayesbundle.inference.shape import Shape
from bayesbundle.likelihood.interface import LogDensity
from bayesbundle.likelihood.target import Evaluator, densities_by_jobs
from bayesbundle.runtime.jobs import Job, Jobs
from bayesbundle.runtime.types import Array, Arrays
from bayesbundle.training.emulator import Examples, step_cost, train_emulator

# An example is a row: [the rung that asked for it, log prior, log likelihood, point, entries].
REPLICA, PRIOR, LIKELIHOOD, POINT = range(4)
# The newest examples are kept, up to so many and so many numbers in all.
_MOST_EXAMPLES, _MOST_NUMBERS = 60_000, 1.2e7
_TYPICAL = 400
# A mode's shape is narrowed until this share of some draws from it are likely.
_LIKELY_SHARE, _TRIAL_DRAWS = 0.4, 32


def solve_examples(density: LogDensity, points: Array) -> Arrays:
    evaluator = Evaluator(density)
    out, _, entries = evaluator.run(points, beta=0.0, x=evaluator.context.x)
    rows = np.column_stack([np.zeros(len(points)), out[:, :2], points, entries])
    return {"examples": rows[np.isfinite(out[:, 0])], "cost": np.array(evaluator.cost)}


def log_densities_of(examples: Array) -> Array:
    return examples[:, PRIOR] + examples[:, LIKELIHOOD]


def likely_floor(top: float, d: int) -> float:
    """Few draws from a Gaussian whose log density peaks at `top` are under this."""
    return top - d / 2 - 2 * np.sqrt(d) - 2


def _around(shape: Shape, z: Array, bounds: Array, rng: np.random.Generator) -> Array:
    """A point outside the bounds is drawn in toward the centre, so it stays on any ridge."""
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
    cost: float,
) -> Shape:
    """A curved ridge soon leaves a Gaussian. Shorten the shape's long axes until it lies within
    the posterior, however thin that is."""
    d, trial = density.dimension, shape
    for damping in 10.0 ** np.arange(1, 12):
        z = rng.standard_normal((_TRIAL_DRAWS, d))
        points = np.vstack([shape.centre, _around(trial, z, density.bounds, rng)])
        top, *lps = densities_by_jobs(jobs, density, points, cost)
        if np.mean(np.array(lps) > likely_floor(top, d)) >= _LIKELY_SHARE:
            break
        trial = shape.damped(scale / np.sqrt(damping))
    return trial


def cloud_around(
    shapes: Sequence[Shape], count: int, bounds: Array, rng: np.random.Generator
) -> Array:
    """Points in the shapes and somewhat beyond, half of them and more in the first."""
    points = []
    for k, shape in enumerate(shapes):
        size = count // 2 // len(shapes) + (k == 0) * count // 2
        z = rng.standard_normal((size, bounds.shape[1])) * rng.uniform(0.7, 1.9, (size, 1))
        points += [shape.centre, _around(shape, z, bounds, rng)]
    return np.vstack(points)


def _train(old: Emulator | None, examples: Examples, width: int, steps: int, seed: int) -> Arrays:
    with np.errstate(all="ignore"):
        emulator = train_emulator(old, examples, width, steps, seed)
    return emulator.to_arrays() | {"cost": np.array(steps * step_cost(width))}


class ExampleStore:
    def __init__(self, density: LogDensity) -> None:
        self.density, self.readout = density, density.readout
        self.points, self.lps = np.zeros((0, density.dimension)), np.zeros(0)
        self.quantities = np.zeros((0, self.readout.size))
        self._room = int(np.clip(_MOST_NUMBERS / max(self.readout.size, 1), 500, _MOST_EXAMPLES))

    def add(self, examples: Array) -> None:
        points, entries = np.split(examples[:, POINT:], [self.density.dimension], axis=1)
        quantities = self.readout.quantities(self.density, points, entries)
        usable = np.isfinite(quantities).all(1)
        self.points = np.vstack([self.points, points[usable]])[-self._room :]
        self.lps = np.hstack([self.lps, log_densities_of(examples)[usable]])[-self._room :]
        self.quantities = np.vstack([self.quantities, quantities[usable]])[-self._room :]

    def training(
        self, old: Emulator | None, floor: float, width: int, steps: int, rng: np.random.Generator
    ) -> Job:
        """Examples whose log density is under `floor` count for less: they need only look far."""
        floor = min(floor, np.sort(self.lps)[-min(_TYPICAL // 10, len(self.lps))])
        depth = np.maximum(floor - self.lps, 0) / (3 + self.density.dimension / 2)
        likely = np.flatnonzero(depth == 0)
        rows = rng.choice(likely, min(len(likely), _TYPICAL), replace=False)
        typical = self.quantities[rows]
        examples = Examples(
            self.points[:, self.readout.inputs],
            self.quantities,
            1 / np.sqrt(1 + depth),
            typical,
            self.readout.precisions(self.density, self.points[rows], typical),
        )
        return partial(_train, old, examples, width, steps, int(rng.integers(2**62)))
