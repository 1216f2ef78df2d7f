"""`FlowTransform`: the flow as a torch Transform, and exact densities by change of variables."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch.distributions import Distribution, Transform, constraints

from bayesbundle.bundle import audit
from bayesbundle.bundle.bundle import Bundle, as_tensor, bundle_core
from bayesbundle.bundle.flow_tensors import flow_jacobian, run_flow
from bayesbundle.expressions.arrays import to_numpy
from bayesbundle.likelihood.solution import parts_of
from bayesbundle.model.model import Model
from bayesbundle.propagation import liouville
from bayesbundle.propagation.inverse import StateMap
from bayesbundle.propagation.local import check_names
from bayesbundle.propagation.times import checked_times
from bayesbundle.runtime.errors import InputError, UntrustworthyWarning, check_choice, counted
from bayesbundle.runtime.types import Array
from bayesbundle.verdict.propagation import check_densities

# The points at which the solver checks a bundle's densities. Each costs a solve with derivatives.
_SPOTS = 64


@dataclass(frozen=True, eq=False)
class Densities:
    """Matching states at the start and later, and the density asked for.

    Attributes:
        initial: The states at the start (..., states).
        later: The states that they lead to (..., states).
        log_density: Of shape (...). It is -inf where no initial state leads to a point.
        failed: Where the inversion or the solve failed. The log density is NaN there.
        error: The rms error of the log density on a spot check with the solver, weighted by
            density.
    """

    initial: Array
    later: Array
    log_density: Array
    failed: Array
    error: float


class FlowTransform(Transform):
    """A torch transform from the states at the start to those at `time`, both (..., states).

    Args:
        source: A Bundle, outside whose region the solver answers, or a Model, for the solver alone.
        time: The later time.
        parameters: The values of the other inputs. Tensors among them get gradients.
        reverse: A bundle trained on `reversed_model`, to start inversions from.
        cache_size: As in torch: 1 remembers the last pair of states.

    Attributes:
        domain: Real vectors.
        codomain: Real vectors.
        bijective: True.
    """

    domain = codomain = constraints.real_vector
    bijective = True

    def __init__(
        self,
        source: Bundle | Model,
        time: float,
        parameters: Mapping[str, Any] | None = None,
        *,
        reverse: Bundle | None = None,
        cache_size: int = 0,
    ) -> None:
        super().__init__(cache_size)
        self._arguments = (source, time, parameters, reverse)
        system, _, bundle = parts_of(source)
        end = float(checked_times(time, system)[0])
        self._own_map = StateMap(system, end, bundle, bundle_core(reverse) if reverse else None)
        check_names("parameters", parameters or {}, self._map.names)
        self._parameters = [as_tensor((parameters or {})[key], key) for key in self._map.names]

    @property
    def _map(self) -> StateMap:
        """The map to use. A running audit is told of its bundle, and may ask for the solver."""
        if record := audit.current.get():
            record.note(self._own_map.flow.bundle)
        return self._own_map.by_solver if record and record.exact else self._own_map

    def with_cache(self, cache_size: int = 1) -> "FlowTransform":
        """The same map with another cache.

        Args:
            cache_size: 0 or 1.
        """
        source, time, parameters, reverse = self._arguments
        return FlowTransform(source, time, parameters, reverse=reverse, cache_size=cache_size)

    def _inputs(self, x: Any) -> torch.Tensor:
        x = as_tensor(x, "the states")
        if x.shape[-1:] != (self._map.n,):
            raise InputError(
                f"the states have shape {tuple(x.shape)}. Their last axis must hold "
                f"{', '.join(self._map.system.states)}."
            )
        return torch.stack(torch.broadcast_tensors(*x.unbind(-1), *self._parameters), -1)

    def _flat(self, x: Any) -> tuple[Array, Array, tuple[int, ...]]:
        inputs = to_numpy(self._inputs(x))
        flat = inputs.reshape(-1, inputs.shape[-1])
        return flat[:, : self._map.n], flat[:, self._map.n :], inputs.shape[:-1]

    def _call(self, x: torch.Tensor) -> torch.Tensor:
        return run_flow(self._map.flow, self._inputs(x))[..., 0, :]

    def _inverse(self, y: torch.Tensor) -> torch.Tensor:
        later, parameters, shape = self._flat(y)
        x0 = self._map.invert(later, parameters)[0]
        start = torch.tensor(x0).reshape(*shape, -1)
        if not (torch.is_grad_enabled() and self._inputs(y).requires_grad):
            return start
        # A Newton step of no length carries the gradient of the implicit function.
        slopes = torch.tensor(self._map.forward(x0, parameters)[1]).reshape(*start.shape, -1)
        miss = y - self._call(start)
        return start + torch.linalg.solve(slopes.mT, (miss - miss.detach())[..., None])[..., 0]

    def log_abs_det_jacobian(self, x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        """log |det dy/dx|, as a differentiable tensor.

        Args:
            x: The states at the start.
            y: The later ones. torch passes them, and they are not needed.
        """
        jacobian = flow_jacobian(self._map.flow, self._inputs(x))[..., 0, : self._map.n, :]
        return torch.linalg.slogdet(jacobian)[1]

    def _log_jacobian(self, x0: Array, parameters: Array, method: str) -> tuple[Array, Array]:
        """Return the later states and log |det dx/dx0|, both NaN where there is no solution."""
        check_choice("method", method, ("jacobian", "liouville"))
        later, logs = np.full(x0.shape, np.nan), np.full(len(x0), np.nan)
        known = np.flatnonzero(np.isfinite(x0).all(1))
        for rows in np.array_split(known, len(known) // 4096 + 1):
            later[rows], jacobian, _ = self._map.forward(x0[rows], parameters[rows])
            if method == "liouville":
                inputs = np.hstack([x0[rows], parameters[rows]])
                logs[rows] = liouville.log_jacobian(self._map.flow, inputs)
            else:
                with np.errstate(invalid="ignore"):
                    logs[rows] = np.linalg.slogdet(jacobian)[1]
        return later, np.where(np.isnan(later[:, 0]), np.nan, logs)

    def log_jacobian(self, initial: Any, method: str = "jacobian") -> Array:
        """log |det dx/dx0|, as an array.

        Args:
            initial: The states at the start.
            method: "jacobian" takes it from the network's derivatives. "liouville" integrates the
                equations' divergence, which is exactly 0 for a volume-preserving flow.
        """
        x0, parameters, shape = self._flat(initial)
        return self._log_jacobian(x0, parameters, method)[1].reshape(shape)

    def liouville_gap(self, initial: Any) -> Array:
        """The log Jacobian by the network's derivatives minus that by Liouville's formula, which
        shows how far off those derivatives are.

        Args:
            initial: The states at the start.
        """
        return self.log_jacobian(initial) - self.log_jacobian(initial, "liouville")

    def along(self, start: Distribution, initial: Any, method: str = "jacobian") -> Densities:
        """The later density at the ends of trajectories: p0(x0) / |J|.

        Args:
            start: The distribution of the states at the start.
            initial: Where the trajectories begin.
            method: As for `log_jacobian`.
        """
        x0, parameters, shape = self._flat(initial)
        return self._densities(start, x0, parameters, shape, method, forward=True)

    def at(self, start: Distribution, later: Any, method: str = "jacobian") -> Densities:
        """The later density at any points, by inverting the flow.

        Args:
            start: The distribution of the states at the start.
            later: The points.
            method: As for `log_jacobian`.
        """
        x, parameters, shape = self._flat(later)
        x0, failed = self._map.invert(x, parameters)
        found = self._densities(start, x0, parameters, shape, method, forward=True)
        unreachable = (np.isnan(x0[:, 0]) & ~failed).reshape(shape)
        logs = np.where(unreachable, -np.inf, found.log_density)
        return Densities(found.initial, x.reshape(*shape, -1), logs, np.isnan(logs), found.error)

    def back(self, end: Distribution, initial: Any, method: str = "jacobian") -> Densities:
        """The initial density that would turn into a given later one: p_t(x_t) |J|.

        Args:
            end: The distribution of the later states.
            initial: The points at which the initial density is wanted.
            method: As for `log_jacobian`.
        """
        x0, parameters, shape = self._flat(initial)
        return self._densities(end, x0, parameters, shape, method, forward=False)

    def _densities(
        self,
        known: Distribution,
        x0: Array,
        parameters: Array,
        shape: tuple[int, ...],
        method: str,
        forward: bool,
    ) -> Densities:
        later, logs = self._log_jacobian(x0, parameters, method)
        result = _log_prob(known, x0) - logs if forward else _log_prob(known, later) + logs
        error, rows = 0.0, np.flatnonzero(np.isfinite(result))
        if self._map.flow.bundle and len(rows):
            chances = np.exp(result[rows] - result[rows].max())
            rows = np.random.default_rng(0).choice(rows, _SPOTS, p=chances / chances.sum())
            true_later, jacobian, _ = self._map.forward(x0[rows], parameters[rows], self._map.exact)
            true_logs = np.linalg.slogdet(jacobian)[1]
            if forward:
                # To first order, this is the initial state that truly leads to the bundle's.
                inverse = np.linalg.pinv(np.nan_to_num(jacobian)).swapaxes(1, 2)
                shift = inverse @ (later[rows] - true_later)[..., None]
                truth = _log_prob(known, x0[rows] + shift[..., 0]) - true_logs
            else:
                truth = _log_prob(known, true_later) + true_logs
            # A point may slip over the edge of a bounded support: count that as one nat.
            misses = np.nan_to_num(truth - result[rows], nan=1, neginf=1)
            error = float(np.sqrt(np.mean(misses**2)))
        for finding in check_densities(error):
            warnings.warn(finding.text, UntrustworthyWarning, stacklevel=3)
        x0, later, result = x0.reshape(*shape, -1), later.reshape(*shape, -1), result.reshape(shape)
        return Densities(x0, later, result, np.isnan(result), error)


def _log_prob(distribution: Distribution, x: Array) -> Array:
    """Return the log density at x (points, states): -inf outside the support, and NaN for NaN."""
    if not isinstance(distribution, Distribution):
        raise InputError(f"expected a torch distribution, not a {type(distribution).__name__}.")
    if (distribution.batch_shape + distribution.event_shape).numel() != x.shape[1]:
        raise InputError(
            f"the distribution must be over {counted(x.shape[1], 'state')}. Check its shape."
        )
    points, out = torch.tensor(x), np.where(np.isnan(x).any(1), np.nan, -np.inf)
    inside = distribution.support.check(points).reshape(len(x), -1).all(1)
    inside = inside & points.isfinite().all(1)
    if inside.any():
        terms = distribution.log_prob(points[inside]).reshape(int(inside.sum()), -1)
        out[inside.numpy()] = to_numpy(terms.sum(1))
    return out
