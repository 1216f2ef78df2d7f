"""The machine code that is particular to a model: its priors and its observations' likelihoods,
with their gradients."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from bayesbundle.expressions.derivatives import gradient
from bayesbundle.expressions.graph import (
    ONE,
    ZERO,
    Expr,
    apply,
    hoist,
    log,
    name,
    names_in,
    total,
    where,
)
from bayesbundle.expressions.machine_code import Routine, cost_of
from bayesbundle.likelihood.coordinates import centring, free, in_coordinates, mappings
from bayesbundle.model.spec import ModelSpec

# This setting is one for a density over coordinates, and zero for a density over the parameters on
# their [scales].
_JACOBIAN = "with jacobian"


def value_names(spec: ModelSpec) -> tuple[str, ...]:
    """Return the names of a group's values: the system's inputs, and then the other parameters that
    observations use."""
    observed = frozenset().union(*(o.names for o in spec.observations.values()))
    return tuple(dict.fromkeys([*spec.system.inputs, *(k for k in spec.priors if k in observed)]))


@functools.lru_cache(maxsize=32)
def reach_of(spec: ModelSpec, boxed: bool, effects: bool) -> tuple[set[str], set[str]]:
    """Return the parameters whose coordinates change the solutions, and those whose coordinates
    change any of a group's values."""
    values = in_coordinates(spec, [name(key) for key in value_names(spec)], boxed, effects)
    solved, observed = names_in(values[: len(spec.system.inputs)]), names_in(values)
    return (
        {key for key in spec.priors if free(key) in solved},
        {key for key in spec.priors if free(key) in observed},
    )


@functools.lru_cache(maxsize=32)
def prior_routines(
    spec: ModelSpec, boxed: bool, effects: bool, flat: bool = False
) -> tuple[Routine, Routine]:
    """Return the routines `constrain` and `constrain_back` of a DensityContext. Each has a row for
    every group. If they are `flat`, the log prior is zero throughout its support."""
    mapped = mappings(spec, boxed, effects)
    rewritten = functools.partial(in_coordinates, spec, boxed=boxed, effects=effects)

    def log_prior(keys: list[str]) -> Expr:
        if flat:
            inside = rewritten([spec.priors[key].contains(name(key)) for key in keys])
            return total(where(x, 0, -math.inf) for x in inside)
        densities = rewritten([spec.priors[key].log_density(name(key)) for key in keys])
        of_coordinates = total(mapped[key].log_jacobian for key in keys)
        of_scales = total(log(mapped[key].value) for key in keys if key in spec.log_scaled)
        return total(densities) + where(name(_JACOBIAN), of_coordinates, of_scales)

    shared, local = list(spec.shared), list(spec.local)
    free_shared, free_local = [free(key) for key in shared], [free(key) for key in local]
    fixed = [free_shared, [_JACOBIAN, *map(centring, shared)]]
    rows = [free_local, [*map(centring, local), *spec.covariates]]
    values = rewritten([name(key) for key in value_names(spec)])
    bars = [f"bar {i}" for i in range(len(values))]
    of_shared, of_group, n = log_prior(shared), log_prior(local), len(shared)
    slopes = gradient([of_group, *values], free_shared + free_local, [ONE, *map(name, bars)])
    own = gradient([of_shared], free_shared)
    forward = Routine(fixed, rows, once=[of_shared], sums=[of_group], each=values)
    return forward, Routine(fixed, [*rows, bars], once=own, sums=slopes[:n], each=slopes[n:])


@dataclass(frozen=True)
class CellRoutine:
    """A routine with a row for each cell, at `cost` each. `data` are the subexpressions that depend
    on the table alone, which the caller computes once and passes in."""

    routine: Routine
    data: list[Expr]
    cost: float


def _parameters(spec: ModelSpec, seen: Sequence[str]) -> list[str]:
    return [*(key for key in value_names(spec) if key in spec.priors), *seen]


def _slopes(spec: ModelSpec, expr: Expr, seen: Sequence[str], weight: Expr = ONE) -> list[Expr]:
    """Return the gradient of weight * expr in a group's values, and then in the names `seen`. The
    weight is held constant."""
    keys = _parameters(spec, seen)
    slopes = dict(zip(keys, gradient([expr], keys, [weight]), strict=True))
    return [slopes.get(key, ZERO) for key in (*value_names(spec), *seen)]


def _cell_routine(
    spec: ModelSpec, seen: Sequence[str], outputs: list[Expr], summed: int
) -> CellRoutine:
    """Compile the outputs. The first `summed` of them are added up over the cells."""
    varying = frozenset(_parameters(spec, seen))
    outputs, data = hoist(outputs, lambda x: bool(x.names) and x.names.isdisjoint(varying))
    sums, each = outputs[:summed], outputs[summed:]
    routine = Routine([value_names(spec)], [list(data), seen], sums=sums, each=each)
    return CellRoutine(routine, list(data.values()), cost_of(outputs))


@functools.lru_cache(maxsize=256)
def likelihood_routine(spec: ModelSpec, log_likelihood: Expr, seen: tuple[str, ...]) -> CellRoutine:
    """Return a routine that sums the log likelihood and its gradient in the values, and gives each
    cell's gradient in the names `seen`."""
    outputs = [log_likelihood, *_slopes(spec, log_likelihood, seen)]
    return _cell_routine(spec, seen, outputs, 1 + len(value_names(spec)))


@functools.lru_cache(maxsize=256)
def information_routine(
    spec: ModelSpec, information: tuple[tuple[Expr, Expr], ...], seen: tuple[str, ...]
) -> CellRoutine:
    """Return a routine that gives each cell's rows of the Gauss-Newton Jacobian, in the values and
    then in the names `seen`."""
    rows = [_slopes(spec, x, seen, apply("sqrt", precision)) for x, precision in information]
    return _cell_routine(spec, seen, [slope for row in rows for slope in row], 0)
