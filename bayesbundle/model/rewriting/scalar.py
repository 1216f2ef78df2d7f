"""The steps of the rewriting, in order."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bayesbundle.expressions.names import base_of
from bayesbundle.model.rewriting import extra_states
from bayesbundle.model.rewriting.backward import reverse_time
from bayesbundle.model.rewriting.curves import Curve, expand_curves
from bayesbundle.model.rewriting.draft import Axis, Draft
from bayesbundle.model.rewriting.indices import expand_indices


@dataclass(frozen=True, eq=False)
class Rewritten:
    draft: Draft
    curves: dict[str, Curve]
    is_backward: bool

    @property
    def dimensions(self) -> dict[str, Axis]:
        return self.draft.dimensions

    @functools.cached_property
    def arrays(self) -> dict[str, tuple[Axis, ...]]:
        """The axes of each indexed name. A curve's values have one more, for its knots."""
        found = dict(self.draft.axes)
        for key, curve in self.curves.items():
            numbers = tuple(str(i + 1) for i in range(len(curve.knots)))
            knots = Axis(f"{base_of(key)}_knot", numbers, True)
            found[base_of(key)] = (*self.draft.axes.get(base_of(key), ()), knots)
        return found


def rewritten(tables: Mapping[str, Any]) -> Rewritten:
    """Return the tables with scalar lines of first order alone. Tables that are such already, as
    those of an earlier rewriting are, stay as they are."""
    draft = Draft(tables)
    expand_indices(draft)
    curves = expand_curves(draft)
    extra_states.expand_second_derivatives(draft)
    extra_states.name_delays(draft)
    is_backward = reverse_time(draft)
    extra_states.expand_gamma_delays(draft)
    extra_states.expand_hazards(draft)
    return Rewritten(draft, curves, is_backward)
