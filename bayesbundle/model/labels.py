"""[labels]: the words and units that plots show in place of a model's names."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from bayesbundle.expressions.names import base_of
from bayesbundle.model.tables import as_text, check_table
from bayesbundle.runtime.errors import InputError, check_known, place

# A longer label would not fit beside any axis.
_LONGEST = 200


@dataclass(frozen=True)
class AxisLabels:
    """Each labelled name's text and unit. Either may be empty."""

    entries: Mapping[str, tuple[str, str]] = field(default_factory=dict)

    @classmethod
    def read(cls, table: Any, names: Collection[str]) -> "AxisLabels":
        """Read a [labels] table. `names` are all that may have a label."""
        known, entries = list(dict.fromkeys([*names, *map(base_of, names)])), {}
        for key, entry in check_table(table).items():
            with place(f"[labels] {key}"):
                check_known(key, known, "the model has no such name.")
                entry = entry if isinstance(entry, dict) else {"text": entry}
                check_table(entry, ("text", "unit"))
                text, unit = (as_text(entry[x]) if x in entry else "" for x in ("text", "unit"))
                if len(text + unit) > _LONGEST:
                    raise InputError(f"this has over {_LONGEST} characters. Shorten it.")
                entries[key] = text, unit
        return cls(entries)

    def of(self, name: str) -> str | None:
        """Return a name's label, or None if it has none. One for `S` serves `S[child]` too."""
        key = next(
            (x for x in (name, name.rpartition("[")[0], base_of(name)) if x in self.entries), ""
        )
        if not key:
            return None
        text, unit = self.entries[key]
        subscripts = name.removeprefix(key)
        words = f"{text} {subscripts}".rstrip() if text else name
        return f"{words} ({unit})" if unit else words
