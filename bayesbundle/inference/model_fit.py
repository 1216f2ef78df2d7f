"""The line for a model file, in which a population may be sampled group by group."""

from collections.abc import Callable

import numpy as np

from bayesbundle.bundle.core import BundleCore
from bayesbundle.dataset.dataset import Dataset
from bayesbundle.inference.attempt import Attempt, ModelAttempt
from bayesbundle.inference.draw.interface import Chains
from bayesbundle.inference.engine import Engine
from bayesbundle.inference.pipeline import Fit
from bayesbundle.inference.population.population import Population, is_population, suits_bundle
from bayesbundle.inference.search.model_search import ModelSearch
from bayesbundle.inference.settings import Settings
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.density import Density
from bayesbundle.runtime.jobs import Jobs
from bayesbundle.verdict.verification import Verification


class ModelFit(Fit):
    search: ModelSearch

    def __init__(
        self,
        dataset: Dataset,
        given: BundleCore | None,
        settings: Settings,
        rng: np.random.Generator,
        jobs: Jobs,
    ) -> None:
        effort, density = settings.effort, Density(Coordinates.of(dataset))
        search = ModelSearch(density, jobs, rng, effort.starts, effort.patience, given)
        super().__init__(search, [given] if given else [], settings, rng)

    def _attempt_of(self, coordinates: Coordinates, chains: Chains, check: Verification) -> Attempt:
        return ModelAttempt(coordinates, chains, check)

    def _routes(self) -> list[Callable[[], Engine]]:
        dataset = self.search.density.dataset
        if self.settings.sampler != "nuts" or not is_population(dataset):
            return [self._learned]
        if not (self.given or suits_bundle(dataset)):
            return [self._by_groups]
        # A fixed number of draws may be too few by design.
        return [self._learned] if self.settings.draws else [self._learned, self._by_groups]

    def _by_groups(self) -> Engine:
        self._sound = None
        with self.jobs.stage("locate"):
            population = Population(self.search, self.settings, self.rng, self._keep)
        self._engine = population
        with self.jobs.stage("train"):
            population.warm_up()
        return population
