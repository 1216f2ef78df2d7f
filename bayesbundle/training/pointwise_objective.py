"""The pointwise form, x0 + a(t) N(t, x0, θ): what its losses share, and regression."""

import math
from dataclasses import replace

import numpy as np

from bayesbundle._types import Array, Tensor
from bayesbundle.bundle.core import BundleCore, initial_states
from bayesbundle.bundle.forms import Pointwise
from bayesbundle.bundle.network import Network
from bayesbundle.expressions.arrays import by_name, evaluate_stacked, like, namespace, to_numpy
from bayesbundle.ode.solver import WORKING
from bayesbundle.training import residual
from bayesbundle.training.objective import array_model, frozen, roomy
from bayesbundle.training.recipe import Recipe
from bayesbundle.training.regression import Pass
from bayesbundle.training.task import Task

# Running statistics are kept for this many stretches of time.
BINS = 128


def _natural_units(task: Task, rng: np.random.Generator) -> tuple[float, Array]:
    """A rate and each state's scale, from the equations at the start alone."""
    system, span = task.system, task.end - task.system.start
    inputs = task.region.decode(task.region.draw(rng, 200))
    x0 = initial_states(system, inputs)
    known = (
        by_name(system.inputs, inputs)
        | by_name(system.states, x0)
        | dict.fromkeys(system.internal, 0.0)
    )
    slopes = evaluate_stacked(
        system.rates, known | {system.time: system.start + span * rng.random(200)}
    )
    slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
    jacobians = np.nan_to_num(
        residual.jacobians(system, np.array(system.start), inputs, x0), posinf=0, neginf=0
    )
    rate = max(float(np.median(np.abs(np.linalg.eigvals(jacobians)).max(1))), 2 / span)
    scale = np.sqrt(np.mean(slopes**2, 0)) / rate
    # A state that starts at rest is moved by those that do not.
    for _ in system.states:
        scale = np.maximum(scale, 0.5 * np.abs(jacobians).mean(0) @ scale / rate * (scale == 0))
    return rate, np.where(scale > 0, scale, np.abs(x0).mean(0) + (x0 == 0).all(0))


def follow(means: Array, bins: Array, values: Array, weights: Array, rate: float) -> None:
    """Move each bin's running mean toward its new values."""
    counts = np.bincount(bins, weights, len(means))
    totals = np.bincount(bins, weights * values, len(means))
    means += rate * np.minimum(counts, 1) * (totals / (counts + 1e-30) - means)


