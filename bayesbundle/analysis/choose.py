"""`choose`: the dose, or other input, that is likeliest to meet a target."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bayesbundle.analysis.answer import Answer, fitted_model, run_record
from bayesbundle.analysis.forecast.cells import cells_at, is_count
from bayesbundle.analysis.forecast.dated_values import with_dates_as_times
from bayesbundle.analysis.forecast.outcomes import first_count
from bayesbundle.analysis.forecast.setting import Forecaster, ForecastSetting
from bayesbundle.analysis.forecast.simulation import Simulation
from bayesbundle.analysis.forecast.spacing import spacings
from bayesbundle.analysis.forecast.times import asked_times, time_text
from bayesbundle.analysis.forecast.tolerance import resolved
from bayesbundle.analysis.naming import named, naming
from bayesbundle.analysis.options import options_of
from bayesbundle.dataset.dataset import Dataset
from bayesbundle.dataset.derived import derived_values
from bayesbundle.expressions.arrays import evaluate
from bayesbundle.expressions.graph import Expr
from bayesbundle.expressions.names import visible
from bayesbundle.expressions.parse import parse_condition, resolve
from bayesbundle.model.asked import split_condition
from bayesbundle.model.spec import ModelSpec
from bayesbundle.posterior.posterior import Posterior
from bayesbundle.runtime.errors import InputError, check_count, check_known, place, with_warning
from bayesbundle.runtime.threads import one_blas_thread
from bayesbundle.runtime.types import Array, PathLike, Progress, silent
from bayesbundle.verdict.analysis import check_choice_made, check_forecast, check_spacing

# So many draws give a chance to about a hundredth,
_DRAWS = 4000
# and with many groups there are fewer of each, down to this.
_FEWEST_DRAWS = 400
# An option is as good as the best if it falls short by fewer standard errors than this.
_AS_GOOD = 2.0


class Choice(Answer):
    """The options, each with its chance of meeting a target."""

    @property
    def best(self) -> dict[str, Any]:
        """The option with the highest chance, which `predict` takes as its `values`."""
        return dict(self._run["best"])

    @property
    def chance(self) -> float:
        """The best option's chance of meeting the target."""
        return float(self._run["chance"])

    def summary(self) -> Any:
        """Return a DataFrame with a row for each option, the best first: its values, its `chance`,
        and the `standard_error` that the number of draws leaves in that."""
        return self._tables["summary"].copy()


def _changes_later(forecaster: Forecaster, since: Any, has_data: bool) -> bool:
    """Return whether the options or the further rows act only, or still, after the observations."""
    dataset = forecaster.dataset
    if since is not None and forecaster.start_of(since) >= dataset.end:
        return True
    return has_data and bool(forecaster.new_times()[-1] > dataset.end)


def _last_time(target: str, dataset: Dataset, times: Array | None, changes_later: bool) -> float:
    """Return the last time that a target looks at."""
    spec = dataset.spec
    with place(named("target")):
        _, quantities = split_condition(target, spec)
        if quantities.reads_the_end and spec.end is None and times is None and changes_later:
            raise InputError(
                "this looks only as far as the last observation, and so would miss changes that "
                f"come later. Give the span, as in maximum(x, from, to), or its end in "
                f"{named('times')}."
            )
    typed = [time for _, time in quantities.typed_times if time < np.inf]
    return max(dataset.end, spec.end or -np.inf, *typed, -np.inf if times is None else times[-1])


class _Condition:
    """A target, read for one model."""

    def __init__(self, text: Any, spec: ModelSpec, known: list[str]) -> None:
        with place(named("target")):
            bare, self.quantities = split_condition(text, spec)
            self.test: Expr = resolve(parse_condition(bare), spec.system.known)
            names = [*known, *spec.moving, *spec.observations, *self.quantities.keys]
            for key in sorted((self.test.names | self.quantities.names) - set(names)):
                check_known(key, visible([*names, *spec.definitions]), f"the model has no {key!r}.")
        # A name of the model's own comes before a column's.
        self.columns = (self.test.names & spec.observations.keys()) - {*spec.moving, *known}
        self.needs_times = bool(self.columns or self.test.names.intersection(spec.moving))


def _outcomes(
    setting: ForecastSetting, target: str, times: Array | None
) -> tuple[Array, float, float]:
    """Return for each draw the share of the groups that meet the target, the share of cases that
    have no solution, and that whose process noise could not be followed."""
    condition = _Condition(target, setting.spec, list(setting.values))
    if condition.needs_times and times is None:
        raise InputError(
            f"{named('target')}: this changes with time. Say at which {named('times')} it "
            "must hold."
        )
    shape = (setting.count, len(setting.chosen))
    values = {key: np.broadcast_to(x, (shape[0], x.shape[1])) for key, x in setting.values.items()}
    last = setting.dataset.end if times is None else times[-1]
    derived = derived_values(setting.spec, setting.groups, values, last, condition.quantities)
    met, lost, unresolved = np.zeros(shape, bool), np.zeros(shape, bool), 0.0
    for i, g in enumerate(setting.chosen):
        known = {key: x[:, [i % x.shape[1]]] for key, x in (values | derived).items()}
        if times is not None:
            cells = [x for x in cells_at(setting, g, times) if x.column in condition.columns]
            for column in sorted(condition.columns - {x.column for x in cells}):
                raise InputError(
                    f"{named('target')}: {column} reads a column that has no value. Pass it in "
                    f"{named('data')}."
                )
            simulation = Simulation(setting, i, times, cells)
            known |= simulation.known_at(times) | {
                x.column: simulation.observed(x).draws for x in cells
            }
            unresolved = max(unresolved, simulation.unresolved)
        for key in condition.test.names:
            lost[:, i] |= np.isnan(np.atleast_2d(known[key])).any(1)
        met[:, i] = np.atleast_2d(evaluate([condition.test], known)[0] == 1).all(1)
    return (met & ~lost).mean(1), float(lost.mean()), unresolved


