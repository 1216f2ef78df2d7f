"""A user's Pyro model, seen as functions of one flat vector."""

import math
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from pyro import poutine
from pyro.distributions import ImproperUniform
from pyro.infer import config_enumerate
from pyro.infer.mcmc.util import TraceEinsumEvaluator
from torch.distributions import biject_to

from bayesbundle.posterior.core import flatten
from bayesbundle.pyro.constant_work import with_constant_work_kept
from bayesbundle.pyro.placing import Place, Placed, family_of, location_scale
from bayesbundle.pyro.sites import (
    cells_of,
    is_computed,
    refuse_complex,
    refuse_subsampling,
    sample_sites,
    support_of,
)
from bayesbundle.runtime.errors import InputError, InputWarning
from bayesbundle.runtime.types import Array

# These parts can be asked of a program.
DENSITY = "density"  # the log prior, the log Jacobian and the log likelihood
LAYOUT = "layout"  # the fields of `Placed`
LATENT = "latent"  # the values of the latent sites
COMPUTED = "computed"  # the values of the deterministic sites
CELLS = "cells"  # the observed sites' terms, NaN where they do not count
PARTS = (DENSITY, LAYOUT, LATENT, COMPUTED, CELLS)
# What a program raises at a point that it refuses.
REFUSALS = (ValueError, torch.linalg.LinAlgError)
Tensors = dict[str, torch.Tensor]
# A program that refuses this many prior draws in a row is taken to be broken.
_PRIOR_TRIES = 50


def draw_from(site: Any, shape: tuple[int, ...] = ()) -> torch.Tensor:
    """Draw from a site's prior. For an improper one, standard normal coordinates stand in."""
    if not isinstance(family_of(site), ImproperUniform):
        return site["fn"].sample(shape)
    transform = biject_to(site["fn"].support)
    return transform(torch.randn(shape + transform.inverse_shape(site["fn"].shape())))


class _DrawImproper(poutine.messenger.Messenger):
    def _pyro_sample(self, site: Any) -> None:
        if site["value"] is None and isinstance(family_of(site), ImproperUniform):
            site["value"] = draw_from(site)


