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
from bayesbundle.likelihood.density_kernel import Context, log_density
from bayesbundle.likelihood.layout import layout_of
from bayesbundle.likelihood.routines import prior_routines, value_names
from bayesbundle.ode import drive_kernel
from bayesbundle.ode.solver import WORKING, make_work

# The cost of a coordinate's transform and prior, and of a solve's start.
COORDINATE_COST, _START_COST = 40, 300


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

    @functools.cached_property
    def _views(self) -> list[View | None]:
        dataset, bundle = self.dataset, self.bundle
        if bundle is None:
            return [None] * len(dataset.groups)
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
    def _shared(self) -> dict[str, object]:
        """The fields that every thread's Context has in common."""
        spec, layout, groups = self.dataset.spec, layout_of(self.dataset), len(self.dataset.groups)
        centrings, n_shared = self.coordinates.centrings, len(spec.shared)
        own = centrings[n_shared:].reshape(groups, len(spec.local))
        constrain, constrain_back = prior_routines(spec, self.coordinates.boxed)
        each = network_cost(self.bundle.network) if self.bundle else _START_COST
        return {
            "constrain": constrain,
            "constrain_back": constrain_back,
            "dimension": self.dimension,
            "n_shared": n_shared,
            "n_values": len(value_names(spec)),
            "settings": np.array([float(self.jacobian), *centrings[:n_shared]]),
            "group_settings": np.ascontiguousarray(
                np.column_stack([own, *self.dataset.covariates.values()])
            ),
            "n_groups": groups,
            "experiments": layout.experiments,
            "n_blocks": len(layout.blocks),
            "blocks": layout.blocks,
            "solve": drive_kernel.solve,
            "views": self._views,
            "overhead": layout.cost + groups * each + COORDINATE_COST * self.dimension,
        }

    def context(self) -> Context:
        """This thread's work space. It also counts who answered."""
        spec, layout = self.dataset.spec, layout_of(self.dataset)
        system, n_values, groups = spec.system, len(value_names(spec)), self.dataset.groups
        entries = max(experiment.n_entries for experiment in layout.experiments)
        seen = max(part.entries.size for part in layout.parts)
        times = max(len(group.times) for group in groups)
        context = Context(
            **self._shared,
            work=make_work(system, self.rtol),
            **{key: scratch(len(groups) * n_values) for key in ("values", "values_bar")},
            x=scratch(layout.n_entries),
            x_bar=scratch(entries),
            **{key: scratch(seen) for key in ("seen", "seen_bar")},
            sums=scratch(2 + n_values + len(spec.shared)),
            solution=scratch(times * len(system.states) * (1 + len(system.inputs))),
        )
        if self.most_steps:
            context.work.max_steps = min(self.most_steps, context.work.max_steps)
        if self.bundle is not None:
            context.evaluator = compile_bundle(self.bundle, system.inputs).evaluator(entries)
            context.bundle_forward = network_kernel.forward
            context.bundle_backward = network_kernel.backward
        return context
