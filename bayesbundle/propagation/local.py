"""What a flow's derivatives are good for: local sensitivities, and shooting."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesbundle.bundle.bundle import Bundle, as_shown
from bayesbundle.bundle.flow import Flow
from bayesbundle.expressions.arrays import to_numpy
from bayesbundle.likelihood.solution import parts_of
from bayesbundle.model.model import Model
from bayesbundle.propagation.roots import Descents, find_roots
from bayesbundle.propagation.times import checked_times
from bayesbundle.runtime.errors import InputError, check_count, check_known
from bayesbundle.runtime.types import Array

# A search is polished by the solver if it misses by less than this share of the targets' spread.
_PROMISING = 0.05
# A polished search is a solution if it misses by less than this share.
_SOLVED = 1e-6
# Solutions that are closer than this share of each range are one.
_SAME = 1e-4


def check_names(what: str, given: Any, known: tuple[str, ...], complete: bool = True) -> None:
    for key in given:
        check_known(key, known, f"{what}: there is no {key!r}.")
    for key in known if complete else ():
        if key not in given:
            raise InputError(f"{what}: {key!r} is missing. Give: {', '.join(known)}.")


def sensitivities(
    source: Bundle | Model, times: Any, inputs: Mapping[str, Any]
) -> dict[str, Array]:
    """How the states change with each input.

    Args:
        source: A Model is solved, and so is a Bundle's system outside its region.
        times: At or after the start.
        inputs: A value for each input. They broadcast.

    Returns:
        For each input, the slopes (..., times, states) of the states in it.
    """
    system, schedule, bundle = parts_of(source)
    check_names("inputs", inputs, system.inputs)
    distinct = checked_times(times, system)
    stacked = np.stack(np.broadcast_arrays(*(to_numpy(inputs[key]) for key in system.inputs)), -1)
    slopes = Flow(system, schedule, distinct, bundle).with_jacobian(stacked)[1]
    order = np.searchsorted(distinct, system.clock(np.ravel(times)))
    return {key: as_shown(slopes[..., order, i, :], system) for i, key in enumerate(system.inputs)}


def shoot(
    source: Bundle | Model,
    time: float,
    target: Mapping[str, float],
    inputs: Mapping[str, float | tuple[float, float]],
    *,
    starts: int = 32,
    seed: int = 0,
) -> list[dict[str, float]]:
    """Find the inputs with which some states have given values at a later time.

    Args:
        source: Searches go through a Bundle, and are polished by the solver.
        time: When the target is to be met.
        target: The values, by state.
        inputs: For each, a fixed number or a (low, high) range to search.
        starts: How many searches.
        seed: Chooses their starts.

    Returns:
        Each distinct solution found. The list is empty if there is none.
    """
    system, schedule, bundle = parts_of(source)
    check_names("inputs", inputs, system.inputs)
    check_names("target", target, system.states, complete=False)
    check_count("starts", starts, 1)
    times, rng = checked_times(time, system)[:1], np.random.default_rng(seed)
    low, high = np.array([np.broadcast_to(inputs[key], 2) for key in system.inputs], float).T
    free, aimed = high > low, [system.states.index(key) for key in target]
    if not target or not free.any() or np.any(high < low):
        raise InputError("give at least one target state, and one input as a (low, high) range.")
    quick = Flow(system, schedule, times, bundle)
    exact = Flow(system, schedule, times, rtol=1e-11)
    goal, width = np.array(list(target.values()), float), (high - low)[free]

    def point(u: Array) -> Array:
        return low + u @ np.diag(high - low)[free]

    guesses = rng.random((starts + 64, free.sum()))
    ends = quick.states(point(guesses))[0][:, 0, aimed]
    solved = np.isfinite(ends).all(1)
    if not solved.any():
        return []
    lower, upper = np.quantile(ends[solved], [0.1, 0.9], axis=0)
    spread = upper - lower + 1e-9 * np.abs(goal) + 1e-100

    def descend(flow: Flow, starts: Array) -> Descents:
        def mismatch(u: Array, rows: Array) -> tuple[Array, Array]:
            states, slopes, _ = flow.with_jacobian(point(u))
            slopes = slopes[:, 0, free][..., aimed].swapaxes(1, 2)
            return (states[:, 0, aimed] - goal) / spread, slopes * width / spread[:, None]

        return find_roots(mismatch, starts, (0, 1))

    rough = descend(quick, guesses[solved][:starts])
    if not np.any(rough.misses < _PROMISING):
        return []
    polished, solutions = descend(exact, rough.points[rough.misses < _PROMISING]), list[Array]()
    for u in polished.points[polished.misses < _SOLVED]:
        if all(np.abs(u - other).max() > _SAME for other in solutions):
            solutions.append(u)
    points = sorted(point(u).tolist() for u in solutions)
    return [dict(zip(system.inputs, values, strict=True)) for values in points]
