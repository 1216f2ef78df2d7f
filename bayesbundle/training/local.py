"""Training where the posterior is, until the log likelihood is accurate enough."""

from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass

import numpy as np

from bayesbundle.bundle.core import BundleCore
from bayesbundle.bundle.forms import TERMS, panel_of
from bayesbundle.bundle.network import Network
from bayesbundle.bundle.region import Region, unconstrain
from bayesbundle.runtime.types import Array, Progress
from bayesbundle.training.regression import Regression, ridge, with_best_last_layer
from bayesbundle.training.task import Task, ValidationSet
from bayesbundle.training.time_basis import (
    Sampling,
    choose_sampling,
    compress,
    logarithmic_states,
)

# The error at which training stops. For a fit it is the sd, in nats, of that in log likelihood.
TARGET = 0.04
# Hidden widths, trajectories and steps. Each attempt runs only if the one before fell short.
_SIZES = (
    ((32, 32), 2048, 500),
    ((32, 32, 32), 4096, 1500),
    ((64, 64, 64), 8192, 4000),
)
ATTEMPTS = len(_SIZES)
# No later attempt cuts the error by more than this.
_MOST_GAIN = 17
_BATCH = 192
# The peak learning rate times the width.
_RATE = 1.5
_MOST_NUMBERS = 2e7
# The panels' error as a share of the trajectories' spread, and the solver's tolerance.
_PANEL_ERROR, _RTOL = 3e-4, 1e-7
_MOST_PANELS, _MOST_TERMS = 64, 64
# A state is wild when it changes this many times as much as it usually does.
_WILD = 1000


@dataclass(frozen=True, eq=False)
class Scores:
    """How much the log likelihood cares about each observed (time, state): the mean square of
    its slope in the state, and in the state's log."""

    times: Array
    states: Array
    linear: Array
    logarithmic: Array

    @classmethod
    def mean(cls, parts: Sequence["Scores"]) -> "Scores":
        """Over several data sets."""
        times, states, *squares = map(np.concatenate, zip(*map(astuple, parts), strict=True))
        return cls(times, states, *(square / len(parts) for square in squares))


def region_around(names: tuple[str, ...], support: Array, inputs: Array) -> Region:
    """An ellipsoid with the shape of the cloud `inputs`, and room to spare."""
    u = unconstrain(names, support, inputs)
    u = u[np.isfinite(u).all(1)]
    centre, sd = u.mean(0), u.std(0)
    # An input that never varies, such as a dose that all subjects share, still needs a width.
    sd = np.where(sd > 1e-12 * np.abs(centre), sd, 1e-3 * np.abs(centre) + 1e-12)
    standard = (u - centre) / sd
    correlation = standard.T @ standard / len(u)
    np.fill_diagonal(correlation, 1 + 1e-6)
    axes = sd[:, None] * np.linalg.cholesky(correlation)
    distances = np.linalg.norm(np.linalg.solve(axes, (u - centre).T), axis=0)
    radius = max(np.sqrt(len(names)) + 3.5, 1.1 * np.quantile(distances, 0.995))
    return Region(names, support, centre, axes, float(radius), False)


def _draw(region: Region, cloud: Array, rng: np.random.Generator, count: int) -> Array:
    """Mostly the cloud, blurred and widened, which follows a curved posterior; the rest uniform."""
    near = cloud[rng.integers(len(cloud), size=count)]
    near = near * rng.uniform(0.8, 1.5, (count, 1))
    near += rng.standard_normal(near.shape) * rng.uniform(0, 0.7, (count, 1))
    keep = region.holds(near) & (rng.random(count) < 0.8)
    return np.where(keep[:, None], near, region.draw(rng, count))