class Program:
    """A Pyro model with its arguments. `latent` are its continuous sites; discrete ones are summed
    out, as Pyro's NUTS does. The `movable` sites have a centring, and `scales` marks the
    coordinates on which their scales depend. `refusal` is why the model last refused a point."""

    def __init__(
        self, model: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]
    ) -> None:
        self._model = with_constant_work_kept(lambda: model(*args, **kwargs))
        self.refusal = "its log joint is not finite"
        self.name = getattr(model, "__name__", type(model).__name__)
        refuse_subsampling(trace := self.prior_trace())
        self.sites = sample_sites(trace)
        refuse_complex(self.sites)
        self._computed_shapes: dict[str, torch.Size] | None = None
        drawn = {key: site for key, site in self.sites.items() if not site["is_observed"]}
        self.discrete = [key for key, site in drawn.items() if _is_summed_out(key, site)]
        self.latent = {key: site for key, site in drawn.items() if key not in self.discrete}
        if not self.latent:
            raise InputError("the Pyro model has no continuous parameter. Add a pyro.sample site.")
        if fixed := trace.param_nodes:
            message = (
                f"The pyro.param {', '.join(map(repr, fixed))} is held at its present value. To "
                "estimate it, make it a pyro.sample with a prior."
            )
            warnings.warn(message, InputWarning, stacklevel=4)
        frames = [x for site in self.sites.values() for x in site["cond_indep_stack"]]
        self._plates = max((-x.dim for x in frames if x.vectorized), default=0)
        self._run = self._model
        if self.discrete:
            self._run = poutine.enum(config_enumerate(self._model), -1 - self._plates)
        free = {key: _free(site) for key, site in self.latent.items()}
        self._shapes = {key: x.shape for key, x in free.items()}
        self._kinds = dict.fromkeys(free, torch.float64)
        self.dimension = sum(shape.numel() for shape in self._shapes.values())
        self.example = np.nan_to_num(self.point_of(trace), posinf=1, neginf=-1)
        try:
            self.log_joint(lambda: self.trace_at(torch.tensor(self.example)))
        except RuntimeError:
            # Doubles are better where they work, but a matrix product mixes no types.
            self._kinds = {key: x.dtype for key, x in free.items()}
        self.movable, self.scales = self._hierarchy()

    def prior_trace(self) -> Any:
        """Trace a prior draw. One may put the noise's arguments out of range, so try several."""
        for _ in range(_PRIOR_TRIES):
            try:
                with torch.no_grad():
                    return poutine.trace(_DrawImproper()(self._model)).get_trace()
            except REFUSALS as error:
                last = error
        raise last.__cause__ if isinstance(last.__cause__, InputError) else last

    def _total(self, trace: Any) -> torch.Tensor:
        if self.discrete:
            return TraceEinsumEvaluator(trace, True, self._plates).log_prob(trace).double()
        return _sum_of(trace, sample_sites(trace))

    def log_joint(self, make_trace: Callable[[], Any]) -> tuple[torch.Tensor, Any]:
        """Return the log joint and the trace, or -inf and None if the model refuses the values."""
        try:
            with warnings.catch_warnings(action="ignore"):
                value = self._total(trace := make_trace())
            if value.isfinite():
                return value, trace
        except REFUSALS as error:
            self.note_refusal(error)
        return torch.tensor(-math.inf), None

    def note_refusal(self, error: Exception) -> None:
        self.refusal = " ".join(str(error).split("Trace Shapes")[0].split()).rstrip(".")

    def why_refused(self) -> str:
        """Return the reason for which the model refuses the example point, or last refused one."""
        self.log_joint(lambda: self.trace_at(torch.tensor(self.example)))
        return self.refusal

    def is_free_of_sums(self, site: Any) -> bool:
        """Return whether a site is the same for every value of the sites that are summed out."""
        if not self.discrete:
            return True
        plain = self.sites[site["name"]]
        return bool(site["fn"].shape() == plain["fn"].shape()) and (
            np.shape(site["value"]) == np.shape(plain["value"])
        )

    def moving_sites(self, traces: Sequence[Any]) -> list[str]:
        """Return the sites whose support, as Pyro's samplers see it, differs between the traces."""

        def image(site: Any) -> torch.Tensor:
            return biject_to(site["fn"].support)(torch.ones_like(_free(site)))

        images = {key: [image(trace.nodes[key]) for trace in traces] for key in self.latent}
        return [key for key, own in images.items() if not all(map(own[0].allclose, own))]

    def constant_entries(self) -> Array:
        """Mark the entries that their supports fix, such as a correlation matrix's diagonal."""

        def constant(site: Any) -> torch.Tensor:
            free = torch.randn((2, *_free(site).shape), dtype=torch.float64)
            return torch.isclose(*biject_to(support_of(site))(free), rtol=1e-12, atol=0).ravel()

        return torch.cat([constant(site) for site in self.latent.values()]).numpy()

    def point_of(self, trace: Any) -> Array:
        return torch.cat([_free(trace.nodes[k]).double().ravel() for k in self.latent]).numpy()

    def split(self, point: torch.Tensor) -> Tensors:
        parts = point.split([shape.numel() for shape in self._shapes.values()])
        pairs = zip(self._shapes, parts, strict=True)
        return {key: x.reshape(self._shapes[key]).to(self._kinds[key]) for key, x in pairs}

    def by_coordinate(self, flags: Mapping[str, Any]) -> Array:
        """Spread a value or array for each latent site over the flat vector of coordinates."""
        parts = [np.broadcast_to(flags[key], shape).ravel() for key, shape in self._shapes.items()]
        return np.concatenate(parts)

    @property
    def coordinate_names(self) -> list[str]:
        return flatten({key: np.zeros((1, 1, *x)) for key, x in self._shapes.items()}, {})[0]

    def trace_of(self, values: Mapping[str, torch.Tensor]) -> Any:
        return poutine.trace(poutine.condition(self._run, dict(values))).get_trace()

    def trace_at(self, point: torch.Tensor) -> Any:
        """Trace the program at a point, with every site centred."""
        return self._placed(point, {})[0]

    def _placed(self, point: torch.Tensor, centrings: Tensors) -> tuple[Any, dict[str, Placed]]:
        place = Place(self.split(point), centrings)
        trace = poutine.trace(place(self._run)).get_trace()
        for key in self.latent.keys() - place.placed.keys():
            raise InputError(f"the site {key!r} is sampled in some runs only. Sample it in all.")
        return trace, place.placed

    def _hierarchy(self) -> tuple[list[str], Array]:
        point = torch.tensor(self.example, requires_grad=True)
        with torch.enable_grad():
            trace = self.trace_at(point)
            sites = {key: trace.nodes[key] for key in self.latent}
            own = {k: location_scale(x) for k, x in sites.items() if self.is_free_of_sums(x)}
            movable = [key for key, pair in own.items() if any(x.requires_grad for x in pair)]
            scales = sum((own[key][1].sum() for key in movable), 0 * point.sum())
            return movable, torch.autograd.grad(scales, point)[0].numpy() != 0

    def parts(
        self, point: torch.Tensor, centrings: torch.Tensor, wanted: Collection[str]
    ) -> dict[str, Tensors]:
        """Return at least the PARTS that are `wanted`, each as tensors by site or by name."""
        own = {key: c for key, c in self.split(centrings).items() if key in self.movable}
        trace, placed = self._placed(point, own)
        sites = {k: x for k, x in sample_sites(trace).items() if k not in self.discrete}
        free = {key: site for key, site in sites.items() if self.is_free_of_sums(site)}
        computed = {key: torch.as_tensor(x["value"]) for key, x in free.items() if is_computed(x)}
        found = {LATENT: {key: sites[key]["value"] for key in self.latent}, COMPUTED: computed}
        if COMPUTED in wanted:
            found[COMPUTED] = self._as_in_first_run(computed)
        if LAYOUT in wanted:
            fields = zip(*map(placed.get, self.latent), strict=True)
            found[LAYOUT] = dict(zip(Placed._fields, map(flat, fields), strict=True))
        if DENSITY in wanted:
            prior = _sum_of(trace, [key for key in self.latent if key in free])
            others = [key for key in sites if key not in self.latent]
            jacobian = flat([x.log_slope for x in placed.values()]).sum()
            likelihood = self._total(trace) - prior if self.discrete else _sum_of(trace, others)
            found[DENSITY] = {"prior": prior, "jacobian": jacobian, "likelihood": likelihood}
        if CELLS in wanted:
            observed = (key for key in free if key not in self.latent and key not in computed)
            found[CELLS] = {key: cells_of(free[key])[0] for key in observed}
        return found

    def _as_in_first_run(self, computed: Tensors) -> Tensors:
        """Put the deterministic sites in one order, since their numbers are named by place."""
        shapes = {key: x.shape for key, x in computed.items()}
        if self._computed_shapes is None:
            self._computed_shapes = shapes
        for key, _ in sorted(shapes.items() ^ self._computed_shapes.items()):
            raise InputError(
                f"the deterministic site {key!r} is missing from some runs, or changes its shape. "
                "Record it in every run with one shape, and fill in NaN where it has no value."
            )
        return {key: computed[key] for key in self._computed_shapes}


def flat(tensors: Collection[torch.Tensor]) -> torch.Tensor:
    return torch.cat([torch.zeros(0).double(), *(x.double().reshape(-1) for x in tensors)])


def _sum_of(trace: Any, keys: Collection[str]) -> torch.Tensor:
    """Sum these sites' log probabilities, with their scales and masks."""
    trace.compute_log_prob(lambda key, _: key in keys)
    return flat([torch.as_tensor(trace.nodes[key]["log_prob"]) for key in keys]).sum()


def _is_summed_out(key: str, site: Any) -> bool:
    discrete = getattr(site["fn"].support, "is_discrete", False)
    if discrete and not site["fn"].has_enumerate_support:
        raise InputError(
            f"the site {key!r} is discrete, and its values cannot be listed to sum it out. Use a "
            "Categorical over those that matter."
        )
    return bool(discrete)


def _free(site: Any) -> torch.Tensor:
    try:
        return biject_to(support_of(site)).inv(site["value"]).detach()
    except NotImplementedError:
        raise InputError(
            f"the site {site['name']!r} has a support that torch cannot map to free coordinates. "
            "For a covariance, sample scales and an LKJCholesky."
        ) from None
