"""What the rows of a NONMEM or Monolix event table mean."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from bayesbundle.data import cells
from bayesbundle.data.table import Table
from bayesbundle.runtime.errors import InputError
from bayesbundle.runtime.types import Array

# The headers that each item may have, NONMEM's first.
ITEMS = {
    **{key: (key,) for key in ("ID", "EVID", "MDV", "RATE", "TINF", "ADDL", "II", "SS")},
    **{key: (key,) for key in ("CENS", "LIMIT")},
    "AMT": ("AMT", "AMOUNT"),
    "DV": ("DV", "Y"),
    "CMT": ("CMT", "ADM"),
    "DVID": ("DVID", "YTYPE"),
    "OCC": ("OCC", "OCCASION"),
}
# NONMEM's items for calendar dates, and its others that we do not support.
_DATES = ("DATE", "DAT1", "DAT2", "DAT3")
_UNSUPPORTED = (*_DATES, "PCMT", "CALL", "CONT", "L2", "MRG_", "RAW_", "RPT_")
OBSERVATION, DOSE, OTHER, RESET, RESET_AND_DOSE = EVIDS = range(5)
_MDVS = (0, 1, 2, 100, 101)
# The RATE that leaves the duration to the model.
_MODELLED = -2
# NONMEM's users mark a row to ignore with a C or an @ in its first cell.
_IGNORED = re.compile(r"[Cc@](\b|\d|$)")
_NUMERIC = re.compile(r"[-+.\d]")


def header_of(table: Table, item: str) -> str | None:
    return next((key for key in ITEMS[item] if table.has(key)), None)


def _numbers(table: Table, item: str) -> Array:
    """Return an item's numbers. An empty cell is zero, as in NONMEM, and so is a missing column."""
    header = header_of(table, item)
    return np.nan_to_num(table.numbers(header)) if header else np.zeros(len(table))


def code(label: object) -> str:
    """Return a compartment's or an output's label in one spelling, or "" if it is missing."""
    text = "" if label is None or cells.is_missing(str(label)) else str(label)
    return re.sub(r"^(\d+)\.0*$", r"\1", text)


def codes(table: Table, item: str) -> Array:
    header = header_of(table, item)
    return np.array([code(x) for x in table.labels(header)] if header else [""] * len(table))


def refuse(table: Table, bad: Array, item: str, cause: str) -> None:
    table.refuse(bad, (header_of(table, item) if item in ITEMS else None) or item, cause)


def without_comments(table: Table) -> Table:
    """Drop the rows that begin with C or @, in a first column of numbers or one named C."""
    first = [cells.clean(x) if isinstance(x, str) else "0" for x in table.grid.columns[0]]
    numeric = np.mean([bool(_NUMERIC.match(x)) for x in first]) > 0.5
    if not (numeric or table.grid.headers[0].casefold() == "c"):
        return table
    rows = [row for row, cell in enumerate(first) if _IGNORED.match(cell)]
    return table.without(rows, "a comment") if rows else table


