"""The pipeline for a model file, in which a population may be sampled group by group."""

from collections.abc import Sequence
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
from bayesbundle.inference.verify.particles import verify_by_particles
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.noise.filtered import filtered, is_approximate
from bayesbundle.likelihood.structure import structure_of
from bayesbundle.posterior.core import PosteriorCore
from bayesbundle.runtime.jobs import SECOND, Jobs
from bayesbundle.training.task import common_schedule
from bayesbundle.verdict.convergence import may_have_converged
from bayesbundle.verdict.findings import Finding
from bayesbundle.verdict.slow_parameters import on_ridge
from bayesbundle.verdict.verification import Verification

# A bridge with a standard error under this many nats needs no other estimate.
_GOOD_BRIDGE = 0.05
# The proposals for a population's evidence are fitted to this many draws.
_EVIDENCE_DRAWS = 3000
# A ridge is looked for only if a solve for each parameter would cost less than this.
_RIDGE_COST = 0.1 * SECOND


def _log_mean_weight(attempt: Attempt) -> tuple[float, float]:
    """Return the log of the mean weight that verification found, and its standard error."""
    errors = attempt.verification.errors[~np.isnan(attempt.verification.errors)]
    weights, ess = np.exp(errors - errors.max()), np.nanmin(attempt.facts.summary["ess_bulk"])
    error = weights.std() / weights.mean() / np.sqrt(min(ess, len(errors)))
    return float(errors.max() + np.log(weights.mean())), float(error)


def suits_groups(bridged: tuple[float, float], density: Density) -> bool:
    """Return whether a bridge's estimate is rough, and could be tried group by group."""
    is_population = density.n_groups > 1 and bool(density.dataset.spec.shared)
    return is_population and not bridged[1] < _GOOD_BRIDGE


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
        effort, density = settings.effort, Density(Coordinates.of(filtered(dataset)))
        search = ModelSearch(density, jobs, rng, effort.starts, effort.patience, given)
        super().__init__(search, [given] if given else [], settings, rng)
        # An approximate filter's own attempt, from before particles weighed it.
        self._unweighed: Attempt | None = None

    def _finished(self, attempt: Attempt, *more: Finding) -> PosteriorCore:
        if is_approximate(self.search.density.dataset) and attempt.verification.passed:
            self._unweighed, attempt = attempt, self._weighed(attempt)
        return super()._finished(attempt, *more)

    def _weighed(self, attempt: Attempt) -> Attempt:
        """Return the attempt as a particle filter corrects it, if it is worth that."""
        if not may_have_converged(attempt.chains.points):
            reason = "a particle filter weighs only chains that have converged"
            verification = replace(
                attempt.verification, outcome="failed", reason=reason, chosen=None
            )
        else:
            with self.jobs.stage("verify"):
                verification = verify_by_particles(
                    self.jobs, attempt.setup, attempt.chains, self.rng
                )
        weighed, old = self._attempt_of(attempt.setup, attempt.chains, verification), attempt.facts
        weighed.facts = replace(
            weighed.facts, search=old.search, modes=old.modes, coverage=old.coverage
        )
        return weighed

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

    def _ridge(self, slow: Sequence[str]) -> list[Finding]:
        dataset, search = self.search.density.dataset, self.search
        if not slow or not (search.solve_cost or 0) * search.density.dimension < _RIDGE_COST:
            return []
        best = search.density.coordinates.values(search.best())
        found = structure_of(dataset, np.random.default_rng(0), [best], count=2)
        if not found or not found.is_clear or set(slow).isdisjoint(found.undetermined):
            return []
        return [on_ridge(found.undetermined, found.combinations)]

    def _explained_share(self, attempt: Attempt) -> float:
        if self.search.density.dataset.unfiltered:
            return np.nan
        best = attempt.chains.flat_points[np.argmax(attempt.chains.stats["lp"])]
        values = attempt.setup.exact.coordinates.values(best)
        return explained_share(self.search.density.dataset, values)

    def _evidence(self, attempt: Attempt, rng: np.random.Generator) -> tuple[float, float]:
        """An approximate filter's evidence is multiplied by the mean of the particles' weights."""
        if not self._unweighed:
            return self._evidence_of(attempt, rng)
        if not attempt.verification.passed:
            return np.nan, np.nan
        found, error = self._evidence_of(self._unweighed, rng)
        (gain, gain_error), (own, _) = map(_log_mean_weight, (attempt, self._unweighed))
        return found + gain - own, float(np.hypot(error, gain_error))

    def _evidence_of(self, attempt: Attempt, rng: np.random.Generator) -> tuple[float, float]:
        """Where the bridge is rough, try the groups one by one."""
        bridged, density = super()._evidence(attempt, rng), self.search.density
        if not suits_groups(bridged, density):
            return bridged
        points = attempt.verification.corrected(attempt.chains.points).reshape(
            -1, density.dimension
        )
        values = attempt.setup.exact.coordinates.values(rng.permutation(points)[:_EVIDENCE_DRAWS])
        cost = attempt.setup.solve_cost
        by_group = population_evidence(self.jobs, density.dataset, values, cost, rng)
        return by_group if by_group[1] < bridged[1] or np.isnan(bridged[1]) else bridged
