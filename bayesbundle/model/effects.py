"""A group's effects that are correlated, or vary between occasions, as ordinary priors."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from bayesbundle.expressions.graph import ONE, Expr, apply, log, name, total
from bayesbundle.expressions.names import is_name
from bayesbundle.model.distribution import Distribution, read_distribution
from bayesbundle.model.tables import as_text, check_table
from bayesbundle.runtime.errors import InputError, check_count, check_known, place

DEFAULT_LKJ = "LKJ(2)"
# Each occasion adds a parameter to every group, for each effect.
_MOST_OCCASIONS = 50
# A set's correlations grow as the square of its effects.
_MOST_CORRELATED = 12


class Occasions(NamedTuple):
    """Effects that vary between occasions. Each becomes a parameter for every occasion, and a
    definition that picks one by `column`."""

    column: str
    highest: int
    priors: dict[str, Any]
    definitions: dict[str, str]


def read_occasions(table: Any) -> Occasions:
    table = check_table(table, ("column", "count", "priors"))
    if table.keys() != {"column", "count", "priors"} or not is_name(as_text(table["column"])):
        raise InputError(
            'give column = "OCC", its highest value as `count`, and [groups.occasions.priors].'
        )
    column, count, priors = table["column"], table["count"], check_table(table["priors"])
    check_count("count", count, 2)
    if count > _MOST_OCCASIONS:
        raise InputError(f"the limit is {_MOST_OCCASIONS} occasions. Merge some.")
    own = {key: [f"{key}_{i + 1}" for i in range(count)] for key in priors}
    each_prior = {each: priors[key] for key in priors for each in own[key]}
    definitions = {key: f"choose({column}, {', '.join(own[key])})" for key in priors}
    return Occasions(column, count, each_prior, definitions)


class Correlated(NamedTuple):
    """A set of correlated effects. `shared` has the priors of the partial correlations, `local`
    each effect's prior given those before it, and `derived` the correlations that are not partial
    ones."""

    shared: dict[str, Distribution]
    local: dict[str, Distribution]
    derived: dict[str, Expr]


def _members(entry: Any, local: Mapping[str, Distribution]) -> tuple[list[str], Expr]:
    entry = check_table(entry, ("of", "prior"))
    keys = entry.get("of")
    if not (
        isinstance(keys, list) and 2 <= len(keys) == len(set(map(str, keys))) <= _MOST_CORRELATED
    ):
        raise InputError(f'name 2 to {_MOST_CORRELATED} effects, as in of = ["CL", "V"].')
    for key in map(as_text, keys):
        check_known(key, local, f"{key!r} is not in [groups.priors].")
        if local[key].kind not in ("Normal", "LogNormal") or local[key].truncated:
            raise InputError(f"the prior of {key} must be Normal or LogNormal, and not truncated.")
    with place("prior"):
        prior = read_distribution(entry.get("prior", DEFAULT_LKJ), {})
        if prior.kind != "LKJ" or prior.names or prior.truncated:
            raise InputError('give LKJ with a number, such as "LKJ(2)".')
    return keys, prior.args[0]


def correlate(stem: str, entry: Any, local: Mapping[str, Distribution]) -> Correlated:
    """Write correlated effects as a chain of conditional priors. In the vine of Lewandowski,
    Kurowicka and Joe (2009), independent partial correlations give the Cholesky factor."""
    keys, shape = _members(entry, local)
    found, factor, scores = Correlated({}, {}, {}), list[list[Expr]](), list[Expr]()
    for i, key in enumerate(keys):
        row, left, prior = [], ONE, local[key]
        for j, other in enumerate(keys[:i]):
            partial = f"{stem}_{other}_{key}" + "_partial" * bool(j)
            found.shared[partial] = Distribution("LKJ", (shape + (len(keys) - 2 - j) / 2,))
            row.append(name(partial) * left)
            left *= apply("sqrt", 1 - name(partial) * name(partial))
            if j:
                products = (a * b for a, b in zip(row, factor[j], strict=True))
                found.derived[f"{stem}_{other}_{key}"] = total(products)
        mean, sd = prior.args
        mean += sd * total(a * z for a, z in zip(row, scores, strict=True))
        found.local[key] = replace(prior, args=(mean, sd * left))
        value = log(name(key)) if prior.family.exponentiated else name(key)
        scores.append((value - mean) / (sd * left))
        factor.append([*row, left])
    return found
