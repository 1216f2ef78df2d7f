"""The folder of `fit_many`: a file for each finished data set, and the tables made from them."""

import contextlib
import hashlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bayesbundle.batch.workers import Failure
from bayesbundle.bundle import file
from bayesbundle.bundle.core import BundleCore
from bayesbundle.posterior.core import SUMMARY_COLUMNS, PosteriorCore
from bayesbundle.runtime.array_files import pack, read_arrays
from bayesbundle.runtime.errors import InputError, place, refusing
from bayesbundle.runtime.files import check_format, make_folder, read_bytes, write_json, write_rows
from bayesbundle.runtime.folders import BUNDLE, refuse_overwriting
from bayesbundle.runtime.types import PathLike

FORMAT = 1
FIT_COLUMNS = ("status", "verified", "engine", "bundle_share", "ess", "r_hat", "remarks")


def digest(content: object) -> str:
    return hashlib.sha256(repr(content).encode()).hexdigest()[:24]


def packed(result: PosteriorCore, data: str) -> bytes:
    """Return the content of a result's file. `data` is the digest of the rows that were fitted."""
    assert result.dataset is not None
    columns, origin = result.dataset.columns, result.dataset.origin
    arrays = {f"draws.{key}": array for key, array in result.draws.items()}
    arrays |= {f"stats.{key}": array for key, array in result.stats.items()}
    notes = {
        "data": data,
        "names": list(result.draws),
        "labels": result.labels,
        "summary": {key: column.tolist() for key, column in result.table.items()},
        "run": result.run,
        "columns": {key: column.tolist() for key, column in columns.items()},
        "origin": origin and origin.isoformat(),
    }
    return pack("fit", arrays, notes)


def _is_at(bundle: BundleCore | None, path: Path) -> bool:
    with contextlib.suppress(InputError):
        return bundle is not None and file.identity(file.load(path)) == file.identity(bundle)
    return False


class Store:
    """The folder of one `fit_many` run. `run` is the content of its run.json."""

    def __init__(self, folder: PathLike) -> None:
        self.folder = Path(folder)
        self.bundle_path, path = self.folder / BUNDLE, self.folder / "run.json"
        foreign = f"{path}: this is not from fit-many. Choose another folder."
        with refusing(foreign, ValueError, KeyError, TypeError):
            self.run: dict[str, Any] = json.loads(read_bytes(path))
            version, _ = self.run["format"], self.run["request"]["by"]
        with place(str(path)):
            check_format(version, FORMAT)

    @classmethod
    def begin(
        cls, folder: PathLike, request: Mapping[str, Any], source: str, given: BundleCore | None
    ) -> "Store":
        """Open a new store, or that of an earlier run with the same request."""
        path = make_folder(folder) / "run.json"
        if not path.exists():
            bundle = [] if _is_at(given, path.with_name(BUNDLE)) else [BUNDLE]
            refuse_overwriting(path.parent, "fit-many", ["summary.csv", "fits.csv", *bundle])
            write_json(path, {"format": FORMAT, "request": request, "model": source})
        store = cls(folder)
        for key, value in request.items():
            if store.run["request"].get(key) != value:
                raise InputError(
                    f"{folder}: this folder holds fits with another {key}. Repeat their options "
                    "to resume them, or choose another folder."
                )
        make_folder(store.folder / "fits")
        return store

    def update(self, **facts: Any) -> None:
        self.run |= facts
        write_json(self.folder / "run.json", self.run)

    def bundle(self) -> BundleCore | None:
        """Load the shared bundle. Return None if there is none, or its file is lost or damaged."""
        with contextlib.suppress(InputError):
            return file.load(self.bundle_path) if self.run.get("engine") == "bundle" else None
        return None

    def holds(self, bundle: BundleCore) -> bool:
        return _is_at(bundle, self.bundle_path)

    def path(self, label: str) -> Path:
        """Return a data set's file. It is named by a digest, since a label may be any text."""
        return self.folder / "fits" / f"{digest(label)}.safetensors"

    def read(self, label: str) -> tuple[dict[str, Any], dict[str, Any]]:
        return read_arrays(self.path(label), "fit")

    def fitted_to(self, label: str, data: str) -> dict[str, Any] | None:
        """Return the description in a data set's file, if that is whole and fits these very
        rows."""
        try:
            notes = self.read(label)[1]
        except InputError:
            return None
        return notes if notes["data"] == data else None

    def _outcomes(self) -> Iterator[tuple[str, dict[str, Any] | Failure]]:
        for label in self.run["finished"]:
            reason = self.run["failed"].get(label)
            yield label, self.read(label)[1] if reason is None else Failure(reason)

    def summary_rows(self) -> Iterator[tuple[Any, ...]]:
        for label, notes in self._outcomes():
            if not isinstance(notes, Failure):
                columns = (notes["summary"][key] for key in SUMMARY_COLUMNS)
                yield from ((label, *row) for row in zip(*columns, strict=True))

    def fit_rows(self) -> Iterator[tuple[Any, ...]]:
        for label, notes in self._outcomes():
            if isinstance(notes, Failure):
                yield label, "failed", False, "", np.nan, np.nan, np.nan, notes.reason
                continue
            run, table = notes["run"], notes["summary"]
            yield (
                label,
                "trustworthy" if run["trustworthy"] else "untrustworthy",
                *(run[key] for key in ("verified", "engine", "bundle_share")),
                min(*table["ess_bulk"], *table["ess_tail"]),
                float(np.fmax.reduce(table["r_hat"])),
                " ".join([*run["problems"], *run["notes"]]),
            )

    def write_tables(self) -> None:
        by = self.run["request"]["by"]
        write_rows(self.folder / "summary.csv", (by, *SUMMARY_COLUMNS), self.summary_rows())
        write_rows(self.folder / "fits.csv", (by, *FIT_COLUMNS), self.fit_rows())
