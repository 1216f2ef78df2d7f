"""Cholesky's method, in place, on n by n matrices that are stored by rows. For a group's few
parameters, a call to LAPACK would cost more than the work."""

import math

from bayesbundle.native.kernels import add, at, dot, kernel
from bayesbundle.native.signatures import Doubles


@kernel
def factorise(matrix: Doubles, n: int) -> None:
    """Replace the lower triangle by L, where L L' is the matrix. If that is not positive definite,
    L holds NaN or has a zero on its diagonal."""
    for i in range(n):
        row = at(matrix, i * n)
        for j in range(i):
            row[j] = (row[j] - dot(row, at(matrix, j * n), j)) / matrix[j * n + j]
        row[i] = math.sqrt(row[i] - dot(row, row, i))


@kernel
def solve_lower(lower: Doubles, x: Doubles, n: int) -> None:
    """Replace x by the solution y of L y = x."""
    for i in range(n):
        x[i] = (x[i] - dot(at(lower, i * n), x, i)) / lower[i * n + i]


@kernel
def solve_transposed(lower: Doubles, x: Doubles, n: int) -> None:
    """Replace x by the solution y of L' y = x."""
    for i in range(n - 1, -1, -1):
        x[i] /= lower[i * n + i]
        add(x, -x[i], at(lower, i * n), i)
