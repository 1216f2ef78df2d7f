"""The families of ordered scores, which take any number of cut points.

A score counts the cut points that lie under `eta` plus a standard logistic or normal error, so it
runs from zero to their number.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from bayesbundle.expressions.graph import ONE, ZERO, Expr, apply, exp, log, log1p, total, where
from bayesbundle.expressions.parse import choose
from bayesbundle.model.families import Family
from bayesbundle.runtime.types import Array


def _log_expit(z: Expr) -> Expr:
    return apply("min", z, 0) - log1p(exp(-apply("abs", z)))


# Each has its error's log CDF, and the name of NumPy's sampler for it.
ORDERED: dict[str, tuple[Callable[[Expr], Expr], str]] = {
    "OrderedLogistic": (_log_expit, "logistic"),
    "OrderedProbit": (functools.partial(apply, "log_ndtr"), "normal"),
}


@functools.cache
def ordered_family(kind: str, count: int) -> Family:
    """Return the family with so many cut points."""
    log_cdf, sampler = ORDERED[kind]

    def log_density(y: Expr, eta: Expr, *cuts: Expr) -> Expr:
        low, high = choose(y, *cuts) - eta, choose(y + 1, *cuts) - eta
        # The difference is taken within the nearer tail, where probabilities keep their digits.
        is_upper = low + high > 0
        more, less = log_cdf(where(is_upper, -low, high)), log_cdf(where(is_upper, -high, low))
        between = more + log(-apply("expm1", less - more))
        return where(y < 0.5, log_cdf(high), where(y > count - 0.5, log_cdf(-low), between))

    def draw(rng: Any, eta: Array, *cuts: Array) -> Array:
        return np.sum(eta + getattr(rng, sampler)(size=eta.shape) > np.array(cuts), axis=0)

    return Family(
        ("eta", *(f"cut_{i + 1}" for i in range(count))),
        (),
        log_density,
        lambda y, eta, *cuts: where(y < count, log_cdf(choose(y + 1, *cuts) - eta), 0),
        lambda y, eta, *cuts: where(y < count, log_cdf(eta - choose(y + 1, *cuts)), -math.inf),
        draw=draw,
        mean=lambda eta, *cuts: total(exp(log_cdf(eta - cut)) for cut in cuts),
        support=lambda eta, *cuts: (ZERO, ONE * count),
        valid=lambda eta, *cuts: math.prod((a < b for a, b in itertools.pairwise(cuts)), start=ONE),
        shown=lambda eta, *cuts: [eta - cut for cut in cuts],
    )
