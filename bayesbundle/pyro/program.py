"""A user's Pyro model, seen as a density over one flat vector."""

import ctypes
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from pyro import poutine
from pyro.distributions import ImproperUniform
from torch.distributions import biject_to

from bayesbundle._errors import InputError, InputWarning
from bayesbundle._native import Foreign
from bayesbundle._types import Array
from bayesbundle.pyro.sites import refuse_subsampling, sample_sites, support_of

_DOUBLES = ctypes.POINTER(ctypes.c_double)
_SIGNATURE = ctypes.CFUNCTYPE(
    None, ctypes.c_void_p, _DOUBLES, ctypes.c_double, ctypes.c_int64, _DOUBLES, _DOUBLES
)
# About what Pyro's interpreter takes for a small program.
_COST = 2e6


class _Place(poutine.messenger.Messenger):
    """Gives each latent site its value from unconstrained coordinates. The transform is made at
    the site, because its support may depend on the sites before it."""

    def __init__(self, free: Mapping[str, torch.Tensor]) -> None:
        super().__init__()
        self.free = free

    def _pyro_sample(self, site: Any) -> None:
        if site["name"] in self.free:
            site["value"] = biject_to(support_of(site))(self.free[site["name"]])


class _DrawImproper(poutine.messenger.Messenger):
    """An improper prior has no draws, so standard normal coordinates stand in."""

    def _pyro_sample(self, site: Any) -> None:
        noise = site["fn"]
        while hasattr(noise, "base_dist"):
            noise = noise.base_dist
        if site["value"] is None and isinstance(noise, ImproperUniform):
            transform = biject_to(site["fn"].support)
            site["value"] = transform(torch.randn(transform.inverse_shape(site["fn"].shape())))


class Program:
    """`refusal` is why the model last refused a point."""

    def __init__(
        self, model: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]
    ) -> None:
        self.run, self.refusal = lambda: model(*args, **kwargs), "its log joint is not finite"
        refuse_subsampling(trace := self.prior_trace())
        sites = sample_sites(trace)
        self.latent = {key: site for key, site in sites.items() if not site["is_observed"]}
        if not self.latent:
            raise InputError("the Pyro model samples no parameter. Add a pyro.sample site.")
        for key, site in self.latent.items():
            if getattr(site["fn"].support, "is_discrete", False):
                raise InputError(
                    f"the site {key!r} is discrete. Sum it out, as MixtureSameFamily does."
                )
        if fixed := trace.param_nodes:
            message = (
                f"The pyro.param {', '.join(map(repr, fixed))} is held at its present value. To "
                "estimate it, make it a pyro.sample with a prior."
            )
            warnings.warn(message, InputWarning, stacklevel=4)
        free = {key: _free(site) for key, site in self.latent.items()}
        self._shapes = {key: x.shape for key, x in free.items()}
        self._kinds = dict.fromkeys(free, torch.float64)
        self.dimension = sum(shape.numel() for shape in self._shapes.values())
        try:
            self.log_joint(lambda: self.trace_at(torch.tensor(self.point_of(trace))))
        except RuntimeError:
            # Doubles are better where they work, but a matrix product mixes no types.
            self._kinds = {key: x.dtype for key, x in free.items()}

    def prior_trace(self) -> Any:
        """A prior draw may put a noise distribution's arguments out of range, so try a few."""
        for _ in range(50):
            try:
                with torch.no_grad():
                    return poutine.trace(_DrawImproper()(self.run)).get_trace()
            except ValueError as error:
                last = error
        raise last.__cause__ if isinstance(last.__cause__, InputError) else last

    def log_joint(self, make_trace: Callable[[], Any]) -> tuple[torch.Tensor, Any]:
        """The log joint and the trace; -inf and None where the model refuses the values."""
        try:
            with warnings.catch_warnings(action="ignore"):
                trace = make_trace()
                value = torch.as_tensor(trace.log_prob_sum())
            if value.isfinite():
                return value, trace
        except (ValueError, torch.linalg.LinAlgError) as error:
            self.refusal = " ".join(str(error).split("Trace Shapes")[0].split()).rstrip(".")
        return torch.tensor(-math.inf), None

    def moving_sites(self, traces: Sequence[Any]) -> list[str]:
        """Those whose support, as Pyro's samplers see it, differs between these traces."""

        def image(site: Any) -> torch.Tensor:
            return biject_to(site["fn"].support)(torch.ones_like(_free(site)))

        images = {key: [image(trace.nodes[key]) for trace in traces] for key in self.latent}
        return [key for key, own in images.items() if not all(map(own[0].allclose, own))]

    def constant_entries(self) -> Array:
        """Which of the sites' entries their supports fix, as a correlation matrix's diagonal."""

        def constant(site: Any) -> torch.Tensor:
            free = torch.randn((2, *_free(site).shape), dtype=torch.float64)
            return torch.isclose(*biject_to(support_of(site))(free), rtol=1e-12, atol=0).ravel()

        return torch.cat([constant(site) for site in self.latent.values()]).numpy()

    def point_of(self, trace: Any) -> Array:
        return torch.cat([_free(trace.nodes[k]).double().ravel() for k in self.latent]).numpy()

    def trace_of(self, values: Mapping[str, torch.Tensor]) -> Any:
        return poutine.trace(poutine.condition(self.run, dict(values))).get_trace()

    def trace_at(self, point: torch.Tensor) -> Any:
        parts = point.split([shape.numel() for shape in self._shapes.values()])
        pairs = zip(self._shapes, parts, strict=True)
        free = {key: x.reshape(self._shapes[key]).to(self._kinds[key]) for key, x in pairs}
        return poutine.trace(_Place(free)(self.run)).get_trace()

    def values_at(self, point: Array) -> dict[str, Array]:
        with torch.no_grad():
            trace = self.trace_at(torch.tensor(point))
        return {key: trace.nodes[key]["value"].double().numpy() for key in self.latent}


def _free(site: Any) -> torch.Tensor:
    return biject_to(support_of(site)).inv(site["value"]).detach()


class ProgramTarget:
    """The log joint with no Jacobian term, as a `Target` for one thread that is never heated. An
    exception cannot cross compiled code, so it waits in `error`, and later points are rejected."""

    def __init__(self, program: Program) -> None:
        self.program, self.dimension = program, program.dimension
        self.bounds = np.tile([[-np.inf], [np.inf]], program.dimension)
        self.error: BaseException | None = None
        self.function = Foreign(_SIGNATURE(self._evaluate), self)

    def context(self) -> None:
        return None

    def _evaluate(
        self, _: Any, point: Any, heat: float, with_gradient: int, out: Any, gradient: Any
    ) -> None:
        out[0], out[2] = -math.inf, _COST
        if self.error:
            return
        try:
            with torch.set_grad_enabled(bool(with_gradient)):
                q = torch.tensor(point[: self.dimension], dtype=torch.float64, requires_grad=True)
                value, trace = self.program.log_joint(lambda: self.program.trace_at(q))
                if trace and with_gradient:
                    (slopes,) = torch.autograd.grad(value, q, materialize_grads=True)
                    if not slopes.isfinite().all():
                        return
                    np.ctypeslib.as_array(gradient, (self.dimension,))[:] = slopes.numpy()
                out[0] = value.item()
        except BaseException as error:
            self.error = error
