"""The pattern of a sparse LU, with pivots in Markowitz's order, which keeps the fill small."""

import heapq
from collections.abc import Iterator, Sequence

import numpy as np

from bayesbundle.ode.lu_kernel import Pattern


def _members(bits: int) -> Iterator[int]:
    """Yield the positions of the bits that are set, in ascending order."""
    while bits:
        yield (lowest := bits & -bits).bit_length() - 1
        bits ^= lowest


def _pivot_order(size: int, pairs: Sequence[tuple[int, int]]) -> dict[int, tuple[int, int]]:
    """Eliminate symbolically. Return, for each pivot in turn, the nonzero rows below it and the
    nonzero columns to its right, as sets of bits."""
    rows, columns = [0] * size, [0] * size
    for i, j in pairs:
        if i != j:
            rows[i] |= 1 << j
            columns[j] |= 1 << i

    def fill(i: int) -> int:
        return rows[i].bit_count() * columns[i].bit_count()

    done: dict[int, tuple[int, int]] = {}
    queue = sorted((fill(i), i) for i in range(size))
    while queue:
        listed, k = heapq.heappop(queue)
        if k in done or listed != fill(k):
            continue
        done[k] = below, right = columns[k], rows[k]
        for i in _members(below):
            rows[i] = (rows[i] | right) & ~(1 << i | 1 << k)
        for j in _members(right):
            columns[j] = (columns[j] | below) & ~(1 << j | 1 << k)
        for i in _members(below | right):
            heapq.heappush(queue, (fill(i), i))
    return done


def lu_pattern(
    size: int, entries: dict[int, tuple[int, int]], n_of_hubs: int
) -> tuple[Pattern, int]:
    """Return the pattern of the factors, and the number of multiplications in one factorisation.

    `entries` maps the index of each Jacobian entry that belongs in the matrix to its row and
    column. The first `n_of_hubs` of them lie in the rows of hubs.
    """
    done = _pivot_order(size, list(entries.values()))
    order, rank = np.array(list(done)), np.argsort(list(done))
    left: dict[int, list[int]] = {k: [] for k in done}
    starts, pivots, columns = [0], [], list[int]()
    for k, (below, right) in done.items():
        for i in _members(below):
            left[i].append(k)
        pivots.append(starts[-1] + len(left[k]))
        columns += [*left[k], k, *sorted(_members(right), key=rank.item)]
        starts.append(len(columns))
    keys = np.repeat(np.arange(size), np.diff(starts)) * size + rank[columns]
    ranked = rank[np.array(list(entries.values()), np.int64).reshape(-1, 2)]
    pattern = Pattern(
        size=size,
        order=order,
        starts=np.array(starts),
        pivots=np.array(pivots),
        columns=np.array(columns),
        ranks=rank[columns],
        n_entries=len(entries),
        n_of_hubs=n_of_hubs,
        sources=np.array(list(entries), np.int64),
        places=np.searchsorted(keys, ranked @ [size, 1]),
    )
    return pattern, sum(below.bit_count() * right.bit_count() for below, right in done.values())
