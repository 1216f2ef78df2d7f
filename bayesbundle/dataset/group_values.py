"""Adding a model's [groups.values] to a table, as columns."""

import dataclasses

import numpy as np

from bayesbundle.data.grid import tidy, without_unit
from bayesbundle.data.plate_blocks import well_of
from bayesbundle.data.table import Table
from bayesbundle.model.spec import ModelSpec
from bayesbundle.runtime.errors import InputError, listed


def _spelled(label: str) -> str:
    return well_of(label) or tidy(label)


def with_group_values(table: Table, spec: ModelSpec) -> Table:
    """Return the table with each group's values in its rows. A column that the table has already
    stays as it is. The groups that have no values are left out, as the unused wells of a plate."""
    given = spec.written.get("groups", {}).get("values", {})
    if not (given and spec.group_column and table.has(spec.group_column)):
        return table
    labels = [_spelled(label or "") for label in table.labels(spec.group_column)]
    values = {tidy(key): {_spelled(k): x for k, x in own.items()} for key, own in given.items()}
    for key in (key for key, own in given.items() if len(values[tidy(key)]) < len(own)):
        raise InputError(f"{spec.source}: [groups] has two values of {key} for one well. Keep one.")

    def with_columns(headers: list[str]) -> Table:
        columns = [[values[key].get(label) for label in labels] for key in headers]
        grid = dataclasses.replace(
            table.grid,
            headers=[*table.grid.headers, *headers],
            columns=[*table.grid.columns, *columns],
        )
        return table.on(grid)

    for key in table.wanted if not table.is_part else ():
        if table.matches(key) and any(without_unit(x).casefold() == key.casefold() for x in values):
            table.doubt(
                f"{table.source}: its own column {key!r} is used, and not that of [groups]."
            )
    joined, first = with_columns(list(values)), len(table.grid.headers)
    lacking = [key for key in table.wanted if not table.matches(key)]
    places = sorted({i for key in lacking for i in joined.matches(key)})
    if not (needed := [joined.grid.headers[i] for i in places if i >= first]):
        return table
    for dose in spec.regimen.doses:
        if dose.times is None and dose.amount in lacking and joined.has(str(dose.amount)):
            raise InputError(
                f"{spec.source}: [doses] {dose.state}: {dose.amount} has one value for each group, "
                "so no row says when it is given. Add `times`."
            )
    known = {label for key in needed for label in values[key]}
    if table.is_part:
        return with_columns(needed) if known.issuperset(labels) else table
    if known.isdisjoint(labels):
        raise InputError(
            f"{spec.source}: [groups] has values for {listed(sorted(known))}, but no row of "
            f"{table.source} is of those groups. Spell them alike."
        )
    joined = with_columns(needed)
    if absent := sorted(known.difference(labels)):
        joined.doubt(
            f"{spec.source}: [groups] has values for {listed(absent)}, which {table.source} lacks."
        )
    if not (others := sorted({label for label in labels if label} - known)):
        return joined
    joined.doubt(
        f"{table.source}: [groups] has no values for {listed(others)}, so they are left out."
    )
    return joined.take(np.flatnonzero([label not in others for label in labels]))
