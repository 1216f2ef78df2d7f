"""Rank-normalised R-hat and effective sample sizes (Vehtari et al. 2021).

ArviZ has these, and the tests hold them to it. Importing it takes as long as a small fit.
Draws are (chains, draws, quantities), and each function returns a value per quantity.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from bayesbundle.runtime.types import Array

# While chains run, a bulk ESS this high spares them the costlier look at their tails.
_PLENTY = 3000
# Their tail ESS may be lower than the bulk ESS by this factor before it is the one that counts.
_TAIL_SLACK = 1.3
# Each half of a chain needs two draws.
_FEWEST = 4


def _halves(draws: Array) -> Array:
    """Split each chain in two, and return an array (quantities, 2 * chains, draws / 2)."""
    half = draws.shape[1] // 2
    joined = np.concatenate([draws[:, :half], draws[:, draws.shape[1] - half :]])
    return np.ascontiguousarray(joined.transpose(2, 0, 1))


@functools.lru_cache(maxsize=8)
def _scores(count: int) -> Array:
    """Return the normal score of each whole and half rank."""
    return special.ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))


def _normalised(x: Array) -> Array:
    flat = x.reshape(len(x), -1)
    out, count = np.empty(flat.shape), flat.shape[1]
    for values, row in zip(flat, out, strict=True):
        order = np.argsort(values)
        ordered = values[order]
        edges = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1], [True]]))
        row[order] = np.repeat(_scores(count)[edges[:-1] + edges[1:] - 1], np.diff(edges))
    return out.reshape(x.shape)


def _folded(x: Array) -> Array:
    return _normalised(np.abs(x - np.median(x, axis=(1, 2), keepdims=True)))


def _r_hat(x: Array) -> Array:
    n, within = x.shape[2], x.var(2, ddof=1).mean(1)
    with np.errstate(all="ignore"):
        return np.sqrt((n - 1) / n + x.mean(2).var(1, ddof=1) / within)


def _ess(x: Array) -> Array:
    """Return the ESS by Geyer's initial monotone sequence."""
    _, chains, n = x.shape
    size, means = fft.next_fast_len(2 * n, True), x.mean(2, keepdims=True)
    spectrum = fft.rfft(x - means, size)
    covariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(1), size)[:, :n] / n
    variance = covariance[:, :1] + means.var(1, ddof=1)
    with np.errstate(all="ignore"):
        rho = 1 - (covariance[:, :1] * n / (n - 1) - covariance) / variance
    rho[:, 0] = 1
    count = max((n - 1) // 2, 1)
    pairs = rho[:, 0 : 2 * count : 2] + rho[:, 1 : 2 * count : 2]
    kept = np.cumprod(pairs > 0, axis=1).astype(bool)
    kept[:, -1] = False
    following = np.take_along_axis(rho, 2 * kept.sum(1, keepdims=True), 1)[:, 0]
    tau = 2 * np.sum(np.minimum.accumulate(pairs, 1), 1, where=kept) - 1 + np.maximum(following, 0)
    ess = chains * n / np.maximum(tau, 1 / np.log10(chains * n))
    return np.where(variance[:, 0] > 0, ess, chains * n)


def _tail_ess(x: Array, whole: Array | None = None) -> Array:
    """Return the lesser ESS of the 5% and 95% quantiles. `whole` also has the middle draw that
    splitting an odd number drops."""
    limits = np.quantile(x if whole is None else whole, [0.05, 0.95], axis=(1, 2))
    return np.minimum(*(_ess((x <= limit[:, None, None]) * 1.0) for limit in limits))


def mean_ess(draws: Array) -> float:
    """Return the ESS for the mean of one quantity's draws (chains, draws)."""
    return float(_ess(_halves(draws[..., None]))[0]) if draws.shape[1] >= _FEWEST else draws.size


def convergence(draws: Array) -> dict[str, Array]:
    """Return the columns `ess_bulk`, `ess_tail` and `r_hat`."""
    if draws.shape[1] < _FEWEST:
        return {key: np.full(draws.shape[2], np.nan) for key in ("ess_bulk", "ess_tail", "r_hat")}
    results = []
    for first in range(0, draws.shape[2], 64):
        part = draws[:, :, first : first + 64]
        x = _halves(part)
        z, folded = _normalised(x), _folded(x)
        tails = _tail_ess(x, part.transpose(2, 0, 1))
        results.append([_ess(z), tails, np.fmax(_r_hat(z), _r_hat(folded))])
    return dict(zip(("ess_bulk", "ess_tail", "r_hat"), np.concatenate(results, 1), strict=True))


class Mixing(NamedTuple):
    """The least ESS and the largest R-hat over all quantities."""

    ess: float
    r_hat: float

    def __str__(self) -> str:
        return f"ESS {self.ess:,.0f}, R-hat {self.r_hat:.3f}"


def mixing(draws: Array) -> Mixing:
    """Return a quicker estimate than `convergence` gives, for chains that are still running."""
    ess, worst = np.inf, 1.0
    for first in range(0, draws.shape[2], 64):
        x = _halves(draws[:, :, first : first + 64])
        z = _normalised(x)
        least, r_hat = _ess(z).min(), _r_hat(z)
        # With many effective draws, chains that agree in location seldom differ in their tails.
        if least < _PLENTY:
            r_hat = np.fmax(r_hat, _r_hat(_folded(x)))
            least = min(least, _TAIL_SLACK * _tail_ess(x).min())
        ess, worst = (
            min(ess, least),
            max(worst, np.nan_to_num(r_hat, nan=np.inf, posinf=np.inf).max()),
        )
    return Mixing(float(ess), float(worst))
