"""Training the pointwise form on examples that other threads make meanwhile.

Examples are made in lots, a few trajectories at a time. Points of one trajectory say much the same,
so the lots go into a replay buffer, and a batch is drawn from many of them.
"""

import math
from abc import abstractmethod
from collections import deque
from collections.abc import Callable

import numpy as np

from bayesbundle.bundle.core import initial_states
from bayesbundle.expressions.arrays import like, to_numpy
from bayesbundle.ode.solver import WORKING
from bayesbundle.runtime.types import Array, Tensor
from bayesbundle.training.backpropagation import ShardedPass
from bayesbundle.training.pointwise_objective import BINS, PointwiseObjective
from bayesbundle.training.workers import TrainingJob

# A lot is first used once this many more have been started, so that a step seldom waits for one.
_LAG = 2
# The buffer holds at most so many lots.
_MOST_LOTS = 64
# It also holds about so many numbers at most, since every snapshot copies it.
_MOST_NUMBERS = 2e6
# Only this newest share of all the lots so far is used, since early ones are soon outdated.
_FRESH = 0.05
# The newest batch's share in a running mean.
_SMOOTHING = 0.05
# The usual error at a time is taken for at least this share of the loss, which bounds its weight.
_LEAST_USUAL = 0.03
# Errors are clipped to so many units, since a larger one is no guide.
_MOST_ERROR = 10
# A state is rescaled when the size of its outputs leaves this range.
_USUAL_OUTPUTS = (0.2, 1.5)
# A state with smaller outputs hardly moves at all, and keeps its scale.
_AT_REST = 1e-4
# Outputs start at zero, so no scale shrinks before this share of the run.
_SHRINK_FROM = 0.1
# No scale changes after this share of the run, since late changes upset SOAP.
_RESCALE_UNTIL = 0.6
# The examples taken from each solved trajectory. More would say much the same.
_TIMES = 12
# The least share of a lot that must be solvable. It is low, since a small lot may be unlucky.
_LEAST_SOLVED = 0.1

# Arrays by name. Each example has its network's "features", a time "t", the "change" that the
# states should have there, a "weight", and an "emphasis" on each state's error.
Lot = dict[str, Array]


def follow(means: Array, counts: Array, totals: Array, rate: float) -> None:
    """Move each bin's running mean toward that of its new values."""
    means += rate * np.minimum(counts, 1) * (totals / (counts + 1e-30) - means)


