"""A model's tables, checked and turned into a system, priors and observations."""

import datetime
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from bayesbundle.expressions.dependencies import dependency_order
from bayesbundle.expressions.graph import ONE, Expr, number
from bayesbundle.expressions.names import base_of, is_variable, visible
from bayesbundle.expressions.overflow import without_overflow
from bayesbundle.expressions.parse import expand, label_test, parse, resolve
from bayesbundle.formats.translation import Translation
from bayesbundle.model.distribution import Distribution, read_distribution
from bayesbundle.model.effects import Occasions, correlate, read_occasions
from bayesbundle.model.labels import AxisLabels
from bayesbundle.model.observations import ObservationReader, is_from_other_cells, reported_delays
from bayesbundle.model.quantities import Quantities
from bayesbundle.model.regimen import Regimen
from bayesbundle.model.rewriting.draft import Axis
from bayesbundle.model.rewriting.indices import with_files_read
from bayesbundle.model.rewriting.scalar import rewritten
from bayesbundle.model.tables import as_number, as_numbers, as_text, check_table, plain
from bayesbundle.model.unsupported import refuse_unsupported
from bayesbundle.model.views import STEADY, VIEWS, seen_as
from bayesbundle.ode.system import System
from bayesbundle.runtime.errors import (
    InputError,
    check_choice,
    check_known,
    place,
    refusing,
    suggest,
)
from bayesbundle.runtime.files import read_bytes

Entry = TypeVar("Entry")

# ArviZ uses these for the axes of every result.
_RESERVED = ("chain", "draw")
# The units of time, in seconds. A year is a Julian one, and a month is a twelfth of it.
_UNITS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
_UNITS |= {"months": 2_629_800, "years": 31_557_600}


