"""The pipeline for a model file, in which a population may be sampled group by group."""

from dataclasses import replace

import numpy as np

from bayesbundle.bundle.core import BundleCore
from bayesbundle.dataset.dataset import Dataset
from bayesbundle.inference.attempt import Attempt, ModelAttempt, Setup
from bayesbundle.inference.draw.interface import Chains
from bayesbundle.inference.pipeline import Fit
from bayesbundle.inference.plan import Problem, starts_with_gibbs
from bayesbundle.inference.population.evidence import population_evidence
from bayesbundle.inference.population.gibbs_runner import GibbsRunner
from bayesbundle.inference.runner import Runner
from bayesbundle.inference.search.model_search import ModelSearch
from bayesbundle.inference.settings import Settings
from bayesbundle.inference.verify.explained import explained_share
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.density import Density
from bayesbundle.runtime.jobs import Jobs
from bayesbundle.training.task import common_schedule
from bayesbundle.verdict.verification import Verification

# A bridge with a standard error under this many nats needs no other estimate.
_GOOD_BRIDGE = 0.05
# The proposals for a population's evidence are fitted to this many draws.
_EVIDENCE_DRAWS = 3000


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
        problem = replace(super()._problem(), is_population=True, shares_doses=shares_doses)
        if starts_with_gibbs(problem) or not problem.sampler.allows_gibbs or problem.groups < 2:
            return problem
        with self.jobs.stage("locate"):
            subjects = self.search.subject_modes()
        # Sweeps seldom reach a mode that needs a wider hierarchy, and with few groups NUTS can.
        several = (x.count > 1 if problem.suits_gibbs else x.is_ambiguous for x in subjects)
        return replace(problem, has_subject_modes=any(several))

    def _explained_share(self, attempt: Attempt) -> float:
        best = attempt.chains.flat_points[np.argmax(attempt.chains.stats["lp"])]
        values = attempt.setup.exact.coordinates.values(best)
        return explained_share(self.search.density.dataset, values)

    def _evidence(self, attempt: Attempt, rng: np.random.Generator) -> tuple[float, float]:
        """Where the bridge is rough, try the groups one by one."""
        bridged, density = super()._evidence(attempt, rng), self.search.density
        if bridged[1] < _GOOD_BRIDGE or density.n_groups < 2 or not density.dataset.spec.shared:
            return bridged
        points = attempt.verification.corrected(attempt.chains.points).reshape(
            -1, density.dimension
        )
        values = attempt.setup.exact.coordinates.values(rng.permutation(points)[:_EVIDENCE_DRAWS])
        cost = attempt.setup.solve_cost
        by_group = population_evidence(self.jobs, density.dataset, values, cost, rng)
        return by_group if by_group[1] < bridged[1] or np.isnan(bridged[1]) else bridged
