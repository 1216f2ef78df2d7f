"""From G(x, dx/dt, t) = 0 to explicit rates, by writing Newton's method out as a graph."""

from collections.abc import Sequence

from bayesbundle.expressions.derivatives import gradient
from bayesbundle.expressions.graph import ZERO, Expr, apply, names_in, substitute, total
from bayesbundle.runtime.errors import InputError

MOST_IMPLICIT = 12
_ITERATIONS, _BELOW_ANY_LOG = 30, 1000


def _eliminate(matrix: list[list[Expr]], side: list[Expr]) -> list[Expr]:
    rows, n = [[*row, b] for row, b in zip(matrix, side, strict=True)], len(side)
    for k in range(n):
        pivot = next((i for i in range(k, n) if rows[i][k] is not ZERO), None)
        if pivot is None:
            raise InputError(
                "these equations do not fix every derivative. Write an algebraic condition "
                "under [definitions], or differentiate it."
            )
        rows[k], rows[pivot] = rows[pivot], rows[k]
        rows[k] = [entry / rows[k][k] for entry in rows[k]]
        for i in range(n):
            if i != k:
                rows[i] = [a - rows[i][k] * b for a, b in zip(rows[i], rows[k], strict=True)]
    return [row[-1] for row in rows]


def solve_for(residuals: Sequence[Expr], unknowns: Sequence[str]) -> list[Expr]:
    """Exact if the residuals are linear in the unknowns. Otherwise it is the root that Newton's
    method reaches from one, or NaN."""
    if len(unknowns) > MOST_IMPLICIT:
        raise InputError(f"the limit is {MOST_IMPLICIT} implicit equations. Make some explicit.")
    matrix = [gradient([residual], unknowns) for residual in residuals]
    if names_in(entry for row in matrix for entry in row).isdisjoint(unknowns):
        return [-x for x in _eliminate(matrix, substitute(residuals, dict.fromkeys(unknowns, 0)))]
    formula = _eliminate(matrix, list(residuals))
    roots = [ZERO + 1] * len(unknowns)
    for _ in range(_ITERATIONS):
        moves = substitute(formula, dict(zip(unknowns, roots, strict=True)))
        roots = [root - move for root, move in zip(roots, moves, strict=True)]
    slack = (
        1e-14 + total(1e-9 * apply("abs", x) for x in roots) - total(apply("abs", m) for m in moves)
    )
    # Zero once converged, and NaN if not. The solver would take a root or a test for a switch.
    return [root + apply("min", apply("log", slack) + _BELOW_ANY_LOG, 0) for root in roots]
