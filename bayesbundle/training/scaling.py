"""The units in which a pointwise network sees time and gives the states.

The equations at the start suggest them. That fails if the system starts at rest, is stiff there, or
has a state that falls through decades, so where that may be so a few rough solves check them. No
solve is learned from.
"""

from dataclasses import replace

import numpy as np

from bayesbundle.bundle.core import initial_states
from bayesbundle.expressions.arrays import by_name, evaluate_stacked
from bayesbundle.expressions.graph import names_in, walk
from bayesbundle.ode.solver import solve
from bayesbundle.ode.system import System
from bayesbundle.runtime.types import Array
from bayesbundle.training import residual
from bayesbundle.training.task import Task

# The rough solves: so many, at so many times, with this tolerance.
_PATHS, _TIMES, _RTOL = 24, 400, 1e-5
# Units from the start are in doubt if the span is this many of their time scales long, or if they
# differ between the states by this factor.
_STIFF, _UNLIKE = 200.0, 1000.0
# They then stand unless the solves show them to be off by this factor.
_OFF = 30.0
# A state is learned as its log if it typically spans this factor.
_WIDE = 20.0


def _rough_paths(task: Task) -> Array:
    """Return the states (paths, times, states) of those of a few solves that succeed."""
    inputs = task.region.decode(task.region.draw(np.random.default_rng(0), _PATHS))
    times = np.linspace(task.system.start, task.end, _TIMES)
    solution = solve(task.system, times, inputs, task.schedule, _RTOL)
    return solution.states[solution.status == 0]


def _units_at_the_start(task: Task, rng: np.random.Generator) -> tuple[float, Array]:
    """Return the system's typical rate and each state's typical change, from the equations at the
    start alone."""
    system, span = task.system, task.end - task.system.start
    inputs = task.region.decode(task.region.draw(rng, 200))
    x0 = initial_states(system, inputs)
    known = by_name(system.inputs, inputs) | by_name(system.states, x0)
    known |= dict.fromkeys(system.internal, 0.0)
    known[system.time] = system.start + span * rng.random(200)
    slopes = np.nan_to_num(evaluate_stacked(system.rates, known), posinf=0, neginf=0)
    jacobians = residual.jacobians(system, np.array(system.start), inputs, x0)
    jacobians = np.nan_to_num(jacobians, posinf=0, neginf=0)
    rate = max(float(np.median(np.abs(np.linalg.eigvals(jacobians)).max(1))), 2 / span)
    scale = np.sqrt(np.mean(slopes**2, 0)) / rate
    # A state that starts at rest is moved by those that do not.
    for _ in system.states:
        scale = np.maximum(scale, 0.5 * np.abs(jacobians).mean(0) @ scale / rate * (scale == 0))
    return rate, np.where(scale > 0, scale, np.abs(x0).mean(0) + (x0 == 0).all(0))


def natural_units(task: Task, rng: np.random.Generator) -> tuple[float, Array]:
    """Return the system's typical rate and each state's typical change."""
    rate, scale = _units_at_the_start(task, rng)
    is_plain = (
        rate * (task.end - task.system.start) < _STIFF and scale.max() < _UNLIKE * scale.min()
    )
    if is_plain or not len(paths := _rough_paths(task)):
        return rate, scale
    span, changes = (
        task.end - task.system.start,
        np.sqrt(np.mean((paths - paths[:, :1]) ** 2, (0, 1))),
    )
    moves = changes > _RTOL * np.abs(paths).max((0, 1))
    # This is how often each state travels its typical change in a unit of time.
    paces = np.abs(np.diff(paths, axis=1)).sum(1).mean(0)[moves] / changes[moves] / span
    seen = max(paces.max(initial=0), 2 / span)
    if not np.any(moves & (changes > _OFF * scale)):
        return rate, scale
    return seen if rate > _OFF * seen else rate, np.where(moves, changes, scale)


def _singular_names(system: System) -> frozenset[str]:
    """Return the names that some rate divides by, or takes a root or a log of."""
    nodes = walk(system.rates)
    roots = (x for x in nodes if x.op == "pow" and x.args[1].value not in range(100))
    arguments = [x.args[-1] for x in nodes if x.op in ("div", "sqrt", "log")]
    return names_in([*arguments, *(x.args[0] for x in roots)])


def in_logs(task: Task) -> tuple[Task, Array]:
    """Return the task with some states replaced by their logs, and a mask of those. They are the
    ones that span decades toward a zero at which the rates are singular. An error that is small
    beside such a state's start would take it past that zero."""
    system = task.system
    logs = np.isin(system.states, list(_singular_names(system)))
    if system.implicit or not logs.any() or not len(paths := _rough_paths(task)):
        return task, np.zeros(len(logs), bool)
    logs &= (paths > 0).all((0, 1))
    logs[logs] = np.median(paths[..., logs].max(1) / paths[..., logs].min(1), 0) > _WIDE
    taken = {*system.states, *system.inputs, *system.known, system.time}
    equations, initial, definitions = dict[str, str](), dict[str, str](), dict(system.definitions)
    for key, is_logged in zip(system.states, logs, strict=True):
        own, rate, start = key, system.equations[key], system.initial[key]
        while is_logged and own in taken:
            own = f"log_{own}"
        if is_logged:
            rate, start, definitions[key] = f"({rate})/{key}", f"log({start})", f"exp({own})"
        equations[own], initial[own] = rate, start
        taken.add(own)
    logged = replace(system, equations=equations, initial=initial, definitions=definitions)
    logs &= logged.inputs == system.inputs
    return replace(task, system=logged) if logs.any() else task, logs
