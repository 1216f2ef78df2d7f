"""`Calibration`: the ranks that `calibrate` found, and the judgement of them."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesbundle.runtime.files import write_csv
from bayesbundle.runtime.folders import new_run
from bayesbundle.runtime.types import Array, PathLike

FORMAT = 1
# A rank is among this many evenly spaced draws, so it is one of 100 values.
DRAWS = 99
# The chance that right posteriors fail, over all quantities and tests together.
_FALSE_ALARM = 0.01
_MOST_FAILED = 0.05


@dataclass(frozen=True)
class Ranks:
    """By the number of the fit: each quantity's rank, or why there are none."""

    ranks: dict[int, dict[str, int]]
    failures: dict[int, str]
    facts: dict[str, Any]


def _p_value(ranks: Array) -> float:
    """Kolmogorov and Smirnov's test sees a shift; on folded ranks, a wrong width. It is blunt in
    the tails, so the outermost 2% are counted too."""
    from scipy import stats

    u = (ranks + np.random.default_rng(0).random(len(ranks))) / (DRAWS + 1)
    tests = [stats.kstest(x, "uniform") for x in (u, np.abs(2 * u - 1))]
    tests.append(stats.binomtest(int(np.isin(ranks, (0, DRAWS)).sum()), len(u), 2 / (DRAWS + 1)))
    return float(min(len(tests) * min(test.pvalue for test in tests), 1))


class Calibration:
    """How often the posteriors of simulated data held the true values."""

    def __init__(self, found: Ranks) -> None:
        import pandas as pd

        self._ranks = pd.DataFrame.from_dict(found.ranks, orient="index").rename_axis("fit")
        ranks, middle = self._ranks, DRAWS / 2
        self._summary = pd.DataFrame(
            {
                "coverage_50": ((ranks - middle).abs() < 0.25 * (DRAWS + 1)).mean(),
                "coverage_90": ((ranks - middle).abs() < 0.45 * (DRAWS + 1)).mean(),
                "mean_rank": ranks.mean() / DRAWS,
                "p_value": {name: _p_value(ranks[name].to_numpy()) for name in ranks},
            }
        ).rename_axis("parameter")
        fits, problems = len(found.ranks) + len(found.failures), self._miscalibrated()
        if len(found.failures) > _MOST_FAILED * fits:
            problems.append(
                f"{len(found.failures)} of {fits} fits failed or could not be trusted, so much of "
                f"the prior went untested. The first: {next(iter(found.failures.values()))}"
            )
        self._run = {
            "format": FORMAT,
            "trustworthy": not problems,
            "problems": problems,
            "fits": fits,
            "failed": {str(index): reason for index, reason in found.failures.items()},
            **found.facts,
        }

    def _miscalibrated(self) -> list[str]:
        table, problems = self._summary.sort_values("p_value"), []
        for name, row in table[table["p_value"] * len(table) < _FALSE_ALARM][:5].iterrows():
            shift, width = row["mean_rank"] - 0.5, row["coverage_50"] - 0.5
            # In standard errors: those of a uniform's mean, and of a fair coin's.
            shifted, stretched = np.abs([shift * 12**0.5, width * 2]) * len(self._ranks) ** 0.5
            fault = "too wide" if width > 0 else "too narrow"
            if max(shifted, stretched) < 2:
                fault = "off in their tails"
            elif shifted > stretched:
                fault = "too low" if shift > 0 else "too high"
            problems.append(
                f"The posteriors of {name} are {fault}: their 90% intervals hold the truth "
                f"{row['coverage_90']:.0%} of the time (p = {row['p_value']:.1g})."
            )
        return problems

    def ranks(self) -> Any:
        """A DataFrame by fit: how many of 99 posterior draws lay below each true value."""
        return self._ranks.copy()

    def summary(self) -> Any:
        """A DataFrame by parameter: how often the 50% and 90% intervals held the truth, the mean
        rank (0.5 is ideal), and the p-value of the ranks' being uniform."""
        return self._summary.copy()

    @property
    def run(self) -> dict[str, Any]:
        """What happened, as in run.json."""
        return copy.deepcopy(self._run)

    @property
    def trustworthy(self) -> bool:
        """Whether the ranks are uniform, and at most 5% of the fits failed."""
        return bool(self._run["trustworthy"])

    @property
    def verdict(self) -> str:
        """In plain words."""
        failed = f"{len(self._run['failed'])} of {self._run['fits']} fits failed"
        if not self.trustworthy:
            return " ".join([f"Calibration failed ({failed}).", *self._run["problems"]])
        return (
            "Calibration passed: the true values fall in their posteriors as often as they "
            f"should. {failed}."
        )

    def save(self, folder: PathLike) -> None:
        """Write summary.csv, ranks.csv and run.json.

        Args:
            folder: Where to write them.
        """
        with new_run(folder, "calibrate", self._run) as staging:
            write_csv(staging / "summary.csv", self._summary.reset_index())
            write_csv(staging / "ranks.csv", self._ranks.reset_index(allow_duplicates=True))

    def __repr__(self) -> str:
        table = self._summary.to_string(
            float_format="{:.3g}".format, max_rows=60, index_names=False
        )
        return "\n".join([table, "", self.verdict, *self._run["notes"]])
