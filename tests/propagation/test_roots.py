"""The root finder, against SciPy's."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from bayesbundle.propagation.roots import find_roots


@pytest.mark.parametrize(("equations", "unknowns"), [(1, 1), (3, 3), (4, 2), (1, 3)])
def test_it_ends_as_low_as_scipy_within_bounds(equations, unknowns):
    """Half of the roots lie outside the bounds."""
    rng = np.random.default_rng(equations + unknowns)
    matrices = np.eye(equations, unknowns) + 0.2 * rng.standard_normal((30, equations, unknowns))
    goals = np.sinh(np.einsum("seu,su->se", matrices, rng.uniform(-0.3, 1.3, (30, unknowns))))

    def mismatch(u, rows):
        inner = np.einsum("seu,su->se", matrices[rows], u)
        return np.sinh(inner) - goals[rows], np.cosh(inner)[..., None] * matrices[rows]

    starts = rng.random((30, unknowns))
    roots = find_roots(mismatch, starts, (0, 1))
    assert np.all((roots.points >= 0) & (roots.points <= 1))
    for i, start in enumerate(starts):
        theirs = least_squares(lambda u, i=i: mismatch(u[None], [i])[0][0], start, bounds=(0, 1))
        ours = np.linalg.norm(mismatch(roots.points[[i]], [i])[0])
        assert ours <= np.linalg.norm(theirs.fun) + 1e-7


def test_it_steps_back_from_where_there_is_no_value_and_leaves_a_start_without_one():
    def mismatch(u, rows):
        with np.errstate(all="ignore"):
            return np.log(u / 0.01), 1 / u[..., None]

    roots = find_roots(mismatch, np.array([[0.2], [-1.0]]))
    assert roots.points[:, 0] == pytest.approx([0.01, -1])
    assert list(roots.settled) == [True, False] and np.isnan(roots.misses[1])
