"""One run of a sampler with its check, and the posterior that is made of it."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from bayesbundle.dataset.reading import short_form
from bayesbundle.inference.draw.interface import Chains
from bayesbundle.inference.engine import Engine
from bayesbundle.inference.settings import Settings
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.interface import LogDensity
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
from bayesbundle.runtime.types import Array, Arrays
from bayesbundle.verdict.verification import Verification


class Attempt(ABC):
    """`draws` begin with the parameters. `free` marks their entries that no support fixes."""

    def __init__(
        self,
        draws: Arrays,
        labels: dict[str, list[str]],
        free: Array,
        chains: Chains,
        check: Verification,
    ) -> None:
        self.chains, self.check = chains, check
        self._draws, self._labels, self._free = draws, labels, free
        self.table = summarise(draws, labels, check, chains.most_ess)

    @abstractmethod
    def _described(self, core: PosteriorCore, engine: Engine | None) -> PosteriorCore:
        """With what the draws are of."""

    @property
    def ess(self) -> float:
        """The least of any parameter, or zero if the chains have not converged."""
        if mixing_problems(self.table, {}, self._free, LEAST_ESS):
            return 0.0
        return float(self.table["ess_bulk"][np.flatnonzero(self._free)].min())

    @property
    def problems(self) -> list[str]:
        mixing = mixing_problems(self.table, self.chains.stats, self._free, LEAST_ESS)
        return self.chains.problems + mixing

    def result(
        self,
        settings: Settings,
        engine: Engine | None,
        problems: list[str],
        notes: list[str],
        **facts: Any,
    ) -> PosteriorCore:
        chains, check, network = self.chains, self.check, engine and engine.network
        bundles = network.bundles if isinstance(network, LogDensity) else ()
        by_bundle, by_solver, judged, failures = map(int, chains.counts)
        share = by_bundle / max(by_bundle + by_solver, 1)
        notes = [*(engine.notes if engine else ()), *notes]
        if bundles and share < 0.5 and facts["finished"] and len(facts["mode_shares"]) == 1:
            notes.append(
                f"The bundle answered only {share:.0%} of evaluations: its region, time span or "
                "doses do not cover this fit. The solver answered the rest."
            )
        if failures:
            notes.append(f"The sampler rejected {failures:,} trial point(s) where a solve failed.")
        run = run_record(
            check,
            problems,
            notes,
            engine="bundle" if network else "solver",
            sampler=settings.sampler,
            bundle_share=share,
            **{"delayed_acceptance": False, "heats": [1.0]} | (engine.facts if engine else {}),
            judging_solves=judged,
            failed_solves=failures,
            divergences=int(chains.diverging.sum()),
            chains=int(chains.points.shape[0]),
            draws=int(chains.points.shape[1]),
            seed=int(settings.seed),
            asked={"engine": settings.engine, "draws": settings.draws and int(settings.draws)},
            **facts,
        )
        draws, stats = reordered(self._draws, check), checked_stats(chains.stats, check)
        bundle = bundles[0] if len(bundles) == 1 else None
        core = PosteriorCore(draws, self._labels, stats, self.table, run, None, bundle)
        return self._described(core, engine)


class ModelAttempt(Attempt):
    def __init__(self, coordinates: Coordinates, chains: Chains, check: Verification) -> None:
        self._dataset, free = coordinates.dataset, np.ones(coordinates.dimension, bool)
        draws, labels = named_draws(self._dataset, coordinates.values(chains.points))
        super().__init__(draws, labels, free, chains, check)

    def _described(self, core: PosteriorCore, engine: Engine | None) -> PosteriorCore:
        dataset, notes = self._dataset, [*self._dataset.doubts, *core.run["notes"]]
        run = core.run | {
            "notes": notes,
            "read": short_form(dataset),
            "model": dataset.spec.source,
            "data": dataset.source,
        }
        return replace(core, run=run, dataset=dataset)
