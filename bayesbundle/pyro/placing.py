"""Giving a program's latent sites their values from unconstrained coordinates.

A site whose location or scale depends on other sites has a centring, as a model file's has.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
import torch.distributions as td
from pyro import poutine
from pyro.distributions.torch_distribution import ExpandedDistribution, MaskedDistribution
from pyro.poutine.util import site_is_subsample

from bayesbundle.pyro.sites import support_of
from bayesbundle.runtime.errors import InputError

_WRAPPERS = (td.Independent, ExpandedDistribution, MaskedDistribution)
# For a LogNormal, the location and scale are those of its coordinate.
_LOCATION_SCALE = (td.Normal, td.LogNormal, td.StudentT, td.Cauchy, td.Laplace)


class Placed(NamedTuple):
    """For each of a site's coordinates: what it is when centred, its prior's location and log
    scale given those before it, and its share of the log Jacobian."""

    centred: torch.Tensor
    location: torch.Tensor
    log_scale: torch.Tensor
    log_slope: torch.Tensor


def family_of(site: Any) -> Any:
    noise = site["fn"]
    while isinstance(noise, _WRAPPERS):
        noise = noise.base_dist
    return noise


def location_scale(site: Any) -> tuple[torch.Tensor, ...]:
    """Return a site's location and scale, or () for a family without them. The scale of a
    MultivariateNormal is its Cholesky factor."""
    family = family_of(site)
    if isinstance(family, td.MultivariateNormal):
        return family.loc, family.scale_tril
    return (family.loc, family.scale) if isinstance(family, _LOCATION_SCALE) else ()


def _moved(q: Any, centring: Any, location: Any, scale: Any) -> tuple[torch.Tensor, ...]:
    """Return `centred`, `location` and `log_scale` of `Placed`, for a partly centred `q`."""
    log_scale = scale.log()
    centred = location + ((1 - centring) * log_scale).exp() * (q - centring * location)
    return torch.broadcast_tensors(centred, location, log_scale)


def _moved_in_turn(q: Any, centring: Any, location: Any, factor: Any) -> tuple[torch.Tensor, ...]:
    """Apply `_moved` to each coordinate of a multivariate normal, given those before it."""
    parts = []
    for i in range(q.shape[-1]):
        scale = factor[..., i, i]
        parts.append(_moved(q[..., i], centring[..., i], location[..., i], scale))
        location = location + factor[..., i] * ((parts[-1][0] - parts[-1][1]) / scale)[..., None]
    return tuple(torch.stack(own, -1) for own in zip(*parts, strict=True))


class Place(poutine.messenger.Messenger):
    """A handler that sets the latent sites from their coordinates, and fills in `placed`. Each
    transform is made at its site, because its support may depend on the sites before it. Only the
    sites in `centrings` have a centring."""

    def __init__(
        self, free: Mapping[str, torch.Tensor], centrings: Mapping[str, torch.Tensor]
    ) -> None:
        super().__init__()
        self._free, self._centrings, self.placed = free, centrings, dict[str, Placed]()

    def _pyro_sample(self, site: Any) -> None:
        key = site["name"]
        if key not in self._free:
            if site["value"] is None and not site["done"] and not site_is_subsample(site):
                raise InputError(
                    f"the site {key!r} is sampled in some runs only. Sample it in all."
                )
            return
        q, transform = self._free[key], td.biject_to(support_of(site))
        centred, location, log_scale = q, (zeros := torch.zeros_like(q)), zeros
        log_slope = zeros
        if key in self._centrings:
            move = _moved_in_turn if family_of(site).event_shape else _moved
            centred, location, log_scale = move(q, self._centrings[key], *location_scale(site))
            log_slope = (1 - self._centrings[key]) * log_scale
        site["value"] = value = transform(centred)
        while isinstance(transform, td.transforms.IndependentTransform):
            transform = transform.base_transform
        own = transform.log_abs_det_jacobian(centred, value)
        own = own if own.shape == q.shape else own.sum() / q.numel()
        self.placed[key] = Placed(centred, location, log_scale, log_slope + own)
