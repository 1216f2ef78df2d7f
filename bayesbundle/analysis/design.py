"""`design`: the measurements that would teach most."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from bayesbundle.analysis.answer import Answer, fitted_model, run_record, with_verdict
from bayesbundle.analysis.forecast.cells import alone, cells_at, row_columns
from bayesbundle.analysis.forecast.groups import generator
from bayesbundle.analysis.forecast.setting import Forecaster, ForecastSetting
from bayesbundle.analysis.forecast.simulation import Simulation
from bayesbundle.analysis.forecast.times import asked_times, dates_of
from bayesbundle.analysis.forecast.tolerance import resolved
from bayesbundle.analysis.information_gain import Candidate, Linearised, Reweighting, normal_scores
from bayesbundle.analysis.naming import named
from bayesbundle.analysis.options import options_of
from bayesbundle.analysis.quantity import Quantity
from bayesbundle.likelihood.prediction import centre_of
from bayesbundle.model.observations import HAS_EARLIER
from bayesbundle.model.spec import ModelSpec
from bayesbundle.posterior.posterior import Posterior
from bayesbundle.runtime.errors import InputError, check_count, check_known, listed, place
from bayesbundle.runtime.threads import one_blas_thread
from bayesbundle.runtime.types import Array, PathLike, Progress, silent
from bayesbundle.verdict.analysis import check_design, check_forecast

# So many draws are reweighted.
_DRAWS = 2000
# Each round may compute about so many likelihoods, which sets how many draws simulate an outcome,
_LIKELIHOODS = 6e7
# within these limits.
_SIMULATED_LIMITS = (100, 1000)
_MOST_CANDIDATES = 20_000
# If there are more candidates than this, only those with the highest linearised gains are
# reweighted.
_MOST_REWEIGHTED = 600


def _candidates(
    setting: ForecastSetting, times: Array, limits: Mapping[str, tuple[float, float]], order: Array
) -> Iterator[tuple[dict[str, Any], Candidate]]:
    """Yield each possible measurement with its description. Its draws are in the given `order`.
    `limits` has the detection limits of each column that can be measured."""
    spec = setting.spec
    for i, (g, group) in enumerate(zip(setting.chosen, setting.groups, strict=True)):
        cells = [x for x in cells_at(setting, g, times) if x.column in limits]
        simulation = Simulation(setting, i, times, cells)
        for own in cells:
            distribution, shape = alone(spec.observations[own.column]), (setting.count, len(times))
            known = simulation.known_in(own)
            known = {key: np.broadcast_to(known[key], shape)[order] for key in distribution.names}
            centres = np.broadcast_to(centre_of(distribution, known), shape)
            for k, time in enumerate(spec.system.clock(times).tolist()):
                there = {key: x[:, k] for key, x in known.items()}
                where = {"group": group.label} if group.label else {}
                yield (
                    {"time": time, "column": own.column, **where},
                    Candidate(distribution, there, np.zeros(0), centres[:, k], limits[own.column]),
                )


def _simulated(
    candidate: Candidate, rows: Array, rng: np.random.Generator, count: int
) -> Candidate:
    """Return a candidate for some of its draws, with new outcomes. The noise of the first `count`
    is spread evenly."""
    known, distribution = {k: x[rows] for k, x in candidate.known.items()}, candidate.distribution
    if distribution.discrete:
        outcomes = distribution.draw(rng, known, (len(rows),))
    else:
        ranks = np.resize(rng.permutation(count) + 0.5, len(rows)) / count
        outcomes = distribution.quantile(ranks, known)
    return Candidate(distribution, known, outcomes, candidate.centre[rows], candidate.limits)


def _picked(
    candidates: list[Candidate], target: Array | None, count: int, seed: int, progress: Progress
) -> tuple[list[int], list[float], Array, int, float]:
    """Pick the best candidate, then the best given that one, and so on. Return the picks, their
    gains, every candidate's gain alone, the number of picks by reweighting, and the share of the
    draws that had no solution."""
    solved = np.all([np.isfinite(x.centre) for x in candidates], axis=0)
    rows = np.flatnonzero(solved if target is None else solved & ~np.isnan(target))
    if len(rows) < _SIMULATED_LIMITS[0]:
        raise InputError(
            "hardly any draw has a solution at all of these times. Ask for earlier ones."
        )
    scores = None if target is None else normal_scores(target[rows])
    each = _LIKELIHOODS / (min(len(candidates), _MOST_REWEIGHTED) * len(rows))
    simulated = int(min(np.clip(each, *_SIMULATED_LIMITS), len(rows)))

    def with_outcomes(pick: int) -> list[Candidate]:
        # All candidates share their noise, which makes the differences between them precise.
        return [_simulated(x, rows, generator(seed, str(pick)), simulated) for x in candidates]

    reweighting: Reweighting | None = Reweighting(simulated, scores)
    linearised, first, reweighted = Linearised(with_outcomes(0), scores), np.zeros(0), 0
    picks, gains = list[int](), list[float]()
    for pick in range(count):
        progress("design", pick / count)
        found = linearised.gains()
        found[picks] = -np.inf
        tried = np.argsort(-found, kind="stable")[: min(_MOST_REWEIGHTED, len(found) - pick)]
        own = with_outcomes(pick) if reweighting else []
        exact = reweighting.gains([own[i] for i in tried]) if reweighting else None
        if exact is not None:
            found[tried], reweighted = exact, reweighted + 1
        best = int(tried[found[tried].argmax()])
        first = first if pick else found
        picks.append(best)
        gains.append(float(found[best]))
        linearised.add(best)
        if exact is None:
            reweighting = None
        elif reweighting:
            reweighting.add(own[best])
    progress("design", 1.0)
    return picks, gains, first, reweighted, 1 - len(rows) / len(solved)


def _target_draws(forecaster: Forecaster, setting: ForecastSetting, target: str) -> Array:
    with place("target"):
        draws = Quantity(forecaster.fitted, target)(setting.draws)
        if len(np.unique(draws[~np.isnan(draws)])) < 2:
            raise InputError("this is the same in every draw, so there is nothing to learn of it.")
    return draws


def design(
    posterior: Posterior | PathLike,
    times: Any,
    *,
    count: int = 1,
    target: str | None = None,
    columns: Sequence[str] | None = None,
    data: Any = None,
    vary: Any = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Any:
    """Find the next measurements that are expected to teach most.

    Args:
        posterior: A fit, or its folder.
        times: The times, or dates, at which a measurement could be made.
        count: How many different measurements to pick. Each is the best given those before it.
        target: What to learn: a name, or a formula such as `"log(2)/k"` or `"at(x, 30)"`. By
            default it is all the parameters together.
        columns: The observed columns that could be measured. By default, all.
        data: As for `predict`. Each of its groups, or else of the fit's, could be measured.
        vary: Conditions under which the experiment could be made, as for `choose`.
        seed: Seeds the simulated outcomes.
        progress: Called as `progress(stage, share done)`.

    Returns:
        A DataFrame of the picks: `time`, `column`, any `group` and conditions, and the expected
        `gain` in nats. A gain of 0.69 is like halving one interval. Its `attrs` hold the `verdict`,
        whether it is `trustworthy`, and under `candidates` the gain of every measurement by itself.
    """
    import pandas as pd

    check_count("seed", seed, 0)
    result, fitted = fitted_model(posterior, "design")
    forecaster, spec = Forecaster(result, data, seed), fitted.spec
    at, options = asked_times(times, forecaster.dataset), options_of(vary or {}, None)
    usable = [key for key, x in spec.observations.items() if x.kind != "Hazard"]
    columns = (
        [columns] if isinstance(columns, str) else usable if columns is None else list(columns)
    )
    for column in columns:
        check_known(
            column, usable, f"columns: {column!r} is no observed column with a value to measure."
        )
        if HAS_EARLIER in spec.observations[column].names:
            raise InputError(
                f"{column} has correlated noise, for which gains cannot be found. Name other "
                "columns, or fit a model with independent noise."
            )
    if spec.system.noise and target is None:
        raise InputError("with [noise], a measurement tells of the path too. Name a target.")
    fitted_limits = {x.column: x.detection_limits for x in fitted.series}
    limits = {key: fitted_limits.get(key, (-np.inf, np.inf)) for key in columns}
    size = len(at) * len(columns) * len(options) * len(forecaster.chosen)
    check_count("the number of candidates", size, 1, _MOST_CANDIDATES)
    draws = min(_DRAWS, int(np.prod(result.shape)))
    scenarios = [forecaster.scenario(x, None) for x in options]
    # Only the first draws simulate outcomes, and they must come from every chain.
    order = generator(seed, "order").permutation(draws)
    with one_blas_thread():
        settings = [resolved(forecaster.setting(x, at[-1], draws), at) for x in scenarios]
        pairs = [
            (where | option, candidate)
            for option, setting in zip(options, settings, strict=True)
            for where, candidate in _candidates(setting, at, limits, order)
        ]
        if not pairs:
            raise InputError(
                f"these columns read others that have no values. Pass those in {named('data')}."
            )
        check_count("count", count, 1, len(pairs))
        wanted = None if target is None else _target_draws(forecaster, settings[0], target)[order]
        picks, gains, alone_gains, reweighted, lost = _picked(
            [x for _, x in pairs], wanted, count, seed, progress or silent
        )
    error = max(x.error for x in settings)
    table = pd.DataFrame([where for where, _ in pairs]).assign(gain=alone_gains)
    if (dates := dates_of(table["time"].to_numpy(), fitted)) is not None:
        table.insert(1, "date", pd.to_datetime(dates))
    notes, known = list(settings[0].notes), set(fitted.labels)
    if read := sorted({key for column in columns for key in row_columns(spec, column)}):
        notes.append(f"Where the table has no {listed(read)}, the last value before stands in.")
    for key, ends in limits.items():
        if bounds := [f"{sign}{x:g}" for sign, x in zip("<>", ends, strict=True) if np.isfinite(x)]:
            notes.append(f"As in the data, a new value of {key} can read {' or '.join(bounds)}.")
    if target is None and spec.local and any(x.label not in known for x in settings[0].groups):
        notes.append(
            "The gain counts what is learned of a new group's own parameters. To leave that out, "
            "name a target."
        )
    findings = [
        *check_forecast(result.run, error, {"Some candidate": lost}, {}, 0.0),
        *check_design(reweighted, count, gains[0]),
    ]
    run = run_record(
        "design",
        findings,
        notes,
        model=spec.source,
        target=target,
        draws=draws,
        error=error,
        seed=int(seed),
    )
    picked = table.iloc[picks].assign(gain=gains).reset_index(drop=True)
    ranked = table.sort_values("gain", ascending=False, kind="stable")
    picked.attrs = {"candidates": ranked.to_dict("list"), "model": spec.written}
    return with_verdict(picked, run)


def as_answer(picks: Any) -> Answer:
    """Return what `design` gave in the form that is saved and reported."""
    import pandas as pd

    attrs = getattr(picks, "attrs", {})
    if "candidates" not in attrs:
        raise InputError("expected the DataFrame that design returns. Pass that.")
    tables = {"summary": picks, "candidates": pd.DataFrame(attrs["candidates"])}
    return Answer(attrs["run"], tables, ModelSpec(attrs["model"], attrs["run"]["model"]))
