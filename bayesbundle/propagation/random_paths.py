"""What goes on at random in a forecast: process noise, and the walks of curves of time."""

import copy
import zlib
from collections.abc import Mapping, Sequence

import numpy as np

from bayesbundle.dataset.dataset import Dataset, Group
from bayesbundle.expressions.names import hidden_name
from bayesbundle.likelihood.noise.estimates import fitted_path, own_values
from bayesbundle.likelihood.noise.particles import HiddenPath
from bayesbundle.model.spec import ModelSpec
from bayesbundle.runtime.types import Array

# Each draw of a model with process noise has this input, from which its noise is seeded.
NOISE_SEED = hidden_name("noise", "seed")


def walked_on(spec: ModelSpec, since: float, until: float) -> ModelSpec:
    """Return the model with each curve of time walking on after its last knot and after `since`."""
    tables, is_changed = copy.deepcopy(spec.tables), False
    last = min((x.knots[-1] for x in spec.curves.values() if x.of == spec.time), default=np.inf)
    for entry in tables.get("curves", {}).values() if until > max(since, last) else ():
        if str(entry["of"]).strip() == spec.time:
            entry["onward"], is_changed = [float(since), float(until)], True
    return ModelSpec(tables, spec.source) if is_changed else spec


class RandomPaths:
    """Each group's paths at some times, with steps that suit the `values` (draws, 1 or groups).
    With a `fitted` data set, whose groups these are, a path passes through its group's cells."""

    def __init__(
        self,
        spec: ModelSpec,
        groups: Sequence[Group],
        times: Array,
        values: Mapping[str, Array],
        fitted: Dataset | None,
    ) -> None:
        self._paths: list[tuple[HiddenPath, int]] = []
        for g, group in enumerate(groups):
            own = own_values(values, g)
            if fitted:
                self._paths.append(fitted_path(fitted, g, times, own))
            else:
                alone = Group(group.label, np.zeros(0), group.schedule, group.covariates)
                self._paths.append((HiddenPath(spec, alone, times, own), 1))
        self.unresolved = max(path.step_counts.unresolved for path, _ in self._paths)

    def states(self, g: int, values: Mapping[str, Array]) -> Array:
        """Return a path (draws, times, states) for each draw. Equal draws give equal paths."""
        path, particles = self._paths[g]
        rng = np.random.default_rng([g, zlib.crc32(values[NOISE_SEED].tobytes())])
        return path.run(own_values(values, g), particles, rng).states
