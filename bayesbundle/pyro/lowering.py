"""Torch's operations on whole arrays, by their ATen names, as steps of a recording.

Each function takes the recording, and then ATen's arguments with slots for tensors. Its results
need only have the right order, since the tracer gives them torch's shapes. A result that is None
is one that no step can compute. A function names every option that it takes, so that one which it
does not know raises a TypeError and is never ignored. The tracer sees to `dtype`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from bayesbundle.expressions.graph import apply, exp, log, maximum, minimum, where
from bayesbundle.expressions.parse import is_true
from bayesbundle.expressions.torch_formulas import FORMULAS, log1p_exp
from bayesbundle.likelihood.tape.recording import Recording
from bayesbundle.runtime.types import Array

Axes = int | list[int] | None


def slots_of(r: Recording, x: Any) -> Array:
    return x if isinstance(x, np.ndarray) else r.constants(x)


def elementwise(formula: Callable[..., Any], r: Recording, *args: Any, **options: Any) -> Array:
    def of_given(*exprs: Any) -> Any:
        given = iter(exprs)
        return formula(*(None if x is None else next(given) for x in args), **options)

    return r.map(of_given, *(slots_of(r, x) for x in args if x is not None))


def _scaled(r: Recording, x: Any, factor: float) -> Array:
    return r.multiply(slots_of(r, x), r.constants(factor))


def _last(x: Array, axes: Axes) -> Array:
    """Merge these axes, or all, into one at the end."""
    axes = [axes] if isinstance(axes, int) else axes or list(range(x.ndim))
    if not x.ndim:
        return x[None]
    moved = np.moveaxis(x, axes, range(-len(axes), 0))
    return moved.reshape(*moved.shape[: -len(axes)], math.prod(moved.shape[-len(axes) :]))


def _reduction(reduce: Callable[[Recording, Array], Array]) -> Callable[..., Array]:
    return lambda r, x, axes=None, keepdim=False: reduce(r, _last(x, axes))


def _of_truths(reduce: Callable[[Recording, Array], Array]) -> Callable[..., Array]:
    """Lower `all` or `any`, for which an empty list of axes means none, and not all."""
    return lambda r, x, axes=None, keepdim=False: x if axes == [] else reduce(r, _last(x, axes))


def _largest(r: Recording, x: Array) -> Array:
    return r.reduce(functools.partial(r.map, maximum), x)


def _smallest(r: Recording, x: Array) -> Array:
    return r.reduce(functools.partial(r.map, minimum), x)


def _mean(r: Recording, x: Array) -> Array:
    return _scaled(r, r.sum(x), 1 / x.shape[-1])


def _variance(
    r: Recording, x: Array, axes: Axes = None, correction: Any = None, keepdim: bool = False
) -> Any:
    x = _last(x, axes)
    if (freedom := x.shape[-1] - (1 if correction is None else correction)) <= 0:
        return None
    squares = r.map(lambda x, mean: (x - mean) ** 2, x, _mean(r, x)[..., None])
    return _scaled(r, r.sum(squares), 1 / freedom)


def _standard_deviation(r: Recording, *args: Any, **options: Any) -> Any:
    variance = _variance(r, *args, **options)
    return None if variance is None else r.map(FORMULAS["sqrt"], variance)


def _log_sum_exp(r: Recording, x: Array) -> Array:
    shift = r.map(lambda x: where(apply("abs", x) < math.inf, x, 0), _largest(r, x))
    total = r.sum(r.map(lambda x, shift: exp(x - shift), x, shift[..., None]))
    return r.map(lambda total, shift: log(total) + shift, total, shift)


def _log_softmax(r: Recording, x: Array, axis: int, half_to_float: bool) -> Array:
    x = np.moveaxis(np.atleast_1d(x), axis, -1)
    x = r.map(FORMULAS["sub"], x, _largest(r, x)[..., None])
    total = r.map(log, r.sum(r.map(exp, x)))
    return np.moveaxis(r.map(FORMULAS["sub"], x, total[..., None]), -1, axis)


def _norm(
    r: Recording, x: Array, order: float = 2, axes: Axes = None, keepdim: bool = False
) -> Any:
    if not 0 < order < math.inf:
        return None
    powers = r.map(lambda x: apply("abs", x) ** order, _last(x, axes))
    return r.map(lambda total: total ** (1 / order), r.sum(powers))


def _distances(r: Recording, a: Array, b: Array, order: float = 2, method: Any = None) -> Any:
    return _norm(r, r.map(FORMULAS["sub"], a[..., None, :], b[..., None, :, :]), order, -1)


def _running(combine: Callable[[Array, Array], Array], x: Array, axis: int) -> Array:
    """Return a cumulative sum or product. A scan by doubling takes only log(n) steps."""
    x, reach = np.moveaxis(np.atleast_1d(x), axis, 0), 1
    while reach < len(x):
        x, reach = np.concatenate([x[:reach], combine(x[:-reach], x[reach:])]), 2 * reach
    return np.moveaxis(x, 0, axis)


def _cross_entropy(
    r: Recording, x: Array, y: Array, weight: Any = None, positive: Any = None, reduction: int = 1
) -> Any:
    if weight is not None or positive is not None or reduction:
        return None
    return r.map(lambda x, y: log1p_exp(x) - x * y, x, y)


def _add_product(
    r: Recording, x: Array, a: Array, b: Array, beta: float = 1, alpha: float = 1
) -> Any:
    product = r.product(a, b) if b.ndim > 1 else r.product(a, b[:, None])[:, 0]
    return r.add(_scaled(r, x, beta), _scaled(r, product, alpha))


def _cholesky(
    r: Recording, a: Array, upper: bool = False, check_errors: bool = False
) -> tuple[Array, Array]:
    """Return the factor, and a code that is zero for success, as LAPACK's is."""
    factor = r.cholesky(a.mT if upper else a)
    failed = r.map(lambda last: 1 - (last > 0), factor[..., -1, -1])
    return factor.mT if upper else factor, failed


