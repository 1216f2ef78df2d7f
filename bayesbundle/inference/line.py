"""The line that `fit` runs: locate, train, sample, verify, and the fallbacks."""

import importlib
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from bayesbundle._types import Array, Progress
from bayesbundle.bundle.core import BundleCore
from bayesbundle.inference.locate import Located, locate
from bayesbundle.inference.samplers.interface import Chains, Request, Sampler, StepCollapse
from bayesbundle.inference.settings import SAMPLERS, Settings
from bayesbundle.inference.shape import nearest
from bayesbundle.likelihood.dataset import Dataset
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.target import log_densities
from bayesbundle.ode.solver import FAILURES, TIGHT
from bayesbundle.posterior.bundle_training import USABLE_ERROR, NoBundle, spread, train_on_draws
from bayesbundle.posterior.core import (
    LEAST_ESS,
    MOST_DIVERGENT,
    PosteriorCore,
    checked_stats,
    mixing_problems,
    named_draws,
    reordered,
    run_record,
    summarise,
)
from bayesbundle.posterior.diagnostics import convergence
from bayesbundle.posterior.verify import Check, verify

_PROBES = 300


def _reference(density: Density) -> Density:
    """The solver, at a hundredth of the tolerance that `density` uses."""
    return Density(density.coordinates, rtol=density.rtol / 100)


