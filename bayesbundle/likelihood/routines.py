"""A model's own machine code: its priors and its observations, with their gradients."""

import functools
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
    substitute,
    total,
    where,
)
from bayesbundle.expressions.machine_code import Routine, cost_of
from bayesbundle.likelihood.coordinates import centring, free, mappings
from bayesbundle.model.spec import ModelSpec

# One for a density over coordinates, zero for one over the parameters on their [scales].
_JACOBIAN = "with jacobian"


def value_names(spec: ModelSpec) -> tuple[str, ...]:
    observed = frozenset().union(*(o.names for o in spec.observations.values()))
    return tuple(dict.fromkeys([*spec.system.inputs, *(k for k in spec.priors if k in observed)]))


@functools.lru_cache(maxsize=32)
def prior_routines(spec: ModelSpec, boxed: bool, effects: bool) -> tuple[Routine, Routine]:
    """`Context.constrain` and `constrain_back`. Their rows are the groups."""
    mapped = mappings(spec, boxed, effects)
    known = {key: mapped[key].value for key in mapped}

    def log_prior(keys: list[str]) -> Expr:
        densities = substitute([spec.priors[key].log_density(name(key)) for key in keys], known)
        of_coordinates = total(mapped[key].log_jacobian for key in keys)
        of_scales = total(log(known[key]) for key in keys if key in spec.log_scaled)
        return total(densities) + where(name(_JACOBIAN), of_coordinates, of_scales)

    shared, local = list(spec.shared), list(spec.local)
    free_shared, free_local = [free(key) for key in shared], [free(key) for key in local]
    fixed = [free_shared, [_JACOBIAN, *map(centring, shared)]]
    rows = [free_local, [*map(centring, local), *spec.covariates]]
    values = [known.get(key, name(key)) for key in value_names(spec)]
    bars = [f"bar {i}" for i in range(len(values))]
    slopes = gradient(
        [log_prior(local), *values], free_shared + free_local, [ONE, *map(name, bars)]
    )
    return (
        Routine(fixed, rows, once=[log_prior(shared)], sums=[log_prior(local)], each=values),
        Routine(
            fixed,
            [*rows, bars],
            once=gradient([log_prior(shared)], free_shared),
            sums=slopes[: len(shared)],
            each=slopes[len(shared) :],
        ),
    )


@dataclass(frozen=True)
class CellRoutine:
    """`data` are the parts that depend on the table alone, to be computed once."""

    routine: Routine
    data: list[Expr]
    cost: float


def _parameters(spec: ModelSpec, seen: Sequence[str]) -> list[str]:
    return [*(key for key in value_names(spec) if key in spec.priors), *seen]


def _slopes(spec: ModelSpec, expr: Expr, seen: Sequence[str], weight: Expr = ONE) -> list[Expr]:
    """In a group's values, then in what the cell sees of the solution."""
    keys = _parameters(spec, seen)
    slopes = dict(zip(keys, gradient([expr], keys, [weight]), strict=True))
    return [slopes.get(key, ZERO) for key in (*value_names(spec), *seen)]


def _cell_routine(
    spec: ModelSpec, seen: Sequence[str], outputs: list[Expr], summed: int
) -> CellRoutine:
    varying = frozenset(_parameters(spec, seen))
    outputs, data = hoist(outputs, lambda x: bool(x.names) and x.names.isdisjoint(varying))
    routine = Routine(
        [value_names(spec)], [list(data), seen], sums=outputs[:summed], each=outputs[summed:]
    )
    return CellRoutine(routine, list(data.values()), cost_of(outputs))


@functools.lru_cache(maxsize=256)
def likelihood_routine(spec: ModelSpec, log_likelihood: Expr, seen: tuple[str, ...]) -> CellRoutine:
    """It sums the log likelihood and its slopes in the values, and gives each cell's slopes in
    the names `seen`."""
    outputs = [log_likelihood, *_slopes(spec, log_likelihood, seen)]
    return _cell_routine(spec, seen, outputs, 1 + len(value_names(spec)))


@functools.lru_cache(maxsize=256)
def information_routine(
    spec: ModelSpec, information: tuple[tuple[Expr, Expr], ...], seen: tuple[str, ...]
) -> CellRoutine:
    """It gives each cell's rows of the Gauss-Newton Jacobian, over the values and `seen`."""
    rows = [_slopes(spec, x, seen, apply("sqrt", precision)) for x, precision in information]
    return _cell_routine(spec, seen, [slope for row in rows for slope in row], 0)
