"""`BundleLikelihood`: observations of a bundle's states, as a Pyro distribution."""

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import torch
import torch.distributions as td
from pyro.distributions import TorchDistribution

from bayesbundle.bundle.bundle import Bundle, bundle_core, stack_inputs
from bayesbundle.bundle.core import initial_states
from bayesbundle.likelihood.solution import parts_of, solve
from bayesbundle.model.model import Model
from bayesbundle.runtime.errors import InputError


class BundleLikelihood(TorchDistribution):
    """The distribution `noise(x)`, where x = bundle(t, **inputs) has shape (..., times, states).

    The inputs' broadcast shape is the batch shape, and the rest is one event. So a parameter of the
    noise that may be batched needs an axis for time: `Normal(x[..., 0], sigma[..., None])`. Outside
    the bundle's region or time span the solver supplies x and its gradient, and where that fails
    the log probability is -inf.

    Args:
        bundle: A Bundle, or a Model in its place, as in `solve`.
        t: The times.
        inputs: A value for each input, by name.
        noise: A function from x to the observations' distribution.

    Attributes:
        arg_constraints: Empty, since the noise checks its own arguments.
        has_rsample: Whether the noise has it.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    # This is the noise's. It is no property, because `has_rsample_` assigns to it.
    has_rsample: bool = False

    def __init__(
        self,
        bundle: Bundle | Model,
        t: Any,
        inputs: Mapping[str, Any],
        noise: Callable[[torch.Tensor], td.Distribution],
    ) -> None:
        source = bundle if isinstance(bundle, Model) else Bundle(bundle_core(bundle))
        self.states = x = solve(source, t, **inputs)
        # This is written as torch's own checks are, which a tracer and `torch.vmap` both follow.
        solved = (x == x).flatten(-2).all(-1)
        self._failed, self._all_solved = ~solved, bool(torch._is_all_true(solved))
        if not self._all_solved:
            x = torch.where(x.isnan(), _stand_in(source, t, inputs), x)
        self._noise = _without_independent(noise(x))
        shape = self._noise.batch_shape + self._noise.event_shape
        event_dims = len(shape) - (x.ndim - 2)
        if event_dims > 1:
            # An extra axis may be the event's, or come from a parameter with more batch axes than
            # the inputs. States with more leading axes than any parameter tell the two apart.
            padded = noise(x.detach().reshape((1,) * len(shape) + x.shape))
            event_dims = len(padded.batch_shape + padded.event_shape) - len(shape) - (x.ndim - 2)
        if not len(self._noise.event_shape) <= event_dims <= len(shape):
            raise InputError("noise must keep the leading axes of x. Index it as x[..., 0].")
        split = len(shape) - event_dims
        super().__init__(shape[:split], shape[split:], validate_args=False)
        self.has_rsample = bool(self._noise.has_rsample)

    @td.constraints.dependent_property
    def support(self) -> Any:
        """The noise's support, over a whole event."""
        return td.constraints.independent(self._noise.support, self._summed)

    @property
    def _summed(self) -> int:
        return len(self.event_shape) - len(self._noise.event_shape)

    @property
    def mean(self) -> torch.Tensor:
        """The noise's mean, which is NaN where there is no solution."""
        return self._masked(self._noise.mean)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "BundleLikelihood":
        """A copy that shares this one's solutions.

        Args:
            batch_shape: The batch shape of the copy.
        """
        new = copy.copy(self)
        new._batch_shape = torch.Size(batch_shape)
        new._noise = self._noise.expand(new._batch_shape + self.event_shape[: self._summed])
        return new

    def _masked(self, values: torch.Tensor) -> torch.Tensor:
        failed = self._failed.reshape(self._failed.shape + (1,) * len(self.event_shape))
        return values if self._all_solved else torch.where(failed, math.nan, values)

    def sample(self, sample_shape: Any = ()) -> torch.Tensor:
        """Simulated observations, NaN where there is no solution.

        Args:
            sample_shape: Leading axes of independent draws.
        """
        return self._masked(self._noise.sample(torch.Size(sample_shape)))

    def rsample(self, sample_shape: Any = ()) -> torch.Tensor:
        """Simulated observations as from `sample`, but differentiable.

        Args:
            sample_shape: Leading axes of independent draws.
        """
        return self._masked(self._noise.rsample(torch.Size(sample_shape)))

    def pointwise_log_prob(self, value: Any) -> torch.Tensor:
        """One term per independent observation, and zero for a missing one.

        Args:
            value: The observations. NaN is a missing one.
        """
        value = torch.as_tensor(value).to(self.states)
        if value.shape[value.ndim - len(self.event_shape) :] != self.event_shape:
            raise InputError(
                f"the observations have shape {tuple(value.shape)}, and noise gives "
                f"{tuple(self.event_shape)} for each set of inputs. Make the two agree."
            )
        noise, missing = self._noise, value.isnan()
        if not missing.any():
            return noise.log_prob(value)
        if isinstance(noise, td.MultivariateNormal):
            return _marginal_log_prob(noise, value, missing)
        gone = missing
        if noise.event_shape:
            flat = missing.flatten(-len(noise.event_shape))
            gone = flat.all(-1)
            if (flat.any(-1) != gone).any():
                raise InputError(
                    f"part of a {type(noise).__name__} observation is missing. Use a "
                    "MultivariateNormal or independent noise, or leave all of it out."
                )
        # Masking afterwards is not enough: zero times a NaN gradient is still NaN.
        with torch.random.fork_rng(devices=[]):
            filled = torch.where(missing, _some_value(noise).to(value), value)
        return torch.where(gone, 0.0, noise.log_prob(filled))

    def log_prob(self, value: Any) -> torch.Tensor:
        """The sum of `pointwise_log_prob` over an event.

        Args:
            value: The observations. NaN is a missing one.
        """
        terms = self.pointwise_log_prob(value)
        total = terms.sum(tuple(range(-self._summed, 0))) if self._summed else terms
        return total if self._all_solved else torch.where(self._failed, -math.inf, total)


