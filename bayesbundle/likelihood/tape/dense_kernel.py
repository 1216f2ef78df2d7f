"""A tape's steps of linear algebra, by SciPy's BLAS and LAPACK. Matrices go column by column.

The gradients are from Giles (2008), and from Murray (2016) for Cholesky's factor.
"""

import math

from bayesbundle.native.kernels import Struct, at, clear, copy, entry, kernel
from bayesbundle.native.signatures import Doubles, Function, Ints32

PRODUCT, CHOLESKY, TRIANGULAR_SOLVE, INVERSE, FIXED_PRODUCT, FIXED_SOLVE = range(6)
# Fortran takes every argument by address. These are the places of those in `words`, where a
# letter is the first byte of its word.
N, K, M, INFO, PLAIN, TRANSPOSED, LOWER, LEFT, RIGHT = range(9)
LETTERS = "NTLLR"
# These are the places of the factors in `numbers`.
ONE, ZERO, MINUS_ONE = range(3)
# These are Fortran's INTEGER (or CHARACTER) and DOUBLE PRECISION arguments.
_Int = Ints32
_Real = Doubles


class DenseWork(Struct):
    """One thread's work space for a step of linear algebra, with the routines that it calls."""

    kind: int
    gemm: Function[
        [_Int, _Int, _Int, _Int, _Int, _Real, _Real, _Int, _Real, _Int, _Real, _Real, _Int], None
    ]
    trsm: Function[[_Int, _Int, _Int, _Int, _Int, _Int, _Real, _Real, _Int, _Real, _Int], None]
    gemv: Function[[_Int, _Int, _Int, _Real, _Real, _Int, _Real, _Int, _Real, _Real, _Int], None]
    trsv: Function[[_Int, _Int, _Int, _Int, _Real, _Int, _Real, _Int], None]
    potrf: Function[[_Int, _Int, _Real, _Int, _Int], None]
    gesv: Function[[_Int, _Int, _Real, _Int, _Int, _Real, _Int, _Int], None]
    words: Ints32
    numbers: Doubles
    pivots: Ints32
    spare: Doubles
    # A step with a constant matrix has it here, and M is one.
    matrix: Doubles


@kernel
def _multiply(
    w: DenseWork,
    factor: int,
    a: tuple[Doubles, int],
    b: tuple[Doubles, int],
    sizes: tuple[int, int, int],
    out: Doubles,
) -> None:
    """Set out to a product of two matrices, each PLAIN or TRANSPOSED, times a `factor`. `sizes` are
    the places in `words` of the rows, the summed axis and the columns."""
    s, (rows, inner, columns) = w.words, sizes
    shape = (at(s, a[1]), at(s, b[1]), at(s, rows), at(s, columns), at(s, inner))
    first = (at(w.numbers, factor), a[0], at(s, rows if a[1] == PLAIN else inner))
    second = (b[0], at(s, inner if b[1] == PLAIN else columns))
    w.gemm(*shape, *first, *second, at(w.numbers, ZERO), out, at(s, rows))


@kernel
def _divide(w: DenseWork, side: int, lower: Doubles, how: int, x: Doubles, columns: int) -> None:
    """Solve in place for x, with a lower triangle on this `side` that is PLAIN or TRANSPOSED."""
    s, n = w.words, at(w.words, N)
    options = (at(s, side), at(s, LOWER), at(s, how), at(s, PLAIN))
    w.trsm(*options, n, at(s, columns), at(w.numbers, ONE), lower, n, x, n)


@kernel
def _invert(w: DenseWork, a: Doubles, out: Doubles) -> None:
    """Set out to a's inverse, followed by the determinant's sign and the log of its size."""
    n, size = w.words[N], at(w.words, N)
    copy(a, w.spare, n * n)
    clear(out, n * n)
    for i in range(n):
        out[i * n + i] = 1
    w.gesv(size, size, w.spare, size, w.pivots, out, size, at(w.words, INFO))
    sign, log_size = 1.0, 0.0
    for i in range(n):
        pivot = w.spare[i * n + i]
        sign *= -1.0 if (pivot < 0) != (w.pivots[i] != i + 1) else 1.0
        log_size += math.log(abs(pivot))
    out[n * n], out[n * n + 1] = sign, log_size


