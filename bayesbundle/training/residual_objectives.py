"""The two residual losses of the pointwise form. Neither calls a solver."""

import numpy as np

from bayesbundle._types import Array, Tensor
from bayesbundle.bundle.core import initial_states
from bayesbundle.expressions.arrays import by_name, evaluate_stacked, like
from bayesbundle.ode.system import rate_of
from bayesbundle.training import residual
from bayesbundle.training.objective import roomy
from bayesbundle.training.pointwise_objective import BINS, PointwiseObjective, follow
from bayesbundle.training.recipe import Recipe
from bayesbundle.training.regression import Pass
from bayesbundle.training.task import Task

# Beyond this error, in units of each state's scale, the linearised equations mislead.
_TRUSTED = 0.35


class PlainResidual(PointwiseObjective):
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


class PropagatedResidual(PointwiseObjective):
    """The residual, weighed by the error it causes later: a Gauss-Newton step in function space.

    The paper's b(t) stands for that growth of error with one exponential. Here it comes from the
    equations, linearised along the network's own trajectories. Nothing counts from where that
    error is large, so the horizon grows by itself.
    """

    def __init__(self, task: Task, recipe: Recipe, rng: np.random.Generator) -> None:
        super().__init__(task, recipe, rng)
        self.state |= {"roughness": np.ones(BINS), "reach": np.full(1, 0.1), "turns": np.ones(1)}
        self.state["done"] = np.zeros(1)

    def _cells(self, rng: np.random.Generator, done: float) -> Array:
        """Edges (paths, cells + 1), as shares of the span: denser where residuals are large."""
        cells = int(np.clip(12 * self.state["turns"][0], 32, 288))
        paths = max((self.recipe.batch or (2048 if roomy(self.recipe) else 1536)) // cells, 4)
        density = np.sqrt(self.state["roughness"] / self.state["roughness"].mean()) + 0.3
        total, bins = np.concatenate([[0], np.cumsum(density)]), np.linspace(0, 1, BINS + 1)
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
        follow(state["roughness"], self._bins(t).ravel(), sizes / usual, trust.ravel(), 0.02)
        # A run of few steps must grow its horizon in fewer.
        haste, state["done"][0] = np.clip(100 * (done - state["done"][0]), 0.05, 0.7), done
        state["reach"] += haste * ((trust * widths).sum(1).max() / self.span - state["reach"])
        # How many radians or e-folds a path goes through, by a measure that ignores units.
        speeds = np.sqrt(np.abs(by_state * by_state.swapaxes(-1, -2)).sum((-1, -2)))
        state["turns"] += 0.02 * (
            np.nan_to_num(speeds * widths * trust, posinf=0).sum(1).mean() - state["turns"]
        )
