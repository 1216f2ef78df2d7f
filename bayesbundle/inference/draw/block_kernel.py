"""Proposals for a few coordinates at once, from a mixture of their conditional distributions.

Where parts of a model each have alternatives of their own, such as which of two reactions does a
job, the combinations are too many for one mixture over all coordinates. A block's proposal changes
one part and holds the rest.
"""

import math

from bayesbundle.inference.draw.mixture_kernel import choose
from bayesbundle.inference.draw.nuts_kernel import Chain, normals, transform
from bayesbundle.native.kernels import Struct, at, copy, dot, entry, kernel
from bayesbundle.native.signatures import Doubles, Function, Ints


class CompiledBlock(Struct):
    """A `BlockMixture`, which explains the arrays, and its work space."""

    propose: Function[["CompiledBlock", Chain, Doubles, Doubles], None]
    size: int
    members: Ints
    features: Doubles
    n_components: int
    weights: Doubles
    # This is the log of each component's weight divided by its volume.
    log_peaks: Doubles
    coefficients: Doubles
    factors: Doubles
    inverses: Doubles
    widths: Doubles

    given: Doubles
    centres: Doubles
    terms: Doubles
    offset: Doubles
    z: Doubles
    log_ratio: float


@kernel
def _log_mixture(q: CompiledBlock, point: Doubles, beta: float) -> float:
    """Return the log density of proposing the point's members, up to a constant."""
    b, largest, total = q.size, -math.inf, 0.0
    for k in range(q.n_components):
        for i in range(b):
            q.offset[i] = point[q.members[i]] - q.centres[k * b + i]
        transform(at(q.inverses, k * b * b), q.offset, q.z, b, True)
        q.terms[k] = q.log_peaks[k] - 0.5 * beta * dot(q.z, q.z, b)
        largest = max(largest, q.terms[k])
    for k in range(q.n_components):
        total += math.exp(q.terms[k] - largest)
    return largest + math.log(total)


@entry
def propose(q: CompiledBlock, c: Chain, point: Doubles, trial: Doubles) -> None:
    """Write a proposal to `trial`, and its log Hastings ratio to `log_ratio`. The features do not
    depend on the members, so the way back has the same mixture."""
    b, d = q.size, c.d
    q.given[b] = 1
    for i in range(b):
        q.given[i] = dot(at(q.features, i * d), point, d)
    for row in range(q.n_components * b):
        q.centres[row] = dot(at(q.coefficients, row * (b + 1)), q.given, b + 1)
    before, k = _log_mixture(q, point, c.beta), choose(c, q.weights, q.n_components)
    normals(c, q.z, b)
    transform(at(q.factors, k * b * b), q.z, q.offset, b, True)
    copy(point, trial, d)
    for i in range(b):
        trial[q.members[i]] = q.centres[k * b + i] + q.offset[i] / math.sqrt(c.beta)
    q.log_ratio = before - _log_mixture(q, trial, c.beta)
    c.cost += b * d + q.n_components * (40 + 3 * b * b)
