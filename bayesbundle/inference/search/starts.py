"""The search over a model's priors: where to start, and when to stop."""

import numpy as np

from bayesbundle._errors import InputError
from bayesbundle._types import Array, Progress
from bayesbundle.bundle.core import BundleCore
from bayesbundle.inference.search.climb import climb
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.prediction import pointwise, solve_groups
from bayesbundle.likelihood.target import log_densities
from bayesbundle.ode.solver import FAILURES, WORKING, solve

# The search goes on, up to so many rounds, until so many climbs agree on the highest point.
ENOUGH_HITS, _MOST_ROUNDS = 4, 6


def prior_points(coordinates: Coordinates, rng: np.random.Generator, count: int) -> Array:
    points = coordinates.points(coordinates.draw_values(rng, count))
    # A vague Gamma or Beta prior's draws can round to its bound.
    return np.where(np.isinf(points), 30 * np.sign(points), points)


def prior_scale(coordinates: Coordinates, points: Array) -> Array:
    """A typical distance along each coordinate. On a log scale, a few e-folds is far."""
    low, high = np.quantile(points[~np.isnan(points).any(1)], [0.16, 0.84], axis=0)
    bounded = {k: np.array([p.support != (None, None)]) for k, p in coordinates.spec.priors.items()}
    return np.clip((high - low) / 2, 1e-300, np.where(coordinates.join(bounded), 3.0, np.inf))


def colours(coordinates: Coordinates) -> Array:
    """Groups do not interact, so one parameter's coordinates share a colour."""
    return coordinates.join({key: np.array([i]) for i, key in enumerate(coordinates.spec.priors)})


def _candidates(
    density: Density, rng: np.random.Generator, count: int, hint: BundleCore | None
) -> Array:
    """The best of many prior draws, and as many that are merely possible."""
    coordinates = density.coordinates
    for size in (6 * count, 100 * count):
        points = prior_points(coordinates, rng, size)
        # A vague prior hardly ever draws a sensible value, so some are pulled toward the middle
        # and some toward one.
        usable = points[~np.isnan(points).any(1)]
        if len(usable):
            middle, tenth = np.median(usable, axis=0), size // 10
            points[-tenth:] = rng.uniform(-2, 2, (tenth, len(middle)))
            points[-2 * tenth : -tenth] = middle + 0.3 * (points[:tenth] - middle)
        if hint is not None:
            points[: count // 4] = _within(hint, coordinates, rng, count // 4)
        heights = log_densities(density, points)
        possible = np.flatnonzero(np.isfinite(heights))
        if len(possible):
            best = possible[np.argsort(-heights[possible], kind="stable")[: count // 2]]
            return points[list(dict.fromkeys([*best, *possible]))[:count]]
    raise InputError(_why_impossible(coordinates, rng))


def _within(
    hint: BundleCore, coordinates: Coordinates, rng: np.random.Generator, count: int
) -> Array:
    """Prior draws whose inputs are moved well inside a bundle's region."""
    values = coordinates.draw_values(rng, count)
    inputs = hint.region.decode(hint.region.draw(rng, count) * (1 if hint.region.is_box else 0.3))
    moved = {key: inputs[:, [i]] for i, key in enumerate(hint.region.names) if key in values}
    return coordinates.points(values | moved)


def _through_time(density: Density, starts: Array, scale: Array) -> Array:
    """Fit the early data first. That steers clear of the false modes of oscillating systems, in
    which whole cycles are out of step."""
    dataset, centrings = density.dataset, density.coordinates.centrings
    times = np.unique(np.concatenate([s.data[dataset.spec.time] for s in dataset.series]))
    for count in (len(times) // 16, len(times) // 8, len(times) // 4, len(times) // 2):
        if count >= 4:
            early = Coordinates(dataset.until(times[count]), centrings)
            target = Density(early, density.bundle, density.rtol, density.jacobian)
            starts, _ = climb(target, starts, scale, 1e-2, 40)
    return starts


def search(
    density: Density,
    rng: np.random.Generator,
    count: int,
    progress: Progress,
    hint: BundleCore | None = None,
) -> tuple[Array, Array, Array]:
    """Climb from rounds of `count` starts. Returns the ends, their heights, and the scale."""
    points, heights, scale = np.zeros((0, density.dimension)), np.zeros(0), np.zeros(0)
    for number in range(_MOST_ROUNDS):
        starts = _candidates(density, rng, count, hint)
        if not number:
            scale = prior_scale(density.coordinates, prior_points(density.coordinates, rng, 200))
        starts[1::3] = _through_time(density, starts[1::3], scale)
        found = climb(density, starts, scale, report=lambda done: progress("locate", 0.7 * done))
        points, heights = np.concatenate([points, found[0]]), np.concatenate([heights, found[1]])
        if np.sum(heights > heights.max() - 1) >= ENOUGH_HITS:
            break
    if not np.isfinite(heights.max()):
        raise InputError(
            f"{density.dataset.spec.source}: the likelihood has no finite gradient at any prior "
            "draw. Look for a root, power or log of something that is zero."
        )
    return points, heights, scale


def _why_impossible(coordinates: Coordinates, rng: np.random.Generator) -> str:
    dataset, spec, values = coordinates.dataset, coordinates.spec, coordinates.draw_values(rng, 50)
    for key in spec.prior_order:
        if np.isnan(values[key]).all():
            return f"{spec.source}: the prior of {key} has arguments out of range. Correct them."
    states = solve_groups(dataset, values, WORKING)
    for g, group in enumerate(dataset.groups):
        if np.isnan(states[g]).all():
            inputs = coordinates.inputs(values)[0, g]
            status = solve(spec.system, group.times, inputs, group.schedule, WORKING).status
            cause = FAILURES.get(int(status), "an initial value is not a finite number")
            return (
                f"{spec.source}: the equations could not be solved for any prior draw: {cause}. "
                "Check the equations and initial values, and narrow the priors."
            )
    terms, (unit, lines) = pointwise(dataset, values, states), dataset.lines
    series = min(dataset.series, key=lambda s: np.isfinite(terms[s.column]).sum(0).min())
    cell = int(np.isfinite(terms[series.column]).sum(0).argmin())
    return (
        f"{dataset.source}, {unit} {lines[series.row[cell]]}, column {series.column!r}: no prior "
        f"draw makes the data possible, least of all {series.values[cell]:g} here, under "
        f"{spec.table('observations')[series.column]}. Check its arguments at time "
        f"{series.data[spec.time][cell]:g}, such as a log of zero or a mean of zero."
    )
