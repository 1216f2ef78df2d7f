"""A model's own machine code: its priors and its observations, with their gradients."""

import functools
from dataclasses import dataclass

from bayesbundle.expressions.derivatives import gradient
from bayesbundle.expressions.graph import ONE, ZERO, Expr, name, replace, substitute, total, walk
from bayesbundle.expressions.machine_code import Routine
from bayesbundle.likelihood.coordinates import centring, free, mappings
from bayesbundle.model.spec import ModelSpec, earlier

# One for a density over coordinates, zero for one over the user's own parameters.
_JACOBIAN = "with jacobian"


def value_names(spec: ModelSpec) -> tuple[str, ...]:
    observed = frozenset().union(*(o.names for o in spec.observations.values()))
    return tuple(dict.fromkeys([*spec.system.inputs, *(k for k in spec.priors if k in observed)]))


@functools.lru_cache(maxsize=32)
def prior_routines(spec: ModelSpec) -> tuple[Routine, Routine]:
    """`Context.constrain` and `constrain_back`. Their rows are the groups."""
    mapped = mappings(spec)
    known = {key: mapped[key].value for key in mapped}

    def log_prior(keys: list[str]) -> Expr:
        densities = substitute([spec.priors[key].log_density(name(key)) for key in keys], known)
        return total(densities) + name(_JACOBIAN) * total(mapped[key].log_jacobian for key in keys)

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
    """`data` are the parts that depend on the table alone, to be computed once. `seen` are the
    states that a cell looks at: (index, whether at the time before)."""

    routine: Routine
    data: list[Expr]
    seen: list[tuple[int, bool]]


@functools.lru_cache(maxsize=256)
def cell_routine(spec: ModelSpec, log_likelihood: Expr) -> CellRoutine:
    states = {
        earlier(state) if before else state: (i, before)
        for i, state in enumerate(spec.system.states)
        for before in (False, True)
    }
    seen = [key for key in states if key in log_likelihood.names]
    parameters = [key for key in value_names(spec) if key in spec.priors]
    slopes = dict(
        zip(parameters + seen, gradient([log_likelihood], parameters + seen), strict=True)
    )
    outputs = [log_likelihood, *(slopes.get(key, ZERO) for key in (*value_names(spec), *seen))]

    def is_data(node: Expr) -> bool:
        return bool(node.names) and node.names.isdisjoint(slopes)

    used = [*outputs, *(arg for node in walk(outputs) if not is_data(node) for arg in node.args)]
    data = list(dict.fromkeys(filter(is_data, used)))
    keys = [f"data {i}" for i in range(len(data))]
    outputs = replace(outputs, dict(zip(data, map(name, keys), strict=True)))
    count = 1 + len(value_names(spec))
    routine = Routine([value_names(spec)], [keys, seen], sums=outputs[:count], each=outputs[count:])
    return CellRoutine(routine, data, [states[key] for key in seen])
