"""The compiled log posterior of a data set, in the form that samplers take."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesbundle._native import scratch
from bayesbundle._types import Array
from bayesbundle.bundle import network_kernel
from bayesbundle.bundle.compiled import compile_bundle, network_cost
from bayesbundle.bundle.core import BundleCore
from bayesbundle.bundle.network_kernel import View
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.dataset import Dataset
from bayesbundle.likelihood.density_kernel import COORDINATE_COST, Context, log_density
from bayesbundle.likelihood.layout import layout_of
from bayesbundle.likelihood.routines import prior_routines, value_names
from bayesbundle.ode import adjoint_kernel, solve_kernel
from bayesbundle.ode.solver import WORKING, gradient_plan, make_work

# The cost of a solve's start.
_START_COST = 300


@dataclass(frozen=True, eq=False)
class Density:
    """Without `jacobian` it is the density of the user's own parameters, which MAP maximises.
    `most_steps` makes the solver give up sooner than it would."""

    coordinates: Coordinates
    bundle: BundleCore | None = None
    rtol: float = WORKING
    jacobian: bool = True
    most_steps: int | None = None

    function = log_density

    def __reduce__(self) -> tuple[Any, ...]:
        return Density, (self.coordinates, self.bundle, self.rtol, self.jacobian, self.most_steps)

    @property
    def dataset(self) -> Dataset:
        return self.coordinates.dataset

    @property
    def dimension(self) -> int:
        return self.coordinates.dimension

    @property
    def bounds(self) -> Array:
        return self.coordinates.bounds

    @property
    def gradient_ratio(self) -> float:
        """About how many solves one gradient by the solver costs."""
        return gradient_plan(self.dataset.spec.system, self.dataset.spec.priors).ratio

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

    def prior_context(self) -> Context:
        """A work space for the priors alone."""
        return Context(**self._prior_fields, **_value_fields(self.dataset))

    def context(self) -> Context:
        """This thread's work space. It also counts who answered."""
        layout, system = layout_of(self.dataset), self.dataset.spec.system
        context = solver_context(self.dataset, self.rtol, **self._prior_fields)
        each = network_cost(self.bundle.network) if self.bundle else _START_COST
        context.overhead = layout.cost + context.n_groups * each + COORDINATE_COST * self.dimension
        if self.most_steps:
            context.work.max_steps = min(self.most_steps, context.work.max_steps)
        if self.bundle is not None:
            context.views = self._views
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


def solver_context(dataset: Dataset, rtol: float, **more: Any) -> Context:
    """This thread's work space for the likelihood by the solver."""
    layout, system, estimated = layout_of(dataset), dataset.spec.system, dataset.spec.priors
    seen = max(part.entries.size for part in layout.parts)
    outputs = len(system.states) * max(x.course.n_times + 1 for x in layout.conditions)
    backward = gradient_plan(system, estimated).backward
    return Context(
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
