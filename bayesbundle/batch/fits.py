"""`Fits`: what `fit_many` found."""

import copy
import datetime
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from bayesbundle.batch.store import FIT_COLUMNS, Store
from bayesbundle.bundle.bundle import Bundle
from bayesbundle.bundle.core import BundleCore
from bayesbundle.dataset.binding import rebind
from bayesbundle.model.spec import ModelSpec
from bayesbundle.posterior.core import SUMMARY_COLUMNS, PosteriorCore
from bayesbundle.posterior.posterior import Posterior
from bayesbundle.runtime.array_files import section
from bayesbundle.runtime.errors import InputError, check_known
from bayesbundle.runtime.types import PathLike
from bayesbundle.verdict.calibration import many_verdict


class Fits:
    """A posterior for each data set, kept on disk: `fits["a"]` reads one."""

    def __init__(self, store: Store) -> None:
        self._store = store

    @classmethod
    def load(cls, folder: PathLike) -> "Fits":
        """Read earlier results.

        Args:
            folder: One that `fit_many` wrote.
        """
        store = Store(folder)
        if "finished" not in store.run:
            raise InputError(
                f"{folder}: no fit has been recorded yet. Repeat the run to resume it."
            )
        return cls(store)

    def __iter__(self) -> Iterator[str]:
        """Iterate over the labels of the finished data sets, including those that failed."""
        return iter(self._store.run["finished"])

    def __len__(self) -> int:
        """The number of finished data sets, including those that failed."""
        return len(self._store.run["finished"])

    @functools.cached_property
    def _spec(self) -> ModelSpec:
        return ModelSpec(self._store.run["request"]["model"], self._store.run["model"])

    @functools.cached_property
    def _core(self) -> BundleCore | None:
        return self._store.bundle()

    def __getitem__(self, label: object) -> Posterior:
        """Read one data set's posterior.

        Args:
            label: Its value in the column `by`.
        """
        label, failed = str(label), self._store.run["failed"]
        check_known(label, self._store.run["finished"], f"there is no data set {label!r}.")
        if label in failed:
            raise InputError(f"data set {label!r} has no posterior: {failed[label]}")
        arrays, notes = self._store.read(label)
        run, origin = notes["run"], notes["origin"]
        columns, table = (
            {key: np.array(column) for key, column in notes[part].items()}
            for part in ("columns", "summary")
        )
        origin = origin and datetime.datetime.fromisoformat(origin)
        dataset = rebind(self._spec, columns, run["data"], origin)
        draws = {key: arrays[f"draws.{key}"] for key in notes["names"]}
        bundle = self._core if run["engine"] == "bundle" else None
        stats = section(arrays, "stats")
        return Posterior(PosteriorCore(draws, notes["labels"], stats, table, run, dataset, bundle))

    def _frame(self, rows: Any, columns: tuple[str, ...], levels: int) -> Any:
        import pandas as pd

        frame = pd.DataFrame(rows, columns=["the label", *columns])
        frame = frame.set_index(list(frame.columns[:levels]))
        return frame.rename_axis(index={"the label": self._store.run["request"]["by"]})

    def summary(self) -> Any:
        """A DataFrame by data set and parameter, with the columns of `Posterior.summary`."""
        return self._frame(self._store.summary_rows(), SUMMARY_COLUMNS, 2)

    def status(self) -> Any:
        """A DataFrame by data set. `status` is "trustworthy", "untrustworthy" or "failed", and
        `remarks` says why."""
        return self._frame(self._store.fit_rows(), FIT_COLUMNS, 1)

    @property
    def bundle(self) -> Bundle | None:
        """The shared bundle. None if the solver did the sampling."""
        return Bundle(self._core) if self._core else None

    @property
    def run(self) -> dict[str, Any]:
        """What happened, as in run.json."""
        return copy.deepcopy(self._store.run)

    @property
    def trustworthy(self) -> bool:
        """Whether every data set has a trustworthy posterior."""
        return bool(self._store.run["trustworthy"])

    @property
    def verdict(self) -> str:
        """A few sentences on how many posteriors can be trusted, and which cannot."""
        return many_verdict(self._store.run)

    def __repr__(self) -> str:
        return "\n".join([self.verdict, *self._store.run["notes"]])
