"""A bundle as a torch module."""

import numpy as np
import torch

from bayesbundle.bundle.core import BundleCore, allowed_times
from bayesbundle.bundle.export.facts import facts_of
from bayesbundle.bundle.forms import TERMS, Basis, inner_edges
from bayesbundle.bundle.network import Network
from bayesbundle.expressions.arrays import by_name, evaluate


class BundleModule(torch.nn.Module):
    """Maps times (n,) and inputs (n, k) to states (n, states), which are NaN outside the region or
    the time span. `facts` has the names, the ranges and the measured error."""

    def __init__(self, bundle: BundleCore) -> None:
        super().__init__()
        system, form, self.facts = bundle.system, bundle.form, facts_of(bundle)
        layers = (torch.tensor(x, dtype=torch.float64) for x in bundle.network.layers)
        self.layers = torch.nn.ParameterList(layers).requires_grad_(False)
        self._encoder = [*bundle.region.coordinates, *system.initial_values]
        self._activation, self._region = bundle.network.activation, bundle.region
        self._sign, self._span = system.clock(1.0), (system.start, bundle.end)
        self._allowed, self._pointwise = allowed_times(system.start, bundle.end), None
        if isinstance(form, Basis):
            # The mean is one more function, whose coefficient is one.
            functions = np.concatenate([form.functions, form.mean[:, :, None]], 2)
            arrays = {"knots": form.knots, "edges": inner_edges(form.knots), "functions": functions}
        else:
            arrays, self._pointwise = {"scale": form.scale}, form
        for key, array in (arrays | {"logs": bundle.logarithmic}).items():
            self.register_buffer(key, torch.tensor(array.astype(float)))

    def _by_basis(self, t: torch.Tensor, outputs: torch.Tensor) -> torch.Tensor:
        knots, edges, functions = map(self.get_buffer, ("knots", "edges", "functions"))
        panel = (t[:, None] > edges).sum(-1)
        x = 2 * (t - knots[panel]) / (knots[panel + 1] - knots[panel]) - 1
        terms = [torch.ones_like(x), x]
        while len(terms) < TERMS:
            terms.append(2 * x * terms[-1] - terms[-2])
        weights = torch.stack(terms, -1)
        # The change is made exactly zero at the start, while its derivative in time is kept.
        weights = weights - weights.detach() * (t == knots[0])[:, None]
        outputs = torch.cat([outputs, torch.ones_like(t)[:, None]], -1)
        parts = (torch.einsum("nc,ncs->ns", outputs, functions[panel, k]) for k in range(TERMS))
        return torch.einsum("nk,kns->ns", weights, torch.stack(list(parts)))

    def forward(self, t: torch.Tensor, inputs: torch.Tensor) -> torch.Tensor:
        names, network = self._region.names, Network(list(self.layers), self._activation)
        if t.ndim != 1 or inputs.ndim != 2 or inputs.shape[1] != len(names):
            raise ValueError(f"t must have the shape (n,), and inputs (n, {len(names)}).")
        t, inputs = self._sign * t.to(self.layers[0]), inputs.to(self.layers[0])
        columns = evaluate(self._encoder, {"the batch": t, **by_name(names, inputs)})
        encoded = torch.stack([x.expand_as(t) for x in columns], -1)
        z, x0 = encoded[:, : len(names)], encoded[:, len(names) :]
        size = z.abs().amax(-1) if self._region.is_box else z.square().sum(-1).sqrt()
        inside = (size <= self._region.limit) & (t >= self._allowed[0]) & (t <= self._allowed[1])
        t = t + (t.clamp(*self._span) - t).detach()
        if form := self._pointwise:
            outputs = network(torch.cat([z, form.clock(t)[:, None]], -1))
            change = outputs * form.ramp(t)[:, None] * self.get_buffer("scale")
        else:
            change = self._by_basis(t, network(z))
        logs = self.get_buffer("logs")
        states = x0 * torch.exp(change * logs) + change * (1 - logs)
        return torch.where(inside[:, None], states[:, : len(self.facts["states"])], torch.nan)