class Fit:
    """One fit in progress."""

    located: Located

    def __init__(
        self, dataset: Dataset, settings: Settings, rng: np.random.Generator, progress: Progress
    ) -> None:
        self.dataset, self.settings, self.rng, self.progress = dataset, settings, rng, progress
        self.seconds = dict.fromkeys(("locate", "train", "sample", "verify"), 0.0)
        self.notes: list[str] = []
        self._probed: dict[Density, Array] = {}

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        self.progress(name, 0.0)
        start = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[name] += time.perf_counter() - start
        self.progress(name, 1.0)

    def run(self, given: BundleCore | None) -> PosteriorCore:
        """Each fallback costs more and assumes less."""
        with self.stage("locate"):
            self.located = locate(
                self.dataset, self.rng, self.progress, self.settings.effort, given
            )
        coordinates, points = self.located.coordinates, self._main_mode(self.located.pilot)
        for attempt in range(2 if self.settings.engine == "bundle" else 0):
            bundle = given if given and not attempt else self._train(points)
            if bundle is None:
                break
            density = Density(coordinates, bundle)
            if not self._is_promising(density):
                continue
            try:
                chains, check = self.attempt(density)
            except StepCollapse:
                self.notes.append("A bundle was set aside: it is too rough here to sample quickly.")
                continue
            if check.passed:
                return self.result(density, chains, check)
            self.notes.append(f"A bundle failed verification and was set aside: {check.reason}.")
            points = self._with_draws(points, chains, check)
        density = Density(coordinates)
        chains, check = self.attempt(density)
        if not check.passed:
            self.notes.append(f"The solver's tolerance was tightened, because {check.reason}.")
            density = Density(coordinates, rtol=TIGHT)
            chains, check = self.attempt(density)
        return self.result(density, chains, check)

    def _main_mode(self, points: Array) -> Array:
        """The bundle goes around the heaviest mode, and the solver answers in the others."""
        own = points[nearest(self.located.shapes, points) == 0]
        return own if len(own) >= 30 else points

    def _with_draws(self, points: Array, chains: Chains, check: Check) -> Array:
        """Add those of the sampler's draws that the solver finds about as likely as `points`."""
        with self.stage("train"):
            floor = log_densities(Density(self.located.coordinates), points).min() - 3
            likely = chains.stats["lp"].ravel() + check.errors > floor
        draws = self.rng.permutation(chains.points.reshape(len(likely), -1)[likely])
        return self.rng.permutation(self._main_mode(np.concatenate([points, draws[:1500]])))

    def _train(self, points: Array) -> BundleCore | None:
        if not self.settings.effort.trains:
            return None
        with self.stage("train"):
            try:
                return train_on_draws([(self.located.coordinates, points)], self.rng, self.progress)
            except NoBundle as reason:
                self.notes.append(f"The solver did the sampling, because {reason}.")
                return None

    def _probe_errors(self, density: Density) -> Array:
        """The reference's log density minus that of `density`, at the pilot's draws."""
        if density not in self._probed:
            probes = self.located.pilot[:_PROBES]
            with np.errstate(invalid="ignore"):
                errors = log_densities(_reference(density), probes) - log_densities(density, probes)
            self._probed[density] = errors
        return self._probed[density]

    def _is_promising(self, density: Density) -> bool:
        """Sampling through a very bad bundle would be slow as well as futile."""
        with self.stage("verify"):
            error = spread(self._probe_errors(density))
        if error > USABLE_ERROR:
            self.notes.append(
                f"A bundle was set aside: its log likelihood is off by {error:.2g} nats."
            )
        return error <= USABLE_ERROR

    def attempt(self, density: Density) -> tuple[Chains, Check]:
        """Sample and verify. Divergences are met with shorter steps."""
        settings, located = self.settings, self.located
        module = f"bayesbundle.inference.samplers.{SAMPLERS[settings.sampler]}"
        sampler: Sampler = importlib.import_module(module).sample
        effort = settings.effort
        asked = (settings.chains, settings.draws, effort.ess, effort.warmup)
        # A jump in the density at the edge of a bundle's region can shrink the steps without end.
        most_steps = 4 * located.steps + 10 if density.bundle else np.inf
        # The solver's draws are too dear to take more than are likely to be needed.
        first = effort.first_draws if density.bundle else min(effort.first_draws, 2 * effort.ess)
        for acceptance, patience in ((0.8, 1), (0.95, 2), (0.99, 4)):
            tuning = (acceptance, first, patience * most_steps)
            request = Request(located.shapes, located.pilot[:50], *asked, *tuning)
            with self.stage("sample"):
                chains = sampler(density, request, self.rng, self.progress)
            with self.stage("verify"):
                check = self._verify(density, chains)
            if not check.passed or chains.diverging.mean() <= MOST_DIVERGENT / 4:
                break
        return chains, check

    def _verify(self, density: Density, chains: Chains) -> Check:
        points, reference = chains.points.reshape(-1, density.dimension), _reference(density)
        return verify(
            points,
            chains.stats["lp"].ravel(),
            lambda rows: log_densities(reference, points[rows]),
            self._probe_errors(density),
            self.rng,
        )

    def _judge_modes(self, points: Array) -> tuple[list[float], list[str]]:
        """Each mode's share of the draws, and problems. Chains that start in different modes and
        stay there say nothing of their weights."""
        modes = self.located.modes
        if len(modes) == 1:
            return [1.0], []
        inside = nearest(self.located.shapes, points)[..., None] == np.arange(len(modes))
        shares, expected = inside.mean((0, 1)), np.array([mode.share for mode in modes])
        matters = np.maximum(shares, expected) > 0.01
        missed = ~inside.any(1).all(0) | (convergence(inside * 1.0)["ess_bulk"] < 100)
        if matters.sum() > 1 and (matters & missed).any():
            return shares.tolist(), [
                f"The posterior has {matters.sum()} separate modes and the chains do not cross "
                "freely between them, so their weights are unknown. Use the default sampler, or "
                "priors that keep one mode."
            ]
        return shares.tolist(), []

    def result(self, density: Density, chains: Chains, check: Check) -> PosteriorCore:
        spec, settings = self.dataset.spec, self.settings
        draws, labels = named_draws(self.dataset, density.coordinates.values(chains.points))
        table = summarise(draws, labels, check, chains.most_ess)
        sampled = np.arange(len(table["parameter"])) < density.dimension
        mode_shares, mode_problems = self._judge_modes(chains.points)
        problems = [
            *self.located.problems,
            *mode_problems,
            *chains.problems,
            *mixing_problems(table, chains.stats, sampled, LEAST_ESS),
        ]
        counts = {
            key: sum(getattr(context, key) for context in chains.contexts)
            for key in ("by_bundle", "by_solver", "failures")
        }
        share = counts["by_bundle"] / max(counts["by_bundle"] + counts["by_solver"], 1)
        notes = [*self.located.notes, *self.notes]
        if density.bundle and share < 0.5 and len(self.located.modes) == 1:
            notes.append(
                f"The bundle answered only {share:.0%} of evaluations: its region, time span or "
                "doses do not cover this fit. The solver answered the rest."
            )
        if counts["failures"]:
            cause = FAILURES[max(context.last_failure for context in chains.contexts)]
            notes.append(f"The sampler rejected {counts['failures']} trial point(s) where {cause}.")
        run = run_record(
            check,
            problems,
            notes,
            engine="bundle" if density.bundle else "solver",
            sampler=settings.sampler,
            bundle_share=share,
            failed_solves=counts["failures"],
            divergences=int(chains.diverging.sum()),
            mode_shares=mode_shares,
            chains=int(chains.points.shape[0]),
            draws=int(chains.points.shape[1]),
            seed=int(settings.seed),
            seconds=self.seconds,
            asked={"engine": settings.engine, "draws": settings.draws and int(settings.draws)},
            model=spec.source,
            data=self.dataset.source,
        )
        stats = checked_stats(chains.stats, check)
        return PosteriorCore(
            reordered(draws, check), labels, stats, table, run, self.dataset, density.bundle
        )
