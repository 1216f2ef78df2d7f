"""A data set as the kernels read it."""

import functools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayesbundle.dataset.dataset import LIMIT, Dataset, Series
from bayesbundle.expressions.arrays import evaluate_stacked
from bayesbundle.likelihood.density_kernel import Block, CompiledGroup, Condition
from bayesbundle.likelihood.routines import CellRoutine, information_routine, likelihood_routine
from bayesbundle.ode.solver import make_course
from bayesbundle.runtime.types import Array


@dataclass(frozen=True, eq=False)
class Cells:
    """Those of one column that are censored alike, ordered by group. Each looks at the states
    `seen`, which are its `entries` (cells, seen) among those of all groups."""

    series: Series
    limit: int
    group: Array
    data: dict[str, Array]
    seen: tuple[str, ...]
    entries: Array


def _parts(dataset: Dataset, span: int) -> Iterator[Cells]:
    """With each entry as a number that orders them by group, time and state."""
    spec, n = dataset.spec, len(dataset.spec.system.states)
    numbers = {state: i for i, state in enumerate(spec.system.states)}
    for series in dataset.series:
        looks = spec.looks(series.distribution).items()
        seen = {
            key: series.index(view) * n + numbers[state]
            for key, (state, view) in looks
            if state in numbers
        }
        within = np.array(list(seen.values()), np.int64).reshape(len(seen), len(series.row)).T
        # Sorted in full, so that the table's order cannot change a sum's rounding.
        order = np.lexsort((*series.data.values(), series.time, series.group))
        for limit in np.unique(series.data[LIMIT]):
            chosen = order[series.data[LIMIT][order] == limit]
            group = series.group[chosen]
            data = {key: values[chosen] for key, values in series.data.items()}
            keys = group[:, None] * span + within[chosen]
            yield Cells(series, int(limit), group, data, tuple(seen), keys)


def _conditions(dataset: Dataset) -> list[list[int]]:
    """The groups, gathered by those that have one and the same solution."""
    inputs, found = dataset.spec.system.inputs, defaultdict(list)
    own = not dataset.spec.local.keys().isdisjoint(inputs)
    for g, group in enumerate(dataset.groups):
        columns = tuple(value for key, value in group.covariates.items() if key in inputs)
        found[g if own else (columns, group.schedule.content)].append(g)
    return list(found.values())


class Layout:
    """An entry is a (group, time, state) that some cell looks at. `cost` is that of all cells."""

    def __init__(self, dataset: Dataset) -> None:
        self.spec, n = dataset.spec, len(dataset.spec.system.states)
        span = n * max(len(group.times) for group in dataset.groups)
        self.parts = list(_parts(dataset, span))
        keys = np.unique(np.concatenate([part.entries.ravel() for part in self.parts]))
        self.n_entries = len(keys)
        self._first = np.searchsorted(keys, np.arange(len(dataset.groups) + 1) * span)
        for part in self.parts:
            part.entries[:] = np.searchsorted(keys, part.entries)
        self.experiments, seen_at = [], []
        for g, group in enumerate(dataset.groups):
            time, state = np.divmod(keys[self._first[g] : self._first[g + 1]] % span, n)
            self.experiments.append(
                CompiledGroup(
                    first_entry=self._first[g], n_entries=len(time), time=time, state=state
                )
            )
            seen_at.append(group.times[time])
        self.conditions = []
        for members in _conditions(dataset):
            times = np.unique(np.concatenate([[self.spec.start], *(seen_at[g] for g in members)]))
            for g in members:
                self.experiments[g].output = np.searchsorted(times, seen_at[g])
            course = make_course(self.spec.system, times, dataset.groups[members[0]].schedule)
            self.conditions.append(
                Condition(course=course, n_groups=len(members), groups=np.array(members))
            )
        codes = [
            likelihood_routine(self.spec, part.series.log_likelihood_of(part.limit), part.seen)
            for part in self.parts
        ]
        pairs = list(zip(self.parts, codes, strict=True))
        self.blocks = [self.block(part, code, len(part.seen)) for part, code in pairs]
        self.cost = sum(len(part.group) * code.cost for part, code in pairs)

    def block(self, part: Cells, code: CellRoutine, n_seen: int, n_rows: int = 0) -> Block:
        return Block(
            routine=code.routine,
            n_data=len(code.data),
            n_seen=n_seen,
            n_rows=n_rows,
            first_cell=np.searchsorted(part.group, np.arange(len(self._first))),
            data=np.ascontiguousarray(evaluate_stacked(code.data, part.data)),
            entries=part.entries - self._first[part.group, None],
        )

    @functools.cached_property
    def information_blocks(self) -> list[Block]:
        blocks = []
        for part in self.parts:
            rows = tuple(part.series.information_of(part.limit))
            code = information_routine(self.spec, rows, part.seen)
            blocks.append(self.block(part, code, len(part.seen), len(rows)))
        return blocks


# Every thread and every density shares a data set's layout.
layout_of = functools.lru_cache(maxsize=16)(Layout)
