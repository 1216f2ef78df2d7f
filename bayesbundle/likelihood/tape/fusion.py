"""Merging recorded steps into few long ones, which keep their intermediate values in registers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesbundle.expressions import graph
from bayesbundle.expressions.graph import Expr, name, walk
from bayesbundle.likelihood.tape.recording import Entries, Step, Untraceable, column
from bayesbundle.runtime.types import Array

# Inlining stops at formulas of so many steps, so that a long loop in a program repeats the same
# code and does not become one huge formula.
_LONGEST = 120


def fused(steps: Sequence[Step], wanted: Array, size: int) -> list[Step]:
    """Return merged steps that compute the slots `wanted`. The recording has `size` slots."""
    steps = _pruned(steps, wanted, size)
    steps = _pruned(_inlined(steps, _uses(steps, wanted, size)), wanted, size)
    return _summed_in_place(steps, _uses(steps, wanted, size))


def _uses(steps: Sequence[Step], wanted: Array, size: int) -> Array:
    """Count the reads of each slot. A wanted slot counts twice, so that it is never inlined
    away."""
    reads = [wanted, wanted, *(step.args.ravel() for step in steps)]
    return np.bincount(np.concatenate(reads), minlength=size)


def _pruned(steps: Sequence[Step], wanted: Array, size: int) -> list[Step]:
    """Drop the steps, rows and states on which no wanted slot depends."""
    live, kept = np.zeros(size, bool), []
    live[wanted] = True
    for step in reversed(steps):
        operation, rows = step.operation, live[step.out].any(1)
        if not rows.any():
            continue
        if isinstance(operation, Untraceable):
            raise operation
        args, out = step.args[rows], step.out[rows]
        if isinstance(operation, Entries):
            used = live[out].any(0)
            operation = Entries(operation.flow, operation.time[used], operation.state[used])
            out = out[:, used]
        live[args] = True
        kept.append(Step(operation, args, out))
    return kept[::-1]


def _is_sum(step: Step) -> bool:
    return step.operation is column(0)


@dataclass
class _Formula:
    """An elementwise step that others are being inlined into. Meanwhile each of its `columns` of
    slots has a name that no other step uses. `length` counts the steps that it holds."""

    expr: Expr
    columns: dict[Expr, Array]
    index: int
    length: int = 1

    @classmethod
    def of(cls, step: Step, index: int) -> "_Formula":
        assert isinstance(step.operation, Expr)
        names = {column(j): name(f"step {index} {j}") for j in range(step.args.shape[1])}
        (expr,) = graph.replace([step.operation], names)
        return cls(expr, dict(zip(names.values(), step.args.T, strict=True)), index)

    def inline(self, key: Expr, other: "_Formula", rows: Array, uses: Array) -> None:
        """Compute the column `key` here, as `other` does in those rows."""
        del self.columns[key]
        known, swaps = {x.tobytes(): own for own, x in self.columns.items()}, {}
        for theirs, slots in other.columns.items():
            if own := known.get(slots[rows].tobytes()):
                swaps[theirs] = own
                np.subtract.at(uses, slots[rows], 1)
            elif theirs in self.columns:
                # Other rows of the same step were inlined before.
                swaps[theirs] = name(f"{theirs.value} again in {self.index} {self.length}")
                self.columns[swaps[theirs]] = slots[rows]
            else:
                self.columns[theirs] = slots[rows]
        (part,) = graph.replace([other.expr], swaps) if swaps else [other.expr]
        (self.expr,) = graph.replace([self.expr], {key: part})
        self.length += other.length

    def step(self, out: Array) -> Step:
        used = [node for node in walk([self.expr]) if node.op == "name"]
        (expr,) = graph.replace([self.expr], {key: column(j) for j, key in enumerate(used)})
        args = np.array([self.columns[key] for key in used], int).reshape(len(used), len(out))
        return Step(expr, args.T, out)


def _inlined(steps: Sequence[Step], uses: Array) -> list[Step]:
    """Compute each result that is read only once in the step that reads it. A step of which only
    some rows were inlined is left for `_pruned` to trim."""
    maker, row = np.full(len(uses), -1), np.zeros(len(uses), int)
    formulas: dict[int, _Formula] = {}
    taken: dict[int, int] = {}
    for i, step in enumerate(steps):
        if not isinstance(step.operation, Expr) or _is_sum(step):
            continue
        own = formulas[i] = _Formula.of(step, i)

        def can_inline(slots: Array, own: _Formula = own) -> bool:
            first = maker[slots[0]]
            short = first >= 0 and own.length + formulas[first].length <= _LONGEST
            return bool(short and (maker[slots] == first).all() and (uses[slots] == 1).all())

        while key := next((key for key, x in own.columns.items() if can_inline(x)), None):
            source = int(maker[(slots := own.columns[key])[0]])
            own.inline(key, formulas[source], row[slots], uses)
            taken[source] = taken.get(source, 0) + len(slots)
        maker[step.out[:, 0]], row[step.out[:, 0]] = i, np.arange(len(step.out))
    return [
        formulas[i].step(step.out) if i in formulas else step
        for i, step in enumerate(steps)
        if taken.get(i, 0) < len(step.out)
    ]


def _summed_in_place(steps: Sequence[Step], uses: Array) -> list[Step]:
    """Make each term that only a sum reads add itself straight to that sum's slot."""
    computed, target, kept = np.zeros(len(uses), bool), np.arange(len(uses)), []
    for step in steps:
        computed[step.out] = True
    for step in reversed(steps):
        step = replace(step, out=target[step.out])
        if _is_sum(step):
            terms = step.args[:, 0]
            direct = computed[terms] & (uses[terms] == 1)
            target[terms[direct]] = step.out[direct, 0]
            step = Step(step.operation, step.args[~direct], step.out[~direct])
        kept += [step] if len(step.out) else []
    return kept[::-1]