def _stand_in(source: Bundle | Model, t: Any, inputs: Mapping[str, Any]) -> torch.Tensor:
    """Return valid states in place of a failed solution. Any will do, as the point is rejected."""
    system, _, core = parts_of(source)
    if core is None:
        return initial_states(system, stack_inputs(system, inputs)).detach()[..., None, :]
    centre = core.region.decode(0 * core.region.centre)
    return solve(source, t, **dict(zip(system.inputs, centre, strict=True)))


def _without_independent(noise: Any) -> Any:
    if not isinstance(noise, td.Distribution):
        raise InputError(f"noise returned a {type(noise).__name__}. Return a torch distribution.")
    while isinstance(noise, td.Independent):
        noise = noise.base_dist
    return noise


def _some_value(noise: Any) -> torch.Tensor:
    """Return a value in the support, the same every time where that is possible."""
    try:
        origin = torch.zeros(noise.event_shape, dtype=torch.float64)
        return td.transform_to(noise.support)(origin).detach()
    except NotImplementedError:
        if hasattr(noise.support, "lower_bound"):
            return torch.as_tensor(noise.support.lower_bound)
        return noise.sample()


def _marginal_log_prob(noise: Any, value: torch.Tensor, missing: torch.Tensor) -> torch.Tensor:
    """Return the log density of the parts that are present. The missing ones become independent
    standard normals at zero, whose known density is then taken out."""
    kept = (~missing).to(value)
    covariance = noise.covariance_matrix * kept[..., None] * kept[..., None, :]
    marginal = td.MultivariateNormal(noise.loc * kept, covariance + torch.diag_embed(1 - kept))
    return marginal.log_prob(value.nan_to_num()) + (1 - kept).sum(-1) * math.log(2 * math.pi) / 2
