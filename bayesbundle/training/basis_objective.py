"""Training the basis form over a whole region: the network is regressed on the coefficients that
solved trajectories have in a time basis."""

import time

import numpy as np

from bayesbundle.bundle.core import BundleCore
from bayesbundle.bundle.forms import TERMS
from bayesbundle.bundle.network import Network
from bayesbundle.expressions.arrays import like, namespace
from bayesbundle.runtime.types import Array, Tensor
from bayesbundle.training.backpropagation import ShardedPass
from bayesbundle.training.objective import Objective, array_model, frozen, roomy
from bayesbundle.training.optimisers import BRISK, PATIENT
from bayesbundle.training.recipe import Recipe
from bayesbundle.training.regression import with_best_last_layer
from bayesbundle.training.task import Task
from bayesbundle.training.time_basis import choose_sampling, compress
from bayesbundle.training.workers import TrainingThreads

# Trajectories are solved in chunks of about this many numbers, to bound memory.
_MOST_NUMBERS = 4e6
# The error of the panels' polynomials, as a share of the trajectories' spread. It should be small
# beside the network's.
_PANEL_ERROR = 2e-5
# The error of the truncated basis, in the same unit and for the same reason.
_BASIS_ERROR = 2e-6
# The solver's tolerance, which must be far below the panels' error for that to be measured.
_RTOL = 1e-8
# A longer run needs more examples: so many trajectories for each minute of its budget.
_PER_MINUTE = 12_000
# The same for each step, if the budget is in steps.
_PER_STEP = 4
# No more trajectories are solved, since the coefficients of all stay in memory.
_MOST_TRAJECTORIES = 60_000
# The last layer is solved for on at most so many trajectories, to keep that quick.
_MOST_POLISHED = 30_000
# With fewer trajectories for each row of the last layer, least squares would overfit.
_LEAST_PER_ROW = 10
# A basis of at most this many numbers keeps the file under a megabyte.
_BASIS_NUMBERS = 150_000


def _hidden_widths(recipe: Recipe, terms: int) -> list[int]:
    """Return the hidden layers' widths. Many terms mean coefficients that oscillate in the inputs,
    which depth serves best."""
    width, depth = (64, 5) if not roomy(recipe) else (128, 5) if terms <= 100 else (96, 7)
    hidden = [recipe.width or width] * (recipe.depth or depth)
    # A narrower last layer would cap the number of basis functions in use.
    return hidden if recipe.width else [*hidden[:-1], max(width, terms)]


class BasisObjective(Objective):
    """The error in the basis coefficients. Making one solves the examples and learns the basis."""

    cooling = 1.8

    def __init__(
        self, task: Task, recipe: Recipe, rng: np.random.Generator, workers: TrainingThreads
    ) -> None:
        self._workers, self.averaging = workers, PATIENT if roomy(recipe) else BRISK
        self.task, self.batch, self.state = task, recipe.batch or 256, {"typical": np.ones(1)}
        n, probes = len(task.system.states), task.region.draw(rng, 96)
        most_panels = 46 if roomy(recipe) else 40
        self.sampling = choose_sampling(task, probes, _PANEL_ERROR, _RTOL, most_panels)
        widths = np.diff(self.sampling.knots)
        chunk = int(np.clip(_MOST_NUMBERS / self.sampling.size, 300, 4000))
        z, changes = self.sampling.changes(task.region.draw(rng, chunk))
        # Panels count mostly by duration, but a brief fast stretch counts for something too.
        shares = 0.9 * widths / widths.sum() + 0.1 / len(widths)
        variance = np.einsum("ipks,p->s", (changes - changes.mean(0)) ** 2, shares)
        variance /= len(z) * TERMS
        variance += 1e-12 * np.mean(changes**2, (0, 1, 2)) + 1e-200
        weights = shares[:, None, None] / (variance * TERMS * n)
        most_terms = np.clip(_BASIS_NUMBERS / self.sampling.size, 48, 192 if roomy(recipe) else 96)
        terms = recipe.terms or int(most_terms)
        self.compression = compress(self.sampling, changes, weights, _BASIS_ERROR, terms, rng)
        parts = [(z, self.compression.coefficients(changes))]
        wanted = _PER_MINUTE * recipe.minutes if recipe.minutes else _PER_STEP * (recipe.steps or 0)
        wanted = min(wanted, _MOST_TRAJECTORIES)
        while len(parts) * chunk < wanted and time.perf_counter() < task.deadline:
            z, changes = self.sampling.changes(task.region.draw(rng, chunk))
            parts.append((z, self.compression.coefficients(changes)))
        self.z, self.targets = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        model, inputs, terms = array_model(recipe), self.z.shape[1], self.targets.shape[1]
        self._z, self._targets = like(self.z, model), like(self.targets, model)
        hidden = _hidden_widths(recipe, terms)
        network = Network.random(rng, inputs, hidden, terms, recipe.activation, recipe.skip)
        self.network = network.cast(model)
        self.rate = max(0.75 / max(hidden[0], 48), 0.008 * (hidden[0] <= 128))

    def gradients(self, rng: np.random.Generator, done: float) -> tuple[float, list[Tensor]]:
        rows = rng.integers(len(self.z), size=self.batch)
        forward = ShardedPass(self.network, self._z[rows], self._workers)
        error = forward.outputs - self._targets[rows]
        sizes = namespace(error).sqrt((error * error).sum(1)[:, None])
        loss, typical = float(sizes.mean()), self.state["typical"]
        # The loss is squared for small errors and absolute for large, so that the mean error falls.
        typical += 0.05 * (np.nan_to_num(loss) - typical)
        return loss, forward.gradients(error / ((sizes + float(typical[0])) * self.batch))

    def bundle(self) -> BundleCore:
        """Return the bundle as it is now, with a least-squares last layer if that is better."""
        network, rows = frozen(self.network), slice(0, _MOST_POLISHED)
        z, targets = self.z[rows], self.targets[rows]
        sizes: Array = np.linalg.norm(network(z) - targets, axis=1, keepdims=True)
        if np.isfinite(sizes).all() and len(z) > _LEAST_PER_ROW * len(network.layers[-1]):
            polished = with_best_last_layer(network, z, targets, 1 / (sizes + sizes.mean() + 1e-30))
            if np.linalg.norm(polished(z) - targets, axis=1).mean() < sizes.mean():
                network = polished
        return self.task.bundle(network, self.compression.basis, self.sampling.logarithmic)
