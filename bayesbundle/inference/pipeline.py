"""The pipeline that `fit` runs: search, then for each plan prepare, draw and verify, and last
the verdict. `plan.py` chooses the plans, a `Runner` carries them out, and `verdict` has the checks.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from bayesbundle.bundle.core import BundleCore
from bayesbundle.inference.attempt import Attempt, Setup
from bayesbundle.inference.draw.interface import Chains, DrawsCutShort
from bayesbundle.inference.learn.joint_runner import JointRunner
from bayesbundle.inference.plan import (
    Ending,
    Problem,
    Sampling,
    first_note,
    first_plan,
    next_plan,
    starts_with_gibbs,
)
from bayesbundle.inference.plan_history import PlanHistory
from bayesbundle.inference.runner import Runner
from bayesbundle.inference.search.locate import locate
from bayesbundle.inference.search.multistart import Search
from bayesbundle.inference.search.widening import widened
from bayesbundle.inference.settings import Settings
from bayesbundle.inference.verify.evidence import FULL_COST, ROUGH_COST, log_evidence
from bayesbundle.inference.verify.failure_edge import failure_edge
from bayesbundle.inference.verify.missed import MissedMass
from bayesbundle.inference.verify.reference import verify_chains
from bayesbundle.likelihood.interface import Parameterisation, converted
from bayesbundle.posterior.core import PosteriorCore
from bayesbundle.runtime.jobs import SECOND
from bayesbundle.runtime.threads import OutOfTime
from bayesbundle.runtime.types import Array
from bayesbundle.verdict.accuracy import MOST_EVIDENCE_ERROR
from bayesbundle.verdict.convergence import (
    are_apart,
    converged_ess,
    may_have_converged,
    needs_evidence,
)
from bayesbundle.verdict.coverage import missed_notably, missed_too_much, notable_share
from bayesbundle.verdict.facts import Facts
from bayesbundle.verdict.findings import Finding
from bayesbundle.verdict.slow_parameters import check_slow_parameters, unmixed
from bayesbundle.verdict.time_limit import FEWER_DRAWS, out_of_time, still_stand, stuck
from bayesbundle.verdict.verdict import Verdict, verdict_of
from bayesbundle.verdict.verification import Verification

# A fit that has cost less than this takes its draws again for even a thin part that they missed.
_CHEAP_FIT = 30 * SECOND


class Fit(ABC):
    """One fit in progress. The `given` bundles are tried before any is trained."""

    def __init__(
        self,
        search: Search,
        given: Sequence[BundleCore],
        settings: Settings,
        rng: np.random.Generator,
    ) -> None:
        settings.check_size(search.density.dimension)
        self.search, self.given, self.settings, self.rng = search, given, settings, rng
        self.jobs, self._plans = search.jobs, PlanHistory()
        self._runner: Runner | None = None
        # The checks of coverage have their own generator, so that they change no draws.
        (self._checks_rng,) = rng.spawn(1)
        self._missed = MissedMass(search, self._checks_rng)
        # What there is if time runs out: the last attempt, the latest chains of each stage that
        # has run since, and any draws that were yet to be verified.
        self._attempt: Attempt | None = None
        self._later: dict[str, tuple[Setup, Chains]] = {}
        self._unverified: Chains | None = None

    @abstractmethod
    def _attempt_of(self, setup: Setup, chains: Chains, verification: Verification) -> Attempt: ...

    def _gibbs_runner(self) -> Runner:
        raise NotImplementedError("only a model file can be a population")

    def _explained_share(self, attempt: Attempt) -> float:
        """Return `Facts.explained_share`. A program does not say what a constant would be."""
        return np.nan

    def _ridge(self, slow: Sequence[str]) -> list[Finding]:
        """Return a finding if some `slow` parameters cannot be determined at all. That is not known
        of a program."""
        return []

    def _problem(self) -> Problem:
        """Return what is known of the problem before any search."""
        density = self.search.density
        problem = Problem(
            self.settings,
            density.dimension,
            has_given_bundle=bool(self.given),
            why_no_network=density.why_no_network,
            uses_solver=density.uses_solver,
            groups=density.n_groups,
        )
        may_emulate = self.settings.trains and not (problem.why_no_network or problem.groups)
        return replace(problem, emulated=density.readout.size) if may_emulate else problem

    def run(self) -> PosteriorCore:
        try:
            return self._finished(self._follow_plans())
        except OutOfTime as reason:
            unfinished = self._unfinished(str(reason))
        return self._finished_in_overtime() or unfinished

    def _follow_plans(self) -> Attempt:
        problem = self._problem()
        if not starts_with_gibbs(problem):
            problem = self._search_for_modes(problem)
        self._plans.begin(first_plan(problem), first_note(problem))
        while True:
            runner = self._prepared_runner(problem)
            attempt = self._verified(self._draws_of(runner))
            report = Sampling(
                converged_ess(attempt.facts),
                attempt.chains.divergences.share,
                attempt.verification.reason,
                runner.had_full_budget,
                # Dear draws are not taken again for a part that the verdict allows.
                (missed_notably if self.jobs.cost < _CHEAP_FIT else missed_too_much)(attempt.facts),
                are_apart(attempt.facts),
            )
            if not (change := next_plan(self._plans.current, problem, report)):
                self._plans.finish(report.is_sound)
                return attempt
            # Gibbs sweeps take in missed mass as they prepare. The other samplers begin anew.
            if change.ending == Ending.MISSED_MASS and isinstance(runner, JointRunner):
                problem = self._search_for_modes(problem, attempt)
            self._plans.follow(change)

    def _search_for_modes(self, problem: Problem, last: Attempt | None = None) -> Problem:
        """Return the problem together with what the search found. After an attempt, it goes on from
        the mass that was missed."""
        with self.jobs.stage("locate"):
            if last and isinstance(self._runner, JointRunner):
                draws = self._as_searched(last)
                located = widened(self.search, self._runner.located, draws, last.missed_points)
            else:
                located = locate(self.search)
            # Whatever is kept from here on owes nothing to the last runner's plan.
            self._runner = None
            self._runner = JointRunner(
                located, self.given, self.settings, self.jobs, self.rng, self._keep
            )
        return replace(
            problem,
            modes=len(located.modes),
            has_flat_parameter=located.is_flat,
            gradient_cost=located.gradient_cost,
        )

    def _prepared_runner(self, problem: Problem) -> Runner:
        """Prepare the current plan, and any that replaces it, until one is fit to draw by."""
        if self._runner is None or self._runner.plan.sampler != self._plans.current.sampler:
            # Only Gibbs sweeps come without the usual search, or after another sampler.
            self._runner = None
            with self.jobs.stage("locate"):
                self._runner = self._gibbs_runner()
        with self.jobs.stage("train"):
            while True:
                report = self._runner.prepare(self._plans.current, self._attempt)
                if not (change := next_plan(self._plans.current, problem, report)):
                    return self._runner
                self._plans.follow(change)

    def _setup(self) -> Setup:
        return self._runner.setup() if self._runner else Setup(self.search.density)

    def _keep(self, coordinates: Parameterisation, chains: Chains) -> None:
        # The entry is put last, since the last one is taken for the latest.
        self._later.pop(self.jobs.current_stage, None)
        setup = replace(self._setup(), exact=self.search.density.on(coordinates))
        self._later[self.jobs.current_stage] = setup, chains

    def _draws_of(self, runner: Runner) -> Chains:
        with self.jobs.stage("sample"):
            try:
                self._unverified = chains = runner.sample()
            except DrawsCutShort as cut:
                self._unverified = cut.chains
                raise
            # These draws take the place of the last attempt's, whatever they turn out to be.
            self._attempt = None
            self._keep(runner.setup().exact.coordinates, chains)
        return chains

    def _verified(self, chains: Chains) -> Attempt:
        """Solve the draws again at a tighter tolerance, and make them the fit's last attempt."""
        setup = self._setup()
        with self.jobs.stage("verify"):
            verification = verify_chains(self.jobs, setup, chains, self.rng)
            attempt = self._attempt_of(setup, chains, verification)
            self._measure_coverage(attempt)
            self._attempt, self._later, self._unverified = attempt, {}, None
        return attempt

    def _as_searched(self, attempt: Attempt) -> Array:
        """Return an attempt's draws in the search's coordinates, which are non-centred."""
        own, searched = attempt.setup.exact.coordinates, self.search.density.coordinates
        return converted(attempt.chains.flat_points, own, searched)

    def _measure_coverage(self, attempt: Attempt) -> None:
        """Add what the draws may have missed to their facts. Draws that are unsound anyway are not
        worth the solves."""
        assert self._runner is not None
        search, modes = self._runner.search_support(attempt.chains)
        attempt.facts = replace(attempt.facts, search=search, modes=modes)
        if attempt.verification.passed and converged_ess(attempt.facts):

            def covered() -> float:
                found, error = self._bridge(attempt, self._checks_rng, ROUGH_COST)
                return found if error < MOST_EVIDENCE_ERROR else np.nan

            draws = self._as_searched(attempt)
            missed = self._missed.beyond(draws, notable_share(attempt.facts), covered)
            attempt.facts = replace(attempt.facts, coverage=missed.coverage)
            attempt.missed_points = missed.points

    def _bridge(
        self, attempt: Attempt, rng: np.random.Generator, cost: float
    ) -> tuple[float, float]:
        setup, points = attempt.setup, attempt.verification.corrected(attempt.chains.points)
        return log_evidence(self.jobs, setup.exact, points, rng, setup.solve_cost, cost)

    def _evidence(self, attempt: Attempt, rng: np.random.Generator) -> tuple[float, float]:
        """Return the log evidence and its standard error."""
        return self._bridge(attempt, rng, FULL_COST)

    def _finished(self, attempt: Attempt, *more: Finding) -> PosteriorCore:
        """Measure all else that the checks need, and the evidence, and give the verdict."""
        jobs, setup, chains = self.jobs, attempt.setup, attempt.chains
        # The evidence has its own generator, so that asking for it changes nothing else.
        (rng,) = self.rng.spawn(1)
        evidence = functools.cache(lambda: self._evidence(attempt, rng))
        with jobs.stage("verify"):
            facts = replace(attempt.facts, failure_edge=failure_edge(jobs, setup, chains, self.rng))
            facts = replace(facts, explained_share=self._explained_share(attempt))
            if facts.modes and needs_evidence(facts.modes):
                facts = replace(facts, log_evidence=evidence()[0])
        run: dict[str, Any] = {"finished": True}
        if self.settings.evidence:
            with jobs.stage("evidence"):
                found, error = evidence()
            if not error < MOST_EVIDENCE_ERROR:
                found = error = np.nan
            run |= {"log_evidence": found, "log_evidence_se": error}
            facts = replace(facts, log_evidence_se=error)
        if not verdict_of(facts).converged:
            more = (*more, *self._ridge(unmixed(facts)))
        return self._result(attempt, facts, verdict_of(facts, more), run)

    def _sound_attempt(self) -> Attempt | None:
        """Return the last attempt if it converged, was verified, and no later chains dispute it."""
        attempt = self._attempt
        if not (attempt and attempt.verification.passed and verdict_of(attempt.facts).converged):
            return None
        points = attempt.chains.points
        stands = all(still_stand(points, chains.points) for _, chains in self._later.values())
        return attempt if stands else None

    def _unfinished(self, reason: str) -> PosteriorCore:
        """Return the best that there is when time runs out, which is never trusted."""
        jobs, sound = self.jobs, self._sound_attempt()
        attempt, converged = sound or self._latest_attempt(), sound is not None
        seconds_left, can_resume = jobs.seconds_for(jobs.cost_left), bool(jobs.checkpoint)
        findings = [out_of_time(reason, jobs.current_stage, converged, seconds_left, can_resume)]
        # The search is no slower for a ridge, so more time would still help it.
        if not converged and (ridge := self._ridge(unmixed(attempt.facts))):
            findings = [*(findings if jobs.current_stage == "locate" else [stuck(reason)]), *ridge]
        run: dict[str, Any] = {"finished": False}
        if self.settings.evidence:
            run |= {"log_evidence": np.nan, "log_evidence_se": np.nan}
        verdict = Verdict([*findings, *check_slow_parameters(attempt.facts)], converged)
        return self._result(attempt, attempt.facts, verdict, run)

    def _latest_attempt(self) -> Attempt:
        """Return the latest chains, however poor, or else the search's best point."""
        if self._attempt and not self._later:
            return self._attempt
        best = Chains(self.search.best()[None, None], {"lp": np.full((1, 1), np.nan)})
        setup, chains = [(Setup(self.search.density), best), *self._later.values()][-1]
        unverified = Verification(np.full(chains.stats["lp"].size, np.nan), "failed")
        return self._attempt_of(setup, chains, unverified)

    def _finished_in_overtime(self) -> PosteriorCore | None:
        """Return the draws so far if they pass every check, though more were aimed for."""
        if not self.jobs.minutes or self.settings.draws:
            return None
        with suppress(OutOfTime), self.jobs.overtime():
            if self._unverified and may_have_converged(self._unverified.points):
                self._verified(self._unverified)
            if attempt := self._sound_attempt():
                result = self._finished(attempt, FEWER_DRAWS)
                return result if result.run["trustworthy"] else None
        return None

    def _result(
        self, attempt: Attempt, facts: Facts, verdict: Verdict, run: dict[str, Any]
    ) -> PosteriorCore:
        settings, plan = self.settings, attempt.setup.plan
        notes = self._plans.notes(plan)
        if self.jobs.resumed:
            notes.append("The run went on from a checkpoint.")
        own = {
            "sampler": settings.sampler,
            "seed": int(settings.seed),
            "asked": {"engine": settings.engine, "draws": settings.draws and int(settings.draws)},
            "seconds": self.jobs.seconds,
            "plans": self._plans.records(plan),
            "unmixed": unmixed(facts),
        }
        return attempt.posterior(facts, verdict.record(notes) | run | own)
