"""The slopes of everything that a data set's cells can show, in each of the model's parameters."""

from collections.abc import Iterator, Mapping

import numpy as np

from bayesbundle.data import cells
from bayesbundle.dataset.dataset import Dataset, Series, states_read
from bayesbundle.expressions.arrays import evaluate
from bayesbundle.expressions.derivatives import gradient
from bayesbundle.expressions.graph import Expr, log, name
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.prediction import cell_values
from bayesbundle.model.distribution import Distribution
from bayesbundle.model.hierarchy import is_random_effect
from bayesbundle.ode.solver import solve
from bayesbundle.runtime.types import Array, Arrays

# The solver's error must stay far under the smallest slope that counts.
_TOLERANCE = 1e-11
# A row is scaled to unit length, unless it is under this share of the longest of its kind. The
# solver's error is relative to a state's largest size, and must not be blown up.
_SHORTEST_ROW = 1e-3


def free_parameters(dataset: Dataset) -> list[tuple[str, int]]:
    """Return each parameter that is no random effect, with its group, or 0 if it is shared."""
    spec = dataset.spec
    keys = [key for key in spec.priors if not is_random_effect(key, spec)]
    return [
        (key, g) for key in keys for g in range(len(dataset.groups) if key in spec.local else 1)
    ]


def _rank_in(prior: Distribution, key: str) -> Expr:
    """Return something that stays the same just if a parameter keeps its rank in its prior."""
    if not prior.is_location_scale:
        return prior.log_at_most(name(key))
    value = log(name(key)) if prior.family.exponentiated else name(key)
    return (value - prior.args[-2]) / prior.args[-1]


def _tangents(dataset: Dataset, values: Arrays, units: Array) -> Arrays:
    """Return each parameter's slopes (1 or groups, free parameters). A random effect follows its
    population, and keeps its rank in it."""
    spec, free, found = dataset.spec, free_parameters(dataset), {}
    known = values | dataset.covariates
    for key in spec.prior_order:
        found[key] = np.zeros((len(values[key]), len(free)))
        for i, (_, g) in ((i, x) for i, x in enumerate(free) if x[0] == key):
            found[key][g, i] = units[i]
        if is_random_effect(key, spec):
            parents = sorted(spec.priors[key].names & spec.priors.keys())
            own, *slopes = evaluate(
                gradient([_rank_in(spec.priors[key], key)], [key, *parents]), known
            )
            for parent, slope in zip(parents, slopes, strict=True):
                found[key] -= np.atleast_1d(slope / own)[:, None] * found[parent]
    return found


def _shown_by(series: Series) -> list[Expr]:
    """Return the quantities that a cell's distribution shows, whatever its value is. The log
    likelihood is among them, since a shape such as Student's degrees of freedom shows in nothing
    else."""
    family, args = series.distribution.family, series.distribution.args
    if family.information:
        shown = [x for x, _ in series.information_of(cells.EXACT)]
    else:
        shown = list(family.shown(*args))
    return list(dict.fromkeys([*shown, series.log_likelihood]))


def _rows(
    dataset: Dataset, series: Series, known: Mapping[str, Array], tangents: Arrays, moved: Array
) -> Iterator[Array]:
    """Yield an array (cells, free parameters) for each quantity that a column shows. `moved` has
    the slopes of all groups' states (times, states, free parameters)."""
    first = np.cumsum([0, *(len(group.times) for group in dataset.groups)])[series.group]
    slopes = {
        k: moved[first + time, state]
        for k, (state, time) in states_read(dataset.spec, series).items()
    }
    for key in series.distribution.names & tangents.keys():
        slopes[key] = tangents[key][series.group % len(tangents[key])]
    for expr in _shown_by(series):
        rows, sizes = np.zeros((2, len(series.row), moved.shape[-1]))
        for own, partial in zip(
            slopes.values(), evaluate(gradient([expr], list(slopes)), known), strict=True
        ):
            term = np.where(own != 0, np.atleast_1d(partial)[:, None] * own, 0)
            rows, sizes = rows + term, sizes + np.abs(term)
        # The terms' own sizes set the scale, so that what cancels between them stays small.
        lengths = np.linalg.norm(sizes, axis=1)
        usable = np.isfinite(lengths) & (lengths > 0)
        if usable.any():
            yield (
                rows[usable]
                / np.maximum(lengths[usable], _SHORTEST_ROW * lengths[usable].max())[:, None]
            )


def jacobian(dataset: Dataset, values: Arrays, units: Array) -> Array | None:
    """Return the slopes (rows, free parameters) for a step of `units` in each, or None if a solve
    fails. `values` are flat arrays of one entry, or of one for each group."""
    system, inputs = dataset.spec.system, Coordinates.of(dataset).inputs(values)
    states, moved = [], []
    with np.errstate(all="ignore"):
        tangents = _tangents(dataset, values, units)
        for g, group in enumerate(dataset.groups):
            solution = solve(system, group.times, inputs[g], group.schedule, _TOLERANCE, True)
            if solution.status:
                return None
            estimated = [i for i, key in enumerate(system.inputs) if key in tangents]
            own = [
                tangents[key][g % len(tangents[key])] for key in system.inputs if key in tangents
            ]
            sensitivities = solution.sensitivities[:, estimated].transpose(0, 2, 1)
            moved.append(sensitivities @ np.reshape(own, (len(own), len(units))))
            states.append(solution.states)
        joined = np.concatenate(moved)
        rows = [
            block
            for series in dataset.series
            for block in _rows(
                dataset, series, cell_values(dataset, series, values, states), tangents, joined
            )
        ]
    return np.vstack([np.zeros((0, len(units))), *rows])