def _notes(setting: ForecastSetting, condition: _Condition, times: Array | None) -> Iterator[str]:
    spec = setting.spec
    for column in sorted(x for x in condition.columns if is_count(spec, x)):
        assert times is not None
        cells = (x for g in setting.chosen for x in cells_at(setting, g, times))
        first = first_count(setting, [x.starts[0] for x in cells if x.column == column])
        yield f"Each count of {column} is since the time before it. {first}"
    if condition.quantities.reads_the_end and spec.end is not None:
        yield f"The target's time span ends at {spec.system.clock(spec.end):g}, the model's end."
    elif condition.quantities.reads_the_end and times is None:
        last = time_text(float(spec.system.clock(setting.dataset.end)), setting.fitted)
        yield (
            f"The target's time span ends at {last}, the last observation, so anything later does "
            "not count. To look further, give the span, as in maximum(x, from, to)."
        )


def _on_edge(options: list[dict[str, Any]], best: dict[str, Any]) -> list[str]:
    """Return the names whose best value is the least or the greatest of several numbers."""
    tried = {key: {x[key] for x in options} for key in best}
    numeric = {
        k: x for k, x in tried.items() if len(x) > 2 and not any(isinstance(v, str) for v in x)
    }
    return [key for key, own in numeric.items() if best[key] in (min(own), max(own))]


def choose(
    posterior: Posterior | PathLike,
    target: str,
    vary: Any,
    times: Any = None,
    *,
    data: Any = None,
    values: Any = None,
    since: Any = None,
    draws: int | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Choice:
    """Find which of some doses, or other inputs, is likeliest to meet a target under the posterior.

    Args:
        posterior: A fit, or its folder.
        target: A condition such as `"2 < C < 5"`. It may read the model's names, its observed
            columns, and functions of a trajectory such as `maximum(C, 0, 24)`. Without a span,
            those go up to the last observation, as in [derived].
        vary: The values to try, as in `{"dose": [100, 200, 400]}`. Its names are as in `values`.
            Every combination is tried.
        times: The target must hold at all of these. One that does not change with time needs none.
        data: As for `predict`. With several groups, the chance is the mean of theirs.
        values: As for `predict`: what is changed in every option.
        since: The time or date from which `vary` and `values` hold.
        draws: How many to use for each option. The default is 4,000.
        seed: As for `predict`.
        progress: Called as `progress(stage, share done)`.

    Returns:
        The best option, and every option's chance.
    """
    import pandas as pd

    check_count("seed", seed, 0)
    (result, fitted), options = fitted_model(posterior, "choose"), options_of(vary, values)
    if not options[0]:
        raise InputError("vary is empty. Name something to choose, with the values to try.")
    forecaster = Forecaster(result, data, seed)
    at = None if times is None else asked_times(times, forecaster.dataset)
    count = draws if draws is not None else max(_DRAWS // len(forecaster.chosen), _FEWEST_DRAWS)
    check_count("draws", count, 2, 1_000_000)
    until = _last_time(
        target, forecaster.dataset, at, _changes_later(forecaster, since, data is not None)
    )

    # A fault may lie in an option, or in the values that all options share.
    given_in = f"{named('vary')} or {named('values')}" if values else named("vary")

    def setting_for(option: dict[str, Any]) -> ForecastSetting:
        with naming({"values": given_in}):
            scenario = forecaster.scenario({**(values or {}), **option}, since)
            setting = forecaster.setting(scenario, until, count)
        return resolved(setting, np.array([until]) if at is None else at)

    found, error = [], 0.0
    with one_blas_thread():
        for i, option in enumerate(options):
            (progress or silent)("choose", i / len(options))
            found.append(_outcomes(setting := setting_for(option), target, at))
            error = max(error, setting.error)
        met, lost, unresolved = map(np.array, zip(*found, strict=True))
        chances = met.mean(1)
        # Of several that always meet the target, the middle one has most room to spare.
        tied = np.flatnonzero(chances == chances.max())
        best = int(tied[(len(tied) - 1) // 2])
        setting = setting_for(options[best])
    (progress or silent)("choose", 1.0)
    effective = min(count, result.least_ess)
    errors = np.sqrt((met.var(1) + 1 / effective) / effective)
    margins = _AS_GOOD * (met - met[best]).std(1) / np.sqrt(effective)
    as_good = int(np.sum(chances >= chances[best] - margins)) - 1
    table = pd.DataFrame(options).assign(chance=chances, standard_error=errors)
    order = np.lexsort((np.arange(len(options)) != best, -chances))
    timed = [with_dates_as_times(x, fitted) for x in options]
    on_edge = _on_edge(timed, timed[best]) if len(tied) == 1 else []
    condition = _Condition(target, setting.spec, list(setting.values))
    findings = [
        *check_forecast(result.run, error, {"The target": lost.max()}, {}, unresolved.max()),
        *check_spacing({} if at is None else spacings(setting, at, sorted(condition.columns))),
        *check_choice_made(chances[best], on_edge, as_good, len(options)),
    ]
    run = run_record(
        "choose",
        findings,
        [*setting.notes, *_notes(setting, condition, at)],
        model=fitted.spec.source,
        target=target,
        times=None if at is None else fitted.spec.system.clock(at).tolist(),
        best=options[best],
        chance=float(chances[best]),
        standard_error=float(errors[best]),
        groups=len(setting.chosen),
        draws=count,
        error=error,
        seed=int(seed),
    )
    tables = {"summary": table.iloc[order].reset_index(drop=True)}
    return with_warning(Choice(run, tables, fitted.spec.as_written))
