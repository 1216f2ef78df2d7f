"""Algebraic states of index one, as formulas of the other states.

Equations that are linear in their unknowns are solved outright. For the others the formula is one
step of Newton's method from a *guess*, which `root_kernel.py` moves onto the root. There the
formula's derivatives are the root's own, by the implicit function theorem.
"""

from collections.abc import Mapping

import numpy as np

from bayesbundle.expressions.dependencies import dependency_order
from bayesbundle.expressions.derivatives import gradient
from bayesbundle.expressions.graph import Expr, apply, dependents, name, names_in, substitute, total
from bayesbundle.ode.implicit import MOST_IMPLICIT, eliminate
from bayesbundle.ode.switches import JUMPS
from bayesbundle.runtime.errors import InputError, listed, place


def guess(state: str) -> str:
    return f"{state} guess"


def _blocks(residuals: Mapping[str, Expr]) -> list[dict[str, Expr]]:
    """Return the smallest sets of equations that must be solved together, each after those that it
    needs. In a set, each unknown has an equation that holds it."""
    # Models without algebraic states do not pay for this import.
    from scipy import sparse
    from scipy.sparse import csgraph

    keys, number = list(residuals), {key: i for i, key in enumerate(residuals)}
    read = [sorted(number[key] for key in x.names if key in number) for x in residuals.values()]
    ends, columns = np.cumsum([0, *map(len, read)]), [i for own in read for i in own]
    holds = sparse.csr_matrix((np.ones(ends[-1]), columns, ends), (len(keys), len(keys)))
    rows = csgraph.maximum_bipartite_matching(holds, perm_type="row")
    for key in (key for key, row in zip(keys, rows, strict=True) if row < 0):
        raise InputError(
            f"[algebraic] {key}: no equation here can be solved for {key}, so the index is over "
            "one. Differentiate the condition by hand until it holds that state."
        )
    block = csgraph.connected_components(holds[rows], connection="strong")[1].astype(str)
    members, needs = dict[str, dict[str, Expr]](), dict[str, frozenset[str]]()
    for key, own, row in zip(keys, block, rows, strict=True):
        members.setdefault(own, {})[key] = residuals[keys[row]]
        needs[own] = needs.get(own, frozenset()) | {*block[read[row]]} - {own}
    return [members[own] for own in dependency_order(needs)]


class Constraints:
    """The solution of `residuals`, each of which is zero.

    Attributes:
        formulas: Each algebraic state, in terms of the other states and the guesses.
        guessed: For each state with a guess, an equation's residual at the guesses, and the size of
            its terms.
    """

    def __init__(self, residuals: Mapping[str, Expr]) -> None:
        self.formulas: dict[str, Expr] = {}
        self.guessed: dict[str, tuple[Expr, Expr]] = {}
        for block in _blocks(residuals) if residuals else ():
            with place(f"[algebraic] {next(iter(block))}"):
                self._solve(list(block), substitute(list(block.values()), self.formulas))

    def _solve(self, keys: list[str], residuals: list[Expr]) -> None:
        if len(keys) > MOST_IMPLICIT:
            raise InputError(
                f"{listed(keys)} must be solved together, and the limit is {MOST_IMPLICIT}. Give "
                "them equations with a fast rate instead."
            )
        if any(node.op in JUMPS for node in dependents(residuals, keys)):
            raise InputError(
                f"a condition on {listed(keys)} in its own equation is not supported. Write it "
                "with min(), max() or abs()."
            )
        matrix = [gradient([residual], keys) for residual in residuals]
        is_linear = names_in(x for row in matrix for x in row).isdisjoint(keys)
        start = {key: name(guess(key)) * (not is_linear) for key in keys}
        matrix, misses = [substitute(row, start) for row in matrix], substitute(residuals, start)
        moves = eliminate(matrix, misses, "these equations do not fix every state. Correct them.")
        for key, move, miss, row in zip(keys, moves, misses, matrix, strict=True):
            self.formulas[key] = start[key] - move
            if not is_linear:
                terms = (apply("abs", a * b) for a, b in zip(row, start.values(), strict=True))
                self.guessed[key] = miss, total(terms) + apply("abs", miss)