class ReplayObjective(PointwiseObjective):
    """Regression on the lots that `_maker` gives. Which lots a step sees depends on its number
    alone, and not on which threads have finished."""

    steps_per_lot = 1

    def _add_state(self) -> None:
        n, d = len(self.task.system.states), len(self.task.region.names)
        self.rows = rows = self._lot_size()
        self._jobs = deque[TrainingJob[None]]()
        self._lots = int(np.clip(_MOST_NUMBERS / (rows * (2 * n + d + 3)), _LAG + 1, _MOST_LOTS))
        self.state |= {"sizes": np.ones(n), "typical": np.ones(BINS), "calls": np.zeros(1)}
        self.state["thrift"] = np.zeros(1)
        self._keep(
            features=(rows, d + 1), t=(rows,), change=(rows, n), emphasis=(rows, n), weight=(rows,)
        )

    def _keep(self, **shapes: tuple[int, ...]) -> None:
        """Make room in the buffer for these parts of a lot."""
        for key, shape in shapes.items():
            self.state[f"lots.{key}"] = np.zeros((self._lots, *shape))

    @abstractmethod
    def _lot_size(self) -> int:
        """Return the number of examples in a lot."""

    @abstractmethod
    def _maker(self, rng: np.random.Generator, done: float) -> Callable[[], Lot]:
        """Return a function that makes one lot. It will run beside later steps, so it must read
        nothing that they change."""

    def _adapt(self, slot: int, done: float) -> None:
        """Learn from a new lot how to make the next."""

    def settled_state(self) -> dict[str, Array]:
        for job in reversed(self._jobs):
            job.result()
        return self.state

    def _start(self, number: int, rng: np.random.Generator, done: float) -> None:
        make = self._maker(np.random.default_rng(rng.integers(2**63)), done)

        def fill() -> None:
            for key, array in make().items():
                self.state[f"lots.{key}"][number % self._lots] = array

        self._jobs.append(self.workers.start(fill))

    def _draw(self, rng: np.random.Generator, done: float) -> list[Array]:
        """Start any lot that is due, and return a batch's features, times, changes, emphases and
        weights."""
        # The very first step starts every lot up to the lag.
        newest, phase = divmod(int(self.state["calls"][0]), self.steps_per_lot)
        self.state["calls"] += 1
        if not phase:
            for number in range(newest + _LAG if newest else 0, newest + _LAG + 1):
                self._start(number, rng, done)
            while len(self._jobs) > _LAG:
                due = self._jobs.popleft()
                if due.running:  # The other threads are behind, so help and do not only wait.
                    self._jobs[-1].take_over()
                due.result()
            self._adapt(newest % self._lots, done)
        used = min(int(_FRESH * newest) + 1, self._lots - _LAG)
        size = self.rows // self.steps_per_lot
        slots = (newest - rng.integers(used, size=size)) % self._lots
        rows = rng.integers(self.rows, size=size)
        keys = ("features", "t", "change", "emphasis", "weight")
        return [self.state[f"lots.{key}"][slots, rows] for key in keys]

    def gradients(self, rng: np.random.Generator, done: float) -> tuple[float, list[Tensor]]:
        features, t, changes, emphasis, weights = self._draw(rng, done)
        forward = ShardedPass(self.network, like(features, self._model), self.workers)
        slope = self._form.ramp(t)[:, None] * (self.state["scale"] / self.units)
        outputs = to_numpy(forward.outputs) * slope
        errors = (outputs - changes / self.units).clip(-_MOST_ERROR, _MOST_ERROR) * emphasis
        sizes, bins = np.sqrt(np.einsum("ij,ij->i", errors, errors)), self._bins(t)
        loss = float(weights @ sizes / weights.sum()) if weights.any() else math.nan
        counts, totals = (np.bincount(bins, w, BINS) for w in (weights, weights * sizes))
        follow(self.state["typical"], counts, totals, _SMOOTHING)
        usual = self.state["typical"][bins]
        # With `thrift`, times at which the error is usually large count for less.
        weights = weights * (loss / (usual + _LEAST_USUAL * loss)) ** self.state["thrift"]
        # The loss is squared for small errors and absolute for large, so that the mean error falls.
        shares = weights / ((sizes + usual + 1e-30) * len(t))
        bar = errors * emphasis * slope * shares[:, None]
        gradients = forward.gradients(like(bar, self._model))
        if self.recipe.scaled and done < _RESCALE_UNTIL:
            self._rescale(np.sqrt(weights @ outputs**2 / (weights.sum() + 1e-30)), done)
        return loss, gradients

    def _rescale(self, newest: Array, done: float) -> None:
        """Keep the outputs near one without changing the function. Equations at the start say
        little of how far a state will go."""
        sizes, (least, most) = self.state["sizes"], _USUAL_OUTPUTS
        sizes += _SMOOTHING * (newest - sizes)
        small = (sizes < least) & (sizes > _AT_REST) & (done > _SHRINK_FROM)
        factor = np.where(sizes > most, sizes, np.where(small, 0.5, 1))
        if (factor != 1).any() and (self.state["scale"] > 1e-100).all():
            self.network.layers[-1][...] /= like(factor, self._model)
            self.state["scale"] *= factor
            sizes /= factor


class SolverObjective(ReplayObjective):
    """Regression of the pointwise form on solved trajectories."""

    def _lot_size(self) -> int:
        return _TIMES * max((self.recipe.batch or 768) // _TIMES, 8)

    def _maker(self, rng: np.random.Generator, done: float) -> Callable[[], Lot]:
        return lambda: self._solved(rng)

    def _solved(self, rng: np.random.Generator) -> Lot:
        task, count = self.task, self.rows // _TIMES
        times = task.system.start + self.span * (np.arange(_TIMES) + rng.random(_TIMES)) / _TIMES
        z, states = task.solve(task.region.draw(rng, count), times, WORKING / 10, _LEAST_SOLVED)
        changes = states - initial_states(task.system, task.region.decode(z))[:, None]
        # Those that were solved fill the places of any that were not.
        paths, t = np.arange(count) % len(z), np.tile(times, (count, 1))
        return {
            "features": self._features(z[paths, None], t),
            "t": t.ravel(),
            "change": changes[paths].reshape(t.size, -1),
            "emphasis": np.ones(1),
            "weight": np.ones(t.size),
        }
