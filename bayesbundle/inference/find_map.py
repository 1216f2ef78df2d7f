"""`find_map`: the most probable parameters."""

import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayesbundle.bundle.bundle import Bundle, given_bundle
from bayesbundle.bundle.core import BundleCore
from bayesbundle.dataset.binding import bind
from bayesbundle.dataset.dataset import Dataset
from bayesbundle.expressions.arrays import evaluate
from bayesbundle.inference.map_estimate import MapEstimate, estimate_of, estimate_so_far
from bayesbundle.inference.search.model_search import ModelSearch
from bayesbundle.inference.search.modes import MOST_MODES
from bayesbundle.inference.search.multistart import ENOUGH_RUNS, Search
from bayesbundle.inference.search.optima import DEPTH, MapObjective, optima
from bayesbundle.inference.search.optimiser import LocalRuns, has_residuals
from bayesbundle.inference.search.starts import FAR
from bayesbundle.inference.settings import FULL, check_minutes, is_program
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.interface import Parameterisation
from bayesbundle.likelihood.target import Evaluator, densities_by_jobs
from bayesbundle.model.model import Model, spec_of
from bayesbundle.ode.solver import TIGHT
from bayesbundle.posterior.core import flatten
from bayesbundle.runtime.errors import UntrustworthyWarning, check_count
from bayesbundle.runtime.jobs import Jobs, open_jobs
from bayesbundle.runtime.threads import OutOfTime
from bayesbundle.runtime.types import Array, PathLike, Progress

# Two ends of climbs are one if they differ by less: in nats, and in typical distances.
_SAME_HEIGHT, _SAME_PLACE = 0.02, 0.1
# Of the climbs that drop the Jacobian term.
_TOLERANCE, _STEPS = 1e-6, 400
# A hierarchy's scale has collapsed at this share of its prior's median.
_COLLAPSED = 1e-4
# How many times dearer the last digits make a solve.
_TIGHT_COST = 8


def find_map(
    model: Model | PathLike | Callable[..., Any],
    data: Any = None,
    *,
    bundle: Bundle | PathLike | None = None,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    starts: int | None = None,
    seed: int = 0,
    progress: Progress | None = None,
    minutes: float | None = None,
    scheduler: Any = None,
) -> MapEstimate:
    """Climb from many starts, and polish each distinct optimum with the solver.

    Args:
        model: As for `fit`.
        data: As for `fit`.
        bundle: A bundle or its path. Some starts then lie in its region.
        args: A Pyro program's positional arguments.
        kwargs: Its keyword arguments.
        starts: How many climbs. By default 42 for a Model, with more if they disagree, and 12 for a
            Pyro program.
        seed: Chooses the starts.
        progress: As for `fit`.
        minutes: Stop then, and return the best point so far, as untrustworthy.
        scheduler: As for `fit`.

    Returns:
        The highest point, and the other modes.
    """
    began = time.monotonic()
    check_minutes(minutes)
    check_count("seed", seed, 0)
    check_count("starts", 1 if starts is None else starts, 1)
    if is_program(model, data, bundle, args, kwargs, scheduler):
        work = partial(_of_program, model, args, kwargs or {}, max(starts or 12, 4), seed)
    else:
        dataset = bind(spec_of(model), data)
        given = (dataset, given_bundle(bundle, dataset.spec.system))
        work = partial(_of_dataset, *given, max(starts or FULL.starts, 4), seed)
    with open_jobs(progress, minutes, scheduler, began) as jobs:
        estimate = work(jobs)
    if not estimate.trustworthy:
        warnings.warn(estimate.notes[0], UntrustworthyWarning, stacklevel=2)
    return estimate


def _of_dataset(
    dataset: Dataset, bundle: BundleCore | None, count: int, seed: int, jobs: Jobs
) -> MapEstimate:
    spec, rng = dataset.spec, np.random.default_rng(seed)
    loose, centred = Coordinates.of(dataset), Coordinates.of(dataset, 1.0)
    names = [*spec.shared, *(f"{key}[{g.label}]" for g in dataset.groups for key in spec.local)]

    def values(point: Array) -> Array:
        return centred.join(centred.values(point))

    search = ModelSearch(Density(loose, bundle), jobs, rng, count, hint=bundle)
    return _highest(search, names, values, partial(_collapse_test, centred, rng))


