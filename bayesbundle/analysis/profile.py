"""`profile`: confidence intervals from the likelihood alone."""

import contextlib
import numbers
import os
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from bayesbundle.analysis.answer import Answer, fitted_model, run_record
from bayesbundle.analysis.profiles.held import Profiled, ProfiledFormula, ProfiledParameter
from bayesbundle.analysis.profiles.rounds import Profiles
from bayesbundle.analysis.profiles.side import Side, State
from bayesbundle.analysis.profiles.surface import Surface
from bayesbundle.analysis.quantity import Quantity
from bayesbundle.dataset.binding import bind
from bayesbundle.dataset.dataset import Dataset
from bayesbundle.expressions.graph import names_in
from bayesbundle.expressions.names import base_of
from bayesbundle.inference.settings import check_minutes
from bayesbundle.inference.shape import MOST_DENSE
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.noise.filtered import is_approximate
from bayesbundle.likelihood.target import log_densities
from bayesbundle.model.hierarchy import is_random_effect, parents_of
from bayesbundle.model.model import Model, spec_of
from bayesbundle.ode.solver import TIGHT
from bayesbundle.posterior.core import PosteriorCore
from bayesbundle.posterior.posterior import Posterior
from bayesbundle.runtime.errors import InputError, check_count, with_warning
from bayesbundle.runtime.jobs import open_jobs
from bayesbundle.runtime.progress import Lines
from bayesbundle.runtime.threads import OutOfTime, time_limit
from bayesbundle.runtime.types import PathLike, Progress
from bayesbundle.verdict.analysis import ProfileFacts, check_profiles
from bayesbundle.verdict.optimum import check_runs

# A model's definitions and derived quantities are profiled by default if there are no more than
# this.
_MOST_FORMULAS = 20
# So many of a posterior's draws are looked through for the likeliest.
_DRAWS = 500
# A dip counts as a gap in the interval if it goes this many nats below the threshold.
_DEEP_GAP = 0.1
# A call with no `progress` reports to stderr after so many seconds.
_QUIET = 20.0


class Profile(Answer):
    """Profile likelihoods, and the confidence intervals that they give."""

    def summary(self) -> Any:
        """Return a DataFrame by name: the maximum likelihood `estimate`, and the interval from
        `low` to `high`. An end that the data leave open is NaN."""
        return self._tables["summary"].copy()

    def curve(self, name: str) -> Any:
        """Return one profile as a DataFrame: each `value`, its `log_likelihood`, and the value that
        every parameter has there, in a column such as `with k`.

        Args:
            name: A row of the summary.
        """
        curves = self._tables["curves"]
        if name not in curves.index:
            raise InputError(f"there is no profile of {name!r}. Name a row of the summary.")
        return curves.loc[[name]].reset_index(drop=True)


def _source(model: Any, data: Any) -> tuple[PosteriorCore | None, Dataset]:
    is_folder = isinstance(model, str | os.PathLike) and os.path.isdir(model)
    if not (isinstance(model, Posterior) or is_folder):
        return None, bind(spec_of(model), data)
    if data is not None:
        raise InputError("a fit brings its own data. Leave them out, or pass the model.")
    return fitted_model(model, "profile")


def _check_model(dataset: Dataset) -> None:
    spec = dataset.spec
    for key in (x for x in spec.priors if is_random_effect(x, spec)):
        for other in sorted(parents_of(key, spec)):
            raise InputError(
                f"{spec.source}: the prior of {key} depends on {other}, as that of a random effect "
                "or a curve does. A likelihood without the priors would be another model's, so use "
                "fit."
            )
    if (count := Coordinates.of(dataset).dimension) > MOST_DENSE:
        raise InputError(
            f"{spec.source}: profiles are limited to {MOST_DENSE} parameters, and this has {count}."
        )


