"""The paper's residual loss for the pointwise form, differentiated by torch."""

import numpy as np

from bayesbundle.bundle.core import initial_states
from bayesbundle.bundle.network import Network
from bayesbundle.expressions.arrays import by_name, evaluate_stacked, like
from bayesbundle.ode.written_system import rate_of
from bayesbundle.runtime.types import Array, Tensor
from bayesbundle.training.pointwise_objective import PointwiseObjective, change_and_rate
from bayesbundle.training.workers import shards, summed


class PlainResidual(PointwiseObjective):
    """The mean of b(t) |G|^2 at random points, where G is the equations' residual and b(t) is the
    weight of a time."""

    def gradients(self, rng: np.random.Generator, done: float) -> tuple[float, list[Tensor]]:
        recipe, count = self.recipe, self.recipe.batch or 1024
        lead = self.span / 500 if recipe.lead is None else recipe.lead
        z = self.task.region.draw(rng, count)
        times = self.task.system.start + rng.uniform(-lead, self._horizon(done), count)
        shares = shards(count, self.network.size)
        parts = self.workers.map(lambda rows: self._part(z[rows], times[rows], count, done), shares)
        loss, *gradients = summed(parts)
        return loss, gradients

    def _part(self, z: Array, times: Array, count: int, done: float) -> list[Tensor]:
        """Return these points' part of the loss over `count` points, followed by their part of each
        layer's gradient."""
        import torch

        system, inputs = self.task.system, self.task.region.decode(z)
        arrays = (initial_states(system, inputs), times, inputs)
        x0, t, inputs = (torch.as_tensor(array, device=self._model.device) for array in arrays)
        layers = [layer.detach().requires_grad_() for layer in self.network.layers]
        network = Network(layers, self.network.activation)
        with torch.enable_grad():
            change, rates = change_and_rate(network, self.form, self._features(z, times), t)
            known = by_name(system.inputs, inputs) | by_name(system.states, x0 + change)
            known |= by_name(list(map(rate_of, system.states)), rates) | {system.time: t}
            residuals = evaluate_stacked(system.residuals, known) / like(self.units * self.pace, t)
            weights = self._time_weights(t - system.start, done) / count
            loss = (weights * (residuals**2).sum(1)).sum()
            return [loss.item(), *torch.autograd.grad(loss, layers)]
