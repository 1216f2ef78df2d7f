"""Liouville's formula: log |det dx(t)/dx0| is the integral of the rates' divergence."""

import functools
import operator
from typing import Any

import numpy as np

from bayesbundle.bundle.flow import Flow
from bayesbundle.expressions.arrays import by_name, evaluate
from bayesbundle.expressions.derivatives import gradient
from bayesbundle.expressions.graph import ZERO, Expr, fold, total
from bayesbundle.ode.system import System
from bayesbundle.runtime.errors import InputError
from bayesbundle.runtime.types import Array

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
# SymPy would take too long over a divergence with more terms than this.
_LARGEST_TO_SIMPLIFY = 1500
# The quadrature begins with this many panels, and doubles them until it has converged.
_FIRST_PANELS = 4
# It has converged when a doubling changes the integral by less than this, relatively.
_SETTLED = 1e-7
# This bounds the work on a trajectory whose integral does not converge.
_MOST_PANELS = 2048


def _cancels(expr: Expr) -> bool:
    """Return whether the expression is identically zero. SymPy is slow, so it is asked only if the
    values at a few random points vanish."""
    rng = np.random.default_rng(0)
    (sample,) = evaluate([expr], {key: rng.uniform(0.3, 0.9, 8) for key in sorted(expr.names)})
    if expr.size > _LARGEST_TO_SIMPLIFY or np.any(np.abs(sample) > 1e-9):
        return False
    import sympy

    known = {key: getattr(operator, key) for key in ("add", "sub", "mul", "neg", "pow")}
    known |= {key: getattr(sympy, key) for key in ("exp", "log", "sqrt", "sin", "cos", "tanh")}
    known |= {"div": operator.truediv, "chain": operator.mul}

    def visit(node: Expr, args: list[Any]) -> Any:
        if not args:
            return sympy.Symbol(node.value) if node.op == "name" else sympy.Rational(node.value)
        return (known.get(node.op) or sympy.Function(node.op))(*args)

    return bool(sympy.cancel(fold([expr], visit)[0]) == 0)


@functools.lru_cache(maxsize=16)
def divergence(system: System) -> Expr:
    if system.has_switches(system.states):
        raise InputError(
            "the rates jump where a state crosses a step() or where(), and the divergence misses "
            'that jump. Use method="jacobian", which includes it.'
        )
    pairs = zip(system.rates, system.states, strict=True)
    expr = total(gradient([rate], [state])[0] for rate, state in pairs)
    return ZERO if expr is ZERO or _cancels(expr) else expr


def log_jacobian(flow: Flow, inputs: Array) -> Array:
    """Integrate the divergence along the trajectories of `inputs` (points, inputs), up to the
    flow's one time."""
    system, expr = flow.system, divergence(flow.system)
    span, result = flow.times[0] - system.start, np.zeros(len(inputs))
    todo, panels = np.arange(len(inputs) if expr is not ZERO else 0), _FIRST_PANELS
    while len(todo) and panels <= _MOST_PANELS:
        nodes = (np.arange(panels)[:, None] + (_NODES + 1) / 2).ravel()
        times = system.start + span * nodes / panels
        along, before = Flow(system, flow.schedule, times, flow.bundle, flow.rtol), result[todo]
        for rows in np.array_split(todo, len(todo) * len(times) // 200_000 + 1):
            known = by_name(system.states, along.states(inputs[rows])[0]) | {system.time: times}
            (values,) = evaluate([expr], known | by_name(system.inputs, inputs[rows, None]))
            weights = np.tile(_WEIGHTS, panels) * span / (2 * panels)
            result[rows] = np.broadcast_to(values, (len(rows), len(times))) @ weights
        if panels > _FIRST_PANELS:
            todo = todo[np.abs(result[todo] - before) > _SETTLED * (1 + np.abs(before))]
        panels *= 2
    return result