def _names(dataset: Dataset, names: Any) -> list[str]:
    """Return the names to profile. That of an indexed or a per-group parameter stands for all."""
    spec, parameters = dataset.spec, Coordinates.of(dataset).names
    if names is None:
        formulas = [] if spec.translation else [*spec.derived, *spec.quantities.keys]
        shared = [x for x in formulas if len(dataset.groups) == 1 or _is_shared(dataset, x)]
        return parameters + shared * (len(shared) <= _MOST_FORMULAS)
    found = []
    for name in names if np.iterable(names) and not isinstance(names, str) else [names]:
        found += [x for x in parameters if name in (x, base_of(x))] or [name]
    if not found:
        raise InputError("names is empty. Give at least one.")
    return list(dict.fromkeys(found))


def _is_shared(dataset: Dataset, name: str) -> bool:
    with contextlib.suppress(InputError):
        Quantity(dataset, name)(Coordinates.of(dataset).draw_values(np.random.default_rng(0), 3))
        return True
    return False


def _profiled(surface: Surface, dataset: Dataset, name: str, optimum: Any) -> Profiled:
    spec = dataset.spec
    # A coordinate between bounds that move does not hold its parameter still.
    key = name if name in spec.priors else name.rpartition("[")[0]
    if name in surface.coordinates.names:
        bounds = [x for x in spec.priors[key].support if x is not None]
        if names_in(bounds).isdisjoint(spec.priors):
            return ProfiledParameter(surface, name)
    return ProfiledFormula(surface, Quantity(dataset, name), optimum)


def _end(side: Side, highest: float) -> float:
    if side.state != State.CLOSED:
        return np.nan
    inner, outer, share = side.bracket(highest)
    return side.profiled.value_between(inner.coordinates, outer.coordinates, share)


def _tables(profiles: Profiles, surface: Surface) -> dict[str, Any]:
    import pandas as pd

    coordinates, rows, curves = surface.coordinates, {}, {}
    for lower, upper in zip(profiles.sides[::2], profiles.sides[1::2], strict=True):
        profiled, best = lower.profiled, profiles.optima[0]
        ends = [_end(side, profiles.highest) for side in (lower, upper)]
        # A coordinate falls as its parameter rises if that has only an upper bound.
        rows[profiled.name] = float(profiled.values(best.coordinates)), *ends[:: profiled.direction]
        steps = [
            x
            for x in (upper.as_step(best), *lower.steps, *upper.steps)
            if np.isfinite(x.log_likelihood)
        ]
        points = np.array([x.coordinates for x in steps])
        path = coordinates.join(coordinates.values(points))
        curve = {
            "value": profiled.values(points),
            "log_likelihood": [x.log_likelihood for x in steps],
        }
        curve |= {
            f"with {key}": column for key, column in zip(coordinates.names, path.T, strict=True)
        }
        ordered = pd.DataFrame(curve).sort_values(["value", "log_likelihood"])
        curves[profiled.name] = ordered.drop_duplicates("value", keep="last")
    summary = pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "low", "high"])
    joined = pd.concat(curves).droplevel(1)
    return {"summary": summary.rename_axis("parameter"), "curves": joined.rename_axis("parameter")}


def _facts(profiles: Profiles, surface: Surface, summary: Any) -> ProfileFacts:
    floor = profiles.highest - profiles.fall

    def named(sides: Sequence[Side]) -> list[str]:
        return list(dict.fromkeys(side.profiled.name for side in sides))

    def has_gap(side: Side) -> bool:
        within = side.steps[: max(side.outermost(profiles.highest), 0)]
        return any(x.log_likelihood < floor - _DEEP_GAP for x in within)

    closed = [side for side in profiles.sides if side.state == State.CLOSED]
    checked = [
        profiles.sides[0].as_step(profiles.optima[0]),
        *(side.bracket(profiles.highest)[0] for side in closed),
    ]
    tight = log_densities(
        replace(surface.density, rtol=TIGHT), np.array([x.coordinates for x in checked])
    )
    errors = tight - [x.log_likelihood for x in checked]
    unsettled, cut = (
        named([x for x, _ in profiles.waiting()]),
        [x for x in profiles.sides if x.state == State.CUT_OFF],
    )
    return ProfileFacts(
        solver_error=float(np.abs(np.nan_to_num(errors, nan=np.inf)).max()),
        unfinished=unsettled,
        cut_off=named(cut),
        with_gaps=named([side for side in profiles.sides if has_gap(side)]),
        open_below=[key for key in summary.index[summary["low"].isna()] if key not in unsettled],
        open_above=[key for key in summary.index[summary["high"].isna()] if key not in unsettled],
        gained=profiles.gained,
    )


