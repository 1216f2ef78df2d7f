"""The line that `fit` runs: search, learn while sampling, draw, and verify."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from bayesbundle.bundle.core import BundleCore
from bayesbundle.inference.attempt import Attempt
from bayesbundle.inference.draw.interface import Chains, DrawsCutShort
from bayesbundle.inference.engine import Engine
from bayesbundle.inference.learn.learner import Learner
from bayesbundle.inference.search.locate import locate
from bayesbundle.inference.search.multistart import Search
from bayesbundle.inference.settings import Settings
from bayesbundle.inference.verify.cut_off import cut_off
from bayesbundle.inference.verify.evidence import log_evidence
from bayesbundle.likelihood.interface import Parameterisation
from bayesbundle.likelihood.target import densities_by_jobs
from bayesbundle.ode.solver import WORKING
from bayesbundle.posterior.core import (
    LEAST_ESS,
    PosteriorCore,
    reordered,
)
from bayesbundle.runtime.progress import duration
from bayesbundle.runtime.threads import OutOfTime
from bayesbundle.verdict.diagnostics import MOST_R_HAT, mixing
from bayesbundle.verdict.verification import Verification, verify

# Evidence with a larger standard error, in nats, gets a note.
_ROUGH_EVIDENCE = 0.3
# Of each chain, for their diagnostics to be worth a look.
_FEWEST_DRAWS = 50
_FEWER_DRAWS = "Time ran out after the chains had converged. More time may buy more draws."
_MORE_TIME = {
    "locate": "It was still searching for modes, so the table holds only the best point so far. "
    "More time would buy the rest of the search, and then posterior draws.",
    "train": "It was still learning the posterior's shape, so the table is only a first look. "
    "More time would buy draws that are exact and verified.",
    "sample": "More time would buy more effective draws, and their verification.",
    "verify": "More time would buy the verification of these draws.",
    "evidence": "More time would buy the log evidence.",
}


class Fit(ABC):
    """One fit in progress. It tries the `given` bundles before it learns any."""

    def __init__(
        self,
        search: Search,
        given: Sequence[BundleCore],
        settings: Settings,
        rng: np.random.Generator,
    ) -> None:
        self.search, self.given, self.settings, self.rng = search, given, settings, rng
        self.jobs = search.jobs
        settings.check_size(search.density.dimension)
        self._engine: Engine | None = None
        self._latest: tuple[Parameterisation, Chains] | None = None
        # The last draws that converged and passed their check, though better ones were sought.
        self._sound: Attempt | None = None
        # Final draws that are still to be checked.
        self._unchecked: Chains | None = None

    @abstractmethod
    def _attempt_of(self, coordinates: Any, chains: Chains, check: Verification) -> Attempt: ...

    def run(self) -> PosteriorCore:
        try:
            *earlier, last = self._routes()
            for route in earlier:
                if not (
                    attempt := self._draw_until_good(engine := route(), patient=False)
                ).problems:
                    return self._finished(engine, attempt, [])
            return self._finished(engine := last(), self._draw_until_good(engine), [])
        except OutOfTime as reason:
            unfinished = self._unfinished(str(reason))
        return self._checked_in_overtime() or unfinished

    def _routes(self) -> list[Callable[[], Engine]]:
        """Each is tried if the chains of the one before do not converge."""
        return [self._learned]

    def _learned(self) -> Engine:
        with self.jobs.stage("locate"):
            learner = Learner(locate(self.search), self.settings, self.jobs, self.rng, self._keep)
        self._engine = learner
        with self.jobs.stage("train"):
            learner.learn(self.given)
        return learner

    def _keep(self, coordinates: Parameterisation, chains: Chains) -> None:
        self._latest = coordinates, chains

    def _draw_until_good(self, engine: Engine, patient: bool = True) -> Attempt:
        """Unless it is `patient`, it tries no remedy for chains that have not converged."""
        while True:
            with self.jobs.stage("sample"):
                try:
                    chains = engine.sample()
                except DrawsCutShort as cut:
                    self._unchecked = cut.chains
                    raise
                self._keep(engine.coordinates, chains)
            attempt = self._attempt(engine, chains)
            remedy = engine.remedy(chains, attempt.check, attempt.ess)
            if not remedy or not (attempt.ess or patient):
                return attempt
            with self.jobs.stage("train"):
                remedy()

    def _attempt(self, engine: Engine, chains: Chains) -> Attempt:
        self._unchecked = chains
        with self.jobs.stage("verify"):
            attempt = self._attempt_of(engine.coordinates, chains, self._check(engine, chains))
        self._unchecked = None
        if attempt.check.passed and attempt.ess:
            self._sound = attempt
        return attempt

    def _checked_in_overtime(self) -> PosteriorCore | None:
        """The draws so far, if they are fewer than were aimed for but pass every check."""
        engine = self._engine
        if not (engine and self.jobs.minutes) or self.settings.draws:
            return None
        with suppress(OutOfTime), self.jobs.overtime():
            if self._unchecked and self._unchecked.points.shape[1] >= _FEWEST_DRAWS:
                state = mixing(self._unchecked.points)
                if state.ess >= LEAST_ESS and state.r_hat <= MOST_R_HAT:
                    self._attempt(engine, self._unchecked)
            if self._sound and not self._sound.problems:
                result = self._finished(engine, self._sound, [_FEWER_DRAWS])
                return None if result.run["problems"] else result
        return None

    def _check(self, engine: Engine, chains: Chains) -> Verification:
        """Against the solver at a hundredth of its working tolerance, or of a tighter one."""
        exact, cost = engine.exact, 3 * engine.solve_cost
        solve = functools.partial(densities_by_jobs, self.jobs, cost_each=cost)
        reference = replace(exact, rtol=min(exact.rtol, WORKING) / 100)
        points, probes = chains.points.reshape(-1, exact.dimension), engine.probes
        self.jobs.tell("", cost * len(points) / 3)
        probe_errors = np.zeros(0)
        # The probes show where a network wrongly keeps the sampler out.
        if engine.sampled is not exact:
            with np.errstate(invalid="ignore"):
                probe_errors = solve(reference, probes) - solve(engine.sampled, probes)
        levels = chains.stats["lp"].ravel()
        return verify(points, levels, lambda x: solve(reference, points[x]), probe_errors, self.rng)

    def _finished(self, engine: Engine, attempt: Attempt, notes: list[str]) -> PosteriorCore:
        """With all else that could make the draws wrong, and the evidence."""
        jobs, chains, exact, cost = self.jobs, attempt.chains, engine.exact, engine.solve_cost
        points, levels = chains.points.reshape(-1, exact.dimension), chains.stats["lp"].ravel()
        # With its own generator, so that asking for the evidence changes nothing else.
        corrected, (rng,) = reordered({"": chains.points}, attempt.check)[""], self.rng.spawn(1)
        evidence = functools.cache(lambda: log_evidence(jobs, exact, corrected, rng, cost))
        with jobs.stage("verify"):
            given = (points, levels, engine.needs_gradient, self.rng, cost)
            cuts, thin_cuts = cut_off(jobs, exact, *given)
            doubts, caveats, shares = engine.doubts(chains, evidence)
        facts: dict[str, Any] = {"mode_shares": shares, "caveats": caveats + thin_cuts}
        if self.settings.evidence:
            with jobs.stage("evidence"):
                facts["log_evidence"], facts["log_evidence_se"] = evidence()
            if not facts["log_evidence_se"] < _ROUGH_EVIDENCE:
                notes.append("The log evidence is rough: ask for more draws to sharpen it.")
        problems = [*doubts, *cuts, *attempt.problems]
        return self._result(attempt, problems, notes, finished=True, **facts)

    def _unfinished(self, reason: str) -> PosteriorCore:
        """What there is when time runs out."""
        jobs, search = self.jobs, self.search
        best = Chains(search.best()[None, None], {"lp": np.full((1, 1), np.nan)})
        coordinates, chains = self._latest or (search.density.coordinates, best)
        check = Verification(np.full(chains.stats["lp"].size, np.nan), "failed")
        left, more = jobs.seconds_for(jobs.cost_left), _MORE_TIME[jobs.current_stage]
        if self._sound and jobs.current_stage != "evidence":
            more = "These draws converged. More time would buy better ones, or their last checks."
        if jobs.current_stage != "locate" and 0 < left < np.inf:
            more += f" That would take roughly {duration(left)}."
        if jobs.checkpoint:
            more += " Resume the run to go on from here."
        facts: dict[str, Any] = {"mode_shares": [1.0], "caveats": []}
        if self.settings.evidence:
            facts |= {"log_evidence": np.nan, "log_evidence_se": np.nan}
        problems = [f"The run stopped because {reason}. {more}"]
        return self._result(
            self._sound or self._attempt_of(coordinates, chains, check),
            problems,
            [],
            finished=False,
            **facts,
        )

    def _result(
        self, attempt: Attempt, problems: list[str], notes: list[str], **facts: Any
    ) -> PosteriorCore:
        if self.jobs.resumed:
            notes = [*notes, "The run went on from a checkpoint."]
        facts["seconds"] = self.jobs.seconds
        return attempt.result(self.settings, self._engine, problems, notes, **facts)
