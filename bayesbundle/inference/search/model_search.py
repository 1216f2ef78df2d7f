"""The search for a model file, which knows its data and so can make them easier."""

from dataclasses import replace

import numpy as np

from bayesbundle.bundle.core import BundleCore
from bayesbundle.inference.search.impossible import why_impossible, why_no_gradient
from bayesbundle.inference.search.multistart import Search
from bayesbundle.inference.search.relaxed import early_parts, on_log_scale
from bayesbundle.inference.search.starts import ModelStarts
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.interface import LogDensity
from bayesbundle.runtime.jobs import Jobs
from bayesbundle.runtime.types import Array


class ModelSearch(Search):
    """With a bundle as `hint`, some climbs start in its region."""

    density: Density
    starts: ModelStarts

    def __init__(
        self,
        density: Density,
        jobs: Jobs,
        rng: np.random.Generator,
        count: int,
        patience: float = 1.0,
        hint: BundleCore | None = None,
    ) -> None:
        super().__init__(density, ModelStarts(density.coordinates, rng), jobs, count, patience)
        self._hint = hint
        self._logged, self._early = (
            [replace(density.coordinates, dataset=part) for part in relaxed(density.dataset)]
            for relaxed in (on_log_scale, early_parts)
        )

    def _why_impossible(self) -> str:
        return why_impossible(self.density.coordinates, self.starts.rng)

    def _why_no_gradient(self, point: Array) -> str:
        return why_no_gradient(self.density, point)

    def _on_log_scale(self, density: LogDensity) -> list[LogDensity]:
        return list(map(density.on, self._logged))

    def _early_parts(self, density: LogDensity) -> list[LogDensity]:
        return list(map(density.on, self._early))

    def _hinted(self, count: int) -> Array:
        return self.starts.within(self._hint, count) if self._hint else super()._hinted(count)

    def _nominal(self) -> Array | None:
        return self.starts.nominal() if self.density.dataset.spec.nominal else None
