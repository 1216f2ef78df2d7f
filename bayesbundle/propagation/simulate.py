"""`simulate`: one solution of a model, as a table."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesbundle.dataset.binding import StudyDesign, design_of
from bayesbundle.dataset.dataset import Group
from bayesbundle.dataset.derived import derived_values
from bayesbundle.expressions.arrays import by_name, evaluate
from bayesbundle.expressions.graph import Expr, fold, name, rebuilt, total
from bayesbundle.likelihood.noise.particles import HiddenPath
from bayesbundle.model.model import Model, spec_of
from bayesbundle.model.spec import ModelSpec
from bayesbundle.model.values import Given
from bayesbundle.ode.solver import solve_deeply
from bayesbundle.propagation.times import times_as_asked
from bayesbundle.runtime.errors import InputError, check_count
from bayesbundle.runtime.types import Array, Arrays, PathLike

# Without times or data, the span from the start to the end is cut into 100 equal steps.
_POINTS = 101
# One solve is cheap, so its tolerance can be tight.
_TOLERANCE = 1e-10


def _definitions(spec: ModelSpec, known: Arrays) -> list[Array]:
    """Evaluate the definitions, as NaN where they need a column that has no value. A test on NaN
    would otherwise be silently false."""
    gaps = {f"gap in {k}": np.where(np.isnan(known[k]), np.nan, 0.0) for k in spec.foreign}

    def visit(node: Expr, args: list[Expr]) -> Expr:
        unknown = sorted(node.args[0].names & spec.foreign.keys()) if node.op == "where" else []
        return rebuilt(node, args) + total(name(f"gap in {key}") for key in unknown)

    return evaluate(fold(list(spec.definitions.values()), visit), known | gaps)


def _random_path(
    spec: ModelSpec, group: Group, times: Array, known: Arrays, rng: np.random.Generator
) -> Array:
    values = {key: known[key].reshape(1) for key in spec.system.inputs}
    path = HiddenPath(spec, replace(group, times=np.zeros(0)), times, values)
    (states,) = path.run(values, 1, rng).states
    if path.step_counts.unresolved > 0.5 or not np.isfinite(states).all():
        raise InputError(
            f"{spec.source}: no step is short enough to follow the process noise. Look for a state "
            "that blows up, or is far faster than the times asked for."
        )
    return states


def _states(spec: ModelSpec, group: Group, times: Array, known: Arrays) -> Array:
    system = spec.system
    inputs = np.array([known[key].item() for key in system.inputs])
    solution = solve_deeply(system, times, inputs[None], group.schedule, _TOLERANCE)
    if solution.status[0]:
        within = f" for {spec.group_column} {group.label}" if group.label else ""
        cause, remedy = solution.failure()
        raise InputError(
            f"{spec.source}: the equations cannot be solved{within}: {cause}. {remedy}."
        )
    return solution.states[0]


def _columns(
    spec: ModelSpec, group: Group, times: Array, known: Arrays, rng: np.random.Generator
) -> Arrays:
    """Solve one group, and return its states, definitions and derived quantities by name."""
    system = spec.system
    states = (
        _random_path(spec, group, times, known, rng)
        if system.noise
        else _states(spec, group, times, known)
    )
    fixed = {key: x.reshape(1, 1) for key, x in known.items() if np.size(x) == 1}
    derived = derived_values(
        spec, [group], fixed, times[np.isfinite(times)].max(initial=spec.start)
    )
    known = dict.fromkeys(spec.foreign, np.array(np.nan)) | known | {system.time: times}
    known |= system.forcings_at(group.schedule, times, known) | by_name(system.states, states)
    known |= dict(zip(spec.definitions, _definitions(spec, known), strict=True))
    return known | {key: x[0] for key, x in derived.items()}


def simulate(
    model: Model | PathLike,
    times: Any = None,
    *,
    data: Any = None,
    values: Any = None,
    seed: int = 0,
) -> Any:
    """Solve the equations once.

    Args:
        model: A `Model` or its file's path.
        times: In any order; infinity is the steady state. By default they are the rows of `data`,
            or else run to `[time] end`.
        data: A table with doses, inputs and columns. With groups, each gets its rows, and the last
            column names it.
        values: Numbers by name. Those left out take the model's nominal value, else the prior's
            median.
        seed: Chooses the path, if the model has process noise.

    Returns:
        A DataFrame: `time`, then a column for every state, definition, constant and derived
        quantity. A definition is NaN where it reads a column that has no value. At `times`, a
        column has a value only if it is the same throughout the group. An event table's rows also
        have their `line`.
    """
    import pandas as pd

    check_count("seed", seed, 0)
    original, rng = spec_of(model), np.random.default_rng(seed)
    given = Given(original, values)
    spec = given.spec
    if given.shape:
        raise InputError("values: simulate takes one number for each. For many, use propagate.")
    has_data = data is not None or spec.own_data is not None
    if has_data:
        design = design_of(spec, data)
    else:
        only = Group("", np.zeros(0), spec.regimen.schedule(), {})
        design = StudyDesign(spec, [only], [], np.zeros(0), {})
    if times is None and not has_data:
        if spec.end is None:
            raise InputError("there are no times. Give some, or data, or set [time] end.")
        times = spec.system.clock(np.linspace(spec.start, spec.end, _POINTS))
    spec, groups, parts = design.spec, design.groups, []
    columns = {k: np.array([g.covariates[k] for g in groups]) for k in groups[0].covariates}
    filled = given.filled(spec, [group.label for group in groups], columns)
    group_columns, records = design.group_columns(), design.records if times is None else None
    for g, group in enumerate(groups):
        known = {key: x[g % len(x)] for key, x in filled.items()}
        if times is None:
            rows = design.rows[g][design.times[design.rows[g]] >= spec.start]
            rows = rows[records.record[rows] >= 0] if records else rows
            at = records.read[rows] if records else design.times[rows]
            known = {key: x[rows] for key, x in design.columns.items()} | known
        else:
            at = times_as_asked(times, spec.system, steady=not spec.system.noise)
            rows = g * len(at) + np.arange(len(at))
            known = {key: x[g] for key, x in group_columns.items()} | known
        if len(at):
            known = spec.constants | _columns(spec, group, at, known, rng)
            names = [*spec.system.visible_states, *original.shown_definitions, *original.constants]
            names += spec.quantities.keys
            shown = [spec.system.clock(at), *(known[key] for key in names)]
            table = np.column_stack([np.broadcast_to(x, at.shape) for x in shown])
            part = pd.DataFrame(table, rows, ["time", *names])
            if records:
                part.iloc[:, 0], part.index = records.clock[rows], records.record[rows]
                part.insert(part.shape[1], "line", records.line[rows], allow_duplicates=True)
            if group.label:
                part.insert(part.shape[1], spec.group_column, group.label, allow_duplicates=True)
            parts.append(part)
    if not parts:
        raise InputError(
            f"no row of the data has a time from the start, {spec.start:g}, on. Give times."
        )
    return pd.concat(parts).sort_index().reset_index(drop=True)