class ModelSpec:
    """What `Model` wraps. `source` names the model in error messages. `translation` is where the
    tables come from, if that is a file of another format, and `written` are the user's tables, if
    these were rewritten for an event table. A file that a table names lies in `folder`.

    `tables` are as they were typed. `table` gives one of the `scalar` tables that they come to,
    which have no indices or curves."""

    def __init__(
        self,
        tables: Mapping[str, Any],
        source: str = "model",
        translation: Translation | None = None,
        written: dict[str, dict[str, Any]] | None = None,
        folder: Path = Path(),
    ) -> None:
        self.source, self.translation = source, translation
        self.own_data = translation.data if translation else None
        self.tables: dict[str, dict[str, Any]] = {}
        self.files = dict(translation.files) if translation else {}

        def read(file: str) -> bytes:
            return self.files.setdefault(folder / file, read_bytes(folder / file))

        with place(source):
            for key, table in tables.items():
                with place(f"[{key}]"):
                    self.tables[key] = check_table(plain(table))
            self.tables = with_files_read(self.tables, read)
            self.written = written or self.tables
            # Labels are no formulas, so the rewriting must not see them.
            self._rewritten = own = rewritten(
                {k: x for k, x in self.tables.items() if k != "labels"}
            )
            self.scalar, self.curves, self.dimensions = own.draft.tables, own.curves, own.dimensions
            try:
                self._read_tables()
            except InputError as error:
                raise InputError(own.draft.as_typed(str(error))) from None

    def _read_tables(self) -> None:
        self.occasions: Occasions | None = None
        self._read_time()
        self._read_groups()
        self._check_names()
        self.constants = self._read_constants()
        own = {*self.owners, *self.table("ranges")}
        self.regimen = Regimen(self.scalar, self.start, own, self._written_out)
        for key in self.regimen.event_keys if not self.reads_events else ():
            remedy = 'Add [data] format = "events".'
            raise InputError(f"[doses] `{key}` is for event tables. {remedy}")
        self.system = self._read_system()
        self._check_steady_start()
        self.shared = self._read_each("priors", self._read_prior)
        self.local = self._read_each("groups.priors", self._read_prior)
        self._correlate()
        self.priors = {**self.shared, **self.local}
        self._check_priors()
        reader = ObservationReader(self.system, self.owners)
        self.observations = reader.read(self.table("observations"))
        self._read_each("observations", self._check_observation)
        self.quantities = Quantities(self.table("derived"), self.system)
        self._check_uses()
        self.ranges = self._read_each("ranges", self._read_range)
        self.nominal = self._read_each("nominal", self._read_nominal)
        scales = self._read_each("scales", self._read_scale)
        self.log_scaled = frozenset(key for key in scales if scales[key] == "log")
        # A model that was rewritten for an event table has had its labels checked.
        names = (
            self.labelled_names if self.written is self.tables else self.written.get("labels", ())
        )
        self.axis_labels = AxisLabels.read(self.written.get("labels", {}), names)

    @property
    def labelled_names(self) -> list[str]:
        """The names that may have a label."""
        own = (*self.owners, *self.observations, *self.foreign, *self.derived, *self.curves)
        return [*visible(own), self.time_name, *self.time_columns]

    def with_labels(self, labels: Mapping[str, Any]) -> "ModelSpec":
        """Return the same model with further entries in [labels]."""
        AxisLabels.read(labels, self.as_written.labelled_names)
        written = self.written | {"labels": self.written.get("labels", {}) | dict(labels)}
        if self.written is self.tables:
            return ModelSpec(written, self.source, self.translation)
        return ModelSpec(self.tables, self.source, None, written)

    def has_changed(self) -> bool:
        """Return whether any file that the tables came from, besides a model file, is different."""
        return any(read_bytes(path) != content for path, content in self.files.items())

    @property
    def arrays(self) -> dict[str, tuple[Axis, ...]]:
        """The axes of each indexed name, and of each curve's values."""
        return self._rewritten.arrays

    def refuse_noise(self, what: str) -> None:
        if self.system.noise:
            raise InputError(
                f"{self.source}: [noise] is not supported for {what}. Remove it, or use fit, map, "
                "simulate or propagate."
            )

    def __reduce__(self) -> tuple[Any, ...]:
        written = None if self.written is self.tables else self.written
        return ModelSpec, (self.tables, self.source, None, written)

    @functools.cached_property
    def as_written(self) -> "ModelSpec":
        return self if self.written is self.tables else ModelSpec(self.written, self.source)

    @property
    def reads_events(self) -> bool:
        return self.table("data").get("format") == "events"

    def table(self, key: str) -> dict[str, Any]:
        if key == "definitions" and self.occasions:
            return self.scalar.get(key, {}) | self.occasions.definitions
        return self.scalar.get(key, {})

    def _read_each(self, heading: str, read: Callable[[str, Any], Entry]) -> dict[str, Entry]:
        """Return `read(key, value)` for each entry of a table. An error names the entry's place."""
        found, table = {}, self.local_table if heading == "groups.priors" else self.table(heading)
        for key, value in table.items():
            with place(f"[{heading}] {key}"):
                found[key] = read(key, value)
        return found

    def _read_time(self) -> None:
        with place("[time]"):
            time = check_table(self.table("time"), ("name", "column", "start", "end", "unit"))
            self.unit_name = as_text(time.get("unit", "days"))
            check_choice("unit", self.unit_name, _UNITS)
            self.unit = datetime.timedelta(seconds=_UNITS[self.unit_name])
            self.time = as_text(time.get("name", "t"))
            # This is the user's name for the time, which differs if that runs backward.
            self.time_name = base_of(self.time) if self._rewritten.is_backward else self.time
            # These are the headers to look for, best first.
            column = as_text(time["column"]) if "column" in time else None
            self.time_columns = [column] if column else [self.time_name, "time"]
        with place("[time] start"):
            start = time.get("start", 0)
            self.origin = _as_date(start) if isinstance(start, str) else None
            self.start = 0.0 if self.origin else as_number(start)
            self.is_numbered = "start" in time and not self.origin
        with place("[time] end"):
            end = time.get("end")
            if self.origin and isinstance(end, str):
                last = _as_date(end)
                if not (last.tzinfo and self.origin.tzinfo):
                    last = last.replace(tzinfo=self.origin.tzinfo)
                end = (last - self.origin) / self.unit
            self.end = None if end is None else as_number(end)
            if self.end is not None and self.end <= self.start:
                raise InputError("this is not after the start, as the time runs. Change one.")

    def _read_groups(self) -> None:
        with place("[groups]"):
            keys = ("column", "priors", "correlations", "occasions")
            groups = check_table(self.table("groups"), keys)
            self.local_table = check_table(groups.get("priors", {}))
            if groups and self.reads_events:
                groups = {"column": "ID"} | groups
            if groups and "column" not in groups:
                raise InputError('`column` is missing. Add one, such as column = "subject".')
            self.group_column = as_text(groups["column"]) if groups else None
        if "occasions" in groups:
            with place("[groups.occasions]"):
                own = read_occasions(groups["occasions"])
                taken = {*self.local_table, *self.table("definitions")}
                for key in sorted(taken & {*own.priors, *own.definitions}):
                    raise InputError(f"the model has the name {key} already. Rename one.")
            self.occasions, self.local_table = own, self.local_table | own.priors

    def _correlate(self) -> None:
        """Rewrite the priors of correlated effects. `marginal` keeps each as it was written."""
        self.marginal, self._correlations = dict(self.local), dict[str, Expr]()
        with place("[groups.correlations]"):
            entries = check_table(self.table("groups").get("correlations", {}))
        for stem, entry in entries.items():
            with place(f"[groups.correlations] {stem}"):
                shared, local, derived = correlate(stem, entry, self.marginal)
                for key in [x for x in local if self.local[x] is not self.marginal[x]]:
                    raise InputError(f"{key} is in another set too. Join the two.")
                for key in (*shared, *derived):
                    if key in self.owners or not is_variable(key):
                        raise InputError(f"its correlation cannot be named {key!r}. Rename it.")
                    self.owners[key] = "groups.correlations"
            self.shared |= shared
            self.local |= local
            self._correlations |= derived

    def _check_names(self) -> None:
        headings = ["equations", "implicit", "algebraic", "constants", "definitions", "priors"]
        headings += ["delays", "derived"]
        tables = {key: self.table(key) for key in headings} | {"groups.priors": self.local_table}
        self.owners: dict[str, str] = {}
        for table, keys in {"time": [self.time], **tables, "inputs": self.table("inputs")}.items():
            for key in keys:
                if not (is_variable(key) or (table == "inputs" and label_test(key))):
                    raise InputError(
                        f"[{table}] {key!r} is not a name. Use letters, digits and _, "
                        "beginning with a letter."
                    )
                if key in self.owners:
                    raise InputError(
                        f"[{table}] {key}: [{self.owners[key]}] has this name too. Rename one."
                    )
                if key in _RESERVED:
                    raise InputError(f"[{table}] {key}: results use this name. Choose another.")
                self.owners[key] = table

    def _read_constants(self) -> dict[str, float]:
        constants: dict[str, float] = {}
        is_number = self.owners.get("pi", "constants") == "constants"
        # The user's own pi comes first, so that the others see it.
        for key, value in sorted(self.table("constants").items(), key=lambda x: x[0] != "pi"):
            with place(f"[constants] {key}"):
                pi = {"pi": number(constants.get("pi", math.pi))} if is_number else {}
                expr = resolve(parse(value), pi)
                if expr.names:
                    raise InputError("expected a number. Move expressions to [definitions].")
                constants[key] = expr.value
        if self.owners.get("pi") in ("priors", "groups.priors", "inputs"):
            raise InputError(f"[{self.owners['pi']}] pi: this name means 3.14159. Choose another.")
        return {key: constants[key] for key in self.table("constants")}

    def _written_out(self, expr: Expr) -> Expr:
        pi = {} if "pi" in self.owners else {"pi": math.pi}
        given = {key: number(value) for key, value in (pi | self.constants).items()}
        return resolve(expr, expand(self.table("definitions"), given))

    def _read_system(self) -> System:
        return System(
            self.table("equations") | self.table("implicit"),
            self.table("initial"),
            self.constants,
            self.table("definitions"),
            self.time,
            self.start,
            tuple(self.regimen.forcings),
            tuple((dose.state, dose.factor) for dose in self.regimen.doses),
            tuple(self.table("implicit")),
            self.regimen.lags,
            self.regimen.durations,
            self._read_each("events", _read_event),
            self.scalar.get("steady_start"),
            tuple(key for key, forcing in self.regimen.forcings.items() if not forcing.linear),
            algebraic=self.table("algebraic"),
            delays=self.table("delays"),
            history=self.table("history"),
            reported=reported_delays(self.scalar),
            noise=self.table("noise"),
            backward=self._rewritten.is_backward,
        )

    def _check_steady_start(self) -> None:
        if conditions := self.system.resting_values:
            used = {*self.owners, *replace(self.system, steady_start={}).inputs}
            for key in sorted(conditions.keys() - used):
                raise InputError(f"[steady_start] {key}: no such name. {suggest(key, used)}")

    @functools.cached_property
    def moving(self) -> tuple[str, ...]:
        """The names whose values change with time."""
        return (self.time, *self.system.states, *self.system.forcings)

    def moving_definitions(self, known: Iterable[str]) -> dict[str, frozenset[str]]:
        """Return the definitions that change with time, each with the names that it needs beyond
        the `known`."""
        moving = frozenset(self.moving)
        given, shown = moving.union(known), self.shown_definitions
        return {key: x.names - given for key, x in shown.items() if x.names & moving}

    def _read_prior(self, key: str, source: Any) -> Distribution:
        prior = read_distribution(source, self.system.known)
        if prior.discrete:
            raise InputError(f"{prior.kind} gives whole numbers. Use a continuous prior.")
        for used in sorted(prior.names & set(self.moving)):
            raise InputError(f"{used!r} changes with time. Use numbers and parameters.")
        return prior

    def _check_priors(self) -> None:
        for key, prior in self.shared.items():
            for used in sorted(prior.names - self.shared.keys()):
                if used in self.local:
                    cause = f"{used!r} has a value per group. Move {key} to [groups.priors]."
                else:
                    cause = f"unknown name {used!r}. {suggest(used, self.owners)}"
                raise InputError(f"[priors] {key}: {cause}")
        with place("[priors]"):
            self.prior_order = dependency_order({k: p.names for k, p in self.priors.items()})

    @functools.cached_property
    def _viewed(self) -> dict[str, tuple[str, str]]:
        return {seen_as(key, view): (key, view) for key in self.moving for view in ("", *VIEWS)}

    def looks(self, distribution: Distribution) -> dict[str, tuple[str, str]]:
        """Return the names in an observation that change with time, each with what it stands for
        and in which view."""
        return {key: self._viewed[key] for key in sorted(distribution.names) if key in self._viewed}

    def _check_observation(self, column: str, _: Any) -> None:
        for key, view in self.looks(self.observations[column]).values():
            if key in self.system.lags:
                raise InputError(
                    f"the lag of {key!r} is no fixed number, so only equations can read it. "
                    "Observe a state that follows it."
                )
            if view == STEADY and self.system.noise:
                raise InputError("steady() is not supported with [noise]. Remove one.")

    def _check_uses(self) -> None:
        """Refuse features that do not work together, and a derived quantity outside its table."""
        for where, names in self._uses() if self.quantities.keys else ():
            for key in sorted(names.intersection(self.quantities.keys)):
                raise InputError(
                    f"{where}: {key} is in [derived], and only that table can read it."
                )
        for key, curve in self.curves.items():
            for where, time in self.quantities.typed_times if curve.of == self.time else ():
                if time > 2 * curve.knots[-1] - curve.knots[-2]:
                    raise InputError(
                        f"{where}: the time {time:g} is far past the last knot of {key}, which "
                        "would be taken to stay level. Add knots up to that time."
                    )
        refuse_unsupported(self.system, self.regimen)

    def _read_range(self, key: str, value: Any) -> tuple[float, float]:
        check_known(key, self.system.inputs, "not a free name in the equations or initial values.")
        ends = as_numbers(value)
        if len(ends) != 2 or ends[0] >= ends[1]:
            raise InputError(f"expected [low, high] with low below high, not {value}.")
        return ends[0], ends[1]

    def _read_nominal(self, key: str, value: Any) -> float:
        check_known(key, self.priors, "not a parameter.")
        return as_number(value)

    def _read_scale(self, key: str, scale: str) -> str:
        check_known(key, self.priors, "not a parameter.")
        check_choice("the scale", scale, ("linear", "log"))
        low = self.priors[key].support[0]
        if scale == "log" and (low is None or (low < 0) is ONE):
            raise InputError("a log scale needs a positive prior. Give it low=0.")
        return scale

    @functools.cached_property
    def definitions(self) -> dict[str, Expr]:
        keys = self.table("definitions")
        return dict(zip(keys, without_overflow([self.system.known[k] for k in keys]), strict=True))

    @functools.cached_property
    def shown_definitions(self) -> dict[str, Expr]:
        """The definitions that results report, which the rewriting's own are not."""
        return {k: self.definitions[k] for k in visible(self.definitions) if k != self.time_name}

    @functools.cached_property
    def derived(self) -> dict[str, Expr]:
        """The definitions that depend on parameters alone."""
        priors = self.priors.keys()
        own = {k: x for k, x in self.shown_definitions.items() if x.names and x.names <= priors}
        return own | self._correlations

    @functools.cached_property
    def foreign(self) -> dict[str, str]:
        """Names that the model uses and does not define, with a place where each is used."""
        own = {*self.owners, *self.system.internal, *self._viewed}
        places: dict[str, str] = {}
        for where, names in self._uses():
            for key in itertools.filterfalse(is_from_other_cells, sorted(names - own)):
                places.setdefault(key, self._rewritten.draft.as_typed(where))
        return places

    @functools.cached_property
    def dose_rates(self) -> list[tuple[str, Expr]]:
        """Each `rate` in [doses], with its state. An event table's rows turn it into durations."""
        found = []
        for state, own in self.table("doses").items():
            for entry in (x for x in (own if isinstance(own, list) else [own]) if "rate" in x):
                with place(f"{self.source}: [doses] {state}: rate"):
                    found.append((state, resolve(parse(entry["rate"]), self.system.known)))
        return found

    def _uses(self) -> Iterator[tuple[str, frozenset[str]]]:
        for key in self.table("definitions"):
            yield f"[definitions] {key}", self.system.known[key].names
        for (table, key), expr in self.system.parts.items():
            yield f"[{table}] {key}", expr.names
        for state, rate in self.dose_rates:
            yield f"[doses] {state}", rate.names
        yield from self.quantities.uses.items()
        for table, entries in (("groups.priors", self.local), ("observations", self.observations)):
            for key, distribution in entries.items():
                yield f"[{table}] {key}", distribution.names

    @functools.cached_property
    def covariates(self) -> tuple[str, ...]:
        """The data columns that must be constant within a group."""
        used = frozenset(self.system.inputs).union(*(p.names for p in self.local.values()))
        used = used.union(self.quantities.names, *(rate.names for _, rate in self.dose_rates))
        return tuple(key for key in self.foreign if key in used)


def _read_event(key: str, entry: Any) -> dict[str, Any]:
    check_table(entry, ("when", "set", "at_start"))
    if "when" not in entry or not check_table(entry.get("set", {})):
        raise InputError('give `when` and `set`, as in { when = "h < 0", set = { v = "-v" } }.')
    if not isinstance(entry.get("at_start", False), bool):
        raise InputError("`at_start` is true or false, without quotes.")
    return entry


def _as_date(text: str) -> datetime.datetime:
    cause = f"expected a number without quotes or a date such as 2020-03-01, not {text!r}."
    with refusing(cause, ValueError):
        return datetime.datetime.fromisoformat(text)
