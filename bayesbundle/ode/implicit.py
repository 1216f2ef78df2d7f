"""From G(x, dx/dt, t) = 0 to explicit rates, by writing Newton's method out as a graph."""

from collections.abc import Sequence

from bayesbundle.expressions.derivatives import gradient
from bayesbundle.expressions.graph import ZERO, Expr, apply, names_in, substitute, total
from bayesbundle.runtime.errors import InputError

# The graph of the elimination grows with the cube of the number of equations.
MOST_IMPLICIT = 12
# A graph cannot loop, so it always holds this many of Newton's iterations.
_ITERATIONS = 30
# Adding this makes the log of any positive double positive: the lowest is about -745.
_BELOW_ANY_LOG = 1000
_SINGULAR = "these equations do not fix every derivative. Move a condition to [algebraic]."


def eliminate(matrix: list[list[Expr]], side: list[Expr], if_singular: str) -> list[Expr]:
    """Solve matrix @ x = side symbolically, by Gauss-Jordan elimination."""
    rows, n = [[*row, b] for row, b in zip(matrix, side, strict=True)], len(side)
    for k in range(n):
        pivot = next((i for i in range(k, n) if rows[i][k] is not ZERO), None)
        if pivot is None:
            raise InputError(if_singular)
        rows[k], rows[pivot] = rows[pivot], rows[k]
        rows[k] = [entry / rows[k][k] for entry in rows[k]]
        for i in range(n):
            if i != k:
                rows[i] = [a - rows[i][k] * b for a, b in zip(rows[i], rows[k], strict=True)]
    return [row[-1] for row in rows]


def solve_for(residuals: Sequence[Expr], unknowns: Sequence[str]) -> list[Expr]:
    """Return expressions for the unknowns that make the residuals zero.

    They are exact if the residuals are linear in the unknowns. Otherwise they give the root that
    Newton's method reaches from a start at 1, or NaN if it does not converge.
    """
    if len(unknowns) > MOST_IMPLICIT:
        raise InputError(f"the limit is {MOST_IMPLICIT} implicit equations. Make some explicit.")
    matrix = [gradient([residual], unknowns) for residual in residuals]
    if names_in(entry for row in matrix for entry in row).isdisjoint(unknowns):
        at_zero = substitute(residuals, dict.fromkeys(unknowns, 0))
        return [-x for x in eliminate(matrix, at_zero, _SINGULAR)]
    formula = eliminate(matrix, list(residuals), _SINGULAR)
    roots = [ZERO + 1] * len(unknowns)
    for _ in range(_ITERATIONS):
        moves = substitute(formula, dict(zip(unknowns, roots, strict=True)))
        roots = [root - move for root, move in zip(roots, moves, strict=True)]
    allowed = 1e-14 + total(1e-9 * apply("abs", x) for x in roots)
    slack = allowed - total(apply("abs", move) for move in moves)
    # The added term is zero if the last move was within what is allowed, and NaN if not. It uses a
    # log because the solver would treat a square root or a comparison as a switch.
    return [root + apply("min", apply("log", slack) + _BELOW_ANY_LOG, 0) for root in roots]