@kernel
def _by_fixed(w: DenseWork, how: int, x: Doubles, out: Doubles) -> None:
    """Apply the constant matrix, PLAIN or TRANSPOSED, or else its inverse, to a vector."""
    s, n, one = w.words, at(w.words, N), at(w.words, M)
    if w.kind == FIXED_SOLVE:
        copy(x, out, s[N])
        w.trsv(at(s, LOWER), at(s, how), at(s, PLAIN), n, w.matrix, n, out, one)
    else:
        factor, zero = at(w.numbers, ONE), at(w.numbers, ZERO)
        w.gemv(at(s, how), n, at(s, K), factor, w.matrix, n, x, one, zero, out, one)


@entry
def forward(w: DenseWork, row: int, a: Doubles, out: Doubles, with_gradient: int) -> None:
    if w.kind >= FIXED_PRODUCT:
        _by_fixed(w, PLAIN, a, out)
        return
    s = w.words
    n, b, s[INFO] = s[N], at(a, s[N] * s[K]), 0
    if w.kind == PRODUCT:
        _multiply(w, ONE, (a, PLAIN), (b, PLAIN), (N, K, M), out)
    elif w.kind == TRIANGULAR_SOLVE:
        copy(b, out, n * s[M])
        _divide(w, LEFT, a, PLAIN, out, M)
    elif w.kind == INVERSE:
        _invert(w, a, out)
    else:
        for j in range(n):
            for i in range(n):
                out[j * n + i] = a[j * n + i] if i >= j else 0.0
        w.potrf(at(s, LOWER), at(s, N), out, at(s, N), at(s, INFO))
    for i in range(n * n if s[INFO] else 0):
        out[i] = math.nan


@kernel
def _cholesky_backward(w: DenseWork, lower: Doubles, bar: Doubles, a_bar: Doubles) -> None:
    n = w.words[N]
    _multiply(w, ONE, (lower, TRANSPOSED), (bar, PLAIN), (N, N, N), a_bar)
    for j in range(n):
        for i in range(j + 1):
            a_bar[j * n + i] *= 0.5 if i == j else 0.0
    _divide(w, LEFT, lower, TRANSPOSED, a_bar, N)
    _divide(w, RIGHT, lower, PLAIN, a_bar, N)


@entry
def backward(
    w: DenseWork, row: int, a: Doubles, out: Doubles, bar: Doubles, a_bar: Doubles
) -> None:
    if w.kind >= FIXED_PRODUCT:
        _by_fixed(w, TRANSPOSED, bar, a_bar)
        return
    s = w.words
    n, b, b_bar = s[N], at(a, s[N] * s[K]), at(a_bar, s[N] * s[K])
    if w.kind == PRODUCT:
        _multiply(w, ONE, (bar, PLAIN), (b, TRANSPOSED), (N, M, K), a_bar)
        _multiply(w, ONE, (a, TRANSPOSED), (bar, PLAIN), (K, N, M), b_bar)
    elif w.kind == TRIANGULAR_SOLVE:
        copy(bar, b_bar, n * s[M])
        _divide(w, LEFT, a, TRANSPOSED, b_bar, M)
        _multiply(w, MINUS_ONE, (b_bar, PLAIN), (out, TRANSPOSED), (N, M, N), a_bar)
    elif w.kind == INVERSE:
        _multiply(w, ONE, (out, TRANSPOSED), (bar, PLAIN), (N, N, N), w.spare)
        _multiply(w, MINUS_ONE, (w.spare, PLAIN), (out, TRANSPOSED), (N, N, N), a_bar)
        for j in range(n):
            for i in range(n):
                a_bar[j * n + i] += bar[n * n + 1] * out[i * n + j]
    else:
        _cholesky_backward(w, out, bar, a_bar)
