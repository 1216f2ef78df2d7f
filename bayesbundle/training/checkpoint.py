"""A snapshot of a training run, from which it can resume, in memory or on disk."""

import os
from dataclasses import dataclass
from typing import Any

from bayesbundle.runtime.array_files import pack, read_arrays
from bayesbundle.runtime.errors import InputError
from bayesbundle.runtime.files import write_bytes
from bayesbundle.runtime.types import Array, PathLike


@dataclass(frozen=True, eq=False)
class TrainingCheckpoint:
    """The arrays of the network, objective and optimiser, and the loop's counters. `identity` says
    which model and recipe they belong to."""

    identity: dict[str, Any]
    arrays: dict[str, Array]
    counters: dict[str, Any]

    def save(self, path: PathLike) -> None:
        notes = {"identity": self.identity, "counters": self.counters}
        write_bytes(path, pack("checkpoint", self.arrays, notes))

    @classmethod
    def load(cls, path: PathLike, identity: dict[str, Any]) -> "TrainingCheckpoint":
        """Read a checkpoint, and refuse one that was written for another `identity`."""
        if not os.path.exists(path):
            raise InputError(f"{path}: there is no checkpoint to resume. Start without resuming.")
        arrays, notes = read_arrays(path, "checkpoint")
        stored = notes.get("identity", {})
        for key, value in identity.items():
            if key in stored and stored[key] != value:
                was = f" ({stored[key]!r})" if isinstance(stored[key], str | int | float) else ""
                raise InputError(
                    f"{path}: this checkpoint has another {key}{was}. Resume with the model and "
                    "options that it was started with, or delete it."
                )
        return cls(identity, arrays, notes["counters"])
