"""Statistics that are added up chunk by chunk, so that memory does not grow with the draws."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesbundle.propagation import accumulator_kernel
from bayesbundle.propagation.accumulator_kernel import (
    BINS,
    FIRST,
    LEAST,
    MOST,
    SECOND,
    SUMS,
    WEIGHT,
)
from bayesbundle.runtime.types import Array


def weighted_quantiles(x: Array, weights: Array, levels: Array) -> Array:
    """Return the quantiles (levels, ...) of x (draws, ...), leaving out what is not finite."""
    flat, out = x.reshape(len(x), -1), np.full((len(levels), x[0].size), np.nan)
    for j, column in enumerate(flat.T):
        usable = np.isfinite(column) & (weights > 0)
        if usable.any():
            order = np.argsort(column[usable])
            w = weights[usable][order]
            out[:, j] = np.interp(levels * w.sum(), np.cumsum(w) - w / 2, column[usable][order])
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
    sets. A quantile is read from 1,024 bins of about equal weight, so its rank is right to about a
    thousandth."""

    def __init__(
        self, sample: Array, weights: Array, histograms: Sequence[Sequence[int]], bins: int
    ) -> None:
        self.shape, self.wanted, levels = sample.shape[1:], histograms, np.linspace(0, 1, BINS // 2)
        flat = sample.reshape(len(sample), -1)
        # Half the edges go by weight and half by number, in case the sample has few heavy draws.
        both = [weighted_quantiles(flat, w, levels) for w in (weights, 1 + 0 * weights)]
        self.edges = np.ascontiguousarray(np.sort(np.nan_to_num(np.vstack(both)), axis=0).T)
        self.centres = np.nan_to_num(both[0][BINS // 4])
        columns = (sample[..., list(own)] for own in histograms)
        self.histogram_edges = [histogram_edges(x, weights, bins) for x in columns]
        self.total = self.count(sample[:0], weights[:0])

    def count(self, values: Array, weights: Array) -> Part:
        """Return the statistics of one chunk. This changes nothing, so any thread may call it."""
        width = len(self.edges)
        sums, bins = np.zeros((width, SUMS)), np.zeros((width, BINS))
        sums[:, LEAST], sums[:, MOST] = np.inf, -np.inf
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
        sums = self.total.sums
        sums[:, :LEAST] += part.sums[:, :LEAST]
        sums[:, LEAST] = np.minimum(sums[:, LEAST], part.sums[:, LEAST])
        sums[:, MOST] = np.maximum(sums[:, MOST], part.sums[:, MOST])
        for mine, theirs in zip(
            (self.total.bins, *self.total.histograms), (part.bins, *part.histograms), strict=True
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
        for j, (sums, bins) in enumerate(zip(self.total.sums, self.total.bins, strict=True)):
            if sums[WEIGHT] > 0:
                edges = np.clip([-np.inf, *self.edges[j, 1:], np.inf], sums[LEAST], sums[MOST])
                out[:, j] = np.interp(levels * sums[WEIGHT], [0, *np.cumsum(bins)], edges)
        return out.reshape(len(levels), *self.shape)
