"""The compiled log posterior of a data set, in the form that samplers take."""

import functools
from dataclasses import dataclass

import numpy as np

from bayesbundle._native import scratch
from bayesbundle.bundle import network_kernel
from bayesbundle.bundle.compiled import compile_bundle
from bayesbundle.bundle.core import BundleCore
from bayesbundle.bundle.network_kernel import View
from bayesbundle.expressions.arrays import evaluate_stacked
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.dataset import LIMIT, Dataset
from bayesbundle.likelihood.density_kernel import Block, Context, Experiment, log_density
from bayesbundle.likelihood.routines import cell_routine, prior_routines, value_names
from bayesbundle.ode import drive_kernel
from bayesbundle.ode.solver import WORKING, make_course, make_work


@functools.lru_cache(maxsize=16)
def _layout(dataset: Dataset) -> tuple[list[Experiment], list[Block]]:
    """The data as the kernel reads them. Every thread and every Density shares this."""
    n, groups = len(dataset.spec.system.states), np.arange(len(dataset.groups) + 1)
    span = n * max(len(group.times) for group in dataset.groups)
    parts = []
    for series in dataset.series:
        # Sorted in full, so that the table's order cannot change a sum's rounding.
        order = np.lexsort((*series.data.values(), series.time, series.group))
        for limit in np.unique(series.data[LIMIT]):
            chosen = order[series.data[LIMIT][order] == limit]
            code = cell_routine(dataset.spec, series.log_likelihood_of(int(limit)))
            state, before = np.array(code.seen, np.int64).reshape(-1, 2).T
            group, time = series.group[chosen], np.maximum(series.time[chosen, None] - before, 0)
            data = evaluate_stacked(code.data, {k: v[chosen] for k, v in series.data.items()})
            parts.append((code, group, data, group[:, None] * span + time * n + state))
    keys = np.unique(np.concatenate([np.zeros(0, np.int64), *(p[3].ravel() for p in parts)]))
    first = np.searchsorted(keys, groups * span)
    blocks = [
        Block(
            routine=code.routine,
            n_data=len(code.data),
            n_seen=len(code.seen),
            first_cell=np.searchsorted(group, groups),
            data=np.ascontiguousarray(data),
            entries=np.searchsorted(keys, wanted) - first[group, None],
        )
        for code, group, data, wanted in parts
    ]
    experiments = []
    for g, group in enumerate(dataset.groups):
        time, state = np.divmod(keys[first[g] : first[g + 1]] % span, n)
        course = make_course(group.times, group.schedule)
        experiments.append(Experiment(course=course, n_entries=len(time), time=time, state=state))
    return experiments, blocks


@dataclass(frozen=True, eq=False)
class Density:
    """Without `jacobian` it is the density of the user's own parameters, which MAP maximises."""

    coordinates: Coordinates
    bundle: BundleCore | None = None
    rtol: float = WORKING
    jacobian: bool = True

    function = log_density

    @property
    def dataset(self) -> Dataset:
        return self.coordinates.dataset

    @property
    def dimension(self) -> int:
        return self.coordinates.dimension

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
            for group, experiment in zip(dataset.groups, _layout(dataset)[0], strict=True)
        ]

    @functools.cached_property
    def _shared(self) -> dict[str, object]:
        """The fields that every thread's Context has in common."""
        spec, (experiments, blocks) = self.dataset.spec, _layout(self.dataset)
        centrings, n_shared = self.coordinates.centrings, len(spec.shared)
        own = centrings[n_shared:].reshape(len(experiments), len(spec.local))
        return {
            "constrain": prior_routines(spec)[0],
            "constrain_back": prior_routines(spec)[1],
            "dimension": self.dimension,
            "n_shared": n_shared,
            "n_values": len(value_names(spec)),
            "settings": np.array([float(self.jacobian), *centrings[:n_shared]]),
            "group_settings": np.ascontiguousarray(
                np.column_stack([own, *self.dataset.covariates.values()])
            ),
            "n_groups": len(experiments),
            "experiments": experiments,
            "n_blocks": len(blocks),
            "blocks": blocks,
            "solve": drive_kernel.solve,
        }

    def context(self) -> Context:
        """One thread's work space. It also counts who answered."""
        spec, (experiments, blocks) = self.dataset.spec, _layout(self.dataset)
        system, n_values = spec.system, len(value_names(spec))
        entries = max(experiment.n_entries for experiment in experiments)
        seen = max((int(np.diff(b.first_cell).max()) * b.n_seen for b in blocks), default=0)
        times = max(len(group.times) for group in self.dataset.groups)
        context = Context(
            **self._shared,
            work=make_work(system, self.rtol),
            views=self._views,
            **{key: scratch(len(experiments) * n_values) for key in ("values", "values_bar")},
            **{key: scratch(entries) for key in ("x", "x_bar")},
            **{key: scratch(seen) for key in ("seen", "seen_bar")},
            sums=scratch(2 + n_values + len(spec.shared)),
            solution=scratch(times * len(system.states) * (1 + len(system.inputs))),
        )
        if self.bundle is not None:
            context.evaluator = compile_bundle(self.bundle, system.inputs).evaluator(entries)
            context.bundle_forward = network_kernel.forward
            context.bundle_backward = network_kernel.backward
        return context
