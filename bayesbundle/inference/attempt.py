"""One run of a sampler with its check, and the posterior that is made of it."""

from typing import Any

import numpy as np

from bayesbundle.inference.draw.interface import Chains
from bayesbundle.inference.engine import Engine
from bayesbundle.inference.settings import Settings
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.density import Density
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
from bayesbundle.posterior.verify import Check


class Attempt:
    def __init__(self, coordinates: Coordinates, chains: Chains, check: Check) -> None:
        self.dataset, self.chains, self.check = coordinates.dataset, chains, check
        self._draws, self._labels = named_draws(self.dataset, coordinates.values(chains.points))
        self.table = summarise(self._draws, self._labels, check, chains.most_ess)
        self._sampled = np.arange(len(self.table["parameter"])) < coordinates.dimension

    @property
    def ess(self) -> float:
        """The least of any parameter, or zero if the chains have not converged."""
        if mixing_problems(self.table, {}, self._sampled, LEAST_ESS):
            return 0.0
        return float(self.table["ess_bulk"][self._sampled].min())

    @property
    def problems(self) -> list[str]:
        mixing = mixing_problems(self.table, self.chains.stats, self._sampled, LEAST_ESS)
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
        bundle = network.bundle if isinstance(network, Density) else None
        by_bundle, by_solver, judged, failures = map(int, chains.counts)
        share = by_bundle / max(by_bundle + by_solver, 1)
        notes = [*self.dataset.doubts, *(engine.notes if engine else ()), *notes]
        if bundle and share < 0.5 and facts["finished"] and len(facts["mode_shares"]) == 1:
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
            model=self.dataset.spec.source,
            data=self.dataset.source,
            **facts,
        )
        draws, stats = reordered(self._draws, check), checked_stats(chains.stats, check)
        return PosteriorCore(draws, self._labels, stats, self.table, run, self.dataset, bundle)
