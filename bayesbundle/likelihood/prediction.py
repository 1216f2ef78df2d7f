"""A data set's likelihood cell by cell, in NumPy or torch. It computes what the compiled density
does, and serves pointwise likelihoods, predictive draws and the Pyro model."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from bayesbundle.dataset.dataset import Dataset, Series, states_read
from bayesbundle.expressions.arrays import evaluate, like, namespace
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.noise.estimates import fresh_states
from bayesbundle.model.distribution import Distribution
from bayesbundle.model.observations import HAS_EARLIER
from bayesbundle.ode.solver import WORKING, solve
from bayesbundle.runtime.types import Array, Tensor


def solve_groups(
    dataset: Dataset, values: Mapping[str, Array], rtol: float = WORKING
) -> list[Array]:
    """Return each group's states (..., its times, states) at these values of the parameters. One
    solve serves all the groups of a condition. With process noise, each path is a new one."""
    if dataset.spec.system.noise and not dataset.unfiltered:
        return fresh_states(dataset, values, np.random.default_rng(0))
    inputs, groups = Coordinates.of(dataset).inputs(values), dataset.groups
    system, found = dataset.spec.system, {}
    for members in dataset.conditions():
        own, schedule = inputs[..., members[0], :], groups[members[0]].schedule
        times = np.unique(np.concatenate([groups[g].times for g in members]))
        states = solve(system, times, own, schedule, rtol).states
        if len(members) == 1:
            found[members[0]] = states
            continue
        failed = np.isnan(states).any((-2, -1))
        for g in members:
            found[g] = states[..., np.searchsorted(times, groups[g].times), :]
            # A solve that fails late may still reach the times of this group.
            if failed.any() and groups[g].times[-1] < times[-1]:
                again = solve(system, groups[g].times, own[failed], schedule, rtol)
                found[g][failed] = again.states
    return [found[g] for g in range(len(groups))]


def cell_values(
    dataset: Dataset, series: Series, values: Mapping[str, Tensor], states: Sequence[Tensor]
) -> dict[str, Tensor]:
    """Return the value of every name that the series' formulas use, as arrays that broadcast to
    (..., cells)."""
    spec, used = dataset.spec, series.distribution.names
    joined = namespace(*states).concatenate(list(states), -2) if len(states) > 1 else states[0]
    first = np.cumsum([0, *(len(group.times) for group in dataset.groups)])[series.group]
    known = {key: like(array, joined) for key, array in series.data.items()}
    for key in used & spec.priors.keys():
        known[key] = values[key][..., series.group] if key in spec.local else values[key]
    for key, (state, time) in states_read(spec, series).items():
        known[key] = joined[..., first + time, state]
    return known


def centre_of(distribution: Distribution, known: Mapping[str, Array]) -> Array:
    """Return the centre of an observation's distribution: its median, or a count's mean."""
    if not distribution.discrete:
        return distribution.quantile(np.array(0.5), known)
    return evaluate([distribution.family.mean(*distribution.args)], known)[0]


def pointwise(
    dataset: Dataset, values: Mapping[str, Array], states: Sequence[Array]
) -> dict[str, Array]:
    """Return the log likelihood of each cell, as an array (..., cells) for each column."""
    terms = {}
    for series in dataset.series:
        (term,) = evaluate([series.log_likelihood], cell_values(dataset, series, values, states))
        terms[series.column] = np.broadcast_to(term, (*states[0].shape[:-2], len(series.row)))
    return terms


def _correlated(
    series: Series, known: Mapping[str, Array], shape: tuple[int, ...], rng: np.random.Generator
) -> Array:
    """Draw cells whose noise is correlated in time. How much narrower each is given the cell before
    tells its correlation with that one."""
    alone = series.distribution.marginal
    assert alone is not None
    (narrowing,) = evaluate([series.distribution.args[1] / alone.args[1]], known)
    narrowing, scores = np.broadcast_to(narrowing, shape), rng.standard_normal(shape)
    order = np.lexsort((series.time, series.group))
    for earlier, cell in itertools.pairwise(order):
        kept = np.sqrt(np.maximum(1 - narrowing[..., cell] ** 2, 0))
        scores[..., cell] = kept * scores[..., earlier] + narrowing[..., cell] * scores[..., cell]
    return alone.quantile(special.ndtr(scores), known)


def simulate(
    dataset: Dataset, values: Mapping[str, Array], states: Sequence[Array], rng: np.random.Generator
) -> dict[str, Array]:
    """Draw new observations, uncensored, as an array (..., cells) for each column."""
    drawn, batch = {}, states[0].shape[:-2]
    for series in dataset.series:
        known = cell_values(dataset, series, values, states)
        alone, shape = (
            series.distribution.marginal or series.distribution,
            (*batch, len(series.row)),
        )
        if HAS_EARLIER in series.data:
            drawn[series.column] = _correlated(series, known, shape, rng)
        else:
            drawn[series.column] = alone.draw(rng, known, shape)
    return drawn
