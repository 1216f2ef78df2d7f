"""An event table's doses and resets, rewritten as entries of [doses] with a column for each."""

import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayesbundle.data.events import code, refuse
from bayesbundle.data.table import Table
from bayesbundle.data.timeline import ADDITIONAL, ROW, Timeline
from bayesbundle.expressions.graph import Expr, name, names_in, substitute, where
from bayesbundle.expressions.parse import parse, resolve
from bayesbundle.expressions.text import Writer
from bayesbundle.model.spec import ModelSpec
from bayesbundle.runtime.errors import InputError
from bayesbundle.runtime.types import Array

# A model may get at most so many entries of [doses], since each is compiled on its own.
_MOST_WAYS = 200
Entry = dict[str, Any]


def entries_of(spec: ModelSpec) -> list[tuple[str, Entry]]:
    """Return every entry of the model's [doses], with the state that it doses."""
    pairs = spec.table("doses").items()
    return [(state, x) for state, own in pairs for x in (own if isinstance(own, list) else [own])]


def reads_rows(entry: Entry) -> bool:
    """Return whether an entry of [doses] takes its amounts and times from the table's rows."""
    return isinstance(entry["amount"], str) and entry.keys().isdisjoint({"times", "every", "count"})


class EventDoses:
    """A builder of the `doses` and `definitions` of the plain model, and the `columns` they read.

    A dose reads the `varying` columns as they are in its own row, so it gets an entry for each set
    of their values. One that could still act after its period's end is switched off there.
    """

    def __init__(
        self, spec: ModelSpec, table: Table, line: Timeline, varying: Sequence[str], subjects: Array
    ) -> None:
        self.spec, self.table, self.line, self.varying = spec, table, line, varying
        self.doses: dict[str, list[Entry]] = defaultdict(list)
        self.columns: dict[str, Array] = {}
        self._subjects, self._names = subjects, set[str]()
        self._writer = Writer(lambda: self._new_name("dose_part"))
        self.definitions, self._ends = self._writer.definitions, dict[int, str]()

    def _new_name(self, stem: str) -> str:
        taken = {*self.spec.owners, *self.spec.foreign, *self._names}
        key = next(x for i in itertools.count(1) if (x := f"{stem}_{i}") not in taken)
        self._names.add(key)
        return key

    def add_doses(self, amount: str | None) -> None:
        """Give each dose row to a state. `amount` is the header of the column of amounts."""
        spec, records, taken = self.spec, self.line.records, np.zeros(len(self.table), bool)
        own = []
        for state, entry in entries_of(spec):
            if amount and reads_rows(entry) and self.table.is_same(entry["amount"], amount):
                own.append((state, entry))
            else:
                self.doses[state].append(entry)
        # NONMEM's default is the first compartment.
        places = np.where(np.isin(records.compartments, ["", "0"]), "1", records.compartments)
        found = sorted(set(places[records.doses].tolist()))
        read = any(self.table.is_same(key, amount or "") for key in spec.foreign)
        if found and not own and (self.doses or read):
            raise InputError(
                f"{spec.source}: the model gives doses in a way of its own, and "
                f'{self.table.source} has dose rows. Give [doses] amount = "{amount}".'
            )
        if not own:
            numbered = {str(i + 1): key for i, key in enumerate(spec.system.states)}
            states = {key: key for key in spec.system.states} | numbered
            own = [(states[x], {"cmt": x}) for x in found if x in states]
        for state, entry in own:
            if "cmt" not in entry and len(found) > 1:
                raise InputError(
                    f"{spec.source}: [doses] {state}: the doses of {self.table.source} go to the "
                    f"compartments {', '.join(found)}. Say which it takes, as in cmt = {found[0]}."
                )
            rows = records.doses & ((places == code(entry["cmt"])) if "cmt" in entry else True)
            taken |= rows
            self._add_entry(state, {k: x for k, x in entry.items() if k != "cmt"}, rows)
        cause = "nothing takes this dose. Give a state's entry in [doses] this `cmt`."
        refuse(self.table, records.doses & ~taken, "CMT", cause)

    def _add_entry(self, state: str, entry: Entry, rows: Array) -> None:
        """Add the doses of these rows. They are split by whether the model decides their duration,
        and by the period at whose end they must be switched off."""
        line, records, source = self.line, self.line.records, self.line.rows
        if "steady" in entry:
            raise InputError(f"{self.spec.source}: [doses] {state}: SS gives `steady`. Remove it.")
        if "duration" not in entry:
            cause = "RATE = -2 leaves the duration to the model"
            remedy = f"Give [doses] {state} a `duration`"
            refuse(self.table, rows & records.modelled, "RATE", f"{cause}. {remedy}.")
        modelled = records.modelled if records.modelled.any() else records.durations == 0
        modelled, ends = (modelled & ("duration" in entry))[source], line.ends
        lasts = modelled | ("lag" in entry) | (line.times + records.durations[source] > ends)
        periods = np.where(lasts & np.isfinite(ends), line.periods, 0)
        chosen = rows[source] & np.isin(line.kinds, (ROW, ADDITIONAL))
        ways = set(zip(modelled[chosen], periods[chosen].tolist(), strict=True))
        for by_model, period in sorted(ways):
            way = chosen & (modelled == by_model) & (periods == period)
            own = {key: x for key, x in entry.items() if by_model or key != "duration"}
            steady = records.steady[source] * (line.kinds == ROW)
            parts = {"amount": records.amounts[source], "steady": steady}
            parts |= {} if by_model else {"duration": records.durations[source]}
            self._add(state, own, way, parts, period)

    def add_resets(self) -> None:
        """Add each reset as a dose that takes every state back to its initial value."""
        spec, resets = self.spec, self.line.resets
        if resets.any() and spec.system.steady_start is not None:
            raise InputError(
                f"{spec.source}: [steady_start] cannot follow a reset, or a subject's late first "
                "row. Write the steady state into [initial], or give [time] start."
            )
        for state, value in spec.table("initial").items() if resets.any() else ():
            factor = self._writer.value(self._at_start(value) - name(state))
            self._add(state, {"factor": factor}, resets, {"amount": resets * 1.0}, 0)

    def _at_start(self, source: Any) -> Expr:
        return substitute([self._read(source)], {self.spec.time: self.spec.start})[0]

    def _read(self, source: Any) -> Expr:
        return resolve(parse(source), self.spec.system.known)

    def _add(
        self, state: str, entry: Entry, chosen: Array, parts: Mapping[str, Array], period: int
    ) -> None:
        """Add an entry for the `chosen` rows, or one for each set of values that they have in the
        varying columns that it reads. `parts` become its columns. Unless `period` is zero, the
        entry is switched off at that period's end."""
        regimen = self.spec.regimen
        timings = {*regimen.lags.values(), *regimen.durations.values()}
        timed = [key for key in ("lag", "duration") if str(entry.get(key)) in timings]
        exprs = {key: self._read(entry[key]) for key in timed}
        exprs["factor"] = self._read(entry.get("factor", 1))
        used = names_in(exprs.values())
        read = [i for i, key in enumerate(self.varying) if key in used]
        values = self.line.varying[self.line.rows][:, read]
        for own in np.unique(values[chosen], axis=0) if read else [values[0]]:
            rows, new = chosen & (values == own).all(1), dict(entry)
            known = {self.varying[i]: x for i, x in zip(read, own.tolist(), strict=True)}
            given = dict(zip(exprs, substitute(list(exprs.values()), known), strict=True))
            if period:
                given["factor"] *= where(name(self.spec.time) < name(self._end(period)), 1, 0)
            new |= {key: self._writer.value(x) for key, x in given.items() if x is not exprs[key]}
            number = sum(map(len, self.doses.values())) + 1
            if number > _MOST_WAYS:
                raise InputError(
                    f"{self.spec.source}: [doses] {state}: its factor, lag or duration differs in "
                    f"over {_MOST_WAYS} ways between rows. Dose an amount, and divide by what "
                    "changes with time where that is observed."
                )
            for key, column in parts.items():
                if column[rows].any():
                    new[key] = f"dose {number} {key}"
                    self.columns[new[key]] = np.where(rows, column, np.nan)
            self.doses[state].append(new)

    def _end(self, period: int) -> str:
        """Return the name of a column with the time at which each subject's period of this number
        ends."""
        if period not in self._ends:
            key = self._ends[period] = self._new_name("period_end")
            ends, subjects = self.line.ends, self._subjects[self.line.rows]
            own = (self.line.periods == period) & np.isfinite(ends)
            each = np.zeros(subjects.max() + 1)
            each[subjects[own]] = ends[own]
            self.columns[key] = each[subjects]
        return self._ends[period]