def _highest(
    search: Search,
    names: list[str],
    values: Callable[[Array], Array],
    collapse_test: Callable[[], Callable[[Array], bool]],
) -> MapEstimate:
    """`values` are the parameters at a centred point. The search itself has the Jacobian term,
    which keeps early steps off the bounds, and no centring, which keeps them out of funnels."""
    jobs, loose, climbs = search.jobs, search.density.coordinates, None
    free = replace(search.density.through([]).on(centred := loose.recentred(1)), jacobian=False)
    try:
        with jobs.stage("locate"):
            search.run()
        with jobs.stage("polish"):
            climbs = _distinct_ends(search, centred)
            jobs.tell("", 2 * len(climbs.points) * search.climb_cost)
            if has_residuals(free):
                climbs.run(jobs, free, True, _TOLERANCE, _STEPS, search.climb_cost)
            steps = _STEPS // 10 if has_residuals(free) else _STEPS
            climbs.run(jobs, free, False, _TOLERANCE, steps, search.climb_cost)
            target, cost = replace(free, rtol=TIGHT / 10), search.gradient_cost
            degenerate = collapse_test()
            objective = MapObjective(
                target, search.starts.scale, centred.colours, values, degenerate, _TIGHT_COST * cost
            )
            log_densities = densities_by_jobs(jobs, target, climbs.points, cost)
            found = optima(jobs, objective, climbs.points, log_densities)
    except OutOfTime as reason:
        if climbs and np.isfinite(climbs.log_densities.max()):
            best, more = (
                climbs.points[climbs.log_densities.argmax()],
                "the last digits and the errors",
            )
            return estimate_so_far(names, values(best), climbs.log_densities.max(), reason, more)
        best = search.best()
        (log_density,) = Evaluator(free.on(loose)).values(best[None])
        more = "the rest of the search, which may find a higher point"
        return estimate_so_far(
            names, values(centred.points(loose.values(best))), log_density, reason, more
        )
    estimate = estimate_of(names, found)
    if search.n_at_best < ENOUGH_RUNS:
        estimate.notes.append(
            f"Only {search.n_at_best} of {len(search.log_densities)} climbs reached the best top, "
            "so a better one may exist. Compare another seed, or narrow the priors."
        )
    return estimate


def _distinct_ends(search: Search, centred: Parameterisation) -> LocalRuns:
    """One of the search's ends for each height and place, among those near the top."""
    loose, scale, log_densities = (
        search.density.coordinates,
        search.starts.scale,
        search.log_densities,
    )
    order = np.argsort(-log_densities, kind="stable")[
        : np.sum(log_densities > log_densities.max() - 2 * DEPTH)
    ]
    points, rows = search.points[order], list[int]()
    for i, point in enumerate(points):
        alike = np.abs(log_densities[order[rows]] - log_densities[order[i]]) < _SAME_HEIGHT
        if not np.any(alike & (np.abs(points[rows] - point) < _SAME_PLACE * scale).all(1)):
            rows.append(i)
    points = centred.points(loose.values(points[rows[: 2 * MOST_MODES]]))
    return LocalRuns(np.nan_to_num(points, posinf=FAR, neginf=-FAR), scale)


def _collapse_test(centred: Coordinates, rng: np.random.Generator) -> Callable[[Array], bool]:
    """Whether a hierarchy's scale has all but vanished at a point."""
    flags, covariates = centred.split(centred.hierarchical), centred.dataset.covariates
    scales = [prior.args[-1] for key, prior in centred.spec.priors.items() if flags[key].any()]
    typical = [np.median(x) for x in evaluate(scales, centred.draw_values(rng, 200) | covariates)]

    def collapsed(point: Array) -> bool:
        now = evaluate(scales, centred.values(point) | covariates)
        return any(np.min(x) < _COLLAPSED * usual for x, usual in zip(now, typical, strict=True))

    return collapsed


def _of_program(
    model: Callable[..., Any],
    args: Sequence[Any],
    kwargs: Mapping[str, Any],
    count: int,
    seed: int,
    jobs: Jobs,
) -> MapEstimate:
    from bayesbundle.inference.program import ProgramSearch, opened, running
    from bayesbundle.pyro.program import LATENT

    rng = np.random.default_rng(seed)
    with opened(model, args, kwargs, rng) as loose:
        centred, evaluated = loose.recentred(1), loose.evaluated

        def named(point: Array) -> tuple[list[str], Array]:
            return flatten(evaluated.at(LATENT, point[None, None], centred.centrings), {})

        def collapse_test() -> Callable[[Array], bool]:
            usual = np.nanmedian(loose.values(loose.draw_points(rng, 64))["log_scale"], axis=0)
            floor = usual + np.log(_COLLAPSED)
            return lambda point: bool(np.any(centred.values(point)["log_scale"] < floor))

        while True:
            with running(evaluated, jobs):
                search, names = (
                    ProgramSearch(loose, jobs, rng, count),
                    named(evaluated.program.example)[0],
                )
                estimate = _highest(search, names, lambda x: named(x)[1].ravel(), collapse_test)
            if evaluated.holds_at(loose, search.best()[None], rng):
                return estimate
