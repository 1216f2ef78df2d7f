"""The choice of what the draws are taken on, and of what to do when they fall short."""

import importlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bayesbundle.bundle import file
from bayesbundle.bundle.core import BundleCore
from bayesbundle.inference.draw import nuts
from bayesbundle.inference.draw.interface import Chains, Goal, Request, Sampler
from bayesbundle.inference.engine import Doubts, Engine, Evidence, is_worth_loosening
from bayesbundle.inference.learn.rounds import NEGLIGIBLE_ERROR, Rounds
from bayesbundle.inference.search.centring import centre_by_draws
from bayesbundle.inference.search.locate import Located
from bayesbundle.inference.settings import SAMPLERS, Settings
from bayesbundle.inference.shape import Shape, reshaped
from bayesbundle.inference.verify.modes import doubts_of_search, mode_shares
from bayesbundle.likelihood.interface import LogDensity, Parameterisation
from bayesbundle.likelihood.target import Target
from bayesbundle.ode.solver import TIGHT
from bayesbundle.posterior.bundle_training import USABLE_ERROR, NoBundle, train_for
from bayesbundle.posterior.core import LEAST_ESS, MOST_DIVERGENT
from bayesbundle.runtime.jobs import SECOND, Jobs
from bayesbundle.runtime.threads import check_stop
from bayesbundle.runtime.types import Array, Arrays
from bayesbundle.training.local import ATTEMPTS
from bayesbundle.verdict.verification import Verification

# Heated rounds: what one spell of them may cost, and how many spells a fit may take.
_SPELL_COST, _MOST_SPELLS = 200 * SECOND, 2
# Heated chains run to the effort's ESS if that costs less than this, and on to an ample one if it
# is cheap. For the least ESS that can be trusted they pay a high price.
_USUAL_COST, _MOST_GROWTH = 200 * SECOND, 100
_AMPLE = Goal(12_000, 30 * SECOND, _MOST_GROWTH)
_LEAST = Goal(1.25 * LEAST_ESS, 700 * SECOND, _MOST_GROWTH)
# Draws that cost this many times what learning foresaw have met something new: learn again.
_OVERRUN = 5
# This share of the effort's ESS will do.
_NEARLY = 0.8
# So few draws were not asked for in the hope of a posterior, and no better way is tried for them.
_TOKEN_DRAWS = 4 * LEAST_ESS
# Their first look is at this many draws, which are thinned to be worth this much each.
_FIRST_HEATED, _WORTH = 2000, 0.1
_MOST_THIN = 20
# Divergences are met with ever shorter steps. This share of them shows a hard problem.
_ACCEPTANCES, _MANY_DIVERGENCES = (0.8, 0.95, 0.99), 0.02
# Unheated draws are repeated from this share of them.
_SOME_DIVERGENCES = MOST_DIVERGENT / 4
_PILOT_WARMUP, _CENTRING_DRAWS = 80, 60
# With gradients this cheap, a pilot on the solver takes a fraction of a second.
_CHEAP_GRADIENT = 1.5e-4 * SECOND
# Solves around the modes, and sweeps under the solver, that try a given bundle.
_TRIAL_SOLVES, _TRIAL_SWEEPS = 100, 20
# An emulator whose draws fail their check gets one lesson on so many of the worst.
_WORST_DRAWS = 1000
_PROBES = 200
# An emulator's examples each hold every quantity, and with more they would fill the memory.
_MOST_EMULATED = 10_000


def _bundles_around(density: LogDensity, draws: Array, attempts: int, seed: int) -> Arrays:
    try:
        rng = np.random.default_rng(seed)
        bundles, error = train_for(density, draws, rng, lambda *_: check_stop(), attempts)
        reason = ""
    except NoBundle as cause:
        bundles, error, reason = [], np.inf, str(cause)
    # The first has no number, as in checkpoints from when there was only one.
    texts = {f"bundle{i or ''}": file.to_bytes(bundle) for i, bundle in enumerate(bundles)}
    found = {
        k: np.frombuffer(x, np.uint8) for k, x in (texts | {"reason": reason.encode()}).items()
    }
    return found | {"error": np.array(error), "cost": np.array(SECOND)}


