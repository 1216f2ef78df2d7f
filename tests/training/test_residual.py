import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from bayesbundle.training.residual import ErrorEquation, nodes

BY_STATE, BY_RATE = np.array([[0.2, -1.0], [2.0, 0.1]]), np.array([[1.0, 0.5], [0.0, 2.0]])
EDGES = 2 * np.linspace(0, 1, 201) ** np.array([[1.0], [1.5]])
T, _ = nodes(EDGES)


def equation(by_state=BY_STATE):
    return ErrorEquation(
        *(np.broadcast_to(a, (*T.shape, 2, 2)) for a in (by_state, BY_RATE)), EDGES
    )


def residuals(t):
    return np.stack([np.sin(3 * t), np.exp(-t)], -1)


def test_the_error_equation_is_solved_as_scipy_solves_it():
    def slope(t, e):
        return np.linalg.solve(BY_RATE, residuals(t) - BY_STATE @ e)

    errors, slopes = equation().solve(residuals(T))
    for t, ours in zip(T, errors, strict=True):
        expected = solve_ivp(slope, (0, 2), [0, 0], t_eval=t, rtol=1e-11, atol=1e-12).y.T
        np.testing.assert_allclose(ours, expected, atol=1e-6)
    np.testing.assert_allclose(errors @ BY_STATE.T + slopes @ BY_RATE.T, residuals(T), atol=1e-12)


def test_a_residuals_influence_has_its_closed_form():
    weights, rates = np.array([1.0, -2.0]), -np.linalg.solve(BY_RATE, BY_STATE)
    integral = (expm(rates * (2 - T)[..., None, None]) - np.eye(2)) @ np.linalg.inv(rates)
    influence = equation().influence(np.broadcast_to(weights, (*T.shape, 2)))
    np.testing.assert_allclose(influence, weights @ integral @ np.linalg.inv(BY_RATE), atol=0.04)


def test_a_jacobian_that_is_not_finite_spoils_only_the_rest_of_its_path():
    by_state = np.tile(BY_STATE, (*T.shape, 1, 1))
    by_state[0, 100] = np.nan
    broken, (expected, _) = equation(by_state), equation().solve(residuals(T))
    expected[0, 100:] = np.nan
    np.testing.assert_array_equal(broken.solve(residuals(T))[0], expected)
    assert np.isfinite(broken.influence(np.ones((*T.shape, 2)))[:, :100]).all()
