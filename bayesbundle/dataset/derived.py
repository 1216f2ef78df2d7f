"""The quantities of [derived] for each draw and each group."""

from collections.abc import Mapping, Sequence

import numpy as np

from bayesbundle.dataset.dataset import Group
from bayesbundle.model.quantities import Quantities
from bayesbundle.model.spec import ModelSpec
from bayesbundle.runtime.types import Array, Arrays


def derived_values(
    spec: ModelSpec,
    groups: Sequence[Group],
    values: Mapping[str, Array],
    last: float,
    quantities: Quantities | None = None,
) -> Arrays:
    """Return each quantity as an array (draws, groups), given `values` (draws, 1 or groups). One
    that is the same in every group has one column. The time span ends at [time] end, or else at
    `last`. The `quantities` are the model's own by default."""
    quantities, end = quantities or spec.quantities, last if spec.end is None else spec.end
    if not quantities.keys:
        return {}
    count, known, parts = max(map(len, values.values()), default=1), {}, []
    needed = quantities.names.union(spec.system.inputs if quantities.needs_solver else ())
    for g, group in enumerate(groups):
        own = {key: np.full(count, x) for key, x in group.covariates.items() if key in needed}
        own |= {
            k: np.broadcast_to(x[:, g % x.shape[1]], count)
            for k, x in values.items()
            if k in needed
        }
        # Groups with the same values and doses share their solves.
        likeness = (group.schedule.content, *(own[key].tobytes() for key in sorted(own)))
        if likeness not in known:
            known[likeness] = quantities.values(own | {"": np.zeros(count)}, group.schedule, end)
        parts.append(known[likeness])
    found = {key: np.column_stack([part[key] for part in parts]) for key in quantities.keys}
    return {
        key: x[:, :1] if np.array_equal(x, x[:, [0] * len(groups)], equal_nan=True) else x
        for key, x in found.items()
    }
