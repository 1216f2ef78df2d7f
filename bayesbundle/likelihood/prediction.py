"""A data set's likelihood cell by cell, on arrays. It is the plain twin of the compiled density,
and serves pointwise likelihoods, predictive draws and the Pyro model."""

from collections.abc import Mapping, Sequence

import numpy as np

from bayesbundle.dataset.dataset import Dataset, Series
from bayesbundle.expressions.arrays import evaluate, like, namespace
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.ode.solver import TIGHT, solve
from bayesbundle.runtime.types import Array, Tensor


def solve_groups(dataset: Dataset, values: Mapping[str, Array], rtol: float = TIGHT) -> list[Array]:
    """Each group's states (..., its times, states)."""
    inputs = Coordinates.of(dataset).inputs(values)
    return [
        solve(dataset.spec.system, group.times, inputs[..., g, :], group.schedule, rtol).states
        for g, group in enumerate(dataset.groups)
    ]


def cell_values(
    dataset: Dataset, series: Series, values: Mapping[str, Tensor], states: Sequence[Tensor]
) -> dict[str, Tensor]:
    """Every name that the series' formulas use, as arrays that broadcast to (..., cells)."""
    spec, used = dataset.spec, series.distribution.names
    joined = namespace(*states).concatenate(list(states), -2) if len(states) > 1 else states[0]
    first = np.cumsum([0, *(len(group.times) for group in dataset.groups)])[series.group]
    known = {key: like(array, joined) for key, array in series.data.items()}
    for key in used & spec.priors.keys():
        known[key] = values[key][..., series.group] if key in spec.local else values[key]
    for key, (state, view) in spec.looks(series.distribution).items():
        if state in spec.system.equations:
            known[key] = joined[..., first + series.index(view), spec.system.states.index(state)]
    return known


def pointwise(
    dataset: Dataset, values: Mapping[str, Array], states: Sequence[Array]
) -> dict[str, Array]:
    """Each column's log likelihoods (..., cells)."""
    return {
        series.column: np.broadcast_to(
            evaluate([series.log_likelihood], cell_values(dataset, series, values, states))[0],
            (*states[0].shape[:-2], len(series.row)),
        )
        for series in dataset.series
    }


def simulate(
    dataset: Dataset, values: Mapping[str, Array], states: Sequence[Array], rng: np.random.Generator
) -> dict[str, Array]:
    """New observations (..., cells) for each column, uncensored."""
    return {
        series.column: series.distribution.draw(
            rng,
            cell_values(dataset, series, values, states),
            (*states[0].shape[:-2], len(series.row)),
        )
        for series in dataset.series
    }
