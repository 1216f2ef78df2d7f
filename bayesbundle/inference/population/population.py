"""The search, warm-up and draws of a population, all by Gibbs sweeps on the solver.

Climbs cannot agree on a population's top, since each leaves some group in a minor mode of its own.
So a chain runs on from each climb's end, and the chains are the witnesses.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bayesbundle.dataset.dataset import Dataset
from bayesbundle.inference.draw.interface import Chains, Goal, Request, run_until_enough
from bayesbundle.inference.engine import Doubts, Engine, Evidence, loosened
from bayesbundle.inference.population.gibbs import GibbsTuning, sweeps
from bayesbundle.inference.population.tuning import Tuner
from bayesbundle.inference.search.model_search import ModelSearch
from bayesbundle.inference.settings import Settings
from bayesbundle.inference.shape import MOST_DENSE
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.density import Density
from bayesbundle.ode.solver import TIGHT
from bayesbundle.posterior.core import LEAST_ESS
from bayesbundle.runtime.jobs import JOB_COST, SECOND
from bayesbundle.runtime.types import Array, Arrays
from bayesbundle.training.task import common_schedule
from bayesbundle.verdict.verification import Verification

# With fewer groups, the shared parameters are much of the problem, and trajectories suit it.
_FEWEST_GROUPS = 8
# The sweeps of each window: while each chain is on its own, while they learn sites together, and
# while groups lag. Past this cost, no more of the last are run.
_ALONE, _TOGETHER, _ATTENDING, _WARM_UP_COST = (8, 16, 32), (30, 80), (100, 200, 400), 80 * SECOND
# A chain is astray if its mass is lower than the best by these nats, plus so many sds of its level.
_ASTRAY, _ASTRAY_SDS = 10.0, 3.0
# So many chains should find the posterior, in at most so many rounds of climbs.
_ENOUGH_CHAINS, _MOST_ROUNDS = 3, 3
_FIRST_DRAWS, _SWEEPS_A_DRAW, _MOST_GROWTH = 2000, 3, 200
# Chains run to the effort's ESS if that costs less than this, and on to an ample one if it is
# cheap. For the least ESS that can be trusted they pay a high price.
_USUAL_COST, _AMPLE = 150 * SECOND, Goal(6000, 8 * SECOND, _MOST_GROWTH)
_LEAST = Goal(1.25 * LEAST_ESS, 600 * SECOND, _MOST_GROWTH)


def is_population(dataset: Dataset) -> bool:
    """Whether many groups have solutions of their own."""
    spec = dataset.spec
    own = not spec.local.keys().isdisjoint(spec.system.inputs)
    return own and bool(spec.shared) and len(dataset.groups) >= _FEWEST_GROUPS


def suits_bundle(dataset: Dataset) -> bool:
    """Whether trajectories on one bundle should be tried first: the groups are few enough for a
    dense metric, share their doses, and have no lag to put a wall beside each sample."""
    system, uses = dataset.spec.system, [(g.schedule, g.times[-1]) for g in dataset.groups]
    small = Coordinates.of(dataset).dimension <= MOST_DENSE
    return small and len(system.tracks) == 1 and common_schedule(uses) is not None


class _Scout(NamedTuple):
    log_mass: float
    tuning: GibbsTuning
    point: Array


def _chains_of(results: Sequence[Arrays]) -> Chains:
    draws, levels = (
        np.array([result[key] for result in results]) for key in ("draws", "log_densities")
    )
    return Chains(draws, {"lp": levels}, np.sum([result["counts"] for result in results], axis=0))


def _end_to_end(parts: Sequence[Arrays]) -> Arrays:
    joined = {
        key: np.concatenate([x[key] for x in parts])
        for key in ("draws", "z_scores", "log_densities")
    }
    summed = {key: np.sum([x[key] for x in parts], axis=0) for key in ("moves", "counts")}
    return joined | summed | {"steps": parts[-1]["steps"]}


class Population(Engine):
    """`keep` is handed the coordinates and the draws so far, in case time runs out."""

    def __init__(
        self,
        search: ModelSearch,
        settings: Settings,
        rng: np.random.Generator,
        keep: Callable[[Coordinates, Chains], None],
    ) -> None:
        self.search, self.settings, self.jobs, self.rng = search, settings, search.jobs, rng
        self._density = Density(replace(Coordinates.of(search.density.dataset, 1.0), effects=True))
        self._keep, self._tuner = (
            partial(keep, self._density.coordinates),
            Tuner(self._density, self.jobs, rng),
        )
        self.notes, self._sweep_cost, self._relearned = [], JOB_COST / _ALONE[0], False
        scouts: list[_Scout] = []
        for _ in range(_MOST_ROUNDS):
            scouts += self._scouts()
            floor = max(x.log_mass for x in scouts) - _ASTRAY
            floor -= _ASTRAY_SDS * np.sqrt(self.exact.dimension / 2)
            likely = sorted((x for x in scouts if x.log_mass >= floor), key=lambda x: -x.log_mass)
            if len(likely) >= _ENOUGH_CHAINS:
                break
        self._started, self._witnesses, self._tuning = len(scouts), len(likely), likely[0].tuning
        self._points = [
            likely[i % len(likely)].point for i in range(max(settings.chains, len(likely)))
        ]

    @property
    def exact(self) -> Density:
        return self._density

    @property
    def solve_cost(self) -> float:
        return self.search.solve_cost or 0.0

    def _scouts(self) -> list[_Scout]:
        """The log of a chain's mass is its mean level plus its entropy."""
        ends = self.search.density.coordinates.values(self.search.run_one_round())
        self._points = list(points := self.coordinates.points(ends))
        tunings, scouts = self._tuner.initial(points, self.search.starts.scale), []
        for count in _ALONE:
            tunings = self._tuner.adapt_each_chain(tunings, results := self._run(tunings, count))
        for tuning, result, point in zip(tunings, results, self._points, strict=True):
            entropy = -np.linalg.slogdet(self._tuner.conditional_precisions(tuning))[1].sum() / 2
            mass = result["log_densities"][_ALONE[-1] // 2 :].mean() + entropy
            scouts.append(_Scout(float(np.nan_to_num(mass, nan=-np.inf)), tuning, point))
        return scouts

    def _run(self, tunings: Sequence[GibbsTuning], count: int, thin: int = 0) -> list[Arrays]:
        """Move each chain on, in as many jobs as it takes. Without `thin`, steps adapt."""
        parts, adapts, thin = list[list[Arrays]](), not thin, thin or 1
        while count:
            size = min(count, max(int(JOB_COST / self._sweep_cost / thin), 1))
            seeds, before = self.rng.integers(2**62, size=len(tunings)).tolist(), self.jobs.cost
            results = self.jobs.run(
                [
                    partial(sweeps, self.exact, tuning, point, size, thin, adapts, seed)
                    for tuning, point, seed in zip(tunings, self._points, seeds, strict=True)
                ]
            )
            tunings = [replace(t, steps=r["steps"]) for t, r in zip(tunings, results, strict=True)]
            self._points = [result["draws"][-1] for result in results]
            self._sweep_cost = (self.jobs.cost - before + 1) / (size * thin * len(tunings))
            parts, count = [*parts, results], count - size
            if adapts:
                self._keep(_chains_of(results))
        return [_end_to_end(own) for own in zip(*parts, strict=True)]

    def _window(self, count: int) -> list[Arrays]:
        self.jobs.tell("warming up", 2 * count * len(self._points) * self._sweep_cost)
        return self._run([self._tuning] * len(self._points), count)

    def warm_up(self) -> None:
        began = self.jobs.cost
        self._density, _ = loosened(self.jobs, self.exact, np.array(self._points), self.solve_cost)
        for count in _TOGETHER:
            self._reshape(self._window(count))
        self._attend(_ATTENDING, began + _WARM_UP_COST)

    def _reshape(self, results: list[Arrays]) -> None:
        late, scores = ([x[k][len(x[k]) // 5 :] for x in results] for k in ("draws", "z_scores"))
        given = (np.concatenate(late), np.concatenate(scores), self.search.gradient_cost)
        self._tuning = self._tuner.adapt_shapes(
            self._tuner.adapt_steps(self._tuning, results), *given
        )
        # Each chain that goes on is the farthest from those before, so that no mode is dropped.
        shape, chosen = self._tuning.shape, [0]
        z = shape.standardise(np.mean(late, 1)[:, : len(shape.centre)])
        while len(chosen) < self.settings.chains:
            chosen.append(int(np.linalg.norm(z[:, None] - z[chosen], axis=2).min(1).argmax()))
        self._points = [self._points[i] for i in chosen]

    def _attend(self, counts: Sequence[int], until: float) -> None:
        for count in counts:
            self._tuning, lagging = self._tuner.adapt_to_slow_mixing(
                self._tuning, self._window(count)
            )
            if not lagging or self.jobs.cost > until:
                break

    def sample(self) -> Chains:
        settings, tunings = self.settings, [self._tuning] * len(self._points)
        goals = [Goal(settings.effort.ess, _USUAL_COST, _MOST_GROWTH), _LEAST]
        request = Request((), np.zeros(0), settings.chains, settings.draws, keep=self._keep)
        request = replace(
            request, goals=goals + [_AMPLE] * settings.effort.trains, thin=_SWEEPS_A_DRAW
        )
        return run_until_enough(
            lambda count, thin: _chains_of(self._run(tunings, count, thin)),
            request,
            max(_FIRST_DRAWS // settings.chains, 100),
            self._sweep_cost,
            self.jobs,
        )

    def remedy(
        self, chains: Chains, check: Verification, ess: float
    ) -> Callable[[], object] | None:
        if not check.passed:
            return None if self.exact.rtol == TIGHT else partial(self._tighten, check.reason)
        return None if ess or self._relearned or self.settings.draws else self._relearn

    def _tighten(self, reason: str) -> None:
        self._density = self.tightened(self._density, reason)

    def _relearn(self) -> None:
        self._relearned = True
        self._reshape(self._window(_ATTENDING[-1]))
        self._attend(_ATTENDING[-1:] * 2, np.inf)

    def doubts(self, chains: Chains, evidence: Evidence) -> Doubts:
        found = f"Only {self._witnesses} of {self._started} chains from separate climbs came here"
        if self._witnesses < 2:
            problem = (
                f"{found}, so a better mode may well have been missed. Narrow the priors to the "
                "plausible orders of magnitude, or compare other seeds."
            )
            return Doubts([problem], [], [1.0])
        caveat = f"{found}, so a better mode may exist: compare another seed."
        return Doubts([], [caveat] * (self._witnesses < _ENOUGH_CHAINS), [1.0])

    @property
    def facts(self) -> dict[str, object]:
        return {"gibbs": True}
