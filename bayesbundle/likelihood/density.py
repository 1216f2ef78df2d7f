"""The compiled log posterior of a data set, in the form that samplers take."""

import functools
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from bayesbundle.bundle.compiled import compile_bundle, network_cost
from bayesbundle.bundle.core import BundleCore
from bayesbundle.bundle.network_kernel import View
from bayesbundle.dataset.dataset import Dataset
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.density_kernel import (
    COORDINATE_COST,
    DensityContext,
    log_density,
    log_prior,
)
from bayesbundle.likelihood.dependence import columns_touched
from bayesbundle.likelihood.emulation import CellReadout, readout_of
from bayesbundle.likelihood.interface import LogDensity, Terms
from bayesbundle.likelihood.layout import layout_of
from bayesbundle.likelihood.routines import prior_routines, reach_of, value_names
from bayesbundle.likelihood.target import context_for
from bayesbundle.model.spec import ModelSpec
from bayesbundle.native.kernels import buffers, scratch
from bayesbundle.ode.failures import describe
from bayesbundle.ode.run_kernel import Solver
from bayesbundle.ode.solver import gradient_plan, make_solver
from bayesbundle.runtime.types import Array

# Starting a solve costs this much, which the solver's own count leaves out.
START_COST = 300


@dataclass(frozen=True, eq=False)
class Density(LogDensity):
    """The log posterior of a model file's parameters. States come from the `bundle` for each group
    and point that it covers, and otherwise from the solver."""

    coordinates: Coordinates

    function = log_density
    is_flat = False

    def __reduce__(self) -> tuple[Any, ...]:
        # The cached views hold addresses, which mean nothing in another process.
        options = {field.name: getattr(self, field.name) for field in fields(self)}
        return functools.partial(type(self), **options), ()

    @property
    def dataset(self) -> Dataset:
        return self.coordinates.dataset

    @property
    def bundle(self) -> BundleCore | None:
        return next(iter(self.bundles), None)

    @property
    def gradient_ratio(self) -> float:
        return gradient_plan(self.dataset.spec.system, self.dataset.spec.priors).ratio

    @property
    def n_groups(self) -> int:
        return len(self.dataset.groups) if self.dataset.spec.local else 0

    @property
    def equation_parameters(self) -> dict[int, str]:
        spec = self.dataset.spec
        return {i: key for i, key in enumerate(spec.shared) if key in spec.system.inputs}

    @property
    def observation_coordinates(self) -> Array:
        """A mask of the coordinates that the observations use and the solutions do not, such as
        those of scales, offsets and the noise."""
        coordinates, spec = self.coordinates, self.dataset.spec
        solved, observed = reach_of(spec, coordinates.boxed, coordinates.effects)
        return coordinates.join({key: np.array([key in observed - solved]) for key in spec.priors})

    @property
    def why_no_network(self) -> str:
        dataset, spec = self.dataset, self.dataset.spec
        if spec.priors.keys().isdisjoint(spec.system.inputs) or not dataset.needs_solver:
            return "the solution depends on no parameter, or is never needed after the start"
        seen = any(part.seen for part in layout_of(dataset).parts)
        return "" if seen else "no observation depends on a state"

    @property
    def why_unserved(self) -> str:
        if not self.bundle or any(view is not None for view in self._views):
            return ""
        if all(group.times[-1] > self.bundle.end for group in self.dataset.groups):
            return (
                f"it ends at time {self.bundle.system.clock(self.bundle.end):g}, before the data do"
            )
        return "its doses or inputs are not the data's"

    @property
    def readout(self) -> CellReadout:
        return readout_of(self.dataset)

    @functools.cached_property
    def terms(self) -> Terms | None:
        """There is a term for each column in each group."""
        if self.n_groups:
            return None
        touched = np.tile(columns_touched(self.dataset), len(self.dataset.groups))
        return Terms(_Prior(self), touched)

    def describe_failure(self, context: DensityContext) -> tuple[str, str]:
        work = context.work
        return describe(self.dataset.spec.system, context.last_failure, work.culprit, work.t)

    @functools.cached_property
    def _views(self) -> list[View | None]:
        """The bundle prepared for each group's entries, or None where it does not cover a group."""
        system, views = self.dataset.spec.system, list[View | None]()
        for group, own in zip(self.dataset.groups, layout_of(self.dataset).groups, strict=True):
            view = None
            if self.bundle and self.bundle.covers(group.times, group.schedule):
                compiled = compile_bundle(self.bundle, system.inputs)
                view = compiled.view(group.times, system.states, own.time, own.state)
            views.append(view)
        return views

    def context(self) -> DensityContext:
        return self.context_with(solver_for(self.dataset.spec, self.rtol, self.most_steps))

    def context_with(self, solver: Solver) -> DensityContext:
        dataset, spec, coordinates = self.dataset, self.dataset.spec, self.coordinates
        context, n_shared = solver_context(dataset, solver), len(spec.shared)
        routines = prior_routines(spec, coordinates.boxed, coordinates.effects, self.is_flat)
        context.constrain, context.constrain_back = routines  # type: ignore[assignment]
        context.dimension, context.n_shared = self.dimension, n_shared
        context.settings = np.array([float(self.jacobian), *coordinates.centrings[:n_shared]])
        own = coordinates.centrings[n_shared:].reshape(len(dataset.groups), len(spec.local))
        columns = np.column_stack([own, *dataset.covariates.values()])
        context.group_settings = np.ascontiguousarray(columns)
        each = network_cost(self.bundle.network) if self.bundle else START_COST
        cells = layout_of(dataset).cost
        context.overhead = cells + context.n_groups * each + COORDINATE_COST * self.dimension
        if self.bundle is not None:
            compiled = compile_bundle(self.bundle, spec.system.inputs)
            context.views = self._views  # type: ignore[assignment]
            context.evaluator = compiled.evaluator(len(context.x_bar))
        return context