class Learner(Engine):
    """`keep` is handed the coordinates and the draws so far, in case time runs out."""

    rounds: Rounds

    def __init__(
        self,
        located: Located,
        settings: Settings,
        jobs: Jobs,
        rng: np.random.Generator,
        keep: Callable[[Parameterisation, Chains], None] = lambda *_: None,
    ) -> None:
        self.located, self.settings, self.keep = located, settings, keep
        self.jobs, self.rng = jobs, rng
        self.notes = []
        self._retrained = False
        self._spells, self._sweeps_each, self._acceptances = 0, 1.0, list(_ACCEPTANCES)
        coordinates, shapes = located.density.coordinates, [mode.shape for mode in located.modes]
        # Pyro's NUTS cannot reflect at a bound.
        boxed = coordinates if settings.sampler == "pyro" else coordinates.in_box()
        self._start(boxed, [_moved(shape, coordinates, boxed) for shape in shapes])
        if coordinates.hierarchical.any() and len(shapes) == 1:
            boxed, draws = centre_by_draws(boxed, self.pilot(2, _CENTRING_DRAWS))
            widths = draws.std(0) + 1e-12
            start = Shape(draws[0], np.diag(widths) if shapes[0].dense else widths)
            self._start(boxed, reshaped([start], draws))

    def _start(self, coordinates: Parameterisation, shapes: list[Shape]) -> None:
        given = (self.jobs, self.rng, self.located.solve_cost, self.settings.chains)
        exact = self.located.density.on(coordinates)
        self.rounds = Rounds(exact, shapes, *given, partial(self.keep, coordinates))

    @property
    def exact(self) -> LogDensity:
        return self.rounds.exact

    @property
    def solve_cost(self) -> float:
        return self.located.solve_cost

    @property
    def network(self) -> Target | None:
        return self.rounds.network

    @property
    def sampled(self) -> Target:
        return self.exact if self.judged else self.network or self.exact

    @property
    def probes(self) -> Array:
        rounds = self.rounds
        return np.vstack(
            [rounds.probes[:_PROBES], rounds.anchors[: _PROBES * bool(rounds.history)]]
        )

    @property
    def needs_gradient(self) -> bool:
        return not self.network and self.settings.sampler != "emcee"

    @property
    def _scale(self) -> Array:
        """A typical distance under the priors."""
        return np.minimum(self.located.scale, np.diff(self.coordinates.bounds, axis=0)[0] / 3)

    def pilot(self, chains: int, count: int) -> Array:
        """Draws that owe nothing to any network, by short chains on the solver."""
        rounds = self.rounds
        request = Request(
            rounds.modes, rounds.anchors, chains, count, warmup=_PILOT_WARMUP, keep=rounds.keep
        )
        run = nuts.sample(rounds.exact, request, self.rng, self.jobs)
        draws = run.points.reshape(chains * count, -1)
        rounds.modes, rounds.probes = reshaped(rounds.modes, draws), self.rng.permutation(draws)
        rounds.tuning = replace(rounds.tuning, factors=rounds.modes[0].factor[None])
        return rounds.probes

    def learn(self, given: Sequence[BundleCore]) -> None:
        rounds, effort = self.rounds, self.settings.effort
        if self.exact.n_groups:
            self.pilot(effort.pilot_chains, effort.pilot_draws)
        if given:
            self._try_bundles(given)
        if self.settings.engine == "bundle" and effort.trains and not rounds.network:
            self._train()
        rough = rounds.learns and rounds.error > 2 * NEGLIGIBLE_ERROR
        diverging = rounds.learns and rounds.history[-1].diverging.mean() > _MANY_DIVERGENCES
        if rough or (self._may_heat and (diverging or len(rounds.modes) > 1)):
            self._temper()

    def _try_bundles(self, bundles: Sequence[BundleCore]) -> None:
        rounds, network = self.rounds, self.exact.through(bundles)
        if self.exact.n_groups:
            rounds.try_network(network, rounds.solve(rounds.probes))
        else:
            rounds.try_network(network, rounds.survey(self._scale, _TRIAL_SOLVES))
            if rounds.error <= USABLE_ERROR:
                rounds.run(_TRIAL_SWEEPS)
        if rounds.error > USABLE_ERROR:
            self._set_aside(
                f"A bundle was set aside: its log likelihood is off by {rounds.error:.2g} nats."
            )

    def _set_aside(self, note: str) -> None:
        self.notes.append(note)
        self.rounds.drop_network()

    def _train(self) -> None:
        """Groups with parameters of their own get a whole bundle, which learns from all of them
        at once, and so do very long tables. Other models get an emulator, unless they are so easy
        that the whole bundle which the result needs anyway will do."""
        located, reason = self.located, self.exact.why_no_network
        if not reason and self.exact.n_groups:
            reason = self._train_bundle(USABLE_ERROR, ATTEMPTS)
        elif not reason and self.exact.readout.size > _MOST_EMULATED:
            self.pilot(self.settings.effort.pilot_chains, self.settings.effort.pilot_draws)
            reason = self._train_bundle(USABLE_ERROR, ATTEMPTS)
        elif not reason:
            if (
                len(located.modes) == 1
                and not located.is_flat
                and located.gradient_cost < _CHEAP_GRADIENT
            ):
                self.pilot(self.settings.effort.pilot_chains, self.settings.effort.pilot_draws)
                self._train_bundle(NEGLIGIBLE_ERROR, 2)
            if not self.rounds.network:
                self.rounds.begin_emulator(self._scale)
            if not self.rounds.network:
                reason = "too few solves around the modes gave a network anything finite to learn"
        if reason:
            self.notes.append(f"The solver did the sampling, because {reason}.")

    def _train_bundle(self, most_error: float, attempts: int) -> str:
        """Around the pilot's draws. Returns why it cannot be used, if it cannot."""
        rounds, seed = self.rounds, int(self.rng.integers(2**62))
        trained = self.jobs.one(partial(_bundles_around, self.exact, rounds.probes, attempts, seed))
        reason, error = trained["reason"].tobytes().decode(), float(trained["error"])
        if error > most_error:
            return reason or f"training left an error of {error:.2g} nats in the log likelihood"
        bundles = [file.from_bytes(x.tobytes()) for k, x in trained.items() if "bundle" in k]
        rounds.network, rounds.error = self.exact.through(bundles), error
        return ""

    @property
    def _may_heat(self) -> bool:
        return self.settings.effort.betas and self.settings.sampler == "nuts"

    @property
    def judged(self) -> bool:
        """Whether the solver accepts or rejects each of the network's moves."""
        return bool(self._spells and self._may_heat and self.rounds.network)

    def _temper(self) -> None:
        rounds, ess = self.rounds, self.settings.effort.ess
        if not self._spells:
            self._acceptances = list(_ACCEPTANCES)
            if is_worth_loosening(rounds.exact, rounds.solve_cost):
                rounds.loosen()
        self._spells += 1
        self._sweeps_each = rounds.temper(ess, _SPELL_COST)
        if rounds.network and not (
            rounds.pays() if self._may_heat else rounds.error <= USABLE_ERROR
        ):
            self._set_aside(
                "The solver did the sampling, because training left an error of "
                f"{rounds.error:.2g} nats in the log likelihood."
            )
            if self._may_heat:
                self._sweeps_each = rounds.temper(ess, _SPELL_COST)

    @property
    def _allowance(self) -> float:
        """What the heated draws may cost. It is less than usual only if learning can go on."""
        foreseen = self.settings.effort.ess * self._sweeps_each * self.rounds.sweep_cost
        if self._spells >= _MOST_SPELLS:
            return _USUAL_COST
        return min(max(_OVERRUN * foreseen, _AMPLE.most_cost), _USUAL_COST)

    def sample(self) -> Chains:
        rounds, settings, effort = self.rounds, self.settings, self.settings.effort
        request = Request(
            rounds.modes,
            rounds.anchors,
            settings.chains,
            settings.draws,
            [Goal(effort.ess)],
            effort.warmup,
            self._acceptances[0],
            rounds.keep,
            # The solver's draws are too dear to take more than are likely to be needed.
            effort.first_draws if rounds.network else min(effort.first_draws, 2 * effort.ess),
        )
        if self._spells and self._may_heat:
            # A fixed number of draws should be worth about as much as on an easy problem.
            thin = self._sweeps_each * (0.5 if settings.draws else _WORTH)
            request = replace(
                request,
                goals=[
                    Goal(effort.ess, self._allowance, _MOST_GROWTH),
                    _AMPLE,
                    *[_LEAST] * (self._allowance == _USUAL_COST),
                ],
                first_draws=_FIRST_HEATED,
                thin=int(np.clip(thin, 1, _MOST_THIN)),
                exact=rounds.network and rounds.exact,
                tuned=(rounds.tuning, rounds.points[: settings.chains]),
            )
        module = f"bayesbundle.inference.draw.{SAMPLERS[settings.sampler]}"
        sampler: Sampler = importlib.import_module(module).sample
        return sampler(self.network or self.exact, request, self.rng, self.jobs)

    def doubts(self, chains: Chains, evidence: Evidence) -> Doubts:
        points, lps = chains.points.reshape(-1, self.exact.dimension), chains.stats["lp"].ravel()
        luck, caveats = doubts_of_search(self.located, self.coordinates, points, lps)
        shares, unweighed = mode_shares(self.located, self.rounds.found, chains.points, evidence)
        return Doubts([*luck, *unweighed], caveats, shares)

    @property
    def facts(self) -> dict[str, object]:
        betas = self.rounds.tuning.betas.tolist() if self._may_heat else [1.0]
        return {"delayed_acceptance": self.judged, "heats": betas}

    def remedy(
        self, chains: Chains, check: Verification, ess: float
    ) -> Callable[[], object] | None:
        can_temper = self._may_heat and self._spells < _MOST_SPELLS
        if not check.passed:
            if self.rounds.network and not self.judged:
                return partial(self._distrust_network, chains, check)
            return None if self.rounds.exact.rtol == TIGHT else partial(self._tighten, check.reason)
        # Heated draws are too dear to repeat for divergences that the verdict allows.
        if chains.diverging.mean() > (MOST_DIVERGENT if self._spells else _SOME_DIVERGENCES):
            stubborn = (
                self._acceptances[0] > _ACCEPTANCES[0]
                or chains.diverging.mean() > _MANY_DIVERGENCES
            )
            if stubborn and can_temper and not self._spells and not self.exact.n_groups:
                return self._temper
            if len(self._acceptances) > 1:
                return partial(self._acceptances.pop, 0)
        settings = self.settings
        if settings.draws:
            short = not ess and settings.draws * settings.chains >= _TOKEN_DRAWS
        else:
            cheap = not self._spells or self._allowance < _USUAL_COST
            short = not ess or (cheap and ess < _NEARLY * settings.effort.ess)
        return self._temper if can_temper and short else None

    def _distrust_network(self, chains: Chains, check: Verification) -> None:
        reason, points = check.reason, chains.points.reshape(len(check.errors), -1)
        if self.rounds.learns and not self._retrained:
            self._retrained = True
            misses = np.abs(np.nan_to_num(check.errors, posinf=0, neginf=0))
            self.rounds.retrain(points[np.argsort(-misses, kind="stable")[:_WORST_DRAWS]])
        elif self._may_heat:
            self.notes.append(f"The solver judged every move, because without that {reason}.")
            self._temper()
        else:
            self._set_aside(f"A bundle failed verification and was set aside: {reason}.")

    def _tighten(self, reason: str) -> None:
        self.rounds.exact = self.tightened(self.exact, reason)


def _moved(shape: Shape, old: Parameterisation, new: Parameterisation) -> Shape:
    if np.isinf(new.bounds).all():
        return shape
    centre = new.points(old.values(shape.centre))
    return shape.stretched(
        centre, np.exp(old.log_jacobians(shape.centre) - new.log_jacobians(centre))
    )
