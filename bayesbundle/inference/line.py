"""The line that `fit` runs: search, learn while sampling, draw, and verify."""

import functools
import importlib
from typing import Any

import numpy as np

from bayesbundle._progress import duration
from bayesbundle._threads import OutOfTime
from bayesbundle._types import Array
from bayesbundle.bundle.core import BundleCore
from bayesbundle.inference.draw.interface import Chains, Sampler
from bayesbundle.inference.jobs import Jobs
from bayesbundle.inference.learn.learner import Learner
from bayesbundle.inference.search.locate import locate
from bayesbundle.inference.search.multistart import Search
from bayesbundle.inference.settings import SAMPLERS, Settings
from bayesbundle.inference.verify.cut_off import cut_off
from bayesbundle.inference.verify.evidence import log_evidence
from bayesbundle.inference.verify.modes import doubts_of_search, mode_shares
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.dataset import Dataset
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.target import Target
from bayesbundle.posterior.core import (
    LEAST_ESS,
    PosteriorCore,
    checked_stats,
    mixing_problems,
    named_draws,
    reordered,
    run_record,
    summarise,
)
from bayesbundle.posterior.verify import Check, verify

_PROBES = 300
# So few draws were not asked for in the hope of a posterior, and no better way is tried for them.
_TOKEN_DRAWS = 4 * LEAST_ESS
# Evidence with a larger standard error, in nats, gets a note.
_ROUGH_EVIDENCE = 0.3
_MORE_TIME = {
    "locate": "It was still searching for modes, so the table holds only the best point so far. "
    "More time would buy the rest of the search, and then posterior draws.",
    "train": "It was still learning the posterior's shape, so the table is only a first look. "
    "More time would buy draws that are exact and verified.",
    "sample": "More time would buy more effective draws, and their verification.",
    "verify": "More time would buy the verification of these draws.",
    "evidence": "More time would buy the log evidence.",
}


