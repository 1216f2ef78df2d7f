"""Small problems on which the pieces written here meet the libraries that they stand in for."""

import numpy as np
from scipy import optimize, sparse

from bayesbundle.dataset.binding import bind
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.target import Evaluator
from bayesbundle.model.model import spec_of
from bayesbundle.native.kernels import copy, entry
from bayesbundle.native.signatures import Doubles
from bayesbundle.ode.lu import lu_pattern
from bayesbundle.ode.lu_kernel import Pattern, factorise, substitute, substitute_transposed
from tests.problems import LYNX_HARE


@entry
def _solve(
    p: Pattern,
    entries: Doubles,
    side: Doubles,
    lu: Doubles,
    x: Doubles,
    transposed: int,
    repeats: int,
) -> None:
    for _ in range(repeats):
        factorise(p, entries, 1.0, lu, x)
        copy(side, x, p.size)
        if transposed:
            substitute_transposed(p, lu, x)
        else:
            substitute(p, lu, x)


class NewtonSystem:
    """(I - J) x = side, where J moves mass from each state to a few others."""

    def __init__(self, size, seed):
        rng = np.random.default_rng(seed)
        ends = rng.integers(size, size=2 * size), np.tile(np.arange(size), 2)
        flows = sparse.coo_array((rng.lognormal(0, 2, 2 * size), ends), (size, size)).tocsc()
        jacobian = (flows - sparse.diags_array(flows.sum(0))).tocoo()
        self.matrix, self.side = (sparse.eye_array(size) - jacobian).tocsc(), rng.random(size)
        pairs = zip(jacobian.row.tolist(), jacobian.col.tolist(), strict=True)
        self._pattern, self._entries = lu_pattern(size, dict(enumerate(pairs)), 0)[0], jacobian.data

    def solve(self, transposed=False, repeats=1):
        lu, x = np.zeros(self._pattern.starts[-1]), np.zeros(len(self.side))
        _solve(self._pattern, self._entries, self.side, lu, x, transposed, repeats)
        return x


def lynx_hare_density():
    return Density(Coordinates.of(bind(spec_of(LYNX_HARE / "model.toml"), LYNX_HARE / "data.csv")))


def scipy_optimum(density, start):
    """Return the log density that L-BFGS-B reaches. It needs a finite value everywhere."""
    evaluator = Evaluator(density)

    def descent(point):
        value, gradient = evaluator.with_gradients(point)
        return min(-float(value), 1e10), -gradient

    return -optimize.minimize(descent, start, jac=True, method="L-BFGS-B").fun
