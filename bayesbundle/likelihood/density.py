"""The compiled log posterior of a data set, in the form that samplers take."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bayesbundle.bundle import network_kernel
from bayesbundle.bundle.compiled import compile_bundle, network_cost
from bayesbundle.bundle.core import BundleCore
from bayesbundle.bundle.network_kernel import View
from bayesbundle.dataset.dataset import Dataset
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.density_kernel import COORDINATE_COST, DensityContext, log_density
from bayesbundle.likelihood.emulation import CellReadout, readout_of
from bayesbundle.likelihood.interface import LogDensity
from bayesbundle.likelihood.layout import layout_of
from bayesbundle.likelihood.routines import prior_routines, value_names
from bayesbundle.native.kernels import scratch
from bayesbundle.ode import adjoint_kernel, solve_kernel
from bayesbundle.ode.failures import describe
from bayesbundle.ode.solver import gradient_plan, make_work

# The cost of a solve's start.
_START_COST = 300


@dataclass(frozen=True, eq=False)
class Density(LogDensity):
    coordinates: Coordinates
    bundle: BundleCore | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        options = {key: getattr(self, key) for key in ("rtol", "jacobian", "most_steps")}
        return functools.partial(Density, **options), (self.coordinates, self.bundle)

    @property
    def function(self) -> Any:
        return log_density

    @property
    def dataset(self) -> Dataset:
        return self.coordinates.dataset

    @property
    def bundles(self) -> tuple[BundleCore, ...]:
        return (self.bundle,) if self.bundle else ()

    def through(self, bundles: Sequence[BundleCore]) -> Self:
        return replace(self, bundle=next(iter(bundles), None))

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
    def why_no_network(self) -> str:
        dataset, spec = self.dataset, self.dataset.spec
        if spec.priors.keys().isdisjoint(spec.system.inputs) or not dataset.needs_solver:
            return "the solution depends on no parameter, or is never needed after the start"
        seen = any(part.seen for part in layout_of(dataset).parts)
        return "" if seen else "no observation depends on a state"

    @property
    def readout(self) -> CellReadout:
        return readout_of(self.dataset)

    def describe_failure(self, context: DensityContext) -> tuple[str, str]:
        work = context.work
        return describe(self.dataset.spec.system, context.last_failure, work.culprit, work.t)

    @functools.cached_property
    def _views(self) -> list[View | None]:
        dataset, bundle = self.dataset, self.bundle
        assert bundle is not None
        system = dataset.spec.system
        compiled = compile_bundle(bundle, system.inputs)
        return [
            compiled.view(group.times, system.states, experiment.time, experiment.state)
            if bundle.covers(group.times, group.schedule)
            else None
            for group, experiment in zip(
                dataset.groups, layout_of(dataset).experiments, strict=True
            )
        ]

    @functools.cached_property
    def _prior_fields(self) -> dict[str, object]:
        spec, groups = self.dataset.spec, len(self.dataset.groups)
        centrings, n_shared = self.coordinates.centrings, len(spec.shared)
        own = centrings[n_shared:].reshape(groups, len(spec.local))
        constrain, constrain_back = prior_routines(
            spec, self.coordinates.boxed, self.coordinates.effects
        )
        return {
            "constrain": constrain,
            "constrain_back": constrain_back,
            "dimension": self.dimension,
            "n_shared": n_shared,
            "settings": np.array([float(self.jacobian), *centrings[:n_shared]]),
            "group_settings": np.ascontiguousarray(
                np.column_stack([own, *self.dataset.covariates.values()])
            ),
        }

    def prior_context(self) -> DensityContext:
        """A work space for the priors alone."""
        return DensityContext(**self._prior_fields, **_value_fields(self.dataset))

    def context(self) -> DensityContext:
        layout, system = layout_of(self.dataset), self.dataset.spec.system
        context = solver_context(self.dataset, self.rtol, **self._prior_fields)
        each = network_cost(self.bundle.network) if self.bundle else _START_COST
        context.overhead = layout.cost + context.n_groups * each + COORDINATE_COST * self.dimension
        if self.most_steps:
            context.work.max_steps = min(self.most_steps, context.work.max_steps)
        if self.bundle is not None:
            context.views = self._views  # type: ignore[assignment]
            context.evaluator = compile_bundle(self.bundle, system.inputs).evaluator(
                len(context.x_bar)
            )
            context.bundle_forward = network_kernel.forward
            context.bundle_backward = network_kernel.backward
        return context


def _value_fields(dataset: Dataset) -> dict[str, Any]:
    n_values, groups = len(value_names(dataset.spec)), len(dataset.groups)
    return {
        "n_values": n_values,
        "n_groups": groups,
        **{key: scratch(groups * n_values) for key in ("values", "values_bar")},
        "sums": scratch(2 + n_values + len(dataset.spec.shared)),
    }


def solver_context(dataset: Dataset, rtol: float, **more: Any) -> DensityContext:
    """This thread's work space for the likelihood by the solver."""
    layout, system, estimated = layout_of(dataset), dataset.spec.system, dataset.spec.priors
    seen = max(part.entries.size for part in layout.parts)
    outputs = len(system.states) * max(x.course.n_times + 1 for x in layout.conditions)
    backward = gradient_plan(system, estimated).backward
    return DensityContext(
        **more,
        **_value_fields(dataset),
        experiments=layout.experiments,
        n_conditions=len(layout.conditions),
        conditions=layout.conditions,
        n_blocks=len(layout.blocks),
        blocks=layout.blocks,
        views=[None] * len(dataset.groups),
        solve=solve_kernel.solve,
        run_backward=adjoint_kernel.run_backward if backward else None,
        work=make_work(system, rtol, estimated, taped=backward),
        x=scratch(layout.n_entries),
        x_bar=scratch(max(experiment.n_entries for experiment in layout.experiments)),
        **{key: scratch(seen) for key in ("seen", "seen_bar")},
        solution=scratch(outputs * (1 + len(system.inputs))),
        solution_bar=scratch(outputs),
    )
