"""Holding a model's solution, and both kinds of gradient, to an outside answer."""

import numpy as np
from scipy.integrate import solve_ivp

import bayesbundle as bb
from bayesbundle.ode import adjoint_kernel, solve_kernel
from bayesbundle.ode.solver import TIGHT, WORKING, has_adjoint, make_course, make_solver, solve
from bayesbundle.ode.work_kernel import TAPED

# Errors allowed at each tolerance, as shares of each state's largest value: of the states, and of
# their change when an input changes by its own size.
ALLOWED = {WORKING: (1e-4, 5e-3), TIGHT: (3e-7, 1e-4)}


def parts_of(values, **tables):
    spec = bb.Model(**tables, priors=dict.fromkeys(values, "Normal(0, 1)"))._spec
    assert set(spec.system.inputs) == set(values)
    inputs = np.array([values[key] for key in spec.system.inputs], float)
    return spec.system, inputs, spec.regimen.schedule()


def by_adjoint(system, times, inputs, schedule, rtol, weights):
    if not has_adjoint(system):
        return None
    solver, course = make_solver(system, rtol, taped=True), make_course(system, times, schedule)
    solve_kernel.solve(solver, course, inputs, TAPED, np.zeros(weights.shape))
    assert not solver.work.status
    if solver.work.tape.count > solver.work.tape.capacity:
        return None
    gradient = np.zeros(len(inputs))
    adjoint_kernel.run_backward(solver.work, solver.adjoint, course, inputs, weights, gradient)
    return gradient


def assert_solves(truth, times, values, nudge=1e-6, **tables):
    """`truth(**values)` gives the states (times, states). The times ascend."""
    system, inputs, schedule = parts_of(values, **tables)
    times = np.array(times, float)

    def at(key=None, factor=1):
        moved = {k: x * factor if k == key else x for k, x in values.items()}
        return np.reshape(truth(**moved), (len(times), len(system.states)))

    scale = np.abs(at()).max(0)
    scale[scale == 0] = scale.max()
    slopes = [(at(k, 1 + nudge) - at(k, 1 - nudge)) / (2 * nudge * scale) for k in system.inputs]
    slopes = np.stack(slopes, 1)
    sizes = 1 + np.abs(slopes).max((0, 2))
    weights = np.random.default_rng(0).normal(size=at().shape) / np.sqrt(at().size)
    for rtol, (error, slope_error) in ALLOWED.items():
        for sensitivities in (False, True):
            found = solve(system, times, inputs, schedule, rtol, sensitivities)
            assert not found.status, found.failure()
            np.testing.assert_allclose(found.states / scale, at() / scale, 0, error)
        forward = found.sensitivities * inputs[:, None] / scale
        np.testing.assert_allclose(
            forward / sizes[:, None], slopes / sizes[:, None], 0, slope_error
        )
        backward = by_adjoint(system, times, inputs, schedule, rtol, weights / scale)
        if backward is not None:
            expected = np.einsum("tis,ts->i", slopes, weights)
            np.testing.assert_allclose(backward * inputs / sizes, expected / sizes, 0, slope_error)


def by_pieces(rates, x0, times, breaks, jump=lambda t, x: x, method="DOP853"):
    """SciPy, stopped at each break. `rates(t, x, middle)` also gets the middle of its piece, and
    `jump` is applied at each break, after any output there."""
    ends = np.unique([0.0, *times, *(t for t in breaks if t < times[-1])])
    x, found = np.array(x0, float), {}
    for begin, end in zip(ends, [*ends[1:], None], strict=True):
        found[begin] = x
        x = jump(begin, x.copy()) if begin in breaks else x
        if end is not None:
            args = ((begin + end) / 2,)
            x = solve_ivp(rates, (begin, end), x, method, args=args, rtol=1e-13, atol=1e-14).y[
                :, -1
            ]
    return np.array([found[t] for t in times])


def failure_of(times, values, sensitivities=False, **tables):
    system, inputs, schedule = parts_of(values, **tables)
    solution = solve(system, times, inputs, schedule, WORKING, sensitivities)
    assert solution.status
    assert np.isnan(solution.states).all()
    return solution.failure()[0]