def _solve_triangular(
    r: Recording, a: Array, b: Array, upper: bool, left: bool = True, unitriangular: bool = False
) -> Array:
    if unitriangular:
        a = np.where(np.eye(a.shape[-1], dtype=bool), r.constants(1.0), a)
    if not left:
        return _solve_triangular(r, a.mT, b.mT, not upper).mT
    if upper:
        return r.solve_lower(a[..., ::-1, ::-1], b[..., ::-1, :])[..., ::-1, :]
    return r.solve_lower(a, b)


def _cholesky_solve(r: Recording, b: Array, factor: Array, upper: bool = False) -> Array:
    lower = factor.mT if upper else factor
    return _solve_triangular(r, lower.mT, r.solve_lower(lower, b), upper=True)


def _inverse(r: Recording, a: Array, check_errors: bool = False) -> tuple[Array, Array]:
    inverse, _sign, log_size = r.inverse(a)
    return inverse, r.map(lambda x: x <= -math.inf, log_size)


def _solve(
    r: Recording, a: Array, b: Array, left: bool = True, check_errors: bool = False
) -> tuple[Any, ...]:
    inverse, singular = _inverse(r, a)
    b = b[..., None] if b.ndim == 1 or b.shape == a.shape[:-1] else b
    return r.product(inverse, b) if left else r.product(b, inverse), None, None, singular


def _determinant(r: Recording, a: Array) -> tuple[Any, ...]:
    return r.map(lambda sign, log_size: sign * exp(log_size), *r.inverse(a)[1:]), None, None


def _log_determinant(r: Recording, a: Array) -> tuple[Any, ...]:
    _, sign, log_size = r.inverse(a)
    return r.map(lambda s, x: where(x <= -math.inf, 0, s), sign, log_size), log_size, None, None


def _extreme(reduce: Callable[[Recording, Array], Array]) -> Callable[..., Any]:
    """Lower `max` or `min`. With an axis, torch also returns indices, which no step computes."""
    return lambda r, x, axis=None, keepdim=False: (reduce(r, _last(x, axis)), None)


LOWERED: dict[str, Callable[..., Any]] = {
    **{key: functools.partial(elementwise, formula) for key, formula in FORMULAS.items()},
    "add": lambda r, a, b, alpha=1: r.add(a, _scaled(r, b, alpha)),
    "mul": lambda r, a, b: r.multiply(a, slots_of(r, b)),
    "where": Recording.choose,
    "masked_fill": lambda r, x, mask, value: r.choose(mask, slots_of(r, value), x),
    "binary_cross_entropy_with_logits": _cross_entropy,
    "sum": _reduction(Recording.sum),
    "nansum": _reduction(lambda r, x: r.sum(r.map(lambda x: where(x >= x, x, 0), x))),
    "mean": _reduction(_mean),
    "prod": _reduction(lambda r, x: r.reduce(r.multiply, x)),
    "amax": _reduction(_largest),
    "amin": _reduction(_smallest),
    "max": _extreme(_largest),
    "min": _extreme(_smallest),
    "all": _of_truths(lambda r, x: r.all(x)),
    "any": _of_truths(lambda r, x: r.map(is_true, r.sum(x))),
    "logsumexp": _reduction(_log_sum_exp),
    "var": _variance,
    "std": _standard_deviation,
    "linalg_vector_norm": _norm,
    "_cdist_forward": _distances,
    "_euclidean_dist": _distances,
    "_log_softmax": _log_softmax,
    "_softmax": lambda r, *args: r.map(exp, _log_softmax(r, *args)),
    "cumsum": lambda r, x, axis: _running(r.add, x, axis),
    "cumprod": lambda r, x, axis: _running(r.multiply, x, axis),
    "trace": lambda r, x: r.sum(np.diagonal(x)),
    "dot": lambda r, a, b: r.sum(r.multiply(a, b)),
    "mv": lambda r, a, b: r.product(a, b[:, None]),
    "mm": Recording.product,
    "bmm": Recording.product,
    **dict.fromkeys(("addmm", "addmv", "baddbmm"), _add_product),
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_triangular": _solve_triangular,
    "cholesky_solve": _cholesky_solve,
    "cholesky_inverse": lambda r, factor, upper=False: _cholesky_solve(
        r, r.constants(np.eye(factor.shape[-1])), factor, upper
    ),
    "linalg_inv_ex": _inverse,
    "_linalg_solve_ex": _solve,
    "_linalg_slogdet": _log_determinant,
    "_linalg_det": _determinant,
}

# Operations that only move numbers, with the places of the arguments that they move. Torch itself
# runs them on slot numbers.
MOVES: dict[str, tuple[int, ...]] = {
    **dict.fromkeys(("clone", "cat", "stack", "flip", "roll", "repeat", "tril", "triu"), (0,)),
    **dict.fromkeys(("index", "index_select", "gather", "take", "masked_select"), (0,)),
    **dict.fromkeys(("diag_embed", "diagonal_copy", "embedding", "block_diag", "zero"), (0,)),
    **dict.fromkeys(("fill", "select_scatter", "slice_scatter", "diagonal_scatter"), (0, 1)),
    **dict.fromkeys(("index_put", "masked_scatter", "constant_pad_nd"), (0, 2)),
    **dict.fromkeys(("scatter", "index_copy", "index_fill"), (0, 3)),
}
