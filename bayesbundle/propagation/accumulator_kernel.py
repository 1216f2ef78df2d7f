"""Weighted moments and bin counts of many columns in one pass."""

import math

from bayesbundle.native.kernels import at, entry
from bayesbundle.native.signatures import Doubles

# A power of two, for a binary search without branches.
BINS = 1024
WEIGHT, FIRST, SECOND, SUMS = range(4)
# After its weight, a bin has the least and the greatest of its values.
LEAST, MOST, FIELDS = range(1, 4)


@entry
def accumulator(
    count: int,
    width: int,
    values: Doubles,
    weights: Doubles,
    centres: Doubles,
    edges: Doubles,
    sums: Doubles,
    bins: Doubles,
) -> None:
    """Add values (count, width) to sums (width, SUMS) and bins (width, BINS, FIELDS). Moments are
    about `centres`, and `edges` (width, BINS) has each bin's lower edge."""
    for first in range(0, count, 512):
        for j in range(width):
            own, totals = at(edges, j * BINS), at(sums, j * SUMS)
            for i in range(first, min(first + 512, count)):
                x, w = values[i * width + j], weights[i]
                if math.isfinite(x) and w > 0:
                    k, step = 0, BINS // 2
                    while step:
                        k += step * (x >= own[k + step])
                        step >>= 1
                    cell = at(bins, (j * BINS + k) * FIELDS)
                    cell[WEIGHT] += w
                    cell[LEAST], cell[MOST] = min(cell[LEAST], x), max(cell[MOST], x)
                    totals[WEIGHT] += w
                    totals[FIRST] += w * (x - centres[j])
                    totals[SECOND] += w * (x - centres[j]) ** 2
