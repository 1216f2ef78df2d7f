"""Recording array operations as steps between numbered slots.

Every number that a program handles has a slot, and an array is an array of slot numbers. So
indexing, reshaping and joining cost nothing when it runs. A step applies one operation to many
rows of slots, so the code to compile does not grow with the data.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesbundle.bundle.flow import Flow
from bayesbundle.expressions.arrays import evaluate
from bayesbundle.expressions.graph import Expr, apply, as_expr, name, number
from bayesbundle.expressions.parse import equal
from bayesbundle.likelihood.tape.dense_kernel import (
    CHOLESKY,
    FIXED_PRODUCT,
    FIXED_SOLVE,
    INVERSE,
    PRODUCT,
    TRIANGULAR_SOLVE,
)
from bayesbundle.runtime.types import Array

# Slot zero holds the constant zero, so operations that pad with zeros work on slot numbers too.
ZERO_SLOT = 0
# These constants simplify a formula, so they are written into it. Others are data, so that the
# steps of a loop over observations share their code.
_WRITTEN_IN = (0.0, 1.0, -1.0, 2.0, -2.0, 3.0, 4.0, 0.5, -0.5)
# With fewer multiplications, a product of matrices is quicker as a sum than by BLAS.
_SMALL_PRODUCT = 256
# Equal numbers share a slot, but for those of a matrix with more rows and columns than this.
_MOST_SHARED_ROWS = 200
# A constant matrix of this many numbers is kept whole, if it meets no more than so many vectors.
_LARGE_MATRIX, _FEW_VECTORS = 2500, 4


@dataclass(frozen=True)
class Dense:
    """An operation for BLAS or LAPACK. Its first matrix is (n, k), and any second one is (k, m)."""

    kind: int
    n: int
    k: int
    m: int = 0


@dataclass(frozen=True, eq=False)
class Fixed:
    """A product with a constant matrix, or a solve with a constant lower triangle, for one vector.
    The matrix is stored transposed, as LAPACK wants it. It is not gathered from slots, and gets no
    gradient."""

    kind: int
    matrix: Array


@dataclass(frozen=True, eq=False)
class Entries:
    """The operation of solving a flow for its states at (flow.times[time], state)."""

    flow: Flow
    time: Array
    state: Array


class Untraceable(Exception):
    """A program cannot be compiled to a tape. The arguments are the cause and a remedy.

    It can also stand as a step's operation, and is then raised only if the step's result is needed.
    """


Operation = Expr | Dense | Fixed | Entries | Untraceable


@dataclass(frozen=True, eq=False)
class Step:
    """Each row applies the operation to its slots `args`, and adds the results to its slots
    `out`. A formula knows its arguments as `column(0)` and so on, and has one result."""

    operation: Operation
    args: Array
    out: Array


def column(index: int) -> Expr:
    return name(f"column {index}")


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """Return the distinct rows, and the place of each original row among them."""
    if len(rows) < 2 or not rows.shape[1]:
        return rows[:1], np.zeros(len(rows), int)
    distinct, inverse = np.unique(rows, axis=0, return_inverse=True)
    return distinct, inverse.ravel()


class Recording:
    """The steps recorded so far. Its methods take and return arrays of slots. Work that is repeated
    is recorded once, and work on constants is done at once."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.size, self._values, self._fixed = 0, np.zeros(1024), np.zeros(1024, bool)
        self._constants: dict[int, int] = {}
        self._done: dict[tuple[Any, ...], Array] = {}
        # Each pair holds slots and their parts. Such a slot is true exactly if all its parts are.
        self._conjunctions: list[tuple[Array, Array]] = []
        self._required: list[Array] = []
        self._waived: list[Array] = []
        self.constants(0.0)

    @property
    def values(self) -> Array:
        """The value of each slot, which means something only where the slot is `fixed`."""
        return self._values[: self.size]

    @property
    def fixed(self) -> Array:
        """A mask of the slots that hold constants."""
        return self._fixed[: self.size]

    def new_slots(self, count: int) -> Array:
        first, self.size = self.size, self.size + count
        if self.size > len(self._values):
            self._values = np.pad(self._values, (0, self.size))
            self._fixed = np.pad(self._fixed, (0, self.size))
        return np.arange(first, self.size)

    def constants(self, values: Any) -> Array:
        """Return slots that hold these numbers. Equal numbers share a slot."""
        values = np.asarray(values, float)
        if values.ndim > 1 and min(values.shape[-2:]) > _MOST_SHARED_ROWS:
            # Looking each number of a large matrix up would take seconds.
            slots, filled = np.full(values.shape, ZERO_SLOT), values.view(np.int64) != 0
            slots[filled] = own = self.new_slots(int(filled.sum()))
            self._values[own], self._fixed[own] = values[filled], True
            return slots
        distinct, inverse = np.unique(values.ravel().view(np.int64), return_inverse=True)
        slots = np.array([self._constants.get(bits, -1) for bits in distinct.tolist()], int)
        new = slots < 0
        slots[new] = self.new_slots(int(new.sum()))
        self._values[slots], self._fixed[slots] = distinct.view(float), True
        self._constants.update(zip(distinct[new].tolist(), slots[new].tolist(), strict=True))
        return slots[inverse].reshape(values.shape)

    def _record(self, operation: Operation, args: Array, width: int) -> Array:
        """Record the operation for each row of `args`, and return its result slots (rows,
        width)."""
        distinct, inverse = distinct_rows(args)
        key = (operation, distinct.tobytes())
        if key not in self._done:
            self._done[key] = self.new_slots(len(distinct) * width).reshape(len(distinct), width)
            self.steps.append(Step(operation, distinct, self._done[key]))
        return self._done[key][inverse]

    def unknown(self, reason: Untraceable, count: int) -> Array:
        """Return slots that cannot be computed. Compiling a tape that needs one raises `reason`."""
        return self._record(reason, np.zeros((1, 0), int), count)[0]

    def map(self, formula: Callable[..., Any], *operands: Array) -> Array:
        """Apply a function of expressions to each element."""
        operands = tuple(np.broadcast_arrays(*operands))
        shape, columns, given = operands[0].shape, list[Array](), []
        if not operands[0].size:
            return np.zeros(shape, int)
        for x in map(np.ravel, operands):
            same = [i for i, other in enumerate(columns) if np.array_equal(x, other)]
            if self.fixed[x[0]] and self.values[x[0]] in _WRITTEN_IN and (x == x[0]).all():
                given.append(number(self.values[x[0]]))
            else:
                given.append(column(same[0] if same else len(columns)))
                columns += [] if same else [x]
        expr = as_expr(formula(*given))
        if expr.op == "number":
            return np.full(shape, self.constants(expr.value))
        if expr.op == "name":
            return operands[given.index(expr)]
        args = np.stack(columns, 1)
        out, known = np.empty(len(args), int), self.fixed[args].all(1)
        if known.any():
            values = {column(i).value: self.values[x[known]] for i, x in enumerate(columns)}
            out[known] = self.constants(evaluate([expr], values)[0])
        if not known.all():
            out[~known] = self._record(expr, args[~known], 1)[:, 0]
        return out.reshape(shape)

    def add(self, a: Array, b: Array) -> Array:
        total = self.map(Expr.__add__, a, b)
        return np.where(a == ZERO_SLOT, b, np.where(b == ZERO_SLOT, a, total))

    def multiply(self, a: Array, b: Array) -> Array:
        zero = (a == ZERO_SLOT) | (b == ZERO_SLOT)
        return np.where(zero, ZERO_SLOT, self.map(Expr.__mul__, a, b))

    def choose(self, condition: Array, a: Array, b: Array) -> Array:
        """Select a where the condition holds, else b. A branch that a constant condition rules out
        is never computed."""
        chosen = self.map(functools.partial(apply, "where"), condition, a, b)
        return np.where(self.fixed[condition], np.where(self.values[condition], a, b), chosen)

    def sum_by(self, terms: Array, owners: Array, count: int) -> Array:
        """Return `count` sums. `owners` says to which of them each of the flat `terms` belongs."""
        known = self.fixed[terms]
        out = self.constants(np.bincount(owners[known], self.values[terms[known]], count))
        start = np.intersect1d(owners[~known], np.flatnonzero(out != ZERO_SLOT))
        terms, owners = np.append(terms[~known], out[start]), np.append(owners[~known], start)
        several = np.bincount(owners, minlength=count) > 1
        out[owners], summed = terms, several[owners]
        if several.any():
            out[several] = self.new_slots(int(several.sum()))
            self.steps.append(Step(column(0), terms[summed, None], out[owners[summed], None]))
        return out

    def sum(self, x: Array) -> Array:
        """Sum over the last axis."""
        rows, inverse = distinct_rows(x.reshape(np.prod(x.shape[:-1], dtype=int), x.shape[-1]))
        owners = np.repeat(np.arange(len(rows)), x.shape[-1])
        return self.sum_by(rows.ravel(), owners, len(rows))[inverse].reshape(x.shape[:-1])

    def reduce(self, combine: Callable[[Array, Array], Array], x: Array) -> Array:
        """Combine the elements along the last axis, which must not be empty, pair by pair."""
        while (half := x.shape[-1] // 2) > 0:
            pairs = combine(x[..., :half], x[..., half : 2 * half])
            x = np.concatenate([pairs, x[..., 2 * half :]], -1)
        return x[..., 0]

    def all(self, conditions: Array) -> Array:
        """Return whether all conditions along the last axis hold."""
        out = self.map(lambda failed: failed <= 0, self.sum(self.map(lambda x: 1 - x, conditions)))
        self._conjunctions.append((out, conditions))
        return out

    def require(self, conditions: Array) -> None:
        """Reject every point at which any of these conditions is false."""
        self._required.append(conditions.ravel())

    def waive(self, slots: Array) -> None:
        """Leave out every required condition that depends on one of these slots."""
        self._waived.append(slots.ravel())

    def _after_waived(self) -> Array:
        reached = np.zeros(self.size, bool)
        if self._waived:
            reached[np.concatenate(self._waived)] = True
            for step in self.steps:
                reached[step.out[reached[step.args].any(1)]] = True
        return reached

    def required(self) -> Array:
        """Return the slots that must be true. Checks for NaN are left out, since NaN rejects a
        point anyway."""
        wanted = np.zeros(self.size, bool)
        wanted[np.concatenate([np.zeros(0, int), *self._required])] = True
        for out, parts in reversed(self._conjunctions):
            split = wanted[out] & ~self.fixed[out]
            wanted[out[split]], wanted[parts[split]] = False, True
        is_number = equal(column(0), column(0))
        for step in self.steps:
            if step.operation is is_number:
                wanted[step.out] = False
        return np.flatnonzero(wanted & ~self._after_waived() & ~(self.fixed & (self.values != 0)))

    def _dense(self, job: Dense, width: int, *matrices: Array) -> Array:
        """Record a matrix operation, and return its result slots (..., width). LAPACK takes its
        matrices column by column."""
        batch = np.broadcast_shapes(*(x.shape[:-2] for x in matrices))
        flat = (np.broadcast_to(x, batch + x.shape[-2:]).mT for x in matrices)
        args = np.hstack([x.reshape(-1, x.shape[-1] * x.shape[-2]) for x in flat])
        return self._record(job, args, width).reshape(*batch, width)

    def _is_kept_whole(self, matrix: Array, vectors: Array) -> bool:
        is_single = matrix.size == np.prod(matrix.shape[-2:]) >= _LARGE_MATRIX
        is_few = vectors.size <= _FEW_VECTORS * vectors.shape[-2]
        return bool(is_single and is_few and self.fixed[matrix].all())

    def _by_fixed(self, kind: int, matrix: Array, vectors: Array) -> Array:
        """Apply a constant matrix to each column of `vectors`."""
        (n, k), batch = (
            matrix.shape[-2:],
            np.broadcast_shapes(matrix.shape[:-2], vectors.shape[:-2]),
        )
        job = Fixed(kind, np.ascontiguousarray(self.values[matrix.reshape(n, k).T]))
        return self._record(job, vectors.mT.reshape(-1, k), n).reshape(*batch, -1, n).mT

    def product(self, a: Array, b: Array) -> Array:
        (n, k), m = a.shape[-2:], b.shape[-1]
        if n * k * m < _SMALL_PRODUCT or n == m == 1 or k == 1:
            return self.sum(self.multiply(a[..., None, :], b.mT[..., None, :, :]))
        if self._is_kept_whole(a, b):
            return self._by_fixed(FIXED_PRODUCT, a, b)
        if self._is_kept_whole(b, a.mT):
            return self._by_fixed(FIXED_PRODUCT, b.mT, a.mT).mT
        return _matrices(self._dense(Dense(PRODUCT, n, k, m), n * m, a, b), n)

    def cholesky(self, a: Array) -> Array:
        """Return the Cholesky factor of the symmetric matrix that has a's lower triangle. It is NaN
        unless that matrix is positive definite."""
        n, symmetric = a.shape[-1], np.tril(a) + np.tril(a, -1).mT
        return np.tril(_matrices(self._dense(Dense(CHOLESKY, n, n), n * n, symmetric), n))

    def solve_lower(self, lower: Array, b: Array) -> Array:
        if self._is_kept_whole(lower, b):
            return self._by_fixed(FIXED_SOLVE, lower, b)
        n, m = b.shape[-2:]
        job = Dense(TRIANGULAR_SOLVE, n, n, m)
        return _matrices(self._dense(job, n * m, np.tril(lower), b), n)

    def inverse(self, a: Array) -> tuple[Array, Array, Array]:
        """Return the inverse, the determinant's sign, and the log of the determinant's size."""
        n = a.shape[-1]
        out = self._dense(Dense(INVERSE, n, n), n * n + 2, a)
        return _matrices(out[..., :-2], n), out[..., -2], out[..., -1]

    def flow(self, flow: Flow, inputs: Array) -> Array:
        """Return a flow's states (..., times, states) for inputs (..., inputs)."""
        shape, batch = (len(flow.times), len(flow.system.states)), inputs.shape[:-1]
        entries = Entries(flow, *np.indices(shape).reshape(2, -1))
        rows = inputs.reshape(np.prod(batch, dtype=int), inputs.shape[-1])
        return self._record(entries, rows, len(entries.time)).reshape(*batch, *shape)


def _matrices(flat: Array, rows: int) -> Array:
    return flat.reshape(*flat.shape[:-1], -1, rows).mT
