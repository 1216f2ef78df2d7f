"""What a file of another format comes to."""

import csv
import io
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bayesbundle.runtime.files import inert, read_bytes

_NUMBERS = re.compile(r"([-+\d.e; ]|inf)*", re.I)


@dataclass(eq=False)
class Translation:
    """A file's model as tables, and its data. `doubts` say what was read otherwise than it may be
    meant, and `obstacles` why a model that can be simulated cannot be fitted. `parameter_rows` are
    those of a PEtab parameter table."""

    tables: dict[str, Any] = field(default_factory=dict)
    data: dict[str, list[Any]] | None = None
    doubts: list[str] = field(default_factory=list)
    obstacles: list[str] = field(default_factory=list)
    parameter_rows: dict[str, dict[str, str]] = field(default_factory=dict)
    files: dict[Path, bytes] = field(default_factory=dict)

    def read(self, path: Path) -> bytes:
        self.files[path] = read_bytes(path)
        return self.files[path]

    def parameter_table(self, values: Mapping[str, float]) -> str:
        """Return the text of the PEtab problem's parameter table, with these nominal values."""
        rows = [
            {column: x if _NUMBERS.fullmatch(x) else inert(x) for column, x in row.items()}
            | ({"nominalValue": repr(values[key])} if key in values else {})
            for key, row in self.parameter_rows.items()
        ]
        text, header = io.StringIO(), dict.fromkeys(column for row in rows for column in row)
        writer = csv.DictWriter(text, list(header), delimiter="\t", lineterminator="\n")
        writer.writerows([{column: inert(column) for column in header}, *rows])
        return text.getvalue()