def profile(
    model: Model | Posterior | PathLike,
    data: Any = None,
    *,
    names: Sequence[str] | None = None,
    level: float = 0.95,
    seed: int = 0,
    minutes: float | None = None,
    progress: Progress | None = None,
) -> Profile:
    """Find profile likelihoods. Of the priors, only their supports count.

    Args:
        model: A `Model` or its file, as for `fit`. A fit or its folder spares the search.
        data: As for `fit`.
        names: Parameters, definitions, derived quantities, or formulas such as `"log(2)/k"`. By
            default, all the parameters, and the model's other such names if there are up to 20.
        level: The confidence level, for one quantity at a time.
        seed: Chooses the starts of the optimisations.
        minutes: Stop then, and leave the unfinished ends as NaN.
        progress: As for `fit`.

    Returns:
        The intervals and their curves, with a verdict.
    """
    check_count("seed", seed, 0)
    began, rng = time.monotonic(), np.random.default_rng(seed)
    check_minutes(minutes)
    if not (isinstance(level, numbers.Real) and 0 < level < 1):
        raise InputError(f"level is {level!r}. Give a number between 0 and 1, such as 0.95.")
    result, dataset = _source(model, data)
    _check_model(dataset)
    wanted, surface = _names(dataset, names), Surface.of(dataset, rng)
    # A slip in a name should not have to wait for the search.
    for name in (x for x in wanted if x not in surface.coordinates.names):
        Quantity(dataset, name)(surface.coordinates.values(surface.middle[None]))
    progress, findings = progress or Lines(_QUIET), []
    with open_jobs(progress, minutes, None, began) as jobs, np.errstate(all="ignore"):
        try:
            with jobs.stage("locate"):
                if result:
                    optima = surface.optima_from(jobs, result.values(_DRAWS))
                else:
                    optima, search = surface.optima_by_search(jobs)
                    findings += check_runs(
                        search.runs.n_at_best, int(search.runs.is_independent.sum())
                    )
        except OutOfTime as reason:
            raise InputError(
                f"the search for the best fit stopped because {reason}. Give more minutes."
            ) from None
        if not optima:
            raise InputError(
                f"{dataset.spec.source}: the likelihood has no finite gradient at the best fit."
            )
        profiled = [_profiled(surface, dataset, name, optima[0].coordinates) for name in wanted]
        profiles = Profiles(surface, optima, profiled, special.chdtri(1, 1 - level) / 2, seed)
        left = began + 60 * (minutes or np.inf) - time.monotonic()
        with jobs.stage("profile"), contextlib.suppress(OutOfTime), time_limit(left):
            profiles.follow(jobs, lambda done: progress("profile", done))
        tables = _tables(profiles, surface)
        facts = _facts(profiles, surface, tables["summary"])
    findings += check_profiles(facts, is_approximate(dataset), result and result.run)
    notes = [*dataset.doubts]
    if dataset.spec.local:
        notes.append(
            f"Each {dataset.spec.group_column}'s own parameters are free, whatever their priors."
        )
    run = run_record(
        "profile",
        findings,
        notes,
        model=dataset.spec.source,
        data=dataset.source,
        level=float(level),
        log_likelihood=profiles.highest,
        threshold=float(profiles.highest - profiles.fall),
        error=facts.solver_error,
        seconds={key: jobs.seconds[key] for key in ("locate", "profile")},
        seed=int(seed),
    )
    return with_warning(Profile(run, tables, dataset.spec.as_written))
