"""`predict`: forecasts and scenarios from a fit."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayesbundle.analysis.answer import fitted_model, run_record
from bayesbundle.analysis.forecast.dated_values import as_written
from bayesbundle.analysis.forecast.outcomes import Outcomes, outcomes_of, size_of
from bayesbundle.analysis.forecast.scenario import Scenario
from bayesbundle.analysis.forecast.scores import scored_cells, scores_by_column
from bayesbundle.analysis.forecast.setting import Forecaster, ForecastSetting
from bayesbundle.analysis.forecast.spacing import spacings
from bayesbundle.analysis.forecast.times import asked_times, fitted_times, time_text, times_ahead
from bayesbundle.analysis.forecast.tolerance import resolved
from bayesbundle.analysis.naming import named
from bayesbundle.analysis.prediction import Forecast, Prediction
from bayesbundle.ode.schedule import slack
from bayesbundle.posterior.posterior import Posterior
from bayesbundle.propagation.accumulator import Accumulator
from bayesbundle.propagation.propagator import Propagator
from bayesbundle.propagation.result import PropagationCore
from bayesbundle.runtime.errors import InputError, check_count, with_warning
from bayesbundle.runtime.threads import one_blas_thread
from bayesbundle.runtime.types import Array, PathLike
from bayesbundle.verdict.analysis import (
    check_earlier_effect,
    check_forecast,
    check_scenario,
    check_scores,
    check_spacing,
)

# Unless told otherwise, a forecast takes fewer draws than the posterior has if they would hold
# more numbers than this,
_USUAL_NUMBERS = 20_000_000
# but no fewer than this.
_FEWEST_DRAWS = 400
# More numbers than this would exhaust a laptop's memory.
_MOST_NUMBERS = 250_000_000
# So many draws show whether a scenario changes anything.
_COMPARED_DRAWS = 8
# So many times show whether it does so before the totals begin.
_COMPARED_TIMES = 16
# A histogram has so many bins along each axis.
_BINS = 80


def _default_times(forecaster: Forecaster, scenario: Scenario, has_data: bool) -> Array:
    fitted = forecaster.fitted
    if has_data:
        return forecaster.new_times()
    if scenario and (scenario.since is None or scenario.since < fitted.end):
        return fitted_times(fitted)
    return times_ahead(fitted, None)


def draw_count(forecaster: Forecaster, times: Array, draws: int | None) -> int:
    """Return how many draws to take. It does not depend on the scenario, so that those stay
    paired."""
    each = size_of(forecaster.setting(Scenario(), times[-1], 1)) * len(times)
    total = int(np.prod(forecaster.result.shape))
    count = min(total, max(_USUAL_NUMBERS // each, _FEWEST_DRAWS)) if draws is None else draws
    check_count("draws", count, 1 if draws is None else 2)
    if count * each > _MOST_NUMBERS:
        raise InputError(
            f"{count:,} draws at {len(times):,} times would hold {count * each:,} numbers. Ask for "
            "fewer times, groups or draws."
        )
    return count


def _changes_anything(
    changed: ForecastSetting, unchanged: ForecastSetting, times: Array, with_derived: bool = True
) -> bool:
    # Both are solved alike, so that the solver's error is not taken for a change.
    unchanged = replace(unchanged, rtol=changed.rtol, deep=changed.deep)
    mine, theirs = (outcomes_of(x.thinned(_COMPARED_DRAWS), times) for x in (changed, unchanged))
    keys = (mine.draws.keys() & theirs.draws.keys()) - set(() if with_derived else mine.derived)
    return not all(np.allclose(mine.draws[k], theirs.draws[k], 1e-7, 0, True) for k in keys)


def _changed_before_totals(
    changed: ForecastSetting, unchanged: ForecastSetting, outcomes: Outcomes
) -> str | None:
    """Return when the totals begin, if the scenario has changed anything by then."""
    since = changed.unchanged_until
    begins = max((x[0] for x in outcomes.starts.values()), default=since)
    if begins <= since + slack(since, changed.spec.start):
        return None
    # A change at that very time is within the totals, and derived quantities look beyond it.
    times = since + (begins - since) * np.linspace(0, 1 - 1e-6, _COMPARED_TIMES + 1)[1:]
    if not _changes_anything(changed, unchanged, times, with_derived=False):
        return None
    return time_text(float(changed.spec.system.clock(begins)), changed.fitted)


def _core(
    setting: ForecastSetting, times: Array, outcomes: Outcomes, run: dict[str, Any]
) -> PropagationCore:
    draws, weights = np.stack(list(outcomes.draws.values()), -1), np.ones(setting.count)
    accumulator = Accumulator(draws, weights, [], _BINS)
    accumulator.add(accumulator.count(draws, weights))
    values = {k: np.broadcast_to(x, (setting.count, x.shape[1])) for k, x in setting.values.items()}
    propagator = Propagator(
        setting.spec, setting.groups, list(values), times, rtol=setting.rtol, deep=setting.deep
    )
    return PropagationCore(
        propagator, list(outcomes.draws), values, draws, weights, accumulator, run
    )


def predict(
    posterior: Posterior | PathLike,
    times: Any = None,
    *,
    data: Any = None,
    values: Any = None,
    since: Any = None,
    ahead: float | None = None,
    draws: int | None = None,
    seed: int = 0,
) -> Prediction:
    """Forecast a fitted model's observed columns with their noise, and its states.

    Args:
        posterior: A fit, or its folder.
        times: Numbers, or dates if the data had them. By default they are those of `data`. Without
            that, a scenario has the fitted times, and a forecast goes on from the last of them.
        data: Further rows: later observations, which are scored up to the last time, or other doses
            and inputs, or new groups. For a fitted group, its doses and inputs take over from its
            first row on.
        values: A scenario. It maps constants, parameters, definitions, inputs, states and columns
            to new values. A formula such as `"0.5*beta"` changes each draw's own. A date
            stands for its time since the start.
        since: The time or date from which `values` hold. By default they hold throughout.
        ahead: In place of `times`, how far to go on from the last observation, at the data's
            spacing.
        draws: By default, all of the posterior's that fit in memory.
        seed: Seeds the noise and new groups' effects. Equal seeds keep two forecasts paired.

    Returns:
        The forecast, with a verdict.
    """
    check_count("seed", seed, 0)
    result, fitted = fitted_model(posterior, "predict")
    forecaster = Forecaster(result, data, seed)
    scenario = forecaster.scenario(values, since)
    if times is not None and ahead is not None:
        raise InputError(
            f"both {named('times')} and {named('ahead')} say when to forecast. Give one."
        )
    if times is not None:
        at = asked_times(times, forecaster.dataset)
    elif ahead is not None:
        at = times_ahead(fitted, ahead)
    else:
        at = _default_times(forecaster, scenario, data is not None)
    until, count = at[-1], draw_count(forecaster, at, draws)
    with one_blas_thread():
        setting = resolved(forecaster.setting(scenario, until, count), at)
        unchanged = resolved(forecaster.setting(Scenario(), until, count), at) if scenario else None
        outcomes, scored = outcomes_of(setting, at), scored_cells(setting, at[-1])
        is_idle = bool(unchanged and not _changes_anything(setting, unchanged, at))
        begins = _changed_before_totals(setting, unchanged, outcomes) if unchanged else None
    error = max(setting.error, unchanged.error if unchanged else 0)
    lost = {key: float((~np.isfinite(x)).mean(0).max()) for key, x in outcomes.draws.items()}
    derived = {key: lost.pop(key) for key in outcomes.derived}
    findings = [
        *check_forecast(result.run, error, lost, derived, outcomes.unresolved),
        *check_scenario(is_idle),
        *check_spacing(spacings(setting, at, setting.spec.observations)),
        *check_earlier_effect(begins),
        *check_scores(scores_by_column(scored).to_dict("index")),
    ]
    run = run_record(
        "predict",
        findings,
        outcomes.notes,
        model=fitted.spec.source,
        values={str(key): np.asarray(as_written(x)).tolist() for key, x in (values or {}).items()},
        since=None if scenario.since is None else float(fitted.spec.system.clock(scenario.since)),
        draws=count,
        effective_draws=min(count, result.least_ess),
        error=error,
        bins=_BINS,
        seed=int(seed),
    )
    forecast = Forecast(
        setting, at, outcomes, scored, partial(replace, unchanged) if unchanged else None
    )
    return with_warning(Prediction(_core(setting, at, outcomes, run), forecast))
