"""A fit's checkpoint: the results of its jobs so far.

A fit is a fixed sequence of jobs, given its seed. To resume, it starts again and takes each
result from here in place of computing it. So no stage needs code of its own for saving.
"""

import contextlib
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from bayesbundle.runtime.array_files import pack, read_arrays
from bayesbundle.runtime.errors import InputError
from bayesbundle.runtime.files import make_folder, write_bytes
from bayesbundle.runtime.job_labels import matches
from bayesbundle.runtime.types import Arrays, PathLike

# Format 3 has labels that cover all of a job's arguments, and raw counts of divergences.
_FORMAT = 3
_KIND = "checkpoint of a fit"
_PARTS = "part-*.safetensors"
# Saving more often would slow a fit, and less often would lose more when it is killed.
_SECONDS_APART = 10.0


class FitCheckpoint:
    """A folder of files, each with the results that came in since the one before. Without
    `resume`, one that is damaged or from another fit is replaced. `migrate` brings the label and
    the result of a job from an earlier format up to date."""

    def __init__(
        self,
        folder: PathLike,
        identity: dict[str, Any],
        resume: bool,
        migrate: Callable[[str, Arrays], tuple[str, Arrays]],
    ) -> None:
        self.folder, self._identity, self._migrate = Path(folder), identity, migrate
        self._stored: dict[int, tuple[str, Arrays]] = {}
        self._unsaved: dict[int, tuple[str, Arrays]] = {}
        self._parts, self._saved_at = 0, time.monotonic()
        try:
            self._load()
        except InputError:
            if resume:
                raise
            remove_checkpoint(self.folder)
            self._stored, self._parts = {}, 0
            make_folder(self.folder)
            self._write({})

    def _load(self) -> None:
        paths = sorted(make_folder(self.folder).glob(_PARTS)) if self.folder.is_dir() else []
        if not paths:
            raise InputError(
                f"{self.folder}: there is no checkpoint to resume. Start without resuming."
            )
        for path in paths:
            arrays, notes = read_arrays(path, _KIND, _FORMAT)
            for key, value in self._identity.items():
                if notes["identity"].get(key) != value:
                    raise InputError(
                        f"{self.folder}: this checkpoint has another {key}. Resume with the files "
                        "and options that it was started with, or start without resuming."
                    )
            for number, (label, shapes) in notes["jobs"].items():
                own = {key: arrays[f"{number}.{key}"].reshape(shapes[key]) for key in shapes}
                is_old = notes["format"] < _FORMAT
                self._stored[int(number)] = self._migrate(label, own) if is_old else (label, own)
        self._parts = int(paths[-1].stem.removeprefix("part-")) + 1

    @property
    def holds_work(self) -> bool:
        return self._parts > 1

    def take(self, number: int, label: str) -> Arrays | None:
        """Return a job's result, if it is here. Once a label differs, nothing later applies."""
        stored, result = self._stored.pop(number, (label, None))
        if matches(stored, label):
            return result
        self._stored.clear()
        return None

    def add(self, number: int, label: str, result: Arrays) -> None:
        """Note a result for the next save. Any thread may call this."""
        self._unsaved[number] = label, result

    def save(self, when_due: bool = False) -> None:
        if self._unsaved and not (when_due and time.monotonic() < self._saved_at + _SECONDS_APART):
            results = self._unsaved.copy()
            self._write(results)
            for number in results:
                del self._unsaved[number]

    def _write(self, results: dict[int, tuple[str, Arrays]]) -> None:
        arrays, jobs = Arrays(), {}
        for number, (label, result) in results.items():
            arrays |= {f"{number}.{key}": array for key, array in result.items()}
            jobs[number] = label, {key: np.shape(array) for key, array in result.items()}
        content = pack(_KIND, arrays, {"identity": self._identity, "jobs": jobs}, _FORMAT)
        write_bytes(self.folder / _PARTS.replace("*", f"{self._parts:06}"), content)
        self._parts, self._saved_at = self._parts + 1, time.monotonic()


def remove_checkpoint(folder: Path) -> None:
    """Remove only the checkpoint's own files, since the folder may be the user's."""
    for path in sorted(folder.glob(_PARTS))[::-1]:
        path.unlink()
    with contextlib.suppress(OSError):
        folder.rmdir()
