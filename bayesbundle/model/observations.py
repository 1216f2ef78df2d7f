"""[observations]: each column's distribution. Where cells depend on each other, each is given the
cells before it, so that the likelihood stays a sum over cells."""

import functools
import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from bayesbundle.expressions.graph import (
    ZERO,
    Expr,
    apply,
    exp,
    log,
    name,
    substitute,
    total,
    where,
)
from bayesbundle.expressions.names import base_of, labels_of
from bayesbundle.expressions.parse import Functions, parse_call, resolve
from bayesbundle.model.distribution import VALUE, Distribution, from_arguments
from bayesbundle.model.views import FILLED, STEADY, VIEWS, seen_as
from bayesbundle.ode.system import System
from bayesbundle.runtime.errors import InputError, place

# A cell's data have this flag, which is one if its column has an earlier cell in its group.
HAS_EARLIER = "has an earlier cell"
_COUNT = " as counted"
_CORRELATED = ("Normal", "LogNormal")
# This keeps a share of nothing from being undefined.
_TINY = 1e-300


def counted_column(key: str) -> str | None:
    """Return the observed column whose value this name stands for, if it is such a name."""
    return key.removesuffix(_COUNT) if key.endswith(_COUNT) else None


def is_from_other_cells(key: str) -> bool:
    """Return whether a name stands for data from another cell than the observation's own."""
    return key == HAS_EARLIER or key.endswith((_COUNT, seen_as("", FILLED)))


class ObservationReader:
    """A reader of one system's observations. `own` are all the names that the model defines."""

    def __init__(self, system: System, own: Collection[str]) -> None:
        self._system, self._own = system, own
        self._moving = frozenset((system.time, *system.states, *system.forcings))
        pairs = zip(("change", "accrued", "steady"), VIEWS, strict=True)
        self._functions: Functions = {
            word: (1, functools.partial(self._in_view, view)) for word, view in pairs
        }

    def _has_view(self, expr: Expr) -> bool:
        return any(key.endswith(tuple(seen_as("", x) for x in VIEWS)) for key in expr.names)

    def _in_view(self, view: str, expr: Expr) -> Expr:
        expr = resolve(expr, self._system.known)
        if self._has_view(expr):
            raise InputError(
                "none of change(), accrued() and steady() works inside itself or another. "
                "Remove one."
            )
        (then,) = substitute([expr], {k: name(seen_as(k, view)) for k in expr.names & self._moving})
        return then if view == STEADY else expr - then

    def read(self, table: Mapping[str, Any]) -> dict[str, Distribution]:
        found, sets = dict[str, Distribution](), dict[tuple[str, ...], dict[str, list[Expr]]]()
        for column, source in table.items():
            with place(f"[observations] {column}"):
                kind, args, keywords = parse_call(source, self._functions)
                if kind == "Multinomial":
                    if len(args) not in (1, 2) or keywords:
                        raise InputError("write Multinomial(p) or Multinomial(n, p).")
                    labels = labels_of(column)
                    family = (base_of(column), *labels[:-1]) if labels else ()
                    args = [resolve(arg, self._system.known) for arg in args]
                    sets.setdefault(family, {})[column] = args
                    continue
                memory = keywords.pop("correlation_time", None)
                found[column] = from_arguments(kind, args, keywords, self._system.known)
                if memory is not None:
                    found[column] = self._correlated(found[column], memory)
        for members in sets.values():
            with place(f"[observations] {next(iter(members))}"):
                found |= _multinomial(members)
        return {column: found[column] for column in table}

    def _correlated(self, alone: Distribution, memory: Expr) -> Distribution:
        """Return the distribution given the cell before, if the standardised noise is an
        Ornstein-Uhlenbeck process with the correlation time `memory`."""
        time, memory = self._system.time, resolve(memory, self._system.known)
        if alone.kind not in _CORRELATED or alone.truncated:
            raise InputError("correlation_time needs Normal or LogNormal, and no truncation.")
        if any(map(self._has_view, (*alone.args, memory))) or memory.names & self._moving:
            raise InputError(
                "correlation_time must not change with time, and does not work with change(), "
                "accrued() or steady(). Remove one."
            )
        if (memory > 0) is ZERO:
            raise InputError(f"correlation_time is {memory.value:g}. Make it positive.")
        varying = [key for key in alone.names if key in self._moving or key not in self._own]
        then = {key: name(seen_as(key, FILLED)) for key in varying}
        (mean, sd), (last_mean, last_sd) = alone.args, substitute(alone.args, then)
        last = name(seen_as(VALUE, FILLED))
        score = ((log(last) if alone.family.exponentiated else last) - last_mean) / last_sd
        lapse = (name(time) - name(seen_as(time, FILLED))) / memory
        follows, shift = name(HAS_EARLIER) > 0, exp(-lapse) * score
        narrowing = apply("sqrt", -apply("expm1", -2 * lapse))
        args = mean + sd * where(follows, shift, 0), sd * where(follows, narrowing, 1)
        return replace(alone, args=args, marginal=alone)


def _multinomial(members: Mapping[str, list[Expr]]) -> dict[str, Distribution]:
    """Return a binomial for each count, given those before it. Their product is the multinomial.
    The weights need not add up to one."""
    if len(members) < 2 or len({tuple(args[:-1]) for args in members.values()}) > 1:
        raise InputError(
            "a Multinomial needs two or more columns, with the same n or with none. Give each "
            "column its own line, or use an index."
        )
    counts, weights = [name(x + _COUNT) for x in members], [x[-1] for x in members.values()]
    whole = next(iter(next(iter(members.values()))[:-1]), None) or total(counts)
    later, found, left = [ZERO], {}, whole
    for weight in reversed(weights):
        later.insert(0, weight + later[0])
    for i, column in enumerate(members):
        alone = Distribution("Binomial", (whole, weights[i] / later[0]))
        chance = where(weights[i] >= 0, (weights[i] + _TINY) / (later[i] + _TINY), -1)
        found[column] = Distribution("Binomial", (left, chance), marginal=alone)
        left -= counts[i]
    return found


def reported_delays(tables: Mapping[str, Any]) -> tuple[str, ...]:
    """Return the delays that a definition or an observation reads, and so must be solved for."""
    text = str([tables.get("definitions"), tables.get("observations")])
    read = set(re.findall(r"delay\[#\d+\]", text))
    return tuple(key for key in tables.get("delays", {}) if key in read)