class PointwiseObjective:
    cooling = 1.5

    def __init__(self, task: Task, recipe: Recipe, rng: np.random.Generator) -> None:
        self.task, self.recipe, self._model = task, recipe, array_model(recipe)
        start, self.span = task.system.start, task.end - task.system.start
        self.pace, scale = _natural_units(task, rng)
        # The network sees time stretched by how much happens in it.
        reach = float(np.clip((self.pace * self.span / 5) ** 1.7, 2, 20))
        if not recipe.scaled:
            self.pace, scale = 1.0, np.ones(len(scale))
        elif recipe.ramp == "linear":
            scale = scale / self.span
        rate = self.pace if recipe.ramp == "exponential" else 0.0
        self._form = Pointwise(start, rate, start + self.span / 2, 2 * reach / self.span, scale)
        self.state = {"scale": scale, "sizes": np.ones(len(scale)), "typical": np.ones(BINS)}
        width, d = recipe.width or (64 if roomy(recipe) else 48), len(task.region.names)
        hidden = [width] * (recipe.depth or (5 if roomy(recipe) else 4))
        network = Network.random(rng, d + 1, hidden, len(scale), recipe.activation, recipe.skip)
        # Each first unit turns at a time of its own, and later layers are not swamped by time.
        first = network.layers[0]
        first[1:-1] *= 0.5
        first[-1] = rng.standard_normal(width)
        first[0] = -first[-1] * rng.uniform(-reach, reach, width)
        for layer in network.layers[1:] if recipe.skip else ():
            layer[-1] /= reach
        network.layers[1][:width] /= reach / 2
        self.network, self.rate = network.cast(self._model), 0.3 / max(width, 24)

    @property
    def form(self) -> Pointwise:
        return replace(self._form, scale=self.state["scale"].copy())

    @property
    def units(self) -> Array:
        """Each state's typical change."""
        return self.state["scale"] * (1 if self._form.rate or not self.recipe.scaled else self.span)

    def bundle(self) -> BundleCore:
        return self.task.bundle(frozen(self.network), self.form)

    def _bins(self, t: Array) -> Array:
        return np.clip(((t - self._form.start) / self.span * BINS).astype(int), 0, BINS - 1)

    def _features(self, z: Array, t: Array) -> Tensor:
        """(points, inputs + 1) for z and t that broadcast."""
        z = np.broadcast_to(z, (*t.shape, z.shape[-1]))
        joined = np.concatenate([z, self._form.clock(t)[..., None]], -1)
        return like(joined.reshape(t.size, -1), self._model)

    def _change_and_rate(self, features: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        """Both (points, states), for flat times."""
        direction = np.eye(features.shape[1])[-1:] * self._form.gain
        outputs, moved = self.network.with_tangents(features, like(direction, features))
        if namespace(t) is np:
            outputs, moved = to_numpy(outputs), to_numpy(moved)
        t, scale = t[:, None], like(self.state["scale"], t)
        ramp = self._form.ramp(t)
        return scale * ramp * outputs, scale * (self._form.ramp_slope(t) * outputs + ramp * moved)

    def _horizon(self, done: float) -> float:
        """The paper's growing end time, as a duration."""
        return self.span * (
            math.log(10 * done + 1.001) / math.log(11.001) if self.recipe.curriculum else 1
        )

    def _time_weights(self, since: Tensor, done: float) -> Tensor:
        """The paper's b(t). Its two schedules were given for a span of 100."""
        decay = self.recipe.decay
        if decay == "annealed":
            decay = 100 ** (1 - done) / self.span
        elif decay == "horizon":
            decay = 4 / (self._horizon(done) + self.span / 20)
        return namespace(since).exp(-float(decay) * since)

    def _rescale(self, outputs: Array, weights: Array, done: float) -> None:
        """Keep the outputs near one without changing the function. Equations at the start say
        little of how far a state will go."""
        sizes = self.state["sizes"]
        sizes += 0.05 * (np.sqrt((weights * outputs**2).sum(0) / (weights.sum() + 1e-30)) - sizes)
        factor = np.where(sizes > 1.5, sizes, np.where((sizes < 0.2) & (done > 0.1), 0.5, 1))
        if (
            self.recipe.scaled
            and done < 0.6
            and np.any(factor != 1)
            and np.all(self.state["scale"] > 1e-100)
        ):
            factor = np.where(sizes > 1e-4, factor, 1)
            self.network.layers[-1][...] /= like(factor, self._model)
            self.state["scale"] *= factor
            sizes /= factor

    def _descend(
        self,
        forward: Pass,
        t: Array,
        errors: Array,
        weights: Array,
        done: float,
        thrift: float = 0.0,
    ) -> tuple[float, list[Tensor]]:
        """Gradients that shrink `errors` (points, states), which are in `units`. With `thrift`,
        times at which the error is usually large count for less."""
        sizes, typical = np.linalg.norm(errors, axis=1, keepdims=True), self.state["typical"]
        loss = float((weights * sizes).sum() / weights.sum()) if weights.any() else math.nan
        bins = self._bins(t)
        follow(typical, bins, sizes[:, 0], weights[:, 0], 0.05)
        usual = typical[bins, None]
        weights = weights * (loss / (usual + 0.03 * loss)) ** thrift
        slope = self._form.ramp(t)[:, None] * self.state["scale"] / self.units
        # Squared for small errors and absolute for large ones, so that the mean error falls.
        bar = errors * slope * weights / ((sizes + usual + 1e-30) * len(t))
        gradients = forward.gradients(like(bar, self._model))
        self._rescale(to_numpy(forward.outputs) * slope, weights, done)
        return loss, gradients


class SolverObjective(PointwiseObjective):
    """Regression on freshly solved trajectories."""

    def gradients(self, rng: np.random.Generator, done: float) -> tuple[float, list[Tensor]]:
        task, count = self.task, max((self.recipe.batch or 768) // 12, 8)
        times = task.system.start + self.span * (np.arange(12) + rng.random(12)) / 12
        z, states = task.solve(task.region.draw(rng, count), times, WORKING / 10, 0.1)
        changes = states - initial_states(task.system, task.region.decode(z))[:, None]
        t = np.tile(times, (len(z), 1))
        forward, t = Pass(self.network, self._features(z[:, None], t)), t.ravel()
        guess = to_numpy(forward.outputs) * self._form.ramp(t)[:, None] * self.state["scale"]
        errors = (guess - changes.reshape(guess.shape)) / self.units
        return self._descend(forward, t, errors, np.ones((len(t), 1)), done)
