"""Independence proposals and local metrics from a Gaussian mixture q, which connect the modes.

A point is assigned to a component at random, by the components' responsibilities for it. The
proposal is the matching point of another component (the warp-U transformation of Wang, Jones and
Meng), or a fresh draw from one. Either way the Hastings ratio is q(old) / q(new). At an inverse
temperature beta, each component's covariance is divided by beta.

A component's covariance can also serve as a local metric. The Hastings ratio for that choice is
the ratio of the component's responsibilities for the new point and the old one.
"""

import math

from bayesbundle.inference.draw.nuts_kernel import Chain, normals, transform, uniform
from bayesbundle.native.kernels import Struct, add, at, dot, entry, kernel
from bayesbundle.native.signatures import Doubles, Function


class CompiledMixture(Struct):
    """A mixture's components and work space, with the entries of this file that use them."""

    propose: Function[["CompiledMixture", Chain, Doubles, Doubles], None]
    lend_metric: Function[["CompiledMixture", Chain, Doubles], None]
    metric_ratio: Function[["CompiledMixture", Chain, Doubles], None]
    n_components: int
    weights: Doubles
    # This is the log of each component's weight divided by its volume.
    log_peaks: Doubles
    centres: Doubles
    factors: Doubles
    factors_transposed: Doubles
    inverses: Doubles
    responsibilities: Doubles
    offset: Doubles
    z: Doubles
    # The chain's metric is from this component, which had this responsibility for the start.
    component: int
    responsibility: float
    log_ratio: float


@kernel
def _standardise(q: CompiledMixture, c: Chain, component: int, point: Doubles) -> None:
    """Set `z` to the point's whitened offset from the component's centre."""
    d = c.d
    for i in range(d):
        q.offset[i] = point[i] - q.centres[component * d + i]
    transform(at(q.inverses, component * (d * d if c.dense else d)), q.offset, q.z, d, c.dense)


@kernel
def _log_mixture(q: CompiledMixture, c: Chain, point: Doubles) -> float:
    """Return log q at the point, up to a constant, and set `responsibilities`."""
    largest, total = -math.inf, 0.0
    for k in range(q.n_components):
        _standardise(q, c, k, point)
        q.responsibilities[k] = q.log_peaks[k] - 0.5 * c.beta * dot(q.z, q.z, c.d)
        largest = max(largest, q.responsibilities[k])
    for k in range(q.n_components):
        q.responsibilities[k] = math.exp(q.responsibilities[k] - largest)
        total += q.responsibilities[k]
    for k in range(q.n_components):
        q.responsibilities[k] /= total
    c.cost += q.n_components * (20 + c.d * (c.d if c.dense else 2))
    return largest + math.log(total)


@kernel
def choose(c: Chain, probabilities: Doubles, count: int) -> int:
    left = uniform(c)
    for k in range(count - 1):
        left -= probabilities[k]
        if left < 0:
            return k
    return count - 1


@entry
def propose(q: CompiledMixture, c: Chain, point: Doubles, trial: Doubles) -> None:
    """Write a proposal to `trial`, and its log Hastings ratio to `log_ratio`."""
    d, before = c.d, _log_mixture(q, c, point)
    source = choose(c, q.responsibilities, q.n_components)
    target = choose(c, q.weights, q.n_components)
    if source == target or uniform(c) < 0.5:
        normals(c, q.z, d)
        for i in range(d):
            q.z[i] /= math.sqrt(c.beta)
    else:
        _standardise(q, c, source, point)
    transform(at(q.factors, target * (d * d if c.dense else d)), q.z, trial, d, c.dense)
    add(trial, 1.0, at(q.centres, target * d), d)
    q.log_ratio = before - _log_mixture(q, c, trial)


@entry
def lend_metric(q: CompiledMixture, c: Chain, point: Doubles) -> None:
    """Set the chain's metric to that of a component, drawn by its responsibility for the point."""
    _log_mixture(q, c, point)
    q.component = choose(c, q.responsibilities, q.n_components)
    q.responsibility = q.responsibilities[q.component]
    first = q.component * (c.d * c.d if c.dense else c.d)
    c.factor, c.factor_transposed = at(q.factors, first), at(q.factors_transposed, first)


@entry
def metric_ratio(q: CompiledMixture, c: Chain, point: Doubles) -> None:
    """Set `log_ratio` for a move to `point` in the metric that `lend_metric` chose."""
    _log_mixture(q, c, point)
    q.log_ratio = math.log(q.responsibilities[q.component] / q.responsibility)
