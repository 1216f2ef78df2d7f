"""A scenario: other values for some of a model's names, from the start or from a time on.

A changed name becomes a definition that chooses between what it was before and what it is after,
in a copy of the model. Numbers go in as parameters, so that many can be tried without compiling.
"""

import copy
import functools
import json
import math
import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bayesbundle.analysis.naming import named
from bayesbundle.data import events
from bayesbundle.expressions.arrays import evaluate
from bayesbundle.expressions.dependencies import followers
from bayesbundle.expressions.graph import names_in
from bayesbundle.expressions.names import SUBSCRIPT, WORD, base_of, hidden_name, visible
from bayesbundle.expressions.parse import label_test, parse, resolve
from bayesbundle.model.asked import names_written_in
from bayesbundle.model.quantities import Quantities
from bayesbundle.model.rewriting.indices import entries_of
from bayesbundle.model.spec import ModelSpec
from bayesbundle.runtime.errors import InputError, check_known, place
from bayesbundle.runtime.types import Array, Arrays

# A new value is a formula, a number, or an array (draws, groups).
Value = str | float | Array
# These columns of an event table say how a dose is given.
_DOSING_ITEMS = (*events.ITEMS["AMT"], "RATE", "TINF", "ADDL", "II")
# These keys of a dose that is typed in the model can be changed, as in "gut.amount".
_DOSE_KEYS = ("amount", "times", "every", "count", "duration", "steady")
# The changed model's parameters get their values from outside, so any prior will do.
_ANY_PRIOR = "Normal(0, 1)"


