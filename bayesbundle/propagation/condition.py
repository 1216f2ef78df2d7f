"""A condition as a margin: a number that is positive where it holds, and shows how near it is."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayesbundle.expressions.arrays import evaluate
from bayesbundle.expressions.graph import ONE, Expr, maximum, minimum, name, names_in, substitute
from bayesbundle.expressions.names import hidden_name, visible
from bayesbundle.expressions.parse import parse_condition, resolve
from bayesbundle.expressions.text import Writer, is_condition
from bayesbundle.model.asked import quantities_with, split_condition
from bayesbundle.model.quantities import Quantities
from bayesbundle.propagation.propagator import Propagator
from bayesbundle.propagation.source import Source
from bayesbundle.runtime.errors import InputError, check_known, place
from bayesbundle.runtime.types import Array, Arrays

_HIGHEST = hidden_name("highest", 1)
# A condition is taken apart into at most so many ways of meeting it.
_MOST_BRANCHES = 12


def _branches(margin: Expr) -> list[Expr]:
    """Return margins of which one is positive wherever this one is: the sides of each `or`."""
    if margin.op not in ("min", "max"):
        return [margin]
    a, b = map(_branches, margin.args)
    found = [*a, *b] if margin.op == "max" else [minimum(x, y) for x in a for y in b]
    return found if len(found) <= _MOST_BRANCHES else [margin]


class AskedCondition:
    """A condition on one group at the last of `times`, or ever between the two of them."""

    def __init__(self, text: Any, source: Source, times: Array) -> None:
        self._spec, self._times, self._group = source.spec, times, source.groups[0]
        spec, self._sides = self._spec, dict[str, Expr]()
        with place("condition"):
            bare, self._derived = split_condition(text, spec)
            self._margin, self._holds_at_zero = self._margin_of(parse_condition(bare), True)
            sides = {key: resolve(x, spec.system.known) for key, x in self._sides.items()}
            known = [*source.names, *spec.moving, *self._derived.keys]
            for key in sorted((names_in(sides.values()) | self._derived.names) - set(known)):
                cause = f"the model has no {key!r}, or nothing gives it a value."
                check_known(key, visible([*known, *spec.definitions]), cause)
        if len(times) > 1:
            spec.refuse_noise("a condition over a span of time")
        self._solver = replace(Propagator.of(source, times), asked=sides)
        self._tightened: dict[float, Propagator] = {}

    def _margin_of(self, test: Expr, is_true: bool) -> tuple[Expr, bool]:
        """Return the margin by which a test has this outcome, in the names of its comparisons, and
        whether it has at a margin of zero."""
        if test.op == "sub" and test.args[0] is ONE:
            return self._margin_of(test.args[1], not is_true)
        if test.op == "mul" and is_condition(test):
            is_equality = is_true and test.args[0].args == test.args[1].args[::-1]
            moving = resolve(test, self._spec.system.known).names.intersection(self._spec.moving)
            if is_equality and moving and len(self._times) > 1:
                raise InputError("over a span, == holds only for an instant. Use >= or <=.")
            (a, first), (b, second) = (self._margin_of(x, is_true) for x in test.args)
            if is_true:
                return minimum(a, b), first and second
            return maximum(a, b), first or second
        side = test.args[0] - test.args[1] if test.op in ("gt", "ge") else test - 0.5
        self._sides[key := f"side {len(self._sides)}"] = side
        return name(key) if is_true else -name(key), (test.op == "ge") == is_true

    def _with_derived(self, values: Mapping[str, Array], rtol: float) -> Arrays:
        flat = {key: x[:, 0] for key, x in values.items()}
        end = self._times[-1] if self._spec.end is None else self._spec.end
        found = self._derived.values(flat, self._group.schedule, end, rtol)
        return {**values, **{key: x[:, None] for key, x in found.items()}}

    def _solver_at(self, rtol: float) -> Propagator:
        if rtol == self._solver.rtol:
            return self._solver
        if rtol not in self._tightened:
            self._tightened[rtol] = replace(self._solver, rtol=rtol, deep=True)
        return self._tightened[rtol]

    def _sides_at(self, values: Mapping[str, Array], rtol: float) -> Array:
        """Return the comparisons' differences (times, sides, draws). One that is undefined, as the
        log of a negative state is, does not hold. They are NaN only where there is no solution."""
        solver, known = self._solver_at(rtol), self._with_derived(values, rtol)
        parts = solver.parts(known)
        sides = solver.defined(parts)[:, :, 0].transpose(1, 2, 0)
        solved = np.column_stack([parts[:, -1, 0, 0], *(known[key] for key in self._derived.keys)])
        lost = np.isnan(solved).any(1)
        return np.where(lost, np.nan, np.where(np.isnan(sides), -np.inf, sides))

    @property
    def unresolved(self) -> float:
        return self._solver.paths.unresolved if self._solver.paths else 0.0

    def prepare(self, values: Mapping[str, Array]) -> None:
        """Weigh each comparison by its spread in these draws, so that their units do not matter."""
        spec, rtol = self._spec, self._solver.rtol
        if spec.system.noise:
            self._solver = replace(self._solver, pilot=values)
        for key, x in zip(self._sides, self._sides_at(values, rtol)[-1], strict=True):
            x = x[np.isfinite(x)]
            spread = np.ptp(np.quantile(x, [0.25, 0.75])) or np.abs(x).max() if len(x) else 1
            (self._margin,) = substitute([self._margin], {key: name(key) / (spread or 1)})
        branches = _branches(self._margin)
        self._margins = [self._margin, *(branches if len(branches) > 1 else ())]
        self._highest = list(
            map(self._over_the_span, self._margins if len(self._times) > 1 else ())
        )

    @property
    def branch_count(self) -> int:
        """How many separate ways there are to meet the condition, or 0 if there is only one."""
        return len(self._margins) - 1

    def _over_the_span(self, margin: Expr) -> Quantities:
        def too_long() -> str:
            raise InputError("condition: this is too long. Move parts into [definitions].")

        if not names_in(self._sides.values()).isdisjoint(self._derived.keys):
            raise InputError("condition: this reads a whole trajectory. Give one time for it.")
        text = Writer(too_long).value(substitute([margin], self._sides)[0])
        first, last = self._spec.system.clock(self._times).tolist()
        return quantities_with(self._spec, {_HIGHEST: f"maximum({text}, {first}, {last})"})

    def margins(self, values: Mapping[str, Array], rtol: float, branch: int = 0) -> Array:
        """Return each draw's margin, which is NaN where there is no solution. It is that of the
        whole condition, or of a `branch`, counting from 1."""
        schedule, each = self._group.schedule, []
        if self._highest:
            flat = {key: x[:, 0] for key, x in values.items()}
            each.append(
                self._highest[branch].values(flat, schedule, self._times[-1], rtol)[_HIGHEST]
            )
        # At a dose's own time the state is the one before it, which a later maximum does not see.
        if not self._highest or len(schedule.times) or self._spec.system.events:
            sides = dict(zip(self._sides, self._sides_at(values, rtol)[0], strict=True))
            each += evaluate([self._margins[branch]], sides)
        found = np.max(each, 0)
        return np.where((found == 0) & self._holds_at_zero, np.finfo(float).tiny, found)
