"""Learning a time basis from solved trajectories.

Time is cut into panels, on each of which a trajectory is a polynomial. The basis functions are the
principal components of such trajectories.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayesbundle.bundle.core import initial_states
from bayesbundle.bundle.forms import TERMS, TO_CHEBYSHEV, Basis, panel_nodes
from bayesbundle.ode.solver import TIGHT
from bayesbundle.runtime.types import Array
from bayesbundle.training.task import Task, Unsolvable

# A state is learned in logs only if it stays above this share of its peak. Further down, the
# solver's absolute tolerance would show in the log.
_LOWEST_SHARE = 1e-8
# It must also usually vary by more than this factor, or a linear scale serves as well.
_LARGE_FACTOR = 20
# If a smaller share of the trajectories has finite logs, the bundle would miss much of its region.
_LEAST_USABLE = 0.5
# A panel is not halved below this share of its end time, since no halving resolves a jump.
_NARROWEST = 1e-9
# A panel waits while another is so many times as rough, so that the worst are halved first.
_FAR_ROUGHER = 100
# The most rounds of halving. A float64 has fewer bits than this.
_MOST_HALVINGS = 60


@dataclass(frozen=True, eq=False)
class TimeSampling:
    """How trajectories are sampled: at the nodes of the panels between `knots`, and in logs for the
    states that `logarithmic` marks."""

    task: Task
    knots: Array
    logarithmic: Array
    rtol: float

    @property
    def size(self) -> int:
        """The count of numbers in one trajectory."""
        return (len(self.knots) - 1) * TERMS * len(self.logarithmic)

    def changes(self, z: Array) -> tuple[Array, Array]:
        """Solve at the points z. Return the usable points, and their states' changes since the
        start (points, panels, TERMS, states)."""
        nodes, logs = panel_nodes(self.knots), self.logarithmic
        z, states = self.task.solve(z, np.maximum(nodes.ravel(), self.task.system.start), self.rtol)
        x0 = initial_states(self.task.system, self.task.region.decode(z))[:, None]
        changes = states - x0
        with np.errstate(all="ignore"):
            changes[..., logs] = np.log(states[..., logs] / x0[..., logs])
        usable = np.isfinite(changes).all((1, 2))
        if usable.mean() < _LEAST_USABLE:
            raise Unsolvable(
                "states that are mostly positive are not so everywhere. Narrow [ranges]."
            )
        return z[usable], changes[usable].reshape(-1, *nodes.shape, len(logs))


def _positive(task: Task, z: Array, times: Array, rtol: float = TIGHT) -> tuple[Array, Array]:
    """Return which states never fall so far that the solver's absolute tolerance shows, and the
    factor by which each usually varies."""
    z, states = task.solve(z, np.maximum(times, task.system.start), rtol)
    low, high = states.min(1), states.max(1)
    x0 = initial_states(task.system, task.region.decode(z))
    with np.errstate(all="ignore"):
        return ((low > _LOWEST_SHARE * high) & (x0 > 0)).all(0), np.median(high / low, axis=0)


def choose_sampling(
    task: Task, z: Array, tolerance: float, rtol: float, panels: int
) -> TimeSampling:
    """Halve panels until their polynomials hold to `tolerance` of the spread of the trajectories
    from `z`, or so many `panels` have been added.

    Every scheduled change is a knot, because the solution is not smooth there. States that seem to
    stay positive, and vary by a large factor, are taken in logs.
    """
    start, changes = task.system.start, task.schedule.times
    positive, factors = _positive(task, z, np.linspace(start, task.end, 200))
    logarithmic = positive & (factors > _LARGE_FACTOR)
    knots = np.unique([start, *changes[(changes > start) & (changes < task.end)], task.end])
    if task.system.jumps_at_start:
        # A panel of its own, so that the change at the start need not be zero.
        knots = np.insert(knots, 0, start - 1e-6 * (task.end - start))
    return _refined(TimeSampling(task, knots, logarithmic, rtol), z, tolerance, panels + len(knots))


def _refined(first: TimeSampling, z: Array, tolerance: float, most: int) -> TimeSampling:
    """Halve the roughest panels, up to `most` in all. If a state turns out to have no log, begin
    again without taking it."""
    task, knots, logarithmic, rtol = first.task, first.knots, first.logarithmic, first.rtol
    for _ in range(_MOST_HALVINGS):
        if logarithmic.any():
            # A log is rough where its state dips, so the knots seek out even a brief zero.
            positive = _positive(task, z, panel_nodes(knots).ravel(), rtol)[0]
            if not positive[logarithmic].all():
                fewer_logs = replace(first, logarithmic=logarithmic & positive)
                return _refined(fewer_logs, z, tolerance, most)
        sampling = replace(first, knots=knots)
        _, samples = sampling.changes(z)
        roughness = np.sqrt(np.mean((TO_CHEBYSHEV[-2:] @ samples) ** 2, axis=(0, 2)))
        noise = 3 * rtol * (np.abs(samples).max((0, 1, 2)) + logarithmic) + 1e-300
        excess = (roughness / (tolerance * samples.std(0).max(1) + noise)).max(1)
        excess[np.diff(knots) < _NARROWEST * np.abs(knots[1:])] = 0
        # The worst first, so that a kink cannot use up the panels that the rest needs.
        worst = np.argsort(-excess)[: most - len(excess)]
        split = worst[excess[worst] > max(1, excess.max() / _FAR_ROUGHER)]
        if not len(split):
            break
        knots = np.sort([*knots, *(knots[split] + knots[split + 1]) / 2])
    return sampling


@dataclass(frozen=True, eq=False)
class Compression:
    """A basis, and the map from trajectories to its coefficients. The coefficients' squared
    error is the trajectories' weighted squared error."""

    basis: Basis
    mean: Array
    projection: Array

    def coefficients(self, changes: Array) -> Array:
        return (changes - self.mean).reshape(len(changes), -1) @ self.projection


def compress(
    sampling: TimeSampling,
    changes: Array,
    weights: Array,
    tolerance: float,
    most_terms: int,
    rng: np.random.Generator,
) -> Compression:
    """Return the trajectories' principal components under `weights`, which broadcast to one
    trajectory. Enough are kept for a weighted error of `tolerance`, up to `most_terms`."""
    mean = changes.mean(0)
    scale = np.sqrt(np.broadcast_to(weights, mean.shape)).ravel()
    centred = (changes - mean).reshape(len(changes), -1)
    weighted = centred * scale
    # A randomised SVD (Halko, Martinsson and Tropp 2011): only the leading part is needed.
    sketch = rng.standard_normal((len(scale), min(most_terms + 16, *centred.shape)))
    for _ in range(2):
        span = np.linalg.qr(weighted @ sketch)[0]
        sketch = np.linalg.qr(weighted.T @ span)[0]
    left, sizes, right = np.linalg.svd(weighted @ sketch, full_matrices=False)
    left_out = np.sqrt(np.cumsum(sizes[::-1] ** 2)[::-1] / len(changes))
    count = int(np.clip(np.sum(left_out > tolerance), 1, most_terms))
    functions = (left[:, :count].T @ centred) / np.maximum(sizes[:count, None], 1e-300)
    functions = np.einsum("cn,kpns->pcks", TO_CHEBYSHEV, functions.reshape(count, *mean.shape))
    basis = Basis(sampling.knots, TO_CHEBYSHEV @ mean, functions.astype(np.float32))
    return Compression(basis, mean, (sketch @ right[:count].T) * scale[:, None])
