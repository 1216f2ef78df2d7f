"""Learning while sampling: rounds of chains whose solves train the network that moves them."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bayesbundle.bundle.emulator import Emulator
from bayesbundle.inference.draw.adaptation import pooled_factors, pooled_steps
from bayesbundle.inference.draw.interface import Chains
from bayesbundle.inference.draw.nuts import chains_of
from bayesbundle.inference.draw.tempering import ChainTuning, adapting_jobs
from bayesbundle.inference.engine import loosened
from bayesbundle.inference.learn import temperatures
from bayesbundle.inference.learn.examples import (
    POINT,
    REPLICA,
    ExampleStore,
    cloud_around,
    likely_floor,
    log_densities_of,
    narrowed,
    solve_examples,
)
from bayesbundle.inference.mixture import Mixture
from bayesbundle.inference.shape import Shape, reshaped
from bayesbundle.likelihood.interface import LogDensity
from bayesbundle.likelihood.target import Evaluator, Target
from bayesbundle.likelihood.target_kernel import COST
from bayesbundle.runtime.jobs import JOB_COST, Job, Jobs
from bayesbundle.runtime.types import Array, Arrays
from bayesbundle.training.emulator import step_cost
from bayesbundle.verdict.diagnostics import Mixing, mixing

# Errors are sds of the log likelihood, in nats. Under this one, draws need no solve of their own.
NEGLIGIBLE_ERROR = 0.05
# Of the network's long moves: enough to keep it however cheap the solver, and to stop training.
_FAIR_ACCEPTANCE, _GOOD_ACCEPTANCE = 0.5, 0.9
_SHORT_WAIT = 1.2
# The gradients in a sweep, before any have been counted.
_USUAL_STEPS = 30
FEWEST_CHAINS = 4
# Solves around the modes before any chain has run, for each of the network's inputs.
_FIRST_EXAMPLES = 200
# With fewer that are finite, there is nothing to learn from.
_FEWEST_EXAMPLES = 40
# An easy problem gets these sweeps and training steps, unheated, to show that it is one.
_EASY_ROUNDS = ((60, 300), (120, 400), (200, 600))
# The network's width: at first, once heated, and when so many steps have left a large error.
_NARROW, _USUAL, _WIDE = 32, 48, 64
_LONG_TRAINING, _LARGE_ERROR = 4000, 0.5
_FEWEST_STEPS, _MOST_STEPS = 500, 6000
_FIRST_SWEEPS, _GROWTH, _MOST_SWEEPS = 80, 1.4, 2500
_FEWEST_ROUNDS, _MOST_ROUNDS = 5, 60
_MOST_TESTED = 2000
# The chains' points on which a looser tolerance is tried.
_TOLERANCE_TRIALS = 40
# The search's modes keep this share of the jumps, in case the chains have left one too soon.
_MODES_SHARE = 0.1
# The draws that a mixture is fitted to: the fewest for each dimension, the most, and the share
# that it covers worst.
_FEWEST_FITTED, _MOST_FITTED, _THIN_SHARE = 10, 2000, 0.2
# Chains whose R-hat is under this have seen the same region, and their ESS means something.
_SAME_REGION = 1.05


class Rounds:
    """`network` proposes and `exact` decides. With no network, the solver does both."""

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
        self.exact, self.modes, self.jobs, self.rng = exact, modes, jobs, rng
        self.solve_cost, self.keep = solve_cost, keep
        # The modes as the search found them, and narrowed to lie within the posterior.
        self.found = self._tops = modes
        self.network: Target | None = None
        self.error, self.acceptance = np.inf, 0.0
        # Likely points that no network chose, and the last rounds' draws.
        self.probes = np.array([mode.centre for mode in modes])
        self.history: list[Chains] = []
        self.tuning = ChainTuning.untempered(modes[0].factor, self._jumps_between_modes())
        self.points = self.probes[np.arange(max(chains, FEWEST_CHAINS)) % len(modes), None]
        self.sweep_cost = _USUAL_STEPS * self._gradient_cost
        self._store: ExampleStore | None = None
        self._emulator: Emulator | None = None
        self._floor, self._steps_trained, self._heated_rounds = -np.inf, 0, 0

    def _jumps_between_modes(self) -> Mixture | None:
        return Mixture.of(self.modes) if len(self.modes) > 1 else None

    @property
    def anchors(self) -> Array:
        """Points in the posterior."""
        if not self.history:
            return self.probes
        draws = self.history[-1].points
        return draws[:, draws.shape[1] // 2 :].swapaxes(0, 1).reshape(-1, draws.shape[2])

    def survey(self, scale: Array, count: int) -> Array:
        """Solve around the modes, and start the chains with shapes that lie within them."""
        given = (self.rng, self.solve_cost)
        self._tops = [narrowed(self.jobs, self.exact, mode, scale, *given) for mode in self.found]
        self.tuning = replace(self.tuning, factors=self._tops[0].factor[None])
        examples = self.solve(cloud_around(self._tops, count, self.exact.bounds, self.rng))
        lps, d = log_densities_of(examples), self.exact.dimension
        self._floor = likely_floor(lps.max(), d)
        self.probes = self.rng.permutation(examples[lps > self._floor, POINT : POINT + d])
        return examples

    def solve(self, points: Array) -> Array:
        job_for = partial(partial, solve_examples, self.exact)
        return self.jobs.each(job_for, points, self.solve_cost)["examples"]

    @property
    def learns(self) -> bool:
        return self._store is not None

    def drop_network(self) -> None:
        self.network = self._store = self._emulator = None
        self.tuning = replace(self.tuning, repeats=1, n_independence=1)
        self.sweep_cost = _USUAL_STEPS * self._gradient_cost

    @property
    def _gradient_cost(self) -> float:
        return self.solve_cost * self.exact.gradient_ratio

    def loosen(self) -> None:
        """Solve as roughly as leaves the density as it is, at the modes and the chains' points."""
        tops = [top.centre for top in self._tops]
        points = np.vstack([tops, self.rng.permutation(self.anchors)[:_TOLERANCE_TRIALS]])
        self.exact, self.solve_cost = loosened(self.jobs, self.exact, points, self.solve_cost)

    def _network_cost(self) -> float:
        assert self.network is not None
        return float(Evaluator(self.network).run(self.points[0, 0])[0][COST])

    def pays(self) -> bool:
        """Whether the network saves more than its rejected moves waste."""
        return self.acceptance > min(self._network_cost() / self._gradient_cost, _FAIR_ACCEPTANCE)

    def try_network(self, network: Target, examples: Array) -> None:
        self._use(network)
        self.error = self._error_of(network, examples)

    def _use(self, network: Target) -> None:
        self.network = network
        if not self.history:
            self.sweep_cost = 2 * self.solve_cost + _USUAL_STEPS * self._network_cost()

    def _error_of(self, network: Target, examples: Array) -> float:
        """At points that either the solver or the network finds likely."""
        examples, d = examples[examples[:, REPLICA] == 0][-_MOST_TESTED:], self.exact.dimension
        exact = log_densities_of(examples)
        guess = Evaluator(network).values(examples[:, POINT : POINT + d])
        errors = (exact - guess)[np.maximum(exact, guess) > self._floor] if len(exact) else exact
        return float(np.clip(errors, -100, 100).std()) if len(errors) > 1 else np.inf

    def begin_emulator(self, scale: Array) -> None:
        """Train on solves around the modes, and go on unheated while that promises an end."""
        self._store = ExampleStore(self.exact)
        count = _FIRST_EXAMPLES * min(len(self._store.readout.inputs) + 1, 12)
        self._store.add(self.survey(scale, count))
        self.network = None
        if len(self._store.lps) < _FEWEST_EXAMPLES:
            self.drop_network()
            return
        for number, (sweeps, steps) in enumerate(_EASY_ROUNDS):
            self._adopt(self.jobs.one(self._training(_NARROW, steps)))
            self.run(sweeps)
            # Each further round divides the error by three or so.
            hope = NEGLIGIBLE_ERROR * 6 ** (len(_EASY_ROUNDS) - 1 - number)
            if len(self.modes) > 1 or not NEGLIGIBLE_ERROR < self.error < hope:
                break

    def retrain(self, points: Array) -> None:
        assert self._store is not None
        self._store.add(self.solve(points))
        self._adopt(self.jobs.one(self._training(_NARROW, _EASY_ROUNDS[-1][1])))

    def _training(self, width: int, steps: int) -> Job:
        assert self._store is not None
        old = self._emulator
        self._steps_trained += steps
        width = max(width, old.network.layers[0].shape[1] if old else 0)
        return self._store.training(old, self._floor, width, steps, self.rng)

    def _adopt(self, trained: Arrays) -> None:
        self._emulator = Emulator.from_arrays(trained)
        self._use(self.exact.readout.target(self.exact, self._emulator))

    def run(self, sweeps: int, training: Job | None = None) -> None:
        """One round. The network trains meanwhile on the rounds before, which uses both cores."""
        sweeps = int(np.clip(2 * JOB_COST / self.sweep_cost, 4, sweeps))
        target, exact = self.network or self.exact, self.network and self.exact
        chains = adapting_jobs(target, exact, self.tuning, self.points, sweeps, self.rng)
        results = self.jobs.run(chains, here=[training] if training else [])
        if training:
            self._adopt(results.pop(0))
        self.sweep_cost = float(np.mean([result["cost"] for result in results])) / sweeps
        self.history.append(chains_of(results))
        self.keep(self.history[-1])
        # A chain may start where the solver succeeds only with sensitivities.
        lps = self.history[-1].stats["lp"]
        if np.isfinite(lps).any():
            self._floor = float(np.quantile(lps[np.isfinite(lps)], 0.02))
        self.modes = reshaped(self.found, self.anchors)
        tuning = pooled_factors(pooled_steps(self.tuning, results), results, self.modes)
        self.tuning, self.points = temperatures.respaced(tuning, results)
        if self.network:
            examples = np.vstack([result["examples"] for result in results])
            self.try_network(self.network, examples)
            self.acceptance = temperatures.acceptance_of(results)
            costs = (self.solve_cost, self._network_cost(), self._gradient_cost)
            self.tuning = temperatures.rebalanced(self.tuning, results, *costs)
            if self._store:
                self._store.add(examples)

    def _recent(self) -> Chains:
        """The later half of the rounds' draws."""
        lengths = np.cumsum([chains.points.shape[1] for chains in self.history[::-1]])
        first, *others = self.history[-1 - int(np.sum(lengths < lengths[-1] / 2)) :]
        for chains in others:
            first = first.followed_by(chains)
        return first

    def temper(self, ess: float, most_cost: float) -> float:
        """Run heated rounds until drawing `ess` effective draws would cost less than going on
        learning is likely to save. Returns the sweeps for each effective draw."""
        began = self.jobs.cost
        if not self.tuning.mixed_steps:
            self.tuning = replace(self.tuning, mixed_steps=True)
            # In a hierarchy's many dimensions, the rungs are too close to reach anywhere.
            if len(self.modes) > 1 or not self.exact.n_groups:
                tops = np.array([top.centre for top in self._tops])
                self.tuning, self.points = temperatures.tempered(self.tuning, self.points, tops)
        for number in itertools.count(1):
            sweeps = int(min(_FIRST_SWEEPS * _GROWTH**self._heated_rounds, _MOST_SWEEPS))
            self.run(sweeps, self._next_training(sweeps))
            self._heated_rounds += 1
            chains = self._recent()
            recent = chains.points
            state = mixing(recent) if recent.shape[1] >= 8 else Mixing(1.0, np.inf)
            self._refit_jumps(chains)
            sweeps_each = recent.shape[0] * recent.shape[1] / state.ess
            spent, to_draw = self.jobs.cost - began, ess * sweeps_each * self.sweep_cost
            detail = f"ESS {state.ess:,.0f}, R-hat {state.r_hat:.3f}"
            self.jobs.tell(detail, min(max(to_draw - spent, 0), most_cost - spent) + to_draw)
            settled = state.r_hat < _SAME_REGION and (to_draw < 2 * spent or not self._improving)
            if spent > most_cost or number >= (_FEWEST_ROUNDS if settled else _MOST_ROUNDS):
                break
        return sweeps_each

    @property
    def _improving(self) -> bool:
        if not self.learns or self.error < 2 * NEGLIGIBLE_ERROR:
            return False
        assert self.network is not None
        # Where the network is too low by e nats, a chain waits some exp(e) moves.
        draws = self.history[-1]
        errors = draws.stats["lp"] - Evaluator(self.network).values(draws.points)
        waits = np.exp(np.minimum(errors - np.median(errors), 10))
        return self.acceptance < _GOOD_ACCEPTANCE or not waits.mean() < _SHORT_WAIT

    def _next_training(self, sweeps: int) -> Job | None:
        if not self._improving:
            return None
        wide = self._steps_trained > _LONG_TRAINING and self.error > _LARGE_ERROR
        width = _WIDE if wide else _USUAL
        # As much work as the chains do beside it.
        cost = min(sweeps * self.sweep_cost, 2 * JOB_COST) * len(self.points)
        return self._training(
            width, int(np.clip(cost / step_cost(width), _FEWEST_STEPS, _MOST_STEPS))
        )

    def _refit_jumps(self, recent: Chains) -> None:
        """A chain lingers where the mixture is thin beside the posterior, so those draws get parts
        of their own."""
        draws, lps = recent.points.reshape(-1, self.exact.dimension), recent.stats["lp"].ravel()
        if len(draws) < _FEWEST_FITTED * draws.shape[1]:
            return
        rows = self.rng.permutation(len(draws))
        mixture = Mixture.fit(draws[rows[:_MOST_FITTED]], self.rng)
        rows = rows[: int(_MOST_FITTED / _THIN_SHARE)]
        excess = lps[rows] - mixture.log_density(draws[rows])
        thin = draws[rows[excess >= np.quantile(excess, 1 - _THIN_SHARE)]]
        if len(thin) >= _FEWEST_FITTED * draws.shape[1]:
            mixture = mixture.mixed_with(Mixture.fit(thin, self.rng), 2 * _THIN_SHARE)
        mixture = mixture.mixed_with(Mixture.of(self._tops), _MODES_SHARE)
        self.tuning = replace(self.tuning, mixture=mixture)
