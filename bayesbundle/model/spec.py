"""A model's tables, checked and turned into a system, priors and observations."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from bayesbundle.expressions.graph import Expr, number
from bayesbundle.expressions.names import visible
from bayesbundle.expressions.overflow import without_overflow
from bayesbundle.expressions.parse import expand, parse, resolve
from bayesbundle.formats.translation import Translation
from bayesbundle.model.declared import owners_of, read_constants
from bayesbundle.model.distribution import Distribution
from bayesbundle.model.effects import Occasions
from bayesbundle.model.group_values import with_group_file_read
from bayesbundle.model.groups import read_correlations, read_groups
from bayesbundle.model.labels import AxisLabels
from bayesbundle.model.observations import ObservationReader, is_from_other_cells, reported_delays
from bayesbundle.model.parameters import (
    prior_order,
    read_nominal,
    read_prior,
    read_range,
    read_scale,
)
from bayesbundle.model.quantities import Quantities
from bayesbundle.model.regimen import Regimen
from bayesbundle.model.rewriting.draft import Axis
from bayesbundle.model.rewriting.indices import with_files_read
from bayesbundle.model.rewriting.scalar import rewritten
from bayesbundle.model.tables import check_table, plain
from bayesbundle.model.time_table import read_time
from bayesbundle.model.unsupported import refuse_unsupported
from bayesbundle.model.views import STEADY, VIEWS, seen_as
from bayesbundle.ode.system import System
from bayesbundle.runtime.errors import (
    InputError,
    place,
    suggest,
)
from bayesbundle.runtime.files import read_bytes

Entry = TypeVar("Entry")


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
            self.tables = with_group_file_read(with_files_read(self.tables, read), read)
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
        groups = read_groups(self.table("groups"), self.table("definitions"), self.reads_events)
        self.group_column, self.local_table, self.occasions = groups
        self._read_names()
        self.constants = read_constants(self.table("constants"), self.owners)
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
        self.prior_order = prior_order(self.shared, self.local, self.owners)
        reader = ObservationReader(self.system, self.owners)
        self.observations = reader.read(self.table("observations"))
        self._read_each("observations", self._check_observation)
        self.quantities = Quantities(self.table("derived"), self.system)
        self._check_uses()
        self.ranges = self._read_each("ranges", functools.partial(read_range, self.system.inputs))
        self.nominal = self._read_each("nominal", functools.partial(read_nominal, self.priors))
        scales = self._read_each("scales", functools.partial(read_scale, self.priors))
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
        time = read_time(self.table("time"), self._rewritten.is_backward)
        self.time, self.time_name, self.time_columns = time.name, time.typed_name, time.columns
        self.unit_name, self.unit, self.origin = time.unit_name, time.unit, time.origin
        self.start, self.is_numbered, self.end = time.start, time.is_numbered, time.end

    def _correlate(self) -> None:
        """Rewrite the priors of correlated effects. `marginal` keeps each as it was written."""
        self.marginal = dict(self.local)
        found = read_correlations(self.table("groups"), self.marginal, self.owners)
        self.shared |= found.shared
        self.local |= found.local
        self.owners |= dict.fromkeys([*found.shared, *found.derived], "groups.correlations")
        self._correlations = found.derived

    def _read_names(self) -> None:
        headings = ["equations", "implicit", "algebraic", "constants", "definitions", "priors"]
        tables = {key: self.table(key) for key in (*headings, "delays", "derived")}
        tables |= {"groups.priors": self.local_table, "inputs": self.table("inputs")}
        self.owners = owners_of({"time": [self.time], **tables})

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

    def _read_prior(self, _: str, source: Any) -> Distribution:
        return read_prior(source, self.system.known, self.moving)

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