@dataclass(frozen=True, eq=False)
class Records:
    """What each row of an event table means, as arrays over the rows. `modelled` rows leave their
    duration to the model, and `steady` is the interval of a dose at steady state, else zero.
    `censoring` is one of the codes in `cells`."""

    observes: Array
    doses: Array
    resets: Array
    amounts: Array
    durations: Array
    modelled: Array
    additional: Array
    intervals: Array
    steady: Array
    compartments: Array
    censoring: Array
    limits: Array

    @classmethod
    def of(cls, table: Table, amount: str | None, used: Collection[str]) -> "Records":
        """Read and check the rows. `amount` is the amounts' header, and `used` the model's
        columns."""
        for key in _UNSUPPORTED:
            if table.has(key) and key.casefold() not in map(str.casefold, used):
                filled = [code(cell) not in ("", "0") for cell in table.labels(key)]
                cause = f"{key} is not supported. Remove or rename the column"
                times = ", and give TIME as the time since the start." if key in _DATES else "."
                refuse(table, np.array(filled), key, cause + times)
        amounts = np.nan_to_num(table.numbers(amount)) if amount else np.zeros(len(table))
        evid, mdv, rate, tinf, addl, ii, ss, cens = (
            _numbers(table, x) for x in ("EVID", "MDV", "RATE", "TINF", "ADDL", "II", "SS", "CENS")
        )
        header = header_of(table, "EVID")
        unmarked = np.isnan(table.numbers(header)) if header else np.ones(len(table), bool)
        evid = np.where(unmarked & ((amounts != 0) | (ss != 0)), DOSE, evid)
        doses = np.isin(evid, (DOSE, RESET_AND_DOSE))
        checks = [
            ("EVID", ~np.isin(evid, EVIDS), "this EVID is not supported. Use 0 to 4."),
            ("MDV", ~np.isin(mdv, _MDVS), "this MDV is not supported. Use 0 or 1."),
            ("CENS", ~np.isin(cens, (-1, 0, 1)), "this CENS is not supported. Use 0, 1 or -1."),
            ("EVID", (amounts != 0) & ~doses, "this row has an amount and is no dose. Use 1 or 4."),
            (amount or "", amounts < 0, "the amount is negative. Correct it."),
            ("SS", doses & ~np.isin(ss, (0, 1)), "only SS = 1 is supported. Write out the doses."),
            (
                "SS",
                doses & (ss == 1) & (amounts == 0),
                "a steady infusion, with SS and no amount, is not supported. Give an amount that "
                "lasts for II at this RATE.",
            ),
            (
                "RATE",
                doses & (rate < 0) & (rate != _MODELLED),
                "this RATE is not supported. Use -2, and give the dose's `duration` in the model.",
            ),
            ("TINF", doses & (tinf < 0), "the duration is negative. Correct it."),
            ("TINF", doses & (tinf > 0) & (rate != 0), "this row has a RATE too. Keep one."),
            ("ADDL", doses & ((addl < 0) | (addl % 1 != 0)), "give a whole number, not negative."),
            ("II", doses & ((addl > 0) | (ss > 0)) & (ii <= 0), "ADDL and SS need a positive II."),
        ]
        for item, bad, cause in checks:
            refuse(table, bad, item, cause)
        compartments = codes(table, "CMT")
        off = np.char.startswith(compartments, "-") & (evid != OBSERVATION)
        refuse(table, off, "CMT", "turning a compartment off is not supported. Use a reset.")
        header = header_of(table, "LIMIT")
        return cls(
            (evid == OBSERVATION) & (mdv == 0),
            doses & (amounts != 0),
            np.isin(evid, (RESET, RESET_AND_DOSE)),
            amounts,
            np.where(rate > 0, amounts / np.where(rate > 0, rate, 1), tinf),
            doses & (rate == _MODELLED),
            (addl * doses).astype(int),
            ii,
            ii * ss * doses,
            compartments,
            np.select([cens == 1, cens == -1], [cells.AT_MOST, cells.ABOVE], cells.EXACT),
            table.numbers(header) if header else np.full(len(table), np.nan),
        )


def _flags(table: Table, item: str, allowed: Collection[int] | None = None) -> Array:
    """Return an item's numbers, or zeros unless the column holds what an event table's would."""
    try:
        values = _numbers(table, item)
    except InputError:
        return np.zeros(len(table))
    return values * (allowed is None or np.isin(values, list(allowed)).all())


def unobserved(table: Table, observed: Collection[str]) -> Array:
    """Mark the rows that EVID or MDV says are no observation, in a table of any format."""
    own, items = {key.casefold() for key in observed}, {"EVID": EVIDS, "MDV": _MDVS}
    marks = (_flags(table, key, items[key]) for key in items if key.lower() not in own)
    return np.any([np.zeros(len(table)), *marks], axis=0)


def signs_of_events(table: Table, used: Collection[str], seen: Array, dosed: Array) -> list[str]:
    """Return the reasons why a table that is read as a plain one may be an event table. `seen` are
    the observed values (rows, columns), and `dosed` marks the rows that give a dose."""
    own = {key.casefold() for key in used}
    unused = [key for key, headers in ITEMS.items() if own.isdisjoint(map(str.lower, headers))]
    signs = []
    if dosed.any() and np.any(seen[dosed] == 0) and not np.nan_to_num(seen[dosed]).any():
        signs.append("its zeros on dose rows are fitted as observations")
    if any(header_of(table, item) for item in ("AMT", "EVID", "MDV", "DV")):
        ignored = [x for x in ("RATE", "TINF", "ADDL", "SS", "CENS") if _flags(table, x).any()]
        ignored += ["EVID"] * bool(np.any(_flags(table, "EVID", EVIDS) >= RESET))
        ignored += [x for x in ("DVID", "CMT") if _differ(table, x, seen, dosed)]
        if ignored := [key for key in ignored if key in unused]:
            signs.append(f"{', '.join(ignored)} {'are' if ignored[1:] else 'is'} not read")
    return signs


def _differ(table: Table, item: str, seen: Array, dosed: Array) -> bool:
    """Return whether an item takes several values among the doses, or in one observed column."""
    values = _flags(table, item)
    parts = [dosed, *~np.isnan(seen.T)]
    return any(len(np.unique(values[part])) > 1 for part in parts)
