"""The sparse LU of Newton's matrix I - gamma J, on a pattern and an order fixed beforehand.

Pivots are on the diagonal. If that is ever inaccurate, Newton's iteration fails, the step
shrinks, and the matrix nears the identity.
"""

from bayesbundle.native.kernels import Struct, at, clear, kernel
from bayesbundle.native.signatures import Doubles, Ints
from bayesbundle.ode.lanes_kernel import WIDTH, load, plus, scaled, store
from bayesbundle.ode.map_kernel import HUGE


class Pattern(Struct):
    """The sparsity pattern of the factors, in compressed rows.

    Row r belongs to the unknown order[r]. It has L's entries from starts[r], the pivot's reciprocal
    at pivots[r], and U's entries after that. `columns` gives the unknown that each entry
    multiplies, and `ranks` the row of that unknown.
    """

    size: int
    order: Ints
    starts: Ints
    pivots: Ints
    columns: Ints
    ranks: Ints
    # The Jacobian's entry sources[k] goes to places[k]. The first `n_of_hubs` lie in the rows of
    # hubs, which are algebraic equations and so are not multiplied by gamma.
    n_entries: int
    n_of_hubs: int
    sources: Ints
    places: Ints


@kernel
def factorise(p: Pattern, entries: Doubles, gamma: float, lu: Doubles, row: Doubles) -> None:
    """Factorise I - gamma J into `lu`, leaving out infinite slopes. `row` is work space."""
    starts, pivots, ranks = p.starts, p.pivots, p.ranks
    clear(lu, starts[p.size])
    for k in range(p.n_entries):
        entry = entries[p.sources[k]]
        if entry != HUGE:
            lu[p.places[k]] = -entry if k < p.n_of_hubs else -gamma * entry
    for r in range(p.size):
        lu[pivots[r]] += 1.0
        if starts[r] < pivots[r]:
            for e in range(starts[r], starts[r + 1]):
                row[ranks[e]] = lu[e]
            for e in range(starts[r], pivots[r]):
                above = ranks[e]
                first, last = pivots[above] + 1, starts[above + 1]
                lu[e] = factor = row[above] * lu[first - 1]
                # The last rows are mostly full, and then need no index.
                if last - first == p.size - 1 - above:
                    shift, whole = above + 1 - first, first + (last - first) % WIDTH
                    for u in range(whole, last, WIDTH):
                        store(row, u + shift, plus(load(row, u + shift), -factor, load(lu, u)))
                    last = whole
                for u in range(first, last):
                    row[ranks[u]] -= factor * lu[u]
            for e in range(pivots[r], starts[r + 1]):
                lu[e] = row[ranks[e]]
        lu[pivots[r]] = 1.0 / lu[pivots[r]]


@kernel
def _product(lu: Doubles, columns: Ints, first: int, last: int, x: Doubles) -> float:
    """Return a sparse dot product. It keeps two sums, so that a term need not wait for the last."""
    one = other = 0.0
    while first + 1 < last:
        one += lu[first] * x[columns[first]]
        other += lu[first + 1] * x[columns[first + 1]]
        first += 2
    return one + other + lu[first] * x[columns[first]] if first < last else one + other


@kernel
def substitute(p: Pattern, lu: Doubles, x: Doubles) -> None:
    """Solve L U z = x in place."""
    starts, pivots, columns, order = p.starts, p.pivots, p.columns, p.order
    for r in range(p.size):
        x[order[r]] -= _product(lu, columns, starts[r], pivots[r], x)
    for r in range(p.size - 1, -1, -1):
        rest = _product(lu, columns, pivots[r] + 1, starts[r + 1], x)
        x[order[r]] = (x[order[r]] - rest) * lu[pivots[r]]


@kernel
def substitute_lanes(p: Pattern, lu: Doubles, m: int, x: Doubles) -> None:
    """Solve L U z = x in place, for m lanes at once."""
    starts, pivots, columns, order = p.starts, p.pivots, p.columns, p.order
    for r in range(p.size):
        own = at(x, order[r] * m)
        for lane in range(0, m if starts[r] < pivots[r] else 0, WIDTH):
            value = load(own, lane)
            for e in range(starts[r], pivots[r]):
                value = plus(value, -lu[e], load(x, columns[e] * m + lane))
            store(own, lane, value)
    for r in range(p.size - 1, -1, -1):
        own = at(x, order[r] * m)
        for lane in range(0, m, WIDTH):
            value = load(own, lane)
            for e in range(starts[r + 1] - 1, pivots[r], -1):
                value = plus(value, -lu[e], load(x, columns[e] * m + lane))
            store(own, lane, scaled(lu[pivots[r]], value))


@kernel
def substitute_transposed(p: Pattern, lu: Doubles, x: Doubles) -> None:
    """Solve (L U)' z = x in place."""
    starts, pivots, columns, order = p.starts, p.pivots, p.columns, p.order
    for r in range(p.size):
        x[order[r]] = value = x[order[r]] * lu[pivots[r]]
        for e in range(pivots[r] + 1, starts[r + 1]):
            x[columns[e]] -= lu[e] * value
    for r in range(p.size - 1, -1, -1):
        value = x[order[r]]
        for e in range(starts[r], pivots[r]):
            x[columns[e]] -= lu[e] * value
