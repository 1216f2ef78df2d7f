"""Statistics that are added up chunk by chunk, so that memory does not grow with the draws."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesbundle.propagation import accumulator_kernel
from bayesbundle.propagation.accumulator_kernel import (
    BINS,
    FIELDS,
    FIRST,
    LEAST,
    MOST,
    SECOND,
    SUMS,
    WEIGHT,
)
from bayesbundle.runtime.types import Array


def _of_sorted(x: Array, weights: Array, levels: Array) -> Array:
    """Interpolate between neighbours, over the weight of the lighter one. That is not done beside
    a value that repeats, since a quantity with few values has no others."""
    totals, is_same = np.cumsum(weights), x[1:] == x[:-1]
    repeats = np.append(is_same, False) | np.append(False, is_same)
    reach = np.minimum(weights[1:], weights[:-1]) / 2 * ~(repeats[1:] | repeats[:-1])
    knots = np.column_stack([totals[:-1] - reach, totals[:-1] + reach]).ravel()
    ends = np.maximum.accumulate(np.concatenate([[0], knots, totals[-1:]]))
    return np.interp(levels * totals[-1], ends, np.repeat(x, 2))


def weighted_quantiles(x: Array, weights: Array, levels: Array) -> Array:
    """Return the quantiles (levels, ...) of x (draws, ...), leaving out what is not finite."""
    flat, out = x.reshape(len(x), -1), np.full((len(levels), x[0].size), np.nan)
    for j, column in enumerate(flat.T):
        usable = np.isfinite(column) & (weights > 0)
        if usable.any():
            order = np.argsort(column[usable])
            out[:, j] = _of_sorted(column[usable][order], weights[usable][order], levels)
    return out.reshape(len(levels), *x.shape[1:])


def histogram_edges(x: Array, weights: Array, bins: int) -> Array:
    """Return bin edges (..., bins + 1) that cover nearly all of x (draws, ...), with a margin."""
    low, high = np.nan_to_num(weighted_quantiles(x, weights, np.array([0.0005, 0.9995])))
    pad = 0.15 * (high - low) + 1e-9 * np.abs(low) + 1e-100
    return np.linspace(low - pad, high + pad, bins + 1, axis=-1)


def histogram(x: Array, weights: Array, edges: Array) -> Array:
    """Bin x (draws, axes) on the evenly spaced `edges` (axes, bins + 1). Even spacing spares the
    search that `np.histogramdd` makes for each value."""
    bins = edges.shape[1] - 1
    cells = (x - edges[:, 0]) * (bins / (edges[:, -1] - edges[:, 0]))
    inside = ((cells >= 0) & (cells < bins)).all(1)
    shape = (bins,) * len(edges)
    flat = np.ravel_multi_index(tuple(cells[inside].astype(int).T), shape)
    return np.bincount(flat, weights[inside], bins ** len(edges)).astype(float).reshape(shape)


@dataclass(frozen=True, eq=False)
class Part:
    """The sums, quantile bins and histograms of some draws. Those of two chunks add up."""

    sums: Array
    bins: Array
    histograms: list[Array]


class Accumulator:
    """Running moments, quantiles and histograms, whose bins a first sample (draws, times, names)
    sets. A quantile is read from 1,024 bins, so its rank is right to about a
    thousandth."""

    def __init__(
        self, sample: Array, weights: Array, histograms: Sequence[Sequence[int]], bins: int
    ) -> None:
        self.shape, self.wanted = sample.shape[1:], histograms
        flat = sample.reshape(len(sample), -1)
        # Half the edges go by weight, and crowd in the tails. The others go evenly by number, in
        # case the sample has few heavy draws.
        levels = special.ndtr(np.linspace(-4, 4, BINS // 2)), np.linspace(0, 1, BINS // 2)
        pairs = zip((weights, 1 + 0 * weights), levels, strict=True)
        both = [weighted_quantiles(flat, *pair) for pair in pairs]
        self.edges = np.ascontiguousarray(np.sort(np.nan_to_num(np.vstack(both)), axis=0).T)
        # A value that repeats gets a bin to itself.
        repeats = np.diff(self.edges, prepend=-np.inf) == 0
        self.edges[repeats] = np.nextafter(self.edges[repeats], np.inf)
        self.centres = np.nan_to_num(both[0][BINS // 4])
        columns = (sample[..., list(own)] for own in histograms)
        self.histogram_edges = [histogram_edges(x, weights, bins) for x in columns]
        self.total = self.count(sample[:0], weights[:0])

    def count(self, values: Array, weights: Array) -> Part:
        """Return the statistics of one chunk. This changes nothing, so any thread may call it."""
        width = len(self.edges)
        sums, bins = np.zeros((width, SUMS)), np.zeros((width, BINS, FIELDS))
        bins[..., LEAST], bins[..., MOST] = np.inf, -np.inf
        arrays = map(np.ascontiguousarray, (values, weights, self.centres, self.edges))
        accumulator_kernel.accumulator(len(values), width, *arrays, sums, bins)
        histograms = [
            np.array(
                [histogram(values[:, t, own], weights, edges[t]) for t in range(self.shape[0])]
            )
            for own, edges in zip(self.wanted, self.histogram_edges, strict=True)
        ]
        return Part(sums, bins, histograms)

    def add(self, part: Part) -> None:
        total, bins = self.total, self.total.bins
        bins[..., WEIGHT] += part.bins[..., WEIGHT]
        np.minimum(bins[..., LEAST], part.bins[..., LEAST], out=bins[..., LEAST])
        np.maximum(bins[..., MOST], part.bins[..., MOST], out=bins[..., MOST])
        for mine, theirs in zip(
            (total.sums, *total.histograms), (part.sums, *part.histograms), strict=True
        ):
            mine += theirs

    def weights(self) -> Array:
        return self.total.sums[:, WEIGHT].reshape(self.shape)

    def moments(self) -> tuple[Array, Array]:
        """Return the means and the standard deviations, each (times, names)."""
        with np.errstate(all="ignore"):
            first, second = (self.total.sums[:, [FIRST, SECOND]] / self.total.sums[:, [WEIGHT]]).T
        sd = np.sqrt(np.maximum(second - first**2, 0))
        return (self.centres + first).reshape(self.shape), sd.reshape(self.shape)

    def quantiles(self, levels: Array) -> Array:
        out = np.full((len(levels), len(self.edges)), np.nan)
        for j, bins in enumerate(self.total.bins):
            if len(bins := bins[bins[:, WEIGHT] > 0]):
                totals = np.cumsum(bins[:, WEIGHT])
                wanted = levels * totals[-1]
                own = np.searchsorted(totals, wanted).clip(max=len(bins) - 1)
                weight, least, most = bins[own].T
                out[:, j] = most - (most - least) * ((totals[own] - wanted) / weight).clip(0, 1)
        return out.reshape(len(levels), *self.shape)
