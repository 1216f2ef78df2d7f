"""`find_map`: the most probable parameters."""

import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayesbundle.bundle.bundle import Bundle, given_bundle
from bayesbundle.bundle.core import BundleCore
from bayesbundle.dataset.binding import bind
from bayesbundle.dataset.dataset import Dataset
from bayesbundle.dataset.derived import derived_values
from bayesbundle.expressions.arrays import evaluate
from bayesbundle.inference.map_estimate import MapEstimate, estimate_of
from bayesbundle.inference.search.model_search import ModelSearch
from bayesbundle.inference.search.modes import MOST_MODES, highest_rows
from bayesbundle.inference.search.multistart import Search
from bayesbundle.inference.search.optima import DEPTH, MapObjective, Optimum, optima
from bayesbundle.inference.search.optimiser import Leg, LocalRuns, has_gauss_newton
from bayesbundle.inference.search.routes import run_in_box
from bayesbundle.inference.search.starts import hierarchy_scales
from bayesbundle.inference.search.stopping import MOST_COST, Limits
from bayesbundle.inference.settings import FULL, check_minutes, is_program
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.interface import LogDensity, converted
from bayesbundle.likelihood.noise.filtered import filtered, is_approximate
from bayesbundle.likelihood.target import Evaluator, densities_by_jobs
from bayesbundle.model.model import Model, spec_of
from bayesbundle.posterior.core import flatten
from bayesbundle.runtime.errors import UntrustworthyWarning, check_count
from bayesbundle.runtime.jobs import SECOND, Jobs, open_jobs
from bayesbundle.runtime.threads import OutOfTime
from bayesbundle.runtime.types import Array, Arrays, PathLike, Progress
from bayesbundle.verdict.findings import Finding
from bayesbundle.verdict.optimum import APPROXIMATE_FILTER, COLLAPSED, check_runs, out_of_time

# Two runs need polishing only once if their log densities differ by fewer nats than this.
_SAME_LOG_DENSITY = 0.02
# Their coordinates must also differ by less than this many typical distances.
_SAME_PLACE = 0.1
# Dropping the Jacobian term moves the optima, so runs go on until steps gain fewer nats than this.
_TOLERANCE = 1e-5
# They take at most this many steps, since the best are polished afterwards.
_STEPS = 300
# As many runs go on as would have cost this much in the search,
_RUNS_COST = 15 * SECOND
# and at least this many. Only these do if time has run out.
_FEWEST_POLISHED = 2
# A long, curved valley takes thousands of steps. The best runs get up to this many,
_VALLEY_STEPS = 10_000
# which may cost this much for each.
_VALLEY_COST = 2 * SECOND
# Given `minutes`, an unconfirmed search may cost this many times their seconds, as on two cores.
_COST_OF_MINUTES = 1.2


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
    """Optimise from many starts, and polish each distinct optimum with the solver.

    Args:
        model: As for `fit`.
        data: As for `fit`.
        bundle: A bundle or its path. Some starts then lie in its region.
        args: A Pyro program's positional arguments.
        kwargs: Its keyword arguments.
        starts: How many local optimisations to run. By default 42 for a Model, with more if they
            disagree, and 12 for a Pyro program.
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
        hint = given_bundle(bundle, dataset.spec.system)
        work = partial(_of_dataset, dataset, hint, max(starts or FULL.starts, 4), seed)
    with open_jobs(progress, minutes, scheduler, began) as jobs:
        estimate = work(jobs)
    if not estimate.trustworthy:
        warnings.warn(estimate.notes[0], UntrustworthyWarning, stacklevel=2)
    return estimate


def _of_dataset(
    dataset: Dataset, bundle: BundleCore | None, count: int, seed: int, jobs: Jobs
) -> MapEstimate:
    """Find the MAP estimate of a model file."""
    rng = np.random.default_rng(seed)
    non_centred, centred = (Coordinates.of(filtered(dataset), x) for x in (0.0, 1.0))

    def scales(values: Arrays) -> list[Array]:
        return evaluate(hierarchy_scales(centred), values | dataset.covariates)

    def collapse_test() -> Callable[[Array], bool]:
        floors = [COLLAPSED * np.median(x) for x in scales(centred.draw_values(rng, 200))]
        return lambda at: any(np.less([np.min(x) for x in scales(centred.values(at))], floors))

    density = Density(non_centred, bundles=(bundle,) if bundle else ())
    # Bounds can reorder the optima, so the search must see them as they are. A hierarchy keeps the
    # Jacobian term, which holds its scales out of the funnel.
    if has_gauss_newton(density) and centred.in_box().boxed and not centred.hierarchical.any():
        density = replace(density, jacobian=False)
    search = ModelSearch(density, jobs, rng, count, hint=bundle)
    more = [APPROXIMATE_FILTER] * is_approximate(dataset)
    estimate = _maximise(
        search, centred.names, lambda x: centred.join(centred.values(x)), collapse_test, more
    )
    point = np.array([list(estimate.parameters.values())])
    with suppress(OutOfTime):
        found = derived_values(dataset.spec, dataset.groups, centred.split(point), dataset.end)
        for key, (row,) in found.items():
            names = [f"{key}[{x.label}]" for x in dataset.groups] if len(row) > 1 else [key]
            estimate.derived.update(zip(names, row.tolist(), strict=True))
    return estimate


def _maximise(
    search: Search,
    names: list[str],
    values: Callable[[Array], Array],
    collapse_test: Callable[[], Callable[[Array], bool]],
    more: Sequence[Finding] = (),
) -> MapEstimate:
    """Run the search, and polish its best end points on the density of the user's own parameters.

    That density is centred and has no Jacobian term. The search is non-centred, which keeps it out
    of funnels, and may have kept the term.

    `values` gives the parameters `names` at a centred point. `collapse_test()` makes
    `MapObjective.collapsed`. It draws from the priors, and is called once the search has drawn.
    """
    jobs, non_centred = search.jobs, search.density.coordinates
    centred = non_centred.recentred(1)
    density = replace(search.density.through([]).on(centred), jacobian=False)
    runs = None
    try:
        with jobs.stage("locate"):
            affordable = _COST_OF_MINUTES * 60 * SECOND * (jobs.minutes or 0)
            search.run(Limits(max(MOST_COST, affordable), thorough=True))
        with jobs.stage("polish"):
            count = max(int(_RUNS_COST / (search.run_cost + 1)), _FEWEST_POLISHED)
            runs = _without_jacobian(search, density, min(count, 2 * MOST_MODES))
            scale, cost = search.starts.scale, search.gradient_cost
            objective = MapObjective(density, scale, values, collapse_test(), cost)
            found = optima(jobs, objective, runs.points)
    except OutOfTime as reason:
        missing = "the last digits and the errors"
        if jobs.current_stage == "locate":
            missing = "the rest of the search, which may find a higher point"
        if not runs and np.isfinite(search.runs.highest):
            with suppress(OutOfTime), jobs.overtime():
                search.end_stopped_round()
                runs = _without_jacobian(search, density, _FEWEST_POLISHED)
        if runs and np.isfinite(runs.log_densities.max()):
            best, highest = runs.points[runs.log_densities.argmax()], runs.log_densities.max()
        else:
            best = converted(search.best(), non_centred, centred)
            (highest,) = Evaluator(density.on(non_centred)).values(search.best()[None])
        errors, none = np.full(len(names), np.nan), np.zeros(len(names), bool)
        so_far = Optimum(values(best), highest, errors, none, none, none, unbounded=False)
        return estimate_of(names, [so_far], [out_of_time(str(reason), missing), *more])
    of_runs = check_runs(search.runs.n_at_best, int(search.runs.is_independent.sum()))
    return estimate_of(names, found, [*of_runs, *more])


def _without_jacobian(search: Search, density: LogDensity, count: int) -> LocalRuns:
    """Return runs that have gone on from the search's best end points, on the centred `density`."""
    jobs, run_cost = search.jobs, search.run_cost
    ends = _distinct_ends(search)[:count]
    runs = LocalRuns(
        converted(ends, search.density.coordinates, density.coordinates), search.starts.scale
    )
    jobs.tell("", 2 * len(ends) * run_cost)
    leg = Leg(density, _TOLERANCE, _STEPS, newton=True, projects=True)
    if not has_gauss_newton(density):
        return runs.run(jobs, leg, run_cost)
    if search.density.jacobian:
        run_in_box(jobs, runs, leg, run_cost)
    else:
        runs.log_densities = densities_by_jobs(jobs, density, runs.points, search.solve_cost)
    best = np.argsort(-runs.log_densities, kind="stable")[:_FEWEST_POLISHED]
    run_in_box(jobs, runs, replace(leg, steps=_VALLEY_STEPS, most_cost=_VALLEY_COST), rows=best)
    return runs


