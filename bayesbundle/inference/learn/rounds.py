"""Rounds of short chains before the draws. Each tunes the sampler, measures the surrogate's error,
and gives the surrogate more solves to learn from."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from bayesbundle.inference.draw import nuts, tempering
from bayesbundle.inference.draw.adaptation import (
    ChainTuning,
    pooled_factors,
    seeded,
    stacked,
    with_pooled_steps,
)
from bayesbundle.inference.draw.interface import Chains, Request
from bayesbundle.inference.draw.nuts_kernel import MAX_DEPTH
from bayesbundle.inference.draw.tempering import POINT, REPLICA
from bayesbundle.inference.learn import balance, temperatures
from bayesbundle.inference.learn.chart import Chart
from bayesbundle.inference.learn.examples import (
    cloud_around,
    likely_floor,
    log_densities_of,
    narrowed,
    solve_examples,
)
from bayesbundle.inference.learn.surrogates import Surrogate
from bayesbundle.inference.mixture import Mixture
from bayesbundle.inference.shape import Shape, reshaped
from bayesbundle.likelihood.interface import LogDensity
from bayesbundle.likelihood.target import Evaluator
from bayesbundle.likelihood.target_kernel import COST
from bayesbundle.runtime.jobs import JOB_COST, Job, Jobs
from bayesbundle.runtime.types import Array, Arrays

# R-hat over the rounds needs several chains, however few the user asked for.
_FEWEST_CHAINS = 4
# Pilot chains only need the posterior's rough shape, so they warm up briefly.
_PILOT_WARMUP = 80
# A sweep is guessed to take this many gradients, until one has been counted.
_USUAL_STEPS = 30
# A surrogate whose long trajectories are accepted this often is kept, however cheap the solver.
_FAIR_ACCEPTANCE = 0.5
# Its gradients help to tune the chains if they are accepted this often.
_USABLE_ACCEPTANCE = 0.3
# A round has at least this many sweeps, which R-hat needs,
_FEWEST_SWEEPS = 4
# and to afford them it stops direct trajectories early, though never before this depth.
_LEAST_DEPTH = 5
# It learns from this many of an earlier plan's draws.
_WORST_DRAWS = 500
# Its error is measured on at most this many of the newest solves.
_MOST_TESTED = 2000
# It is clipped to this many nats, so that one wild prediction leaves its sd finite.
_LARGEST_ERROR = 100
# Points are called likely down to this quantile of the last round's log densities.
_FLOOR_QUANTILE = 0.02


class Rounds:
    """The state of the chains between rounds. The `surrogate`, if there is one, proposes most
    moves, and the `exact` density accepts or rejects them."""

    def __init__(
        self,
        exact: LogDensity,
        modes: list[Shape],
        jobs: Jobs,
        rng: np.random.Generator,
        solve_cost: float,
        chains: int,
        keep: Callable[[Chains], None],
    ) -> None:
        self.exact, self.jobs, self.rng = exact, jobs, rng
        # Work is shared out by ratios of costs, so none may be zero.
        self.solve_cost, self.keep = max(solve_cost, 1.0), keep
        # The modes are kept as the search found them, as narrowed to lie within the posterior, and
        # as fitted to the latest draws.
        self.found_modes = self.narrow_modes = self.modes = modes
        # These shapes cover mass that earlier draws missed.
        self.regions: list[Shape] = []
        # The error is the sd of the surrogate's log likelihood about the solver's, in nats.
        self.surrogate: Surrogate | None = None
        self.error, self.acceptance = np.inf, 0.0
        # The probes are likely points that no network chose. A point is likely above the floor.
        self.probes, self.floor = np.array([mode.centre for mode in modes]), -np.inf
        self.history: list[Chains] = []
        mixture = Mixture.of(modes) if len(modes) > 1 else None
        self.tuning = ChainTuning.untempered(modes[0].factor, mixture)
        # The chains' positions have the shape (chains, replicas, dimension).
        self.points = self.probes[np.arange(max(chains, _FEWEST_CHAINS)) % len(modes), None]
        self.sweep_cost = _USUAL_STEPS * self._gradient_cost
        # The last round cost this many times what its mix of moves foretold.
        self._overrun = 1.0
        self._chart = Chart(exact, jobs, rng)
        # Both counts run on from one adaptation phase to the next.
        self.steps_trained, self.adaptation_rounds = 0, 0

    @property
    def anchors(self) -> Array:
        """Points that are known to lie in the posterior."""
        if not self.history:
            return self.probes
        draws = self.history[-1].points
        return draws[:, draws.shape[1] // 2 :].swapaxes(0, 1).reshape(-1, draws.shape[2])

    @property
    def breadth(self) -> float:
        """How many times the usual number of chains there are. Each needs as many sweeps to find
        its way in, so the limits on work grow by this factor."""
        return len(self.points) / _FEWEST_CHAINS

    def recent(self) -> Chains:
        """Return the later half of all rounds' draws."""
        lengths = np.cumsum([chains.points.shape[1] for chains in self.history[::-1]])
        later = self.history[-1 - int(np.sum(lengths < lengths[-1] / 2)) :]
        return reduce(Chains.followed_by, later)

    @property
    def _gradient_cost(self) -> float:
        return self.solve_cost * self.exact.gradient_ratio

    def _surrogate_cost(self) -> float:
        assert self.surrogate is not None
        return float(Evaluator(self.surrogate.target).run(self.points[0, 0])[0][COST])

    def pilot(self, chains: int, count: int) -> Array:
        """Return draws that owe nothing to any network, from short chains on the solver."""
        request = Request(
            self.modes, self.anchors, chains, count, warmup=_PILOT_WARMUP, keep=self.keep
        )
        draws = nuts.sample(self.exact, request, self.rng, self.jobs).flat_points
        self.modes, self.probes = reshaped(self.modes, draws), self.rng.permutation(draws)
        self.tuning = replace(self.tuning, factors=self.modes[0].factor[None])
        return self.probes

    def survey(self, scale: Array, count: int) -> Array:
        """Return examples from about `count` solves around the modes, and start the chains with a
        metric that lies within the posterior. `scale` is the priors' width."""
        self.narrow_modes = [
            narrowed(self.jobs, self.exact, mode, scale, self.rng, self.solve_cost)
            for mode in self.found_modes
        ]
        self.tuning = replace(self.tuning, factors=self.narrow_modes[0].factor[None])
        examples = self.solve(cloud_around(self.narrow_modes, count, self.exact.bounds, self.rng))
        lps, d = log_densities_of(examples), self.exact.dimension
        self.floor = likely_floor(lps.max(), d)
        self.probes = self.rng.permutation(examples[lps > self.floor, POINT : POINT + d])
        return examples

    def solve(self, points: Array) -> Array:
        job_for = partial(partial, solve_examples, self.exact)
        return self.jobs.each(job_for, points, self.solve_cost)["examples"]

    @property
    def costs(self) -> balance.Costs:
        surrogate = self._surrogate_cost() if self.surrogate else 0.0
        return balance.Costs(self.solve_cost, self._gradient_cost, surrogate)

    def use(self, surrogate: Surrogate | None) -> None:
        self.surrogate = surrogate
        if surrogate is None:
            self.sweep_cost = _USUAL_STEPS * self._gradient_cost
        elif not self.history:
            self.sweep_cost = 2 * self.solve_cost + _USUAL_STEPS * self._surrogate_cost()

    def surrogate_pays(self) -> bool:
        """Return whether the surrogate saves more work than its rejected proposals waste."""
        return self.acceptance > min(self._surrogate_cost() / self._gradient_cost, _FAIR_ACCEPTANCE)

    def measure_error(self, examples: Array) -> None:
        """Measure the surrogate's error, at the points that it or the solver finds likely."""
        assert self.surrogate is not None
        examples, d = examples[examples[:, REPLICA] == 0][-_MOST_TESTED:], self.exact.dimension
        exact = log_densities_of(examples)
        guess = Evaluator(self.surrogate.target).values(examples[:, POINT : POINT + d])
        errors = (exact - guess)[np.maximum(exact, guess) > self.floor] if len(exact) else exact
        errors = np.clip(errors, -_LARGEST_ERROR, _LARGEST_ERROR)
        self.error = float(errors.std()) if len(errors) > 1 else np.inf

    def training(self, surrogate: Surrogate, width: int, steps: int) -> Job:
        self.steps_trained += steps
        return surrogate.training(self.floor, width, steps, self.rng)

    def train(self, surrogate: Surrogate, width: int, steps: int) -> None:
        surrogate.adopt(self.jobs.one(self.training(surrogate, width, steps)))
        self.use(surrogate)

    def take_in(self, draws: Chains) -> None:
        """Go on from an earlier plan's draws. A surrogate learns from those where it is lowest,
        since that is where they will have stuck."""
        self._chart.add_draws(draws)
        self.points[: len(draws.points), 0] = draws.points[:, -1]
        if self.surrogate and self.surrogate.learns:
            points, rows = np.unique(draws.flat_points, axis=0, return_index=True)
            guesses = Evaluator(self.surrogate.target).values(points)
            lowest = np.argsort(guesses - draws.stats["lp"].ravel()[rows], kind="stable")
            self.surrogate.add(self.solve(points[lowest[:_WORST_DRAWS]]))

    def affordable(self, sweeps: int, most_cost: float) -> int:
        """Choose the next round's share of direct moves and their depth. Return how many of these
        sweeps a chain can then make at this cost."""
        costs = self.costs
        depth = int(np.log2(most_cost / _FEWEST_SWEEPS / costs.gradient))
        direct = replace(self.tuning.direct, most_depth=min(max(depth, _LEAST_DEPTH), MAX_DEPTH))
        self.tuning = replace(self.tuning, direct=direct)
        if self.surrogate:
            self.tuning = balance.with_direct_share(self.tuning, self.acceptance, costs)
        self.tuning = balance.with_batch_chance(self.tuning, costs)
        self.sweep_cost = self._overrun * balance.sweep_cost(self.tuning, costs)
        return int(np.clip(most_cost / self.sweep_cost, _FEWEST_SWEEPS, sweeps))

    def run(self, sweeps: int, training: Job | None = None) -> None:
        """Run one round. The surrogate's `training` on earlier rounds runs beside the chains."""
        sweeps = int(np.clip(2 * JOB_COST / self.sweep_cost, _FEWEST_SWEEPS, sweeps))
        surrogate, foretold = self.surrogate, balance.sweep_cost(self.tuning, self.costs)
        target, exact = (surrogate.target, self.exact) if surrogate else (self.exact, None)
        explore = partial(tempering.explore, target, exact, self.tuning)
        pairs = seeded(self.points, self.rng)
        chains = [partial(explore, own, sweeps, bool(surrogate), seed) for own, seed in pairs]
        results = self.jobs.run(chains, here=[training] if training else [])
        if surrogate and training:
            surrogate.adopt(results.pop(0))
        self.sweep_cost = float(stacked(results, "cost").mean()) / sweeps
        self._overrun = self.sweep_cost / foretold if self.tuning.mixed_steps else 1.0
        self.history.append(nuts.chains_of(results))
        self.keep(self.recent())
        # A chain may start where the solver succeeds only with sensitivities.
        lps = self.history[-1].stats["lp"]
        if np.isfinite(lps).any():
            self.floor = float(np.quantile(lps[np.isfinite(lps)], _FLOOR_QUANTILE))
        self.modes = reshaped(self.found_modes, self.anchors)
        if surrogate:
            examples = np.vstack([result["examples"] for result in results])
            self.measure_error(examples)
            self.acceptance = balance.acceptance_of(results)
            surrogate.add(examples)
        self._retune(results)

    def _retune(self, results: Sequence[Arrays]) -> None:
        """Fit the tuning to the rounds so far. Those before an adaptation phase only train an
        emulator for plain draws, so they tune the metric as the warm-up of those does."""
        tuning, chart = with_pooled_steps(self.tuning, results), self._chart
        if tuning.mixed_steps:
            is_usable = not self.surrogate or self.acceptance > _USABLE_ACCEPTANCE
            chart.add(results, self.history[-1], tuning, is_usable)
            tuning = chart.with_metrics(chart.with_warp(tuning, self.narrow_modes))
            recent = self.recent().points
            tuning = chart.with_proposals(tuning, recent, self.narrow_modes, self.regions)
        else:
            tuning = pooled_factors(tuning, results, self.modes)
        tuning, self.points = temperatures.respaced(tuning, results)
        self.tuning = balance.rebalanced(tuning, results, self.costs)
