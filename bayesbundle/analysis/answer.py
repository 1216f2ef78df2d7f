"""What the answers to the questions after a fit have in common."""

import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from bayesbundle.dataset.dataset import Dataset
from bayesbundle.model.spec import ModelSpec
from bayesbundle.posterior.core import PosteriorCore
from bayesbundle.posterior.posterior import Posterior, loaded, posterior_core
from bayesbundle.runtime import notebook
from bayesbundle.runtime.errors import InputError, UntrustworthyWarning
from bayesbundle.runtime.files import flat, write_csv
from bayesbundle.runtime.folders import new_run
from bayesbundle.runtime.types import PathLike
from bayesbundle.runtime.versions import versions
from bayesbundle.verdict.analysis import answer_verdict
from bayesbundle.verdict.findings import Finding, Severity, record, texts
from bayesbundle.verdict.judged import Judged

# This is the version of an answer's run.json.
FORMAT = 1


def fitted_model(posterior: Posterior | PathLike, question: str) -> tuple[PosteriorCore, Dataset]:
    """Return a fit's draws and its data set, and refuse the draws of a Pyro program."""
    result = posterior_core(loaded(posterior))
    if result.dataset is None:
        raise InputError(
            f"{question} needs the fit of a Model to a table. A Pyro program is not stored with "
            "its draws, so use Pyro's own tools on those."
        )
    return result, result.dataset


def run_record(
    question: str, findings: Iterable[Finding], notes: Iterable[str] = (), **figures: Any
) -> dict[str, Any]:
    """Return the content of an answer's run.json."""
    findings = list(findings)
    return {
        "format": FORMAT,
        "question": question,
        **record(findings),
        "caveats": texts(findings, Severity.CAVEAT),
        "notes": list(dict.fromkeys([*notes, *texts(findings, Severity.NOTE)])),
        **figures,
        "versions": versions(),
    }


def with_verdict(table: Any, run: dict[str, Any]) -> Any:
    """Return a public function's DataFrame, with its verdict in its `attrs`. If that is bad, first
    give it to the function's caller as a warning."""
    table.attrs |= {"trustworthy": run["trustworthy"], "verdict": answer_verdict(run), "run": run}
    if not run["trustworthy"]:
        warnings.warn(table.attrs["verdict"], UntrustworthyWarning, stacklevel=3)
    return table


def write_tables(folder: Path, tables: Mapping[str, Any]) -> None:
    for name, table in tables.items():
        write_csv(folder / f"{name}.csv", flat(table))


class Answer(Judged):
    """A table, with the evidence for or against trusting it."""

    def __init__(self, run: dict[str, Any], tables: dict[str, Any], spec: ModelSpec | None) -> None:
        # The table "summary" comes first.
        self._run, self._tables, self._spec = run, tables, spec

    @property
    def verdict(self) -> str:
        """Whether it can be trusted, and why, in plain words."""
        return answer_verdict(self._run)

    def save(self, folder: PathLike) -> None:
        """Write its tables as CSV files, and run.json.

        Args:
            folder: Where to write them.
        """
        with new_run(folder, self._run["question"], self._run) as staging:
            self._write(staging)

    def _write(self, folder: Path) -> None:
        write_tables(folder, self._tables)

    def _table(self, method: str) -> str:
        options = {"float_format": "{:.4g}".format, "max_rows": 60}
        return str(getattr(self._tables["summary"], method)(**options))

    def __repr__(self) -> str:
        return self._table("to_string") + "\n\n" + "\n- ".join([self.verdict, *self._run["notes"]])

    def _repr_html_(self) -> str:
        remarks = notebook.paragraphs([self.verdict, *self._run["notes"]])
        return notebook.block([self._table("to_html"), *remarks])
