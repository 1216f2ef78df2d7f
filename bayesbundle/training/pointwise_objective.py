"""The pointwise form, x0 + a(t) N(t, x0, θ), and its three losses."""

import math
from dataclasses import replace

import numpy as np

from bayesbundle._types import Array, Tensor
from bayesbundle.bundle.forms import Pointwise
from bayesbundle.bundle.network import Network
from bayesbundle.bundle.surrogate import Surrogate, initial_states
from bayesbundle.expressions.arrays import by_name, evaluate_stacked, like, namespace, to_numpy
from bayesbundle.ode.solver import WORKING
from bayesbundle.ode.system import rate_of
from bayesbundle.training import residual
from bayesbundle.training.objective import array_model, frozen, roomy
from bayesbundle.training.recipe import Recipe
from bayesbundle.training.regression import Pass
from bayesbundle.training.task import Task

# Beyond this error, in units of each state's scale, the linearised equations mislead.
_TRUSTED = 0.35
_BINS = 128


def _natural_units(task: Task, rng: np.random.Generator) -> tuple[float, Array]:
    """A rate and each state's scale, from the equations at the start alone."""
    system, span = task.system, task.end - task.system.start
    inputs = task.region.decode(task.region.draw(rng, 200))
    x0 = initial_states(system, inputs)
    known = (
        by_name(system.inputs, inputs)
        | by_name(system.states, x0)
        | dict.fromkeys(system.slots, 0.0)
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


def _follow(means: Array, bins: Array, values: Array, weights: Array, rate: float) -> None:
    """Move each bin's running mean toward its new values."""
    counts = np.bincount(bins, weights, len(means))
    totals = np.bincount(bins, weights * values, len(means))
    means += rate * np.minimum(counts, 1) * (totals / (counts + 1e-30) - means)


class _PointwiseObjective:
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
        self.state = {"scale": scale, "sizes": np.ones(len(scale)), "typical": np.ones(_BINS)}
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

    def surrogate(self) -> Surrogate:
        return self.task.surrogate(frozen(self.network), self.form)

    def _bins(self, t: Array) -> Array:
        return np.clip(((t - self._form.start) / self.span * _BINS).astype(int), 0, _BINS - 1)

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
        _follow(typical, bins, sizes[:, 0], weights[:, 0], 0.05)
        usual = typical[bins, None]
        weights = weights * (loss / (usual + 0.03 * loss)) ** thrift
        slope = self._form.ramp(t)[:, None] * self.state["scale"] / self.units
        # Squared for small errors and absolute for large ones, so that the mean error falls.
        bar = errors * slope * weights / ((sizes + usual + 1e-30) * len(t))
        gradients = forward.gradients(like(bar, self._model))
        self._rescale(to_numpy(forward.outputs) * slope, weights, done)
        return loss, gradients


class SolverObjective(_PointwiseObjective):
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


class PlainResidual(_PointwiseObjective):
    """The paper's loss: the mean of b(t) |G|^2 at random points."""

    def gradients(self, rng: np.random.Generator, done: float) -> tuple[float, list[Tensor]]:
        import torch

        system, recipe, count = self.task.system, self.recipe, self.recipe.batch or 1024
        lead = self.span / 500 if recipe.lead is None else recipe.lead
        z = self.task.region.draw(rng, count)
        times = system.start + rng.uniform(-lead, self._horizon(done), count)
        inputs = self.task.region.decode(z)
        arrays = (initial_states(system, inputs), times, inputs)
        x0, t, inputs = (torch.as_tensor(array, device=self._model.device) for array in arrays)
        layers = [layer.requires_grad_() for layer in self.network.layers]
        try:
            with torch.enable_grad():
                change, rates = self._change_and_rate(self._features(z, times), t)
                known = by_name(system.inputs, inputs) | by_name(system.states, x0 + change)
                known |= by_name(list(map(rate_of, system.states)), rates) | {system.time: t}
                residuals = evaluate_stacked(system.residuals, known) / like(
                    self.units * self.pace, t
                )
                loss = (self._time_weights(t - system.start, done) * (residuals**2).sum(1)).mean()
                return loss.item(), list(torch.autograd.grad(loss, layers))
        finally:
            for layer in layers:
                layer.requires_grad_(False)


class PropagatedResidual(_PointwiseObjective):
    """The residual, weighed by the error it causes later: a Gauss-Newton step in function space.

    The paper's b(t) stands for that growth of error with one exponential. Here it comes from the
    equations, linearised along the network's own trajectories. Nothing counts from where that
    error is large, so the horizon grows by itself.
    """

    def __init__(self, task: Task, recipe: Recipe, rng: np.random.Generator) -> None:
        super().__init__(task, recipe, rng)
        self.state |= {"roughness": np.ones(_BINS), "reach": np.full(1, 0.1), "turns": np.ones(1)}
        self.state["done"] = np.zeros(1)

    def _cells(self, rng: np.random.Generator, done: float) -> Array:
        """Edges (paths, cells + 1), as shares of the span: denser where residuals are large."""
        cells = int(np.clip(12 * self.state["turns"][0], 32, 288))
        paths = max((self.recipe.batch or (2048 if roomy(self.recipe) else 1536)) // cells, 4)
        density = np.sqrt(self.state["roughness"] / self.state["roughness"].mean()) + 0.3
        total, bins = np.concatenate([[0], np.cumsum(density)]), np.linspace(0, 1, _BINS + 1)
        end = min(self._horizon(done) / self.span, 1.2 * self.state["reach"][0] + 1e-3, 1)
        ranks = np.clip((np.arange(cells + 1) - rng.random((paths, 1))) / (cells - 1), 0, 1)
        return np.interp(ranks * np.interp(end, bins, total), total, bins)

    def gradients(self, rng: np.random.Generator, done: float) -> tuple[float, list[Tensor]]:
        system, edges = self.task.system, self._cells(rng, done)
        shares, widths = (edges[:, 1:] + edges[:, :-1]) / 2, np.diff(edges) * self.span
        t, z = system.start + self.span * shares, self.task.region.draw(rng, len(edges))
        inputs, features = self.task.region.decode(z), self._features(z[:, None], t)
        change, rates = (
            a.reshape(*t.shape, -1) for a in self._change_and_rate(features, t.ravel())
        )
        x = initial_states(system, inputs)[:, None] + change
        residuals, by_state, by_rate = residual.linearised(system, t, inputs[:, None], x, rates)
        errors = residual.propagate(residuals, by_state, by_rate, widths) / self.units
        worst = np.maximum.accumulate(np.nan_to_num(np.abs(errors).max(2), nan=np.inf), 1)
        # Each cell is judged by the error before it, so the first always counts.
        before = np.pad(worst[:, :-1], ((0, 0), (1, 0)))
        trust = np.exp(-((before / _TRUSTED) ** 2)) * np.isfinite(worst)
        self._adapt(t, widths, trust, residuals / self.units, by_state, done)
        weights = (
            trust * self._time_weights(t - system.start, done) * np.sqrt(widths / widths.mean())
        )
        # Neighbouring times say much the same, so a third of them are enough to learn from.
        rows = np.arange(rng.integers(3), t.size, 3)
        errors = np.nan_to_num(errors.reshape(t.size, -1)[rows], posinf=0, neginf=0).clip(-10, 10)
        forward = Pass(self.network, features[rows])
        # While errors are large somewhere, their estimates are noisy and would drown the rest.
        thrift = min(0.1 + 8 * (1 - trust.mean()) + (self.state["reach"][0] < 0.98), 0.5)
        return self._descend(
            forward, t.ravel()[rows], errors, weights.reshape(-1, 1)[rows], done, thrift
        )

    def _adapt(
        self, t: Array, widths: Array, trust: Array, residuals: Array, by_state: Array, done: float
    ) -> None:
        state, sizes = self.state, np.nan_to_num(np.abs(residuals).sum(2), posinf=0).ravel()
        usual = (sizes * trust.ravel()).sum() / (trust.sum() + 1e-30) + 1e-30
        _follow(state["roughness"], self._bins(t).ravel(), sizes / usual, trust.ravel(), 0.02)
        # A run of few steps must grow its horizon in fewer.
        haste, state["done"][0] = np.clip(100 * (done - state["done"][0]), 0.05, 0.7), done
        state["reach"] += haste * ((trust * widths).sum(1).max() / self.span - state["reach"])
        # How many radians or e-folds a path goes through, by a measure that ignores units.
        speeds = np.sqrt(np.abs(by_state * by_state.swapaxes(-1, -2)).sum((-1, -2)))
        state["turns"] += 0.02 * (
            np.nan_to_num(speeds * widths * trust, posinf=0).sum(1).mean() - state["turns"]
        )
