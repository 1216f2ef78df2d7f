"""The pipeline for a model file, in which a population may be sampled group by group."""

from dataclasses import replace

import numpy as np

from bayesbundle.bundle.core import BundleCore
from bayesbundle.dataset.dataset import Dataset
from bayesbundle.inference.attempt import Attempt, ModelAttempt, Setup
from bayesbundle.inference.draw.interface import Chains
from bayesbundle.inference.pipeline import Fit
from bayesbundle.inference.plan import Problem
from bayesbundle.inference.population.gibbs_runner import GibbsRunner
from bayesbundle.inference.runner import Runner
from bayesbundle.inference.search.model_search import ModelSearch
from bayesbundle.inference.settings import Settings
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.density import Density
from bayesbundle.runtime.jobs import Jobs
from bayesbundle.training.task import common_schedule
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

    def _attempt_of(self, setup: Setup, chains: Chains, verification: Verification) -> Attempt:
        return ModelAttempt(setup, chains, verification)

    def _gibbs_runner(self) -> Runner:
        return GibbsRunner(self.search, self.settings, self.rng, self._keep)

    def _problem(self) -> Problem:
        dataset = self.search.density.dataset
        spec, system = dataset.spec, dataset.spec.system
        if not spec.shared or spec.local.keys().isdisjoint(system.inputs):
            return super()._problem()
        uses = [(group.schedule, group.times[-1]) for group in dataset.groups]
        shares_doses = len(system.tracks) == 1 and common_schedule(uses) is not None
        return replace(super()._problem(), is_population=True, shares_doses=shares_doses)
