"""The map from initial to later states, on arrays, and its inverse."""

import copy
import functools

import numpy as np

from bayesbundle.bundle.core import BundleCore
from bayesbundle.bundle.flow import Flow
from bayesbundle.expressions.graph import names_in
from bayesbundle.ode.failure_kernel import SOLVED, Cause
from bayesbundle.ode.schedule import Schedule
from bayesbundle.ode.solver import solve
from bayesbundle.ode.system import System
from bayesbundle.propagation.reverse import reversed_system, with_free_start
from bayesbundle.propagation.roots import find_roots
from bayesbundle.runtime.errors import InputError
from bayesbundle.runtime.types import Array
from bayesbundle.verdict.propagation import MOST_ROUND_TRIP_ERROR

_GAVE_UP = (Cause.TOO_MANY_STEPS, Cause.ENDLESS_FLIPS)
# A point whose steps fail has most likely no preimage in the region, and the solver takes it.
_MOST_FAILURES = 2
# A root on the bundle counts if its residuals are under this share of the region's widths.
_LARGEST_MISS = 1e-7


class StateMap:
    """The flow from the start to one time. Its methods take points (points, states), and
    `parameters` (points, names) for the other inputs."""

    def __init__(
        self,
        system: System,
        time: float,
        bundle: BundleCore | None,
        reverse: BundleCore | None = None,
    ) -> None:
        free = with_free_start(system, "_start")
        if bundle is not None:
            starts = [x.value for x in system.initial_values if x.op == "name"]
            if len(set(starts) - names_in(system.rates)) < len(system.states):
                raise InputError(
                    "exact densities need a bundle in which each state's initial value is an "
                    "input of its own. Train one so, or pass the Model to use the solver."
                )
        self.system, self.n = system if bundle else free, len(system.states)
        self.names = self.system.inputs[self.n :]
        self.flow = Flow(self.system, Schedule(), np.array([time]), bundle)
        self.exact = Flow(self.system, Schedule(), np.array([time]), rtol=1e-10)
        self._backward, self._span = reversed_system(system, time), np.array([time - system.start])
        self._reverse = reverse
        if reverse and (difference := self._backward.difference(reverse.system)):
            raise InputError(
                f"reverse was made for another system or time, in which {difference}. "
                "Train it on reversed_model."
            )

    @functools.cached_property
    def by_solver(self) -> "StateMap":
        twin = copy.copy(self)
        twin.flow, twin._reverse = self.exact, None
        return twin

    def forward(
        self, x0: Array, parameters: Array, flow: Flow | None = None
    ) -> tuple[Array, Array, Array]:
        """Return the later states, dx/dx0 (points, x0, x), and where the bundle answered."""
        x, jacobian, inside = (flow or self.flow).with_jacobian(np.hstack([x0, parameters]))
        return x[:, 0], jacobian[:, 0, : self.n], inside

    def _backward_inputs(self, x: Array, parameters: Array) -> Array:
        order = [self.names.index(key) for key in self._backward.inputs[self.n :]]
        return np.hstack([x, parameters[:, order]])

    def _guess(self, x: Array, parameters: Array, bundle: BundleCore) -> Array:
        if self._reverse:
            flow = Flow(self._backward, Schedule(), self._span, self._reverse)
            return flow.states(self._backward_inputs(x, parameters))[0][:, 0]
        from scipy.spatial import KDTree

        starts = bundle.region.decode(bundle.region.draw(np.random.default_rng(0), 2000))
        starts[:, self.n :] = parameters.mean(0)
        ends = np.nan_to_num(self.flow.states(starts)[0][:, 0])
        scale = ends.std(0) + 1e-300
        return starts[KDTree(ends / scale).query(x / scale)[1], : self.n]

    def _by_newton(self, x: Array, parameters: Array, bundle: BundleCore) -> Array:
        """Find preimages within the bundle's region. They are NaN where the search finds none."""
        widths = np.ptp(list(bundle.region.ranges.values()), axis=1)[: self.n]

        def mismatch(u: Array, rows: Array) -> tuple[Array, Array]:
            inside = bundle.region.contains(np.hstack([u * widths, parameters[rows]]))
            reached, slopes = np.full(u.shape, np.nan), np.full((*u.shape, self.n), np.nan)
            if inside.any():
                found = self.forward(u[inside] * widths, parameters[rows[inside]])
                reached[inside], slopes[inside] = found[0], found[1].swapaxes(1, 2)
            return (reached - x[rows]) / widths, slopes * widths / widths[:, None]

        starts = self._guess(x, parameters, bundle) / widths
        roots = find_roots(mismatch, starts, most_failures=_MOST_FAILURES)
        reached = roots.settled & (roots.misses < _LARGEST_MISS)
        return np.where(reached[:, None], roots.points * widths, np.nan)

    def invert(self, x: Array, parameters: Array) -> tuple[Array, Array]:
        """Return the preimages, NaN where there is none, and a mask of where inversion failed.

        Newton's method on the bundle comes first, and the solver, run backward, takes the rest.
        A backward solution that blows up shows that no initial state leads to the point.
        """
        bundle, finite = self.flow.bundle, np.asarray(np.isfinite(x).all(1))
        x0, failed = np.full(x.shape, np.nan), ~finite
        if bundle and finite.any():
            x0[finite] = self._by_newton(x[finite], parameters[finite], bundle)
        rest = np.flatnonzero(np.isnan(x0[:, 0]) & finite)
        inputs = self._backward_inputs(x[rest], parameters[rest])
        back = solve(self._backward, self._span, inputs, rtol=1e-10)
        x0[rest], failed[rest] = back.states[:, 0], np.isin(back.status, _GAVE_UP)
        rest = rest[back.status == SOLVED]
        # Running backward magnifies errors that running forward damps, so check the round trip.
        again = self.exact.states(np.hstack([x0[rest], parameters[rest]]))[0][:, 0]
        sizes = np.abs(x[rest]) + np.abs(x[finite]).mean(0) if len(rest) else 0
        allowed = MOST_ROUND_TRIP_ERROR * sizes + 1e-12
        failed[rest] = ~np.all(np.abs(again - x[rest]) <= allowed, axis=1)
        x0[failed] = np.nan
        return x0, failed
