"""`Prediction`: what `predict` found."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bayesbundle.analysis.answer import write_tables
from bayesbundle.analysis.forecast.outcomes import Outcomes, in_group, outcomes_of
from bayesbundle.analysis.forecast.scores import scores_by_column
from bayesbundle.analysis.forecast.setting import ForecastSetting
from bayesbundle.analysis.forecast.times import dates_of
from bayesbundle.expressions.names import base_of
from bayesbundle.propagation.accumulator import weighted_quantiles
from bayesbundle.propagation.result import Propagation, PropagationCore
from bayesbundle.runtime.errors import InputError
from bayesbundle.runtime.folders import new_run
from bayesbundle.runtime.types import Array, Arrays, PathLike
from bayesbundle.verdict.analysis import answer_verdict


def _described(draws: Array) -> Arrays:
    """Return the usual columns for draws (draws, rows), of which any that are not finite are left
    out."""
    finite = np.ma.masked_invalid(draws)
    q05, q50, q95 = weighted_quantiles(draws, np.ones(len(draws)), np.array([0.05, 0.5, 0.95]))
    mean, sd = (np.ma.filled(x, np.nan) for x in (finite.mean(0), finite.std(0)))
    return {"mean": mean, "sd": sd, "q05": q05, "q50": q50, "q95": q95}


@dataclass(frozen=True, eq=False)
class Forecast:
    """A setting's outcomes at `times` on the solver's clock, with the cells that were `scored`.
    Under a scenario, `unchanged` makes the setting without it."""

    setting: ForecastSetting
    times: Array
    outcomes: Outcomes
    scored: Any
    unchanged: Callable[[], ForecastSetting] | None

    @functools.cached_property
    def baseline(self) -> Outcomes | None:
        return outcomes_of(self.unchanged(), self.times) if self.unchanged else None


class Prediction(Propagation):
    """A forecast. It is a `Propagation` whose names begin with the observed columns, which have
    their noise. Its draws are in the order of the posterior's."""

    def __init__(self, core: PropagationCore, forecast: Forecast) -> None:
        super().__init__(core)
        self._forecast = forecast

    @property
    def dates(self) -> list[Any] | None:
        """The `times` as dates, or None if the data had none."""
        return dates_of(self.times, self._forecast.setting.fitted)

    @property
    def verdict(self) -> str:
        """Whether the forecast was computed rightly, and why, in plain words."""
        return answer_verdict(self._core.run)

    def _with_dates(self, table: Any, times: Array) -> Any:
        import pandas as pd

        if (dates := dates_of(times, self._forecast.setting.fitted)) is not None:
            table.insert(0, "date", pd.to_datetime(dates))
        return table

    def summary(self) -> Any:
        """Return a DataFrame by time and name: mean, sd, q05, q50 and q95, after any date."""
        return self._with_dates(super().summary(), self.times.repeat(len(self.names)))

    def _paired_with(self, other: "Prediction | None") -> Outcomes:
        if other is None:
            if self._forecast.baseline is None:
                raise InputError("this is no scenario. Pass another Prediction to compare it with.")
            return self._forecast.baseline
        if not isinstance(other, Prediction):
            raise InputError(f"expected a Prediction, not a {type(other).__name__}.")
        mine, theirs = (x._forecast.setting for x in (self, other))
        is_paired = mine.seed == theirs.seed and mine.draws.keys() == theirs.draws.keys()
        if not (
            is_paired and all(np.array_equal(x, theirs.draws[k]) for k, x in mine.draws.items())
        ):
            raise InputError(
                "these are not paired. Predict both from one fit, with the same draws and seed."
            )
        if not np.array_equal(self.times, other.times) or set(self.names).isdisjoint(other.names):
            raise InputError(
                "these differ in their times or their groups. Predict both for the same."
            )
        return other._forecast.outcomes

    def difference(self, other: "Prediction | None" = None) -> Any:
        """Return this forecast minus another, draw by draw and without the noise of measurement.

        Args:
            other: One from the same fit, for the same times and groups. By default it is this one
                without its `values`.

        Returns:
            A DataFrame like `summary`. Its column `higher` is the chance that this one is higher.
        """
        import pandas as pd

        mine, theirs = self._forecast.outcomes.noiseless, self._paired_with(other).noiseless
        names = [key for key in mine if key in theirs]
        with np.errstate(invalid="ignore"):
            changes = np.stack([mine[key] - theirs[key] for key in names], -1)
        changes = changes.reshape(len(changes), -1)
        higher = (changes > 0).sum(0) / np.maximum((~np.isnan(changes)).sum(0), 1)
        index = pd.MultiIndex.from_product([self.times, names], names=["time", "state"])
        table = pd.DataFrame(_described(changes) | {"higher": higher}, index)
        return self._with_dates(table, self.times.repeat(len(names)))

    def _totalled(self) -> dict[str, list[str]]:
        """Return the counts that make up each total. An indexed one is also summed over labels."""
        outcomes, groups = self._forecast.outcomes, self._forecast.setting.groups
        parts: dict[str, list[str]] = {}
        for name in outcomes.starts:
            column, i = outcomes.columns[name]
            for key in dict.fromkeys([in_group(base_of(column), groups[i].label), name]):
                parts.setdefault(key, []).append(name)
        return parts

    def _sums(self, arrays: Mapping[str, Array]) -> Arrays:
        """Add each count up over the times."""
        return {
            key: np.sum([arrays[name].sum(1) for name in names], axis=0)
            for key, names in self._totalled().items()
        }

    def _spans(self) -> dict[str, Any]:
        """Return the times or dates between which each total counts."""
        import pandas as pd

        setting, starts = self._forecast.setting, self._forecast.outcomes.starts
        first = np.array([min(starts[x][0] for x in names) for names in self._totalled().values()])
        spans = {"from": first, "to": np.full(len(first), self._forecast.times[-1])}
        spans = {key: setting.spec.system.clock(x) for key, x in spans.items()}
        if not setting.fitted.origin:
            return spans
        return {key: pd.to_datetime(dates_of(x, setting.fitted)) for key, x in spans.items()}

    def totals(self) -> Any:
        """Return each count's sum over all the times, for the columns that use change() or
        accrued().

        Returns:
            A DataFrame by name: mean, sd, q05, q50 and q95. For a scenario, `change`, `change_q05`
            and `change_q95` describe the paired difference of the expected totals. `from` and
            `to` are the times between which it counts, or the dates if the data had them.
        """
        import pandas as pd

        outcomes, baseline = self._forecast.outcomes, self._forecast.baseline
        sums, count = self._sums(outcomes.draws), self._forecast.setting.count
        columns = _described(np.column_stack([np.zeros((count, 0)), *sums.values()]))
        if baseline and sums:
            mine, theirs = self._sums(outcomes.centres), self._sums(baseline.centres)
            change = _described(np.column_stack([mine[key] - theirs[key] for key in sums]))
            columns |= {
                "change": change["mean"],
                "change_q05": change["q05"],
                "change_q95": change["q95"],
            }
        return pd.DataFrame(columns | self._spans(), pd.Index(list(sums), name="state"))

    def scores(self) -> Any:
        """Return how well the forecast did on the observations in `data` that the fit never saw.

        Returns:
            A DataFrame by column. It has the number of `cells`, the shares of them within the 50%
            and 90% intervals, and the mean `crps`, which is in the column's unit and best if small.
        """
        return scores_by_column(self._forecast.scored)

    @property
    def _tables(self) -> dict[str, Any]:
        tables = {"scores": self.scores(), "totals": self.totals()}
        if len(scored := self._forecast.scored):
            tables["scored_cells"] = self._with_dates(scored.copy(), scored["time"].to_numpy())
        if self._forecast.unchanged:
            tables["difference"] = self.difference()
        return {key: table for key, table in tables.items() if len(table)}

    def _write(self, folder: Path) -> None:
        super()._write(folder)
        write_tables(folder, self._tables)

    def save(self, folder: PathLike) -> None:
        """Write summary.csv, draws.npz and run.json, and any totals, scores and differences.

        Args:
            folder: Where to write them.
        """
        with new_run(folder, "predict", self._core.run) as staging:
            self._write(staging)