class FlatDensity(Density):
    """The log likelihood alone, within the priors' supports."""

    is_flat = True


@dataclass(frozen=True, eq=False)
class _Prior:
    """A density's prior as a `Target`, without gradients."""

    density: Density

    function = log_prior

    @property
    def dimension(self) -> int:
        return self.density.dimension

    @property
    def bounds(self) -> Array:
        return self.density.bounds

    def context(self) -> DensityContext:
        return context_for(self.density)


def solver_for(spec: ModelSpec, rtol: float, most_steps: int | None = None) -> Solver:
    """Return one thread's solver, which can give gradients in the estimated parameters."""
    taped = gradient_plan(spec.system, spec.priors).backward
    return make_solver(spec.system, rtol, spec.priors, most_steps, taped=taped)


def solver_context(dataset: Dataset, solver: Solver) -> DensityContext:
    """Return one thread's work space for the likelihood by the solver, without the priors."""
    layout, system = layout_of(dataset), dataset.spec.system
    n_values, n_groups = len(value_names(dataset.spec)), len(dataset.groups)
    seen = max(part.entries.size for part in layout.parts)
    outputs = len(system.states) * max(x.course.n_times + 1 for x in layout.conditions)
    return DensityContext(
        n_values=n_values,
        n_groups=n_groups,
        **buffers(values=n_groups * n_values, values_bar=n_groups * n_values),
        sums=scratch(2 + n_values + len(dataset.spec.shared)),
        groups=layout.groups,
        n_conditions=len(layout.conditions),
        conditions=layout.conditions,
        n_blocks=len(layout.blocks),
        blocks=layout.blocks,
        views=[None] * n_groups,
        solver=solver,
        work=solver.work,
        **buffers(x=layout.n_entries, terms=n_groups * len(layout.blocks)),
        x_bar=scratch(max(group.n_entries for group in layout.groups)),
        **buffers(seen=seen, seen_bar=seen),
        **buffers(solution=outputs * (1 + len(system.inputs)), solution_bar=outputs),
    )
