"""Reading [groups]."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from bayesbundle.expressions.names import is_variable
from bayesbundle.model.distribution import Distribution
from bayesbundle.model.effects import Correlated, Occasions, correlate, read_occasions
from bayesbundle.model.group_values import check_group_values
from bayesbundle.model.tables import as_text, check_table
from bayesbundle.runtime.errors import InputError, place


class GroupsTable(NamedTuple):
    """`priors` has the text of each group's own, with those for its `occasions`."""

    column: str | None
    priors: dict[str, Any]
    occasions: Occasions | None


def read_groups(table: Any, definitions: Collection[str], reads_events: bool) -> GroupsTable:
    with place("[groups]"):
        groups = check_table(
            table, ("column", "priors", "correlations", "occasions", "file", "values")
        )
        priors = check_table(groups.get("priors", {}))
        if groups and reads_events:
            groups = {"column": "ID"} | groups
        if groups and "column" not in groups:
            raise InputError('`column` is missing. Add one, such as column = "subject".')
        column = as_text(groups["column"]) if groups else None
    check_group_values(groups.get("values", {}))
    if "occasions" not in groups:
        return GroupsTable(column, priors, None)
    with place("[groups.occasions]"):
        own = read_occasions(groups["occasions"])
        for key in sorted({*priors, *definitions} & {*own.priors, *own.definitions}):
            raise InputError(f"the model has the name {key} already. Rename one.")
    return GroupsTable(column, priors | own.priors, own)


def read_correlations(
    table: Mapping[str, Any], marginal: Mapping[str, Distribution], taken: Collection[str]
) -> Correlated:
    """Return all sets of correlated effects as one. `marginal` has the groups' priors as they were
    written, and the names in `taken` are not free for a correlation."""
    with place("[groups.correlations]"):
        entries = check_table(table.get("correlations", {}))
    found = Correlated({}, {}, {})
    for stem, entry in entries.items():
        with place(f"[groups.correlations] {stem}"):
            shared, local, derived = correlate(stem, entry, marginal)
            for key in (x for x in local if x in found.local):
                raise InputError(f"{key} is in another set too. Join the two.")
            names = {*taken, *found.shared, *found.derived}
            for key in (*shared, *derived):
                if key in names or not is_variable(key):
                    raise InputError(f"its correlation cannot be named {key!r}. Rename it.")
                names.add(key)
        found = Correlated(found.shared | shared, found.local | local, found.derived | derived)
    return found