class Fit:
    """One fit in progress."""

    def __init__(
        self, dataset: Dataset, settings: Settings, rng: np.random.Generator, jobs: Jobs
    ) -> None:
        self.dataset, self.settings, self.rng, self.jobs = dataset, settings, rng, jobs
        self._learner: Learner | None = None
        self._latest: tuple[Coordinates, Chains] | None = None

    def run(self, given: BundleCore | None) -> PosteriorCore:
        jobs, effort = self.jobs, self.settings.effort
        density = Density(Coordinates.of(self.dataset))
        search = Search(density, jobs, self.rng, effort.starts, effort.patience, given)
        try:
            with jobs.stage("locate"):
                located = locate(search)
                learner = Learner(located, self.settings, jobs, self.rng, self._keep)
            self._learner = learner
            with jobs.stage("train"):
                learner.learn(given)
            return self._draw_until_good(learner)
        except OutOfTime as reason:
            return self._unfinished(search, str(reason))

    def _keep(self, coordinates: Coordinates, chains: Chains) -> None:
        self._latest = coordinates, chains

    def _draw_until_good(self, learner: Learner) -> PosteriorCore:
        jobs, settings = self.jobs, self.settings
        module = f"bayesbundle.inference.draw.{SAMPLERS[settings.sampler]}"
        sampler: Sampler = importlib.import_module(module).sample
        while True:
            with jobs.stage("sample"):
                target, request = learner.plan()
                chains = sampler(target, request, self.rng, jobs)
                self._keep(learner.coordinates, chains)
            with jobs.stage("verify"):
                check = self._check(learner, request.judge or target, chains)
                summary = self._summary(learner.coordinates, chains, check)
            mixed = not mixing_problems(
                summary[2], {}, self._sampled(summary[2], chains), LEAST_ESS
            )
            mixed |= (settings.draws or np.inf) * settings.chains < _TOKEN_DRAWS
            if not (remedy := learner.remedy(chains, check, mixed)):
                return self._finished(learner, chains, check, summary)
            with jobs.stage("train"):
                remedy()

    def _check(self, learner: Learner, sampled: Target, chains: Chains) -> Check:
        """Against the solver at a hundredth of its working tolerance."""
        exact, cost = learner.rounds.exact, 3 * learner.located.solve_cost
        solve = functools.partial(self.jobs.log_densities, cost_each=cost)
        reference = Density(exact.coordinates, rtol=exact.rtol / 100)
        points, probes = chains.points.reshape(-1, exact.dimension), learner.rounds.probes[:_PROBES]
        self.jobs.tell("", cost * len(points) / 3)
        probe_errors = np.zeros(0)
        if sampled is not exact:
            with np.errstate(invalid="ignore"):
                probe_errors = solve(reference, probes) - solve(sampled, probes)
        levels = chains.stats["lp"].ravel()
        return verify(points, levels, lambda x: solve(reference, points[x]), probe_errors, self.rng)

    def _summary(self, coordinates: Coordinates, chains: Chains, check: Check) -> tuple[Any, ...]:
        draws, labels = named_draws(self.dataset, coordinates.values(chains.points))
        return draws, labels, summarise(draws, labels, check, chains.most_ess)

    @staticmethod
    def _sampled(table: dict[str, Array], chains: Chains) -> Array:
        return np.arange(len(table["parameter"])) < chains.points.shape[2]

    def _finished(
        self, learner: Learner, chains: Chains, check: Check, summary: tuple[Any, ...]
    ) -> PosteriorCore:
        jobs, rounds, located = self.jobs, learner.rounds, learner.located
        points, levels = (
            chains.points.reshape(-1, rounds.exact.dimension),
            chains.stats["lp"].ravel(),
        )
        corrected, cost = reordered({"": chains.points}, check)[""], located.solve_cost
        # Its own generator, so that asking for the evidence changes nothing else.
        rng = self.rng.spawn(1)[0]
        evidence = functools.cache(lambda: log_evidence(jobs, rounds.exact, corrected, rng, cost))
        with jobs.stage("verify"):
            with_gradient = not rounds.network and self.settings.sampler != "emcee"
            cut = cut_off(jobs, rounds.exact, points, levels, with_gradient, self.rng, cost)
            search = doubts_of_search(located, learner.coordinates, points, levels)
            shares, unweighed = mode_shares(
                located, rounds.found, chains.points, lambda: evidence()[0]
            )
        table, notes = summary[2], list(learner.notes)
        problems = [*search[0], *unweighed, *cut[0], *chains.problems]
        problems += mixing_problems(table, chains.stats, self._sampled(table, chains), LEAST_ESS)
        facts: dict[str, Any] = {"finished": True, "mode_shares": shares}
        if self.settings.evidence:
            with jobs.stage("evidence"):
                facts["log_evidence"], facts["log_evidence_se"] = evidence()
            if not facts["log_evidence_se"] < _ROUGH_EVIDENCE:
                notes.append("The log evidence is rough: ask for more draws to sharpen it.")
        return self._result(
            chains, check, summary, problems, notes, caveats=search[1] + cut[1], **facts
        )

    def _unfinished(self, search: Search, reason: str) -> PosteriorCore:
        """What there is when time runs out."""
        jobs, best = self.jobs, Chains(search.best()[None, None], {"lp": np.full((1, 1), np.nan)})
        coordinates, chains = self._latest or (search.density.coordinates, best)
        check = Check(np.full(chains.stats["lp"].size, np.nan), "failed", "the run stopped first")
        left, more = jobs.seconds_for(jobs.cost_left), _MORE_TIME[jobs.current_stage]
        if jobs.current_stage != "locate" and 0 < left < np.inf:
            more += f" That would take roughly {duration(left)}."
        if jobs.checkpoint:
            more += " Resume it to go on from here."
        problems = [f"The run stopped because {reason}. {more}"]
        facts: dict[str, Any] = {"finished": False, "mode_shares": [1.0], "caveats": []}
        if self.settings.evidence:
            facts |= {"log_evidence": np.nan, "log_evidence_se": np.nan}
        summary, notes = (
            self._summary(coordinates, chains, check),
            self._learner and self._learner.notes,
        )
        result = self._result(chains, check, summary, problems, list(notes or ()), **facts)
        result.run["problems"] = problems
        return result

    def _result(
        self,
        chains: Chains,
        check: Check,
        summary: tuple[Any, ...],
        problems: list[str],
        notes: list[str],
        **facts: Any,
    ) -> PosteriorCore:
        settings, learner, (draws, labels, table) = self.settings, self._learner, summary
        network = learner and learner.rounds.network
        bundle = network.bundle if isinstance(network, Density) else None
        by_bundle, by_solver, judged, failures = map(int, chains.counts)
        share = by_bundle / max(by_bundle + by_solver, 1)
        if bundle and share < 0.5 and facts["finished"] and len(facts["mode_shares"]) == 1:
            notes.append(
                f"The bundle answered only {share:.0%} of evaluations: its region, time span or "
                "doses do not cover this fit. The solver answered the rest."
            )
        if failures:
            notes.append(f"The sampler rejected {failures:,} trial point(s) where a solve failed.")
        if self.jobs.resumed:
            notes.append("The run went on from a checkpoint.")
        run = run_record(
            check,
            problems,
            notes,
            engine="bundle" if network else "solver",
            sampler=settings.sampler,
            bundle_share=share,
            delayed_acceptance=bool(learner and learner.judged),
            heats=learner.heats if learner else [1.0],
            judging_solves=judged,
            failed_solves=failures,
            divergences=int(chains.diverging.sum()),
            chains=int(chains.points.shape[0]),
            draws=int(chains.points.shape[1]),
            seed=int(settings.seed),
            seconds=self.jobs.seconds,
            asked={"engine": settings.engine, "draws": settings.draws and int(settings.draws)},
            model=self.dataset.spec.source,
            data=self.dataset.source,
            **facts,
        )
        stats = checked_stats(chains.stats, check)
        return PosteriorCore(
            reordered(draws, check), labels, stats, table, run, self.dataset, bundle
        )
