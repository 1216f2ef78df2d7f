"""Targets for samplers whose log density is a formula."""

from dataclasses import dataclass

import numpy as np

from bayesbundle.expressions.derivatives import gradient
from bayesbundle.expressions.graph import name, total, where
from bayesbundle.expressions.machine_code import Routine
from bayesbundle.native.kernels import Struct, entry
from bayesbundle.native.signatures import Doubles, Function


class Formula(Struct):
    routine: Function[[int, Doubles, Doubles, Doubles, Doubles], None]
    beta: Doubles


@entry
def _formula(
    c: Formula, q: Doubles, beta: float, with_gradient: int, out: Doubles, grad: Doubles
) -> None:
    c.beta[0] = beta
    c.routine(1, q, c.beta, out, grad)


@dataclass
class Known:
    """A log likelihood, with the means and second moments of `whiten(points)`."""

    log_density: object
    dimension: int
    whiten: object = np.asarray
    mean: object = 0.0
    square: object = 1.0
    low: object = -np.inf
    high: object = np.inf
    function = _formula
    gradient_ratio = 1.0

    # It is no sum over observations, so it gets no batch moves.
    terms = None

    @property
    def bounds(self):
        return np.array([self.low + np.zeros(self.dimension), self.high + np.zeros(self.dimension)])

    def context(self):
        keys = [f"q{i}" for i in range(self.dimension)]
        q = list(map(name, keys))
        outside = total((x < a) + (x > b) for x, a, b in zip(q, *self.bounds, strict=True))
        likelihood = self.log_density(q)
        value = where(outside, -np.inf, name("beta") * likelihood)
        routine = Routine([keys, ["beta"]], once=[value, likelihood], each=gradient([value], keys))
        return Formula(routine=routine, beta=np.zeros(1))
