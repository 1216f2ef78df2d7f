"""Training a bundle around a posterior, until the log likelihood through it is accurate enough."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from bayesbundle.bundle.core import BundleCore
from bayesbundle.bundle.forms import TERMS, panel_of
from bayesbundle.bundle.network import Network
from bayesbundle.bundle.region import Region, unconstrain
from bayesbundle.runtime.types import Array, Progress
from bayesbundle.training import regression
from bayesbundle.training.task import Task, ValidationSet
from bayesbundle.training.time_basis import TimeSampling, choose_sampling, compress

# Training stops at this error. For a fit it is the sd, in nats, of the error in log likelihood.
TARGET = 0.04
# The hidden widths, trajectories and steps of each attempt. One runs only if the last fell short.
_SIZES = (((32, 32), 2048, 500), ((32, 32, 32), 4096, 1500), ((64, 64, 64), 8192, 4000))
ATTEMPTS = len(_SIZES)
# A further attempt is assumed to divide the error by at most this. If the remaining ones cannot
# reach TARGET even so, they are not tried.
_MOST_GAIN = 17
# The trajectories in a step. The networks are small, and so are their batches.
_BATCH = 192
# The peak learning rate times the width, since wider layers need smaller steps.
_RATE = 1.5
# The trajectories of one attempt hold about this many numbers at most, to bound memory.
_MOST_NUMBERS = 2e7
# The error of the panels' polynomials, as a share of the trajectories' spread. It should be small
# beside the network's.
_PANEL_ERROR = 3e-4
# The solver's tolerance, which must be far below the panels' error for that to be measured.
_RTOL = 1e-7
# The most panels that halving may add. Each lengthens every trajectory.
_MOST_PANELS = 64
# The most basis functions. Each is an output of the network, and so costs time in a fit.
_MOST_TERMS = 64
# A trajectory counts as exploded if a state changes this many times as much as it usually does.
_WILD = 1000


class Scores(NamedTuple):
    """How much the log likelihood depends on each observed (time, state). `linear` is the mean
    square of its derivative in the state, and `logarithmic` that of its derivative in the state's
    log."""

    times: Array
    states: Array
    linear: Array
    logarithmic: Array

    @classmethod
    def joined(cls, parts: Iterable[Sequence[Array]], data_sets: int = 1) -> "Scores":
        """Put the parts end to end, as the mean over so many data sets."""
        times, states, linear, logarithmic = map(np.concatenate, zip(*parts, strict=True))
        return cls(times, states, linear / data_sets, logarithmic / data_sets)


def region_around(names: tuple[str, ...], support: Array, inputs: Array) -> Region:
    """Return an ellipsoid that has the shape of the points `inputs` and holds nearly all of them
    with room to spare. `support` (inputs, 2) gives each input's bounds."""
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
    """Return points to train at, in the region's coordinates. Most are points of the cloud, blurred
    and widened, so that they follow a curved posterior. The rest are uniform."""
    near = cloud[rng.integers(len(cloud), size=count)]
    near = near * rng.uniform(0.8, 1.5, (count, 1))
    near += rng.standard_normal(near.shape) * rng.uniform(0, 0.7, (count, 1))
    keep = region.holds(near) & (rng.random(count) < 0.8)
    return np.where(keep[:, None], near, region.draw(rng, count))


def _tame(z: Array, changes: Array) -> tuple[Array, Array]:
    """Drop the trajectories that explode, unless most do. Parts of an ellipsoid around a curved
    posterior have them, and they would rule the basis and overflow the network."""
    sizes = np.abs(changes).max((1, 2))
    most = _WILD * np.quantile(sizes, 0.6, axis=0) + 1e-12 * np.median(sizes.max(1))
    keep = (sizes <= most).all(1)
    return (z[keep], changes[keep]) if keep.mean() > 0.5 else (z, changes)


def _weights(sampling: TimeSampling, changes: Array, scores: Scores) -> Array:
    """Return weights (panels, 1, states) under which a trajectory's error is about its error in
    nats. A small share goes to every time and state, so that the bundle also serves other data."""
    weights = np.zeros((len(sampling.knots) - 1, len(sampling.logarithmic)))
    score = np.where(sampling.logarithmic[scores.states], scores.logarithmic, scores.linear)
    np.add.at(weights, (panel_of(sampling.knots, scores.times), scores.states), score)
    variance = changes.var(0).mean(1)
    variance += 1e-4 * variance.max(0) + 1e-24 * (np.abs(changes).max((0, 1, 2)) ** 2) + 1e-200
    return (weights + 0.5 / (variance * variance.size))[:, None] / TERMS


def regress(
    z: Array,
    targets: Array,
    widths: tuple[int, ...],
    steps: int,
    rng: np.random.Generator,
    progress: Progress,
) -> Network:
    """Return a new network that is fitted to the `targets` at the points z."""
    # The few far points have the largest errors and the least posterior mass.
    sizes = (targets**2).sum(1, keepdims=True)
    weights = 1 / (1 + (sizes / (2 * np.median(sizes) + 1e-300)) ** 2)
    rest = regression.nonlinear_part(
        z, targets, lambda x, y: regression.least_squares(x, y, weights, 1e-12)
    )
    rest /= np.sqrt(np.mean(weights * rest**2) * rest.shape[1]) + 1e-300
    network = regression.starting_network(rng, z.shape[1], widths, targets.shape[1])
    loss = regression.Regression(network, z, rest, weights, _BATCH, _RATE / widths[0])
    loss.train(steps, rng, progress)
    return regression.with_best_last_layer(network, z, targets, weights)


def train_around(
    task: Task,
    inputs: Array,
    scores: Scores,
    error_of: Callable[[BundleCore], float],
    rng: np.random.Generator,
    progress: Progress,
    attempts: int = ATTEMPTS,
) -> tuple[BundleCore, float]:
    """Train ever larger bundles around the points `inputs`, and return the best with its
    `error_of`. No clock is read, so a seed gives one result."""
    cloud = task.region.encode(inputs[task.region.contains(inputs)])
    probes = _draw(task.region, cloud, rng, 48)
    sampling = choose_sampling(task, probes, _PANEL_ERROR, _RTOL, _MOST_PANELS)
    best, best_error, steps_taken = None, np.inf, 0
    for number, (widths, count, steps) in enumerate(_SIZES[:attempts]):
        count = min(count, max(int(_MOST_NUMBERS / sampling.size), 256))
        z, changes = _tame(*sampling.changes(_draw(task.region, cloud, rng, count)))
        weights = _weights(sampling, changes, scores)
        compression = compress(sampling, changes, weights, TARGET / 4, _MOST_TERMS, rng)

        def report(stage: str, done: float, number: int = number) -> None:
            progress(stage, (number + done) / attempts)

        network = regress(z, compression.coefficients(changes), widths, steps, rng, report)
        bundle = task.bundle(network, compression.basis, sampling.logarithmic)
        error, steps_taken = error_of(bundle), steps_taken + steps
        if best is None or error < best_error:
            best, best_error = bundle, error
        if not TARGET < error < TARGET * _MOST_GAIN ** (attempts - 1 - number):
            break
    assert best is not None
    record = {"method": "solver", "steps": steps_taken}
    return ValidationSet(task, rng, 200).stamp(best, record), best_error
