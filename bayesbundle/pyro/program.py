"""A user's Pyro model, seen as a density over one flat vector."""

import ctypes
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from pyro import poutine
from pyro.poutine.util import site_is_subsample
from torch.distributions import biject_to

from bayesbundle._errors import InputError
from bayesbundle._native import Foreign
from bayesbundle._types import Array

_DOUBLES = ctypes.POINTER(ctypes.c_double)
_SIGNATURE = ctypes.CFUNCTYPE(
    None, ctypes.c_void_p, _DOUBLES, ctypes.c_double, ctypes.c_int64, _DOUBLES, _DOUBLES
)
# About what Pyro's interpreter takes for a small program.
_COST = 2e6


def sample_sites(trace: Any) -> dict[str, Any]:
    sites = trace.nodes.items()
    return {k: s for k, s in sites if s["type"] == "sample" and not site_is_subsample(s)}


class _Place(poutine.messenger.Messenger):
    """Gives each latent site its value from unconstrained coordinates. The transform is made at
    the site, because its support may depend on the sites before it."""

    def __init__(self, free: Mapping[str, torch.Tensor]) -> None:
        super().__init__()
        self.free = free

    def _pyro_sample(self, site: Any) -> None:
        if site["name"] in self.free:
            site["value"] = biject_to(site["fn"].support)(self.free[site["name"]])


class Program:
    def __init__(
        self, model: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]
    ) -> None:
        self.run = lambda: model(*args, **kwargs)
        sites = sample_sites(self.prior_trace())
        self.latent = {key: site for key, site in sites.items() if not site["is_observed"]}
        if not self.latent:
            raise InputError("the Pyro model samples no parameter. Add a pyro.sample site.")
        for key, site in self.latent.items():
            if getattr(site["fn"].support, "is_discrete", False):
                raise InputError(
                    f"the site {key!r} is discrete. Sum it out, as MixtureSameFamily does."
                )
        self._shapes = {key: _free(site).shape for key, site in self.latent.items()}
        self.dimension = sum(shape.numel() for shape in self._shapes.values())

    def prior_trace(self) -> Any:
        """A prior draw may put a noise distribution's arguments out of range, so try a few."""
        for _ in range(50):
            try:
                with torch.no_grad():
                    return poutine.trace(self.run).get_trace()
            except ValueError as error:
                last = error
        raise last.__cause__ if isinstance(last.__cause__, InputError) else last

    def point_of(self, trace: Any) -> Array:
        return torch.cat([_free(trace.nodes[k]).double().ravel() for k in self.latent]).numpy()

    def trace_of(self, values: Mapping[str, torch.Tensor]) -> Any:
        return poutine.trace(poutine.condition(self.run, dict(values))).get_trace()

    def trace_at(self, point: torch.Tensor) -> Any:
        parts = point.split([shape.numel() for shape in self._shapes.values()])
        free = {k: x.reshape(self._shapes[k]) for k, x in zip(self._shapes, parts, strict=True)}
        return poutine.trace(_Place(free)(self.run)).get_trace()

    def values_at(self, point: Array) -> dict[str, Array]:
        with torch.no_grad():
            trace = self.trace_at(torch.tensor(point))
        return {key: trace.nodes[key]["value"].double().numpy() for key in self.latent}


def _free(site: Any) -> torch.Tensor:
    return biject_to(site["fn"].support).inv(site["value"]).detach()


def log_joint(make_trace: Callable[[], Any]) -> tuple[torch.Tensor, Any]:
    """The log joint and the trace; -inf and None where the model refuses the values."""
    try:
        with warnings.catch_warnings(action="ignore"):
            trace = make_trace()
            value = torch.as_tensor(trace.log_prob_sum())
        if value.isfinite():
            return value, trace
    except (ValueError, torch.linalg.LinAlgError):
        pass
    return torch.tensor(-math.inf), None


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
                value, trace = log_joint(lambda: self.program.trace_at(q))
                if trace and with_gradient:
                    (slopes,) = torch.autograd.grad(value, q, materialize_grads=True)
                    if not slopes.isfinite().all():
                        return
                    np.ctypeslib.as_array(gradient, (self.dimension,))[:] = slopes.numpy()
                out[0] = value.item()
        except BaseException as error:
            self.error = error
