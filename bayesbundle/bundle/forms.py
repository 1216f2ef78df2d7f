"""The two ways in which a network's outputs become a function of time.

Both give the state's change since the start, which is exactly zero at the first knot.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesbundle.expressions.arrays import like, namespace
from bayesbundle.ode.schedule import just_after, slack
from bayesbundle.runtime.types import Array, Tensor

# Each panel of time carries a Chebyshev polynomial with this many terms.
TERMS = 9
_NODES = -np.cos(np.pi * np.arange(TERMS) / (TERMS - 1))
TO_CHEBYSHEV = np.linalg.inv(np.polynomial.chebyshev.chebvander(_NODES, TERMS - 1))


def panel_nodes(knots: Array) -> Array:
    """Return the times (panels, TERMS) at which to sample. A panel begins just after its first
    knot, because a dose there belongs to it."""
    nodes = knots[:-1, None] + np.diff(knots)[:, None] * (_NODES + 1) / 2
    nodes[:, 0], nodes[:, -1] = just_after(knots[:-1], knots[0]), knots[1:]
    return nodes


def inner_edges(knots: Array) -> Array:
    """Return the times after which each panel but the first begins."""
    return knots[1:-1] + slack(knots[1:-1], knots[0])


def panel_of(knots: Array, t: Tensor) -> Tensor:
    """Return the panel of each time. A time that only rounding puts past a knot counts as before
    it."""
    edges = inner_edges(knots)
    if namespace(t) is np:
        return np.searchsorted(edges, t)
    # Unlike `searchsorted`, this needs no copy under `torch.vmap`.
    return (t.double()[..., None] > like(edges, t.double())).sum(-1)


@dataclass(frozen=True, eq=False)
class Basis:
    """The form in which the network gives the coefficients of learned functions of time.

    `mean` (panels, TERMS, states) and `functions` (panels, TERMS, coefficients, states) hold
    Chebyshev coefficients between `knots`.
    """

    knots: Array
    mean: Array
    functions: Array

    def at(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean (times, states) and the functions (times, coefficients, states) at t."""
        xp, panel = namespace(t), panel_of(self.knots, t)
        left, width = like(self.knots, t)[panel], like(np.diff(self.knots), t)[panel]
        x = 2 * (t - left) / width - 1
        terms = [xp.ones_like(x), x]
        while len(terms) < TERMS:
            terms.append(2 * x * terms[-1] - terms[-2])
        weights = xp.stack(terms, -1)
        # The change is made exactly zero at the start, while its derivative in time is kept.
        frozen = weights if xp is np else weights.detach()
        weights = weights - frozen * (t == self.knots[0])[:, None]
        mean = xp.einsum("tk,tks->ts", weights, like(self.mean, t)[panel])
        # The sum goes term by term, so that memory does not grow with TERMS.
        functions = like(self.functions, t)
        parts = (weights[:, k, None, None] * functions[:, k][panel] for k in range(TERMS))
        return mean, functools.reduce(xp.add, parts)


@dataclass(frozen=True, eq=False)
class Pointwise:
    """The paper's a(t) N(t, z), with a = 1 - exp(-rate (t - start)), or t - start for rate 0.

    The network sees (t - centre) * gain as its last input, and `scale` (states) gives its
    outputs their units.
    """

    start: float
    rate: float
    centre: float
    gain: float
    scale: Array

    def clock(self, t: Tensor) -> Tensor:
        return (t - self.centre) * self.gain

    def ramp(self, t: Tensor) -> Tensor:
        since = t - self.start
        return -namespace(t).expm1(-self.rate * since) if self.rate else since

    def ramp_slope(self, t: Tensor) -> Any:
        return self.rate * namespace(t).exp(-self.rate * (t - self.start)) if self.rate else 1.0