def _tame(z: Array, changes: Array) -> tuple[Array, Array]:
    """Around a curved posterior, some of the region has solutions that explode. They would rule
    the basis and overflow the network."""
    sizes = np.abs(changes).max((1, 2))
    keep = (sizes <= _WILD * np.quantile(sizes, 0.6, axis=0) + 1e-12 * np.median(sizes.max(1))).all(
        1
    )
    return (z[keep], changes[keep]) if keep.mean() > 0.5 else (z, changes)


def _weights(sampling: Sampling, changes: Array, scores: Scores) -> Array:
    """Weights (panels, 1, states) under which a trajectory's error is about that in nats. A small
    share goes to every time and state, so that the bundle also serves other data."""
    weights = np.zeros((len(sampling.knots) - 1, len(sampling.logarithmic)))
    score = np.where(sampling.logarithmic[scores.states], scores.logarithmic, scores.linear)
    np.add.at(weights, (panel_of(sampling.knots, scores.times), scores.states), score)
    variance = changes.var(0).mean(1)
    variance += 1e-4 * variance.max(0) + 1e-24 * (np.abs(changes).max((0, 1, 2)) ** 2) + 1e-200
    return (weights + 0.5 / (variance * variance.size))[:, None] / TERMS


def _regress(
    z: Array,
    targets: Array,
    widths: tuple[int, ...],
    steps: int,
    rng: np.random.Generator,
    progress: Progress,
) -> Network:
    # The few far points have the largest errors and the least posterior mass.
    sizes = (targets**2).sum(1, keepdims=True)
    weights = 1 / (1 + (sizes / (2 * np.median(sizes) + 1e-300)) ** 2)
    # The last layer takes the linear part, so the hidden ones need only learn the rest.
    line = np.column_stack([np.ones(len(z)), z])
    rest = targets - line @ ridge(line, targets, weights, 1e-12)
    rest /= np.sqrt(np.mean(weights * rest**2) * rest.shape[1]) + 1e-300
    network = Network.random(rng, z.shape[1], widths, targets.shape[1], skip=True)
    network.layers[0][1:] *= 0.5
    Regression(network, z, rest, weights, _BATCH, _RATE / widths[0]).train(steps, rng, progress)
    return with_best_last_layer(network, z, targets, weights)


def train_around(
    task: Task,
    inputs: Array,
    scores: Scores,
    error_of: Callable[[BundleCore], float],
    rng: np.random.Generator,
    progress: Progress,
    attempts: int = ATTEMPTS,
) -> tuple[BundleCore, float]:
    """The best bundle for the cloud `inputs`, and its `error_of`. No clock is read, so a seed
    gives one result."""
    cloud = task.region.encode(inputs[task.region.contains(inputs)])
    probes = _draw(task.region, cloud, rng, 48)
    logs = logarithmic_states(task, probes)
    sampling = choose_sampling(task, probes, logs, _PANEL_ERROR, _RTOL, _MOST_PANELS)
    size = (len(sampling.knots) - 1) * TERMS * len(task.system.states)
    best, best_error, steps_taken = None, np.inf, 0
    for number, (widths, count, steps) in enumerate(_SIZES[:attempts]):
        count = min(count, max(int(_MOST_NUMBERS / size), 256))
        z, changes = sampling.changes(_draw(task.region, cloud, rng, count))
        z, changes = _tame(z, changes)
        weights = _weights(sampling, changes, scores)
        compression = compress(sampling, changes, weights, TARGET / 4, _MOST_TERMS, rng)

        def report(stage: str, done: float, number: int = number) -> None:
            progress(stage, (number + done) / attempts)

        network = _regress(z, compression.coefficients(changes), widths, steps, rng, report)
        bundle = task.bundle(network, compression.basis, sampling.logarithmic)
        error, steps_taken = error_of(bundle), steps_taken + steps
        if best is None or error < best_error:
            best, best_error = bundle, error
        if not TARGET < error < TARGET * _MOST_GAIN ** (attempts - 1 - number):
            break
    assert best is not None
    record = {"method": "solver", "steps": steps_taken}
    return ValidationSet(task, rng, 200).stamp(best, record), best_error
