"""An attempt is one plan's draws with their verification. The result of a fit is made from one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesbundle.bundle.core import BundleCore
from bayesbundle.dataset.reading import short_form
from bayesbundle.inference.draw.interface import Chains
from bayesbundle.inference.plan import Plan
from bayesbundle.inference.samplers import GIBBS
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.interface import LogDensity
from bayesbundle.likelihood.target import Target
from bayesbundle.posterior.core import PosteriorCore, checked_posterior, named_draws, summarise
from bayesbundle.posterior.derived import with_derived
from bayesbundle.posterior.prior_sensitivity import with_prior_sensitivity
from bayesbundle.runtime.types import Array, Arrays
from bayesbundle.verdict.facts import Facts
from bayesbundle.verdict.verification import Verification


@dataclass(frozen=True, eq=False)
class Setup:
    """What draws were taken with. An attempt keeps its own, since a later plan changes all this."""

    # The log density by the solver, and what one evaluation of it costs.
    exact: LogDensity
    solve_cost: float = 0.0
    # There is none for draws from before the first plan, or for reweighted ones.
    plan: Plan | None = None
    # The log density by the surrogate, and the whole bundles that are in it.
    surrogate: Target | None = None
    bundles: tuple[BundleCore, ...] = ()
    # Likely points that were found without the surrogate, at which verification tests it too.
    probes: Array | None = None
    # The replicas' inverse temperatures.
    betas: tuple[float, ...] = (1.0,)

    @property
    def delayed_acceptance(self) -> bool:
        return bool(self.surrogate and self.plan and self.plan.delayed_acceptance)

    @property
    def needs_solver_gradient(self) -> bool:
        """Whether a point is lost to the draws if the solver gives it no gradient."""
        return bool(self.plan and self.plan.sampler.needs_gradient and not self.surrogate)

    @property
    def sampled(self) -> Target:
        """The density that the draws follow."""
        return self.exact if self.delayed_acceptance else self.surrogate or self.exact


class Attempt(ABC):
    """A subclass names the draws, which a sampler knows only as points in its coordinates."""

    def __init__(self, setup: Setup, chains: Chains, verification: Verification) -> None:
        self.setup, self.chains, self.verification = setup, chains, verification
        # If the draws missed any mass, these points in the search's coordinates stand for it.
        self.missed_points = np.zeros(0)
        draws, self._labels, free = self._named_draws()
        self.facts = Facts(
            draws,
            summarise(draws, self._labels, verification, chains.most_ess),
            free,
            chains.stats,
            verification,
            chains.divergences,
            chains.autocorrelation_times,
            bundle_share=chains.bundle_share if setup.bundles else 1.0,
            failed_solves=chains.count("failures"),
        )

    @abstractmethod
    def _named_draws(self) -> tuple[Arrays, dict[str, list[str]], Array]:
        """Return the draws by name, the labels of their groups, and `Facts.free`."""

    @abstractmethod
    def _with_source(self, core: PosteriorCore) -> PosteriorCore:
        """Return the draws together with the model and data that they belong to."""

    def posterior(self, facts: Facts, run: dict[str, Any]) -> PosteriorCore:
        """Return the result. `facts` are the attempt's own and any that were measured later, and
        `run` has the keys of run.json that the attempt cannot know."""
        setup, chains = self.setup, self.chains
        own = {
            "engine": "bundle" if setup.surrogate else "solver",
            "bundle_share": chains.bundle_share,
            "delayed_acceptance": setup.delayed_acceptance,
            "heats": list(setup.betas),
            "judging_solves": chains.count("delayed_acceptance"),
            "failed_solves": chains.count("failures"),
            "mode_shares": facts.modes.shares.tolist() if facts.modes else [1.0],
        }
        if facts.coverage:
            own["missed_mass"] = facts.coverage.missed
            own["log_evidence_from_prior"] = facts.coverage.log_evidence_from_prior
        if setup.plan and setup.plan.sampler == GIBBS:
            own["gibbs"] = True
        bundle = setup.bundles[0] if len(setup.bundles) == 1 else None
        return self._with_source(checked_posterior(facts, self._labels, run | own, bundle))


class ModelAttempt(Attempt):
    """An attempt at the posterior of a model file."""

    @property
    def _coordinates(self) -> Coordinates:
        assert isinstance(self.setup.exact.coordinates, Coordinates)
        return self.setup.exact.coordinates

    def _named_draws(self) -> tuple[Arrays, dict[str, list[str]], Array]:
        coordinates = self._coordinates
        draws, labels = named_draws(coordinates.dataset, coordinates.values(self.chains.points))
        return draws, labels, np.ones(coordinates.dimension, bool)

    def _with_source(self, core: PosteriorCore) -> PosteriorCore:
        dataset = self._coordinates.dataset.unfiltered or self._coordinates.dataset
        run = core.run | {
            "notes": [*dataset.doubts, *core.run["notes"]],
            "read": short_form(dataset),
            "model": dataset.spec.source,
            "data": dataset.source,
        }
        return with_prior_sensitivity(with_derived(replace(core, run=run, dataset=dataset)))