def _checked(key: str, value: Any) -> str | float:
    if isinstance(value, str):
        with place(f"{named('values')}: {key}"):
            return value if (expr := parse(value)).names else float(expr.value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(
            f'{named("values")}: {key!r} must be a finite number, or a formula such as "2*{key}".'
        )
    return float(value)


def _in_place_of(key: str, text: str, stand_in: str) -> str:
    """Return a formula with `stand_in` for the name that it is the new value of. An entry may be
    written without its subscript."""
    own = rf"(?<![\w.])(?:{re.escape(key)}|{re.escape(base_of(key))}(?!{SUBSCRIPT}))(?![\w(])"
    return re.sub(own, lambda _: f"({stand_in})", re.sub(r",\s+(?=[^\[]*\])", ",", text))


def _from_old_values(key: str, text: str, olds: Mapping[str, str]) -> str:
    """Return the formula for a name's new value, in which each name in `olds` has its old one."""
    text = _in_place_of(key, text, olds[key])
    return re.sub(rf"(?<![\w.]){WORD}(?:{SUBSCRIPT})?", lambda x: olds.get(x[0], x[0]), text)


def changed_numbers(key: str, value: str | float, old: Array, spec: ModelSpec) -> Array:
    """Return the new numbers of a column or a dose, whose formula may read only those and
    constants."""
    own = hidden_name("before", 0)
    text = _in_place_of(key, value, own) if isinstance(value, str) else value
    expr = resolve(parse(text), spec.system.known)
    for other in sorted(expr.names - {own}):
        raise InputError(
            f"{named('values')}: {key}: this can read only {key} and constants, not {other!r}."
        )
    return evaluate([expr], {own: old})[0] + 0 * old


def dose_columns(spec: ModelSpec) -> list[str]:
    """Return the columns of a table that say how doses are given."""
    parts = [x for dose in spec.regimen.doses for x in dose.parts if isinstance(x, str)]
    parts += sorted(names_in(spec.regimen.formulas.values()))
    return [*parts, *(_DOSING_ITEMS if spec.reads_events else ())]


@dataclass(frozen=True, eq=False)
class Scenario:
    """New values for the model's `names`, for `columns` of doses, and for the keys of `doses` that
    are typed in the model. They hold `since` a time on the solver's clock, or else throughout."""

    names: dict[str, Value] = field(default_factory=dict)
    columns: dict[str, str | float] = field(default_factory=dict)
    doses: dict[tuple[str, str], Any] = field(default_factory=dict)
    since: float | None = None

    def __bool__(self) -> bool:
        return bool(self.names or self.columns or self.doses)

    @classmethod
    def read(cls, spec: ModelSpec, values: Any, since: float | None) -> "Scenario":
        """Sort a user's `values` for a model as it was written."""
        if values is not None and not hasattr(values, "items"):
            raise InputError(f"values is a {type(values).__name__}. Pass a dict by name.")
        if since is not None and not values:
            raise InputError(
                f"{named('since')} says when the changes in {named('values')} begin to hold, and "
                "there are none. Give some."
            )
        scenario = cls(since=since if since is not None and since > spec.start else None)
        owned = (
            k for k, owner in spec.owners.items() if owner not in ("time", "derived", "algebraic")
        )
        names = [*visible([*owned, *(key for key in spec.foreign if not label_test(key))])]
        headers = {x: key for key, x in spec.table("data").get("columns", {}).items()}
        columns = {key.casefold(): key for key in dose_columns(spec)}
        typed = [f"{state}.{key}" for state in spec.tables.get("doses", ()) for key in _DOSE_KEYS]
        for given, value in (values or {}).items():
            key = re.sub(r"\s*,\s*", ",", str(given))
            column = columns.get(headers.get(key, key).casefold())
            if key in typed:
                state, _, part = key.rpartition(".")
                scenario.doses[state, part] = value
            elif column and key not in spec.owners:
                if column in spec.foreign:
                    raise InputError(
                        f"{named('values')}: both doses and formulas read {key!r}. "
                        f"Pass it in {named('data')}."
                    )
                scenario.columns[column] = _checked(key, value)
                if isinstance(text := scenario.columns[column], str):
                    scenario.columns[column] = _in_place_of(key, text, column)
            elif key in spec.arrays and key not in spec.owners:
                scenario.names.update(_by_entry(spec, key, value) | scenario.names)
            else:
                if any(x.startswith(f"{key} is ") for x in spec.foreign):
                    raise InputError(
                        f"{named('values')}: {key!r} is a column of labels. "
                        f"Pass it in {named('data')}."
                    )
                if key not in names:
                    _refuse_event(key, spec)
                known = [*names, *columns.values(), *typed]
                cause = f"{named('values')}: the model has no {key!r} that can be changed."
                check_known(key, known, cause)
                scenario.names[key] = _checked(key, value)
        return scenario

    def with_doses(self, spec: ModelSpec) -> ModelSpec:
        """Return a model as it was written, with its typed doses changed."""
        tables = copy.deepcopy(spec.tables)
        for (state, key), value in self.doses.items():
            entries = tables["doses"][state]
            entries = entries if isinstance(entries, list) else [entries]
            doses = [dose for dose in spec.regimen.doses if dose.state == state]
            with place(f"{named('values')}: {state}.{key}"):
                if any(x.times is None or isinstance(x.amount, str) for x in doses) or not doses:
                    raise InputError("these doses come from the table. Name its column instead.")
                if key != "amount" and (self.since is not None or len(entries) > 1):
                    raise InputError(
                        "only the amount can change from a time on, or for several entries. For "
                        "another regimen, give the model its doses in a table."
                    )
            for entry, dose in zip(entries, doses, strict=True):
                if key != "amount":
                    entry[key] = np.asarray(value).tolist()
                    entry[key] = (
                        int(value) if key == "count" and value == int(value) else entry[key]
                    )
                    continue
                old = np.array(dose.amount, float)
                new = changed_numbers("amount", _checked("amount", value), old, spec)
                if self.since is not None:
                    new = np.where(np.array(dose.times) >= self.since, new, old)
                entry["amount"] = new.tolist()
        return ModelSpec(tables, spec.source) if self.doses else spec

    def changed_model(self, spec: ModelSpec) -> "ChangedModel":
        """Return the model with the `names` changed. `spec` is that of a bound data set."""
        formulas = {key: x if isinstance(x, str) else None for key, x in self.names.items()}
        changed = _changed_model(spec, json.dumps(formulas), self.since)
        given = {changed.afters[k]: x for k, x in self.names.items() if not isinstance(x, str)}
        return replace(changed, given={key: np.atleast_2d(x) for key, x in given.items()})


def _refuse_event(key: str, spec: ModelSpec) -> None:
    if (event := key.partition(".")[0]) in spec.tables.get("events", ()):
        raise InputError(
            f"{named('values')}: {event!r} is an event, and only the names that it reads can be "
            'changed. Name its day or its size in [constants], as in when = "t >= day", fit '
            "again, and change that constant."
        )


def _by_entry(spec: ModelSpec, key: str, value: Any) -> dict[str, Value]:
    """Return a value for each entry of an indexed name."""
    axes = tuple(axis for axis in spec.arrays[key] if not axis.name.endswith("_knot"))
    entries, shape = entries_of(key, axes), tuple(len(axis.labels) for axis in axes)
    if np.shape(value) not in ((), shape):
        raise InputError(
            f"{named('values')}: {key!r} has the shape {shape}. Give that, or one value."
        )
    each = np.broadcast_to(np.array(value, object), shape).ravel()
    return {entry: _checked(key, x) for entry, x in zip(entries, each, strict=True)}


@dataclass(frozen=True, eq=False)
class ChangedModel:
    """A model under a scenario. A changed parameter or column has its old values under its name in
    `befores`. A number for it is `given` under its name in `afters`. `left_out` are the derived
    quantities that the scenario makes meaningless."""

    spec: ModelSpec
    befores: dict[str, str] = field(default_factory=dict)
    afters: dict[str, str] = field(default_factory=dict)
    left_out: tuple[str, ...] = ()
    given: Arrays = field(default_factory=dict)

    def renamed(self, values: Mapping[str, Array]) -> Arrays:
        """Return values or columns under the names that this model has for them."""
        return {self.befores.get(key, key): x for key, x in values.items()}


def without_priors(spec: ModelSpec) -> dict[str, Any]:
    """Return a model's scalar tables without anything that only a fit needs."""
    dropped = ("groups", "ranges", "nominal", "scales", "training", "data")
    tables = {key: copy.deepcopy(x) for key, x in spec.scalar.items() if key not in dropped}
    tables["definitions"] = dict(spec.table("definitions"))
    tables["priors"] = dict.fromkeys(spec.priors, _ANY_PRIOR)
    return tables


def _rename(tables: dict[str, Any], heading: str, key: str, new: str) -> None:
    """Rename an entry in its place, since the order of inputs is that of a schedule's columns."""
    tables[heading] = {new if own == key else own: x for own, x in tables[heading].items()}


@functools.lru_cache(maxsize=16)
def _changed_model(spec: ModelSpec, formulas: str, since: float | None) -> ChangedModel:
    """`formulas` is JSON with each changed name's formula, or null if it gets a number."""
    tables, befores, afters = without_priors(spec), {}, {}
    derived = tables.pop("derived", {})
    changes, states, jumps = json.loads(formulas), spec.system.equations, {}
    olds = {key: hidden_name("before", i + 1) for i, key in enumerate(changes) if key not in states}
    # From the start, a formula reads a state's initial value.
    starts = {key: key if since is not None else f"({x})" for key, x in tables["initial"].items()}
    for i, (key, formula) in enumerate(changes.items()):
        if formula is None:
            afters[key] = formula = hidden_name("after", i + 1)
            tables["priors"][formula] = _ANY_PRIOR
        if key in states:
            jumps[key] = _from_old_values(key, formula, olds | {key: key} | starts)
            continue
        homes = ("constants", "definitions", "priors", "inputs")
        for heading in (x for x in homes if key in tables.get(x, ())):
            _rename(tables, heading, key, olds[key])
        value, befores[key] = _from_old_values(key, formula, olds), olds[key]
        switch = f"where({spec.time} < {since!r}, {olds[key]}, {value})"
        tables["definitions"][key] = value if since is None else switch
    if since is None:
        tables["initial"] |= jumps
    elif jumps:
        event = {"when": f"{spec.time} >= {since!r}", "set": jumps}
        tables.setdefault("events", {})["the scenario"] = event
    with place(named("values")):
        changed = ModelSpec(tables, spec.source)
        for key in sorted(changed.foreign.keys() - {*spec.foreign, *befores.values()}):
            check_known(key, visible(spec.owners), f"the model has no {key!r}.")
        left_out = _undefined(derived, changed)
        if kept := {key: x for key, x in derived.items() if key not in left_out}:
            changed = ModelSpec(tables | {"derived": kept}, spec.source)
    changed.axis_labels = spec.axis_labels
    return ChangedModel(changed, befores, afters, tuple(key for key in derived if key in left_out))


def _undefined(derived: Mapping[str, Any], changed: ModelSpec) -> set[str]:
    """Return the derived quantities that read, as one number, something that now changes with
    time."""
    failing = []
    for key, text in derived.items():
        try:
            Quantities({key: text}, changed.system)
        except InputError:
            failing.append(key)
    return followers(failing, {key: names_written_in(text) for key, text in derived.items()})
