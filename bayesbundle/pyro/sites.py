"""What the sites of a trace stand for: parameters, data, or values computed from them."""

from typing import Any

import torch
from pyro.distributions import Unit
from pyro.distributions.torch_distribution import MaskedDistribution
from pyro.poutine.util import site_is_subsample

from bayesbundle._errors import InputError
from bayesbundle._types import Array
from bayesbundle.pyro.bundle_likelihood import BundleLikelihood


def sample_sites(trace: Any) -> dict[str, Any]:
    sites = trace.nodes.items()
    return {k: s for k, s in sites if s["type"] == "sample" and not site_is_subsample(s)}


def refuse_subsampling(trace: Any) -> None:
    for key, site in trace.nodes.items():
        if site_is_subsample(site) and len(site["value"]) < site["fn"].size:
            raise InputError(
                f"the plate {key!r} is subsampled, so the model has no one log density. Run it on "
                "all the data, with subsample_size=None."
            )


def support_of(site: Any) -> Any:
    """The true one, where a site shows Pyro's samplers a wider one that never moves."""
    noise = site["fn"]
    base = noise.base_dist if isinstance(noise, torch.distributions.Independent) else noise
    return base.moving_support if hasattr(base, "moving_support") else noise.support


def is_computed(site: Any) -> bool:
    """As by `pyro.deterministic`, or by `poutine.reparam` from other sites."""
    noise = site["fn"]
    unweighed = isinstance(noise, MaskedDistribution) and noise._mask is False
    return bool(site["infer"].get("_deterministic") or (site["is_observed"] and unweighed))


def cells_of(site: Any) -> tuple[Array, Array | None]:
    """An observed site's terms of the log likelihood, scaled, and its values. Missing and masked
    cells are left out, and then both are flat. A `pyro.factor` has no values."""
    noise, value = site["fn"], torch.as_tensor(site["value"])
    kept, scale = (torch.as_tensor(True if x is None else x) for x in (site["mask"], site["scale"]))
    events = len(noise.event_shape)
    while isinstance(noise, torch.distributions.Independent | MaskedDistribution):
        if isinstance(noise, MaskedDistribution):
            kept = kept & noise._mask
        more, noise = len(noise.event_shape) - len(noise.base_dist.event_shape), noise.base_dist
        kept, scale, events = _deeper(kept, more), _deeper(scale, more), events - more
    if isinstance(noise, BundleLikelihood):
        terms = noise.pointwise_log_prob(value)
        kept, scale = (_deeper(x, noise._summed) for x in (kept, scale))
        events -= noise._summed
    else:
        terms = noise.log_prob(value)
    terms = terms.double() * scale
    if terms.shape == value.shape:
        kept = kept & ~value.isnan()
    if not kept.all():
        terms, kept = torch.broadcast_tensors(terms, kept)
        value = value.expand(terms.shape + value.shape[value.ndim - events :])[kept]
        terms = terms[kept]
    return terms.numpy(), None if isinstance(noise, Unit) else value.numpy()


def _deeper(x: torch.Tensor, axes: int) -> torch.Tensor:
    return x.reshape(x.shape + (1,) * axes)
