"""The runner for every sampler that moves all parameters at once."""

import importlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bayesbundle.bundle.core import BundleCore
from bayesbundle.inference.attempt import Attempt, Setup
from bayesbundle.inference.draw.interface import Chains, Goal, Request
from bayesbundle.inference.learn import phases, temperatures
from bayesbundle.inference.learn.rounds import Rounds
from bayesbundle.inference.learn.surrogates import BundleSurrogate, trained_bundles
from bayesbundle.inference.plan import MOST_ADAPTATIONS, Plan, Preparation, SurrogateKind, Tolerance
from bayesbundle.inference.runner import DEAR_SOLVE, SAFE_ESS, Keep, Runner, loosened
from bayesbundle.inference.samplers import SAMPLERS
from bayesbundle.inference.search.centring import centre_by_draws
from bayesbundle.inference.search.locate import Located
from bayesbundle.inference.settings import Settings
from bayesbundle.inference.shape import Shape, reshaped
from bayesbundle.inference.verify.modes import mode_visits, search_facts
from bayesbundle.likelihood.interface import Parameterisation
from bayesbundle.ode.solver import TIGHT
from bayesbundle.posterior.bundle_training import USABLE_ERROR, NoBundle
from bayesbundle.runtime.jobs import JOB_COST, SECOND, Jobs
from bayesbundle.runtime.types import Array
from bayesbundle.training.local import ATTEMPTS
from bayesbundle.verdict.facts import ModeVisits, SearchFacts
from bayesbundle.verdict.verification import SPOT_CHECK_SD

# Two pilot chains of this many draws show how far to centre a hierarchy.
_CENTRING_DRAWS = 60
# How many times a bundle's training may be tried, with ever more work.
_TRAINING_ATTEMPTS = {SurrogateKind.BUNDLE: ATTEMPTS, SurrogateKind.QUICK_BUNDLE: 2}
# A given bundle is tested on this many solves around the modes,
_TRIAL_SOLVES = 100
# and if it passes, on this many sweeps, which go where it leads them.
_TRIAL_SWEEPS = 20
# An emulator whose draws fail verification is trained again on this many of the worst.
_WORST_DRAWS = 1000
# A looser tolerance is tried at the modes, and at this many points of the chains.
_TOLERANCE_TRIALS = 40
# A sweep that costs this much even on a surrogate is dear.
_DEAR_SWEEP = 1e-3 * SECOND
# Verification also tests a surrogate at this many points of each kind that the solver chose.
_PROBES = 200

# Adapted chains may grow to this many times their first length.
_MOST_GROWTH = 100
# They run to the effort's ESS if that costs less than this,
_FULL_BUDGET = 200 * SECOND
# and on to an ample ESS if that is cheap, since hard posteriors have tails that need it.
_AMPLE = Goal(12_000, 8 * SECOND, _MOST_GROWTH)
# For the least ESS that can be trusted, they pay a high price.
_LEAST = Goal(SAFE_ESS, 700 * SECOND, _MOST_GROWTH)
# Draws that cost this many times what adaptation foresaw have met something new, so they stop.
_OVERRUN = 5
# Their warm-up is at least this long.
_LEAST_WARMUP = 20
# Their ESS is first computed after this many draws in all,
_FIRST_ADAPTED_DRAWS = 2000
# which are thinned no further than this cost allows, so that trapped chains show early.
_FIRST_DRAWS_COST = 60 * SECOND
# They are thinned until each is worth this share of an independent draw,
_WORTH = 0.1
# or this share if their number is fixed, as it would be on an easy problem,
_WORTH_IF_FIXED = 0.5
# with at most this many sweeps to a draw.
_MOST_THIN = 20


