"""Jumps between the parts of a Gaussian mixture q, which carry a chain between modes.

A point is given to a part by that part's share of q there. It moves to the matching point of
another part, or to a fresh draw from it. Either way the Hastings ratio is q(old) / q(new)
(Wang, Jones and Meng's warp-U transformation). At a heat below one, every part is wider.

A part also lends its shape as a local metric. The Hastings ratio is then that of its shares.
"""

import math

from bayesbundle.inference.draw.nuts_kernel import Chain, normals, transform, uniform
from bayesbundle.native.kernels import Struct, at, dot, entry, kernel
from bayesbundle.native.signatures import Doubles


class CompiledMixture(Struct):
    n_parts: int
    weights: Doubles
    # The log of each weight over its part's volume.
    log_peaks: Doubles
    centres: Doubles
    factors: Doubles
    factors_transposed: Doubles
    inverses: Doubles
    shares: Doubles
    offset: Doubles
    z: Doubles
    # The part that the chain's metric was taken from, and its share of q where that was done.
    part: int
    share: float
    log_ratio: float


@kernel
def _standardise(j: CompiledMixture, c: Chain, part: int, point: Doubles) -> None:
    d = c.d
    for i in range(d):
        j.offset[i] = point[i] - j.centres[part * d + i]
    transform(at(j.inverses, part * (d * d if c.dense else d)), j.offset, j.z, d, c.dense)


@kernel
def _log_mixture(j: CompiledMixture, c: Chain, point: Doubles) -> float:
    """Up to a constant. It also sets `shares`."""
    most, total = -math.inf, 0.0
    for k in range(j.n_parts):
        _standardise(j, c, k, point)
        j.shares[k] = j.log_peaks[k] - 0.5 * c.beta * dot(j.z, j.z, c.d)
        most = max(most, j.shares[k])
    for k in range(j.n_parts):
        j.shares[k] = math.exp(j.shares[k] - most)
        total += j.shares[k]
    for k in range(j.n_parts):
        j.shares[k] /= total
    c.cost += j.n_parts * (20 + c.d * (c.d if c.dense else 2))
    return most + math.log(total)


@kernel
def _choose(c: Chain, chances: Doubles, count: int) -> int:
    left = uniform(c)
    for k in range(count - 1):
        left -= chances[k]
        if left < 0:
            return k
    return count - 1


@entry
def propose(j: CompiledMixture, c: Chain, point: Doubles, trial: Doubles) -> None:
    """Fill `trial`, and set `log_ratio`."""
    d, before = c.d, _log_mixture(j, c, point)
    here, there = _choose(c, j.shares, j.n_parts), _choose(c, j.weights, j.n_parts)
    if here == there or uniform(c) < 0.5:
        normals(c, j.z)
        for i in range(d):
            j.z[i] /= math.sqrt(c.beta)
    else:
        _standardise(j, c, here, point)
    transform(at(j.factors, there * (d * d if c.dense else d)), j.z, trial, d, c.dense)
    for i in range(d):
        trial[i] += j.centres[there * d + i]
    j.log_ratio = before - _log_mixture(j, c, trial)


@entry
def lend_metric(j: CompiledMixture, c: Chain, point: Doubles) -> None:
    _log_mixture(j, c, point)
    j.part = _choose(c, j.shares, j.n_parts)
    j.share, first = j.shares[j.part], j.part * (c.d * c.d if c.dense else c.d)
    c.factor, c.factor_transposed = at(j.factors, first), at(j.factors_transposed, first)


@entry
def metric_ratio(j: CompiledMixture, c: Chain, point: Doubles) -> None:
    """Set `log_ratio` for a move to `point` that was made with the lent metric."""
    _log_mixture(j, c, point)
    j.log_ratio = math.log(j.shares[j.part] / j.share)
