"""The pointwise form, x0 + a(t) N(t, x0, θ): what all its losses share."""

import math
from dataclasses import replace

import numpy as np

from bayesbundle.bundle.core import BundleCore
from bayesbundle.bundle.forms import Pointwise
from bayesbundle.bundle.network import Network
from bayesbundle.expressions.arrays import like, namespace, to_numpy
from bayesbundle.runtime.types import Array, Tensor
from bayesbundle.training.objective import Objective, array_model, frozen, roomy
from bayesbundle.training.recipe import Recipe
from bayesbundle.training.scaling import natural_units
from bayesbundle.training.task import Task
from bayesbundle.training.workers import TrainingThreads

# Running statistics are kept for this many stretches of time.
BINS = 128
# SOAP's peak learning rate times the width, since wider layers need smaller steps.
_RATE = 0.5
# Narrower networks take the rate of this width, so that the rate stays bounded.
_NARROW = 24
# The network's time input runs from -reach to reach, and the reach lies within these bounds.
_CLOCK_REACH = (2, 20)


class PointwiseObjective(Objective):
    """A pointwise network with its scaling of time and states. Subclasses add a loss."""

    cooling = 1.5

    def __init__(
        self, task: Task, recipe: Recipe, rng: np.random.Generator, workers: TrainingThreads
    ) -> None:
        self.workers = workers
        self.task, self.recipe, self._model = task, recipe, array_model(recipe)
        start, self.span = task.system.start, task.end - task.system.start
        self.pace, scale = natural_units(task, rng)
        # The network sees time stretched by how much happens in it.
        reach = float(np.clip((self.pace * self.span / 5) ** 1.7, *_CLOCK_REACH))
        if not recipe.scaled:
            self.pace, scale = 1.0, np.ones(len(scale))
        elif recipe.ramp == "linear":
            scale = scale / self.span
        rate = self.pace if recipe.ramp == "exponential" else 0.0
        self._form = Pointwise(start, rate, start + self.span / 2, 2 * reach / self.span, scale)
        self.state = {"scale": scale}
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
        self.network, self.rate = network.cast(self._model), _RATE / max(width, _NARROW)
        self._add_state()

    def _add_state(self) -> None:
        """Add what a subclass's loss keeps from step to step."""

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
        """Return the network's inputs (points, inputs + 1), for z and t that broadcast."""
        z = np.broadcast_to(z, (*t.shape, z.shape[-1]))
        return np.concatenate([z, self._form.clock(t)[..., None]], -1).reshape(t.size, -1)

    def _horizon(self, done: float) -> float:
        """Return the duration to train on, which grows under the paper's curriculum."""
        share = math.log(10 * done + 1.001) / math.log(11.001) if self.recipe.curriculum else 1
        return self.span * share

    def _time_weights(self, since: Tensor, done: float) -> Tensor:
        """Return the paper's weight b(t) for times `since` the start. Its two schedules were given
        for a span of 100, and are rescaled."""
        decay = self.recipe.decay
        if decay == "annealed":
            decay = 100 ** (1 - done) / self.span
        elif decay == "horizon":
            decay = 4 / (self._horizon(done) + self.span / 20)
        return namespace(since).exp(-float(decay) * since)


def change_and_rate(
    network: Network, form: Pointwise, features: Array, t: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the states' change since the start and its time derivative. Both are (points, states),
    with the library and type of the flat times `t`."""
    model, direction = network.layers[0], np.eye(features.shape[1])[-1:] * form.gain
    outputs, moved = network.with_tangents(like(features, model), like(direction, model))
    if namespace(t) is np:
        outputs, moved = to_numpy(outputs), to_numpy(moved)
    t, scale = t[:, None], like(form.scale, t)
    ramp = form.ramp(t)
    return scale * ramp * outputs, scale * (form.ramp_slope(t) * outputs + ramp * moved)