class JointRunner(Runner):
    def __init__(
        self,
        located: Located,
        given: Sequence[BundleCore],
        settings: Settings,
        jobs: Jobs,
        rng: np.random.Generator,
        keep: Keep = lambda coordinates, chains: None,
    ) -> None:
        self.located, self.given, self.settings = located, given, settings
        self.jobs, self.rng, self._keep = jobs, rng, keep
        self._sampler = SAMPLERS[settings.sampler]
        self.plan, self._has_pilot = Plan(self._sampler), False
        # The sweeps that one effective draw took in the last adaptation phase.
        self._sweeps_each = 1.0
        searched, shapes = located.density.coordinates, [mode.shape for mode in located.modes]
        coordinates = searched.in_box() if self._sampler.handles_bounds else searched
        self.rounds = self._rounds(coordinates, [_moved(x, searched, coordinates) for x in shapes])
        self.rounds.regions = [_moved(x, searched, coordinates) for x in located.regions]
        if searched.hierarchical.any() and len(shapes) == 1 and not located.regions:
            coordinates, draws = centre_by_draws(coordinates, self.rounds.pilot(2, _CENTRING_DRAWS))
            widths = draws.std(0) + 1e-12
            start = Shape(draws[0], np.diag(widths) if shapes[0].dense else widths)
            self.rounds = self._rounds(coordinates, reshaped([start], draws))

    def _rounds(self, coordinates: Parameterisation, modes: list[Shape]) -> Rounds:
        exact, keep = self.located.density.on(coordinates), partial(self._keep, coordinates)
        solve_cost, chains = self.located.solve_cost, self.settings.chains
        return Rounds(exact, modes, self.jobs, self.rng, solve_cost, chains, keep)

    def prepare(self, plan: Plan, last: Attempt | None) -> Preparation:
        rounds, effort = self.rounds, self.settings.effort
        before, self.plan = self.plan, plan
        # No Gaussian around a hierarchy's optimum shows its shape, and a bundle needs draws.
        if (rounds.exact.n_groups or plan.surrogate in _TRAINING_ATTEMPTS) and not self._has_pilot:
            rounds.pilot(effort.pilot_chains, effort.pilot_draws)
            self._has_pilot = True
        if plan.surrogate != before.surrogate:
            try:
                self._make_surrogate(plan.surrogate)
            except NoBundle as reason:
                return Preparation(np.inf, failure=str(reason))
        if last and plan.retrained and not before.retrained:
            misses = np.abs(np.nan_to_num(last.verification.errors, posinf=0, neginf=0))
            worst = np.argsort(-misses, kind="stable")[:_WORST_DRAWS]
            phases.retrain_emulator(rounds, last.chains.flat_points[worst])
        if plan.tolerance != before.tolerance:
            self._set_tolerance(plan.tolerance)
        if plan.adaptations and (plan.replicas != before.replicas or not before.adaptations):
            rounds.tuning, rounds.points = temperatures.with_replicas(
                rounds.tuning, rounds.points, rounds.narrow_modes, plan.replicas
            )
        # What was tuned beside a surrogate does not suit the solver.
        lost_surrogate = plan.is_adapted and plan.surrogate != before.surrogate
        is_ours = last and last.setup.exact.coordinates is rounds.exact.coordinates
        if plan.adaptations > before.adaptations and last and is_ours and last.verification.passed:
            rounds.take_in(last.chains)
        if plan.adaptations > before.adaptations or lost_surrogate:
            self._sweeps_each = phases.adapt(rounds, effort.ess)
        return Preparation(
            rounds.error if rounds.surrogate else 0.0,
            pays=not plan.delayed_acceptance or rounds.surrogate_pays(),
            divergence_share=rounds.history[-1].divergences.share if rounds.history else 0.0,
        )

    def _make_surrogate(self, kind: SurrogateKind) -> None:
        rounds = self.rounds
        rounds.use(None)
        prior_width = np.minimum(self.located.scale, np.diff(rounds.exact.bounds, axis=0)[0] / 3)
        if kind == SurrogateKind.EMULATOR:
            phases.begin_emulator(rounds, prior_width)
        elif kind == SurrogateKind.GIVEN_BUNDLE:
            self._try_given_bundles(prior_width)
        elif kind in _TRAINING_ATTEMPTS:
            surrogate, rounds.error = trained_bundles(
                self.jobs, rounds.exact, rounds.probes, _TRAINING_ATTEMPTS[kind], self.rng
            )
            rounds.use(surrogate)

    def _try_given_bundles(self, prior_width: Array) -> None:
        """Measure their error at the pilot's draws if there are any, or else around the modes."""
        rounds, has_pilot = self.rounds, self._has_pilot
        if fault := rounds.exact.through(self.given).why_unserved:
            raise NoBundle(fault)
        rounds.use(BundleSurrogate(rounds.exact, self.given))
        rounds.measure_error(
            rounds.solve(rounds.probes) if has_pilot else rounds.survey(prior_width, _TRIAL_SOLVES)
        )
        if not has_pilot and rounds.error <= USABLE_ERROR:
            rounds.run(_TRIAL_SWEEPS)

    def _set_tolerance(self, tolerance: Tolerance) -> None:
        rounds = self.rounds
        if tolerance == Tolerance.TIGHT:
            rounds.exact = replace(rounds.exact, rtol=TIGHT)
        elif rounds.solve_cost > DEAR_SOLVE:
            centres = [mode.centre for mode in rounds.narrow_modes]
            points = np.vstack([centres, self.rng.permutation(rounds.anchors)[:_TOLERANCE_TRIALS]])
            rounds.exact, rounds.solve_cost = loosened(
                self.jobs, rounds.exact, points, rounds.solve_cost
            )

    def sample(self) -> Chains:
        rounds, settings, effort = self.rounds, self.settings, self.settings.effort
        # Dear draws are not taken beyond what is likely to be needed. Those are the solver's, those
        # of a given bundle so rough that all will be verified, and those of a dear likelihood.
        is_rough = (
            self.plan.surrogate == SurrogateKind.GIVEN_BUNDLE and rounds.error > SPOT_CHECK_SD
        )
        is_dear = not rounds.surrogate or is_rough or rounds.sweep_cost > _DEAR_SWEEP
        first_draws = 2 * effort.ess if is_dear else effort.first_draws
        request = Request(
            rounds.modes,
            rounds.anchors,
            settings.chains,
            settings.draws,
            [Goal(effort.ess)],
            effort.warmup,
            self.plan.target_acceptance,
            rounds.keep,
            min(first_draws, effort.first_draws),
        )
        if self.plan.is_adapted:
            request = self._adapted(request)
        module = importlib.import_module(f"bayesbundle.inference.draw.{self._sampler.module}")
        target = rounds.surrogate.target if rounds.surrogate else rounds.exact
        return module.sample(target, request, self.rng, self.jobs)

    def _adapted(self, request: Request) -> Request:
        """Return the request for draws that carry on from an adaptation phase."""
        rounds, ess = self.rounds, self.settings.effort.ess
        goals = [Goal(ess, _FULL_BUDGET, _MOST_GROWTH), _LEAST]
        if self.plan.adaptations < MOST_ADAPTATIONS:
            most_each = _OVERRUN * self._sweeps_each * rounds.sweep_cost
            limits = (np.clip(most_each * x.ess, _AMPLE.most_cost, x.most_cost) for x in goals)
            goals = [replace(x, most_cost=float(y)) for x, y in zip(goals, limits, strict=True)]
        self.had_full_budget = goals[0].most_cost == _FULL_BUDGET
        # The light fit of one of many data sets has no time for an ample ESS.
        goals += [_AMPLE] * self.settings.effort.tempers
        thin = self._sweeps_each * (_WORTH_IF_FIXED if request.draws else _WORTH)
        affordable = _FIRST_DRAWS_COST * rounds.breadth / _FIRST_ADAPTED_DRAWS / rounds.sweep_cost
        return replace(
            request,
            goals=[replace(goal, most_cost=goal.most_cost * rounds.breadth) for goal in goals],
            # This warm-up only settles the step sizes, so a few dear sweeps must do.
            warmup=int(np.clip(2 * JOB_COST / rounds.sweep_cost, _LEAST_WARMUP, request.warmup)),
            first_draws=_FIRST_ADAPTED_DRAWS,
            thin=int(np.clip(thin if request.draws else min(thin, affordable), 1, _MOST_THIN)),
            exact=rounds.exact if self.plan.delayed_acceptance else None,
            tuned=(rounds.tuning, rounds.points[: request.chains]),
        )

    def setup(self) -> Setup:
        rounds, surrogate = self.rounds, self.rounds.surrogate
        # The rounds' draws were accepted by the solver, so they too can test the surrogate.
        accepted = rounds.anchors[: _PROBES if rounds.history else 0]
        return Setup(
            rounds.exact,
            self.located.solve_cost,
            self.plan,
            surrogate.target if surrogate else None,
            surrogate.bundles if surrogate else (),
            probes=np.vstack([rounds.probes[:_PROBES], accepted]),
            betas=tuple(rounds.tuning.betas.tolist()) if self.plan.is_adapted else (1.0,),
        )

    def search_support(self, chains: Chains) -> tuple[SearchFacts, ModeVisits | None]:
        return (
            search_facts(self.located, self.rounds.exact.coordinates, chains),
            mode_visits(self.located, self.rounds.found_modes, chains),
        )


def _moved(shape: Shape, old: Parameterisation, new: Parameterisation) -> Shape:
    """Return the shape in coordinates that have bounds where the old ones had logits."""
    if np.isinf(new.bounds).all():
        return shape
    centre = new.points(old.values(shape.centre))
    stretch = np.exp(old.log_jacobians(shape.centre) - new.log_jacobians(centre))
    return shape.stretched(centre, stretch)
