"""A hierarchy's priors one group at a time, in `effects` coordinates, as machine code."""

import functools
from dataclasses import dataclass

import numpy as np

from bayesbundle.expressions.derivatives import gradient
from bayesbundle.expressions.graph import (
    ONE,
    Expr,
    apply,
    hoist,
    maximum,
    name,
    names_in,
    substitute,
    total,
)
from bayesbundle.expressions.machine_code import Routine, cost_of
from bayesbundle.likelihood.coordinates import free, mappings
from bayesbundle.likelihood.density_kernel import CELLS, PRIORS, SOLVES
from bayesbundle.likelihood.routines import value_names
from bayesbundle.model.spec import ModelSpec
from bayesbundle.runtime.types import Array

# A prior that is flatter than this in its coordinate is taken for one that is so curved.
_LEAST_CURVATURE = 0.1


@dataclass(frozen=True, eq=False)
class Conditionals:
    """`shared` gives the shared parameters' log prior, and then the `n_fixed` numbers that the
    other routines take from them. Those have a row for each group: its coordinates and covariates.

    `own` gives the group's log prior and its values. `back` gives the slopes of that prior, plus
    those which the values' stand for. `normal` gives residuals r and their Jacobian J, such that
    the log prior near this point is about -|r + J step|^2 / 2.
    """

    shared: Routine
    own: Routine
    back: Routine
    normal: Routine
    n_fixed: int
    reach: Array
    cost: float


def _normal_row(spec: ModelSpec, key: str, known: dict[str, Expr], level: Expr) -> list[Expr]:
    prior, coordinates = spec.priors[key], [free(other) for other in spec.local]
    if prior.family.location_scale and not prior.truncated:
        location, scale = substitute(prior.args[-2:], known)
        value = name(free(key)) if prior.family.exponentiated else known[key]
        residual = (value - location) / scale
        return [residual, *gradient([residual], coordinates)]
    (slope,) = gradient([level], [free(key)])
    root = apply("sqrt", maximum(-gradient([slope], [free(key)])[0], _LEAST_CURVATURE * ONE))
    return [-slope / root, *(root * float(other == key) for other in spec.local)]


@functools.lru_cache(maxsize=32)
def conditionals(spec: ModelSpec) -> Conditionals:
    mapped = mappings(spec, boxed=False, effects=True)
    known = {key: mapped[key].value for key in mapped}
    levels = {
        key: substitute([prior.log_density(name(key))], known)[0] + mapped[key].log_jacobian
        for key, prior in spec.priors.items()
    }
    shared, local = [free(key) for key in spec.shared], [free(key) for key in spec.local]
    level = total(levels[key] for key in spec.local)
    values = [known.get(key, name(key)) for key in value_names(spec)]
    bars = [f"bar {i}" for i in range(len(values))]
    rows = [_normal_row(spec, key, known, levels[key]) for key in spec.local]
    parts = [
        [level, *values],
        gradient([level, *values], local, [ONE, *map(name, bars)]),
        [*(row[0] for row in rows), *(slope for row in rows for slope in row[1:])],
    ]
    exprs, fixed = hoist(
        [x for part in parts for x in part], lambda x: bool(x.names) and x.names <= set(shared)
    )
    rest, given = iter(exprs), [local, spec.covariates]
    own, back, normal = ([next(rest) for _ in part] for part in parts)
    solved, observed = names_in(values[: len(spec.system.inputs)]), names_in(values)
    return Conditionals(
        Routine([shared], once=[total(levels[key] for key in spec.shared), *fixed.values()]),
        Routine([list(fixed)], given, each=own),
        Routine([list(fixed)], [*given, bars], each=back),
        Routine([list(fixed)], given, each=normal),
        len(fixed),
        np.array([SOLVES if x in solved else CELLS if x in observed else PRIORS for x in shared]),
        cost_of(own),
    )