def _distinct_ends(search: Search) -> Array:
    """Return the search's best end points without repeats. It looks twice as deep as is reported,
    since dropping the Jacobian term can reorder optima."""
    points, lp, scale = search.runs.points, search.runs.log_densities, search.starts.scale
    rows: list[int] = []
    for i in highest_rows(lp, 2 * DEPTH):
        alike = np.abs(lp[rows] - lp[i]) < _SAME_LOG_DENSITY
        if not np.any(alike & (np.abs(points[rows] - points[i]) < _SAME_PLACE * scale).all(1)):
            rows.append(i)
    return points[rows]


def _of_program(
    model: Callable[..., Any],
    args: Sequence[Any],
    kwargs: Mapping[str, Any],
    count: int,
    seed: int,
    jobs: Jobs,
) -> MapEstimate:
    """Find the MAP estimate of a Pyro program. If Pyro itself disagrees with the fast evaluation
    of the program at the optimum, begin again with the next way of evaluating it."""
    from bayesbundle.inference.program import ProgramSearch, opened, running
    from bayesbundle.pyro.program import LATENT

    rng = np.random.default_rng(seed)
    with opened(model, args, kwargs, rng) as non_centred:
        centred, evaluated = non_centred.recentred(1), non_centred.evaluated

        def named(point: Array) -> tuple[list[str], Array]:
            return flatten(evaluated.at(LATENT, point[None, None], centred.centrings), {})

        def collapse_test() -> Callable[[Array], bool]:
            draws = non_centred.values(non_centred.draw_points(rng, 64))
            floor = np.nanmedian(draws["log_scale"], axis=0) + np.log(COLLAPSED)
            return lambda point: bool(np.any(centred.values(point)["log_scale"] < floor))

        while True:
            with running(evaluated, jobs):
                search = ProgramSearch(non_centred, jobs, rng, count)
                names, _ = named(evaluated.program.example)
                estimate = _maximise(search, names, lambda x: named(x)[1].ravel(), collapse_test)
            if evaluated.holds_at(non_centred, search.best()[None], rng):
                return estimate
