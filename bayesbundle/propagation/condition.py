"""A condition as a margin: a number that is positive where it holds, and shows how near it is."""

import itertools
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
from bayesbundle.propagation.propagator import Propagator
from bayesbundle.propagation.source import Source
from bayesbundle.runtime.errors import InputError, check_known, place
from bayesbundle.runtime.types import Array, Arrays

_HIGHEST = hidden_name("highest", 1)


class Condition:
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
        self._solver = replace(Propagator.of(source, times[-1:]), asked=sides)

    def _margin_of(self, test: Expr, is_true: bool) -> tuple[Expr, bool]:
        """Return the margin by which a test has this outcome, in the names of its comparisons, and
        whether it has at a margin of zero."""
        if test.op == "sub" and test.args[0] is ONE:
            return self._margin_of(test.args[1], not is_true)
        if test.op == "mul" and is_condition(test):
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

    def _sides_at_the_end(self, values: Mapping[str, Array], rtol: float) -> Array:
        solver = self._solver
        if rtol != solver.rtol:
            solver = replace(solver, rtol=rtol, deep=True)
        return solver.defined(solver.parts(self._with_derived(values, rtol)))[:, 0, 0]

    @property
    def unresolved(self) -> float:
        return self._solver.paths.unresolved if self._solver.paths else 0.0

    def prepare(self, values: Mapping[str, Array]) -> None:
        """Weigh each comparison by its spread in these draws, so that their units do not matter."""
        spec, rtol = self._spec, self._solver.rtol
        if spec.system.noise:
            self._solver = replace(self._solver, pilot=values)
        for key, x in zip(self._sides, self._sides_at_the_end(values, rtol).T, strict=True):
            x = x[np.isfinite(x)]
            spread = np.ptp(np.quantile(x, [0.25, 0.75])) or np.abs(x).max() if len(x) else 1
            (self._margin,) = substitute([self._margin], {key: name(key) / (spread or 1)})
        if len(self._times) > 1:
            numbers = itertools.count(1)
            writer = Writer(lambda: hidden_name("part", next(numbers)))
            text = writer.value(substitute([self._margin], self._sides)[0])
            if writer.definitions:
                raise InputError("condition: this is too long. Move parts into [definitions].")
            if not names_in(self._sides.values()).isdisjoint(self._derived.keys):
                raise InputError("condition: this reads a whole trajectory. Give one time for it.")
            first, last = spec.system.clock(self._times).tolist()
            self._highest = quantities_with(spec, {_HIGHEST: f"maximum({text}, {first}, {last})"})

    def margins(self, values: Mapping[str, Array], rtol: float) -> Array:
        """Return each draw's margin, which is NaN where there is no solution."""
        if len(self._times) > 1:
            flat = {key: x[:, 0] for key, x in values.items()}
            found = self._highest.values(flat, self._group.schedule, self._times[-1], rtol)[
                _HIGHEST
            ]
        else:
            sides = dict(zip(self._sides, self._sides_at_the_end(values, rtol).T, strict=True))
            (found,) = evaluate([self._margin], sides)
        return np.where((found == 0) & self._holds_at_zero, np.finfo(float).tiny, found)
