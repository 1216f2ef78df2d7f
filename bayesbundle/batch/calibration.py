"""`Calibration`: the ranks that `calibrate` found, with their summary and verdict."""

from collections.abc import Mapping
from typing import Any

from bayesbundle.batch.workers import Failure
from bayesbundle.runtime.files import write_csv
from bayesbundle.runtime.folders import new_run
from bayesbundle.runtime.types import PathLike
from bayesbundle.verdict.calibration import DRAWS, calibration_verdict, check_calibration, p_value
from bayesbundle.verdict.findings import record
from bayesbundle.verdict.judged import Judged

FORMAT = 1


class Calibration(Judged):
    """How often the posteriors of simulated data held the true values. It is `trustworthy` if
    the ranks are uniform, and at most 5% of the fits failed."""

    def __init__(self, outcomes: Mapping[int, dict[str, int] | Failure], **facts: Any) -> None:
        import pandas as pd

        ranked = {i: x for i, x in outcomes.items() if not isinstance(x, Failure)}
        failed = {str(i): x.reason for i, x in outcomes.items() if isinstance(x, Failure)}
        self._ranks = ranks = pd.DataFrame.from_dict(ranked, orient="index").rename_axis("fit")
        columns = {
            "coverage_50": ((ranks - DRAWS / 2).abs() < 0.25 * (DRAWS + 1)).mean(),
            "coverage_90": ((ranks - DRAWS / 2).abs() < 0.45 * (DRAWS + 1)).mean(),
            "mean_rank": ranks.mean() / DRAWS,
            "p_value": {name: p_value(ranks[name].to_numpy()) for name in ranks},
        }
        self._summary = pd.DataFrame(columns).rename_axis("parameter")
        fits = len(outcomes)
        findings = check_calibration(self._summary.to_dict("index"), fits, list(failed.values()))
        self._run = {"format": FORMAT, **record(findings), "fits": fits, "failed": failed, **facts}

    def ranks(self) -> Any:
        """A DataFrame by fit: how many of 99 posterior draws lay below each true value."""
        return self._ranks.copy()

    def summary(self) -> Any:
        """A DataFrame by parameter: how often the 50% and 90% intervals held the truth, the mean
        rank (0.5 is ideal), and the p-value of the ranks' being uniform."""
        return self._summary.copy()

    @property
    def verdict(self) -> str:
        """A few sentences on whether the calibration passed, and why."""
        return calibration_verdict(self._run)

    def save(self, folder: PathLike) -> None:
        """Write summary.csv, ranks.csv and run.json.

        Args:
            folder: Where to write them.
        """
        with new_run(folder, "calibrate", self._run) as staging:
            write_csv(staging / "summary.csv", self._summary.reset_index())
            write_csv(staging / "ranks.csv", self._ranks.reset_index(allow_duplicates=True))

    def __repr__(self) -> str:
        short = "{:.3g}".format
        table = self._summary.to_string(float_format=short, max_rows=60, index_names=False)
        return "\n".join([table, "", self.verdict, *self._run["notes"]])
