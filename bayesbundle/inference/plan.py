"""The route of a fit, as a value.

A `Plan` says how draws are taken. `first_plan` picks one for a `Problem`. The pipeline then
prepares the plan and reports a `Preparation`, and if the plan still stands, it draws, verifies and
reports a `Sampling`. After each report, `next_plan` keeps the plan or names the one to try next.

Both functions are pure, and every choice between routes is made in them. The constants here only
steer the work. Those that decide whether a result is trusted are in the package `verdict`.
"""

from dataclasses import dataclass, replace
from enum import Enum, StrEnum
from typing import Any, NamedTuple

from bayesbundle.inference.samplers import GIBBS, SAMPLERS, Sampler
from bayesbundle.inference.settings import Settings
from bayesbundle.inference.shape import MOST_DENSE
from bayesbundle.posterior.bundle_training import USABLE_ERROR
from bayesbundle.runtime.jobs import SECOND
from bayesbundle.verdict.convergence import LEAST_ESS, MOST_DIVERGENT

# With fewer groups, the shared parameters are much of the problem, and NUTS suits it better.
_FEWEST_GIBBS_GROUPS = 8
# Each of an emulator's examples holds every quantity, so with more they would fill the memory.
_MOST_EMULATED = 10_000
# With a cheaper gradient than this, pilot chains on the solver take a fraction of a second.
_CHEAP_GRADIENT = 1.5e-4 * SECOND
# With up to this many parameters, a mixture of Gaussians can match a posterior closely.
_FEW_DIMENSIONS = 4
# Under this error, in nats, verification will keep a surrogate's draws after a spot check.
NEGLIGIBLE_ERROR = 0.05
# Over this error, verification would have to correct them, so an emulator should learn on.
ROUGH_ERROR = 2 * NEGLIGIBLE_ERROR
# How many replicas a tempered chain has, its own included.
_REPLICAS = 5
# A further adaptation phase would seldom mend what two have not.
MOST_ADAPTATIONS = 2
# Each search from missed mass should find all that is left, so after this many something is amiss.
_MOST_WIDENINGS = 2
# The acceptance rates to which NUTS tunes its step, in turn. A higher one gives shorter steps.
_TARGET_ACCEPTANCES = (0.8, 0.95, 0.99)
# This share of divergences shows a geometry that shorter steps alone will not mend.
_MANY_DIVERGENCES = 0.02
# Plain draws are cheap to repeat, so they get a margin under the share that the verdict allows.
_SOME_DIVERGENCES = MOST_DIVERGENT / 4
# Draws that reach this share of the ESS that was aimed for are not worth repeating.
_NEARLY = 0.8
# Someone who asks for fewer draws in all is not hoping for convergence, so none is sought.
_FEWEST_SERIOUS_DRAWS = 4 * LEAST_ESS


class SurrogateKind(StrEnum):
    """What stands in for the solver while sampling."""

    NONE = "none"
    GIVEN_BUNDLE = "given_bundle"
    # A bundle trained around pilot chains on the solver.
    BUNDLE = "bundle"
    # The same with less training, which is kept only if its error is negligible.
    QUICK_BUNDLE = "quick_bundle"
    EMULATOR = "emulator"


class Tolerance(StrEnum):
    """The solver's relative tolerance while sampling."""

    WORKING = "working"
    # Where solves are dear, as loose as leaves the log density unchanged. Otherwise as WORKING.
    LOOSE = "loose"
    TIGHT = "tight"


@dataclass(frozen=True)
class Plan:
    sampler: Sampler
    surrogate: SurrogateKind = SurrogateKind.NONE
    tolerance: Tolerance = Tolerance.WORKING
    # How many adaptation phases come before the draws, beyond the sampler's usual warm-up.
    adaptations: int = 0
    # The temperatures of each chain in those phases and, if the sampler `tempers`, in the draws.
    replicas: int = 1
    target_acceptance: float = _TARGET_ACCEPTANCES[0]
    # Whether the emulator was trained again on the draws at which it failed verification.
    retrained: bool = False
    # How many times mass that earlier draws missed has been taken in.
    widenings: int = 0

    @property
    def is_adapted(self) -> bool:
        """Whether the draws carry on from an adaptation phase, with its replicas and its moves."""
        return self.adaptations > 0 and self.sampler.tempers

    @property
    def delayed_acceptance(self) -> bool:
        """Whether the solver accepts or rejects each move that the surrogate proposes."""
        return self.is_adapted and self.surrogate != SurrogateKind.NONE

    def record(self) -> dict[str, Any]:
        names = {key: str(getattr(self, key)) for key in ("surrogate", "tolerance")}
        own = {"sampler": self.sampler.name, "delayed_acceptance": self.delayed_acceptance}
        return vars(self) | names | own


@dataclass(frozen=True)
class Problem:
    """All that plans depend on, besides how earlier plans went."""

    settings: Settings
    dimension: int
    has_given_bundle: bool = False
    # Why no network can stand in for the solver. It is empty if one can.
    why_no_network: str = ""
    uses_solver: bool = True
    # How many groups have parameters of their own. It is zero if all parameters are shared.
    groups: int = 0
    # Whether it is a model file in which the groups' own parameters enter the equations, while
    # other parameters are shared.
    is_population: bool = False
    # Whether one bundle could serve every group: they have the same doses, and no lag or duration
    # of a dose is estimated, which would put a wall in the likelihood beside each sample.
    shares_doses: bool = True
    # Whether any of its groups has several modes of its own.
    has_subject_modes: bool = False
    # How many numbers an emulator would predict, which is about the number of observed values.
    emulated: int = 0
    # The rest is what the search found. A parameter is flat if the data hardly narrow its prior.
    modes: int = 1
    has_flat_parameter: bool = False
    gradient_cost: float = 0.0

    @property
    def sampler(self) -> Sampler:
        return SAMPLERS[self.settings.sampler]

    @property
    def may_temper(self) -> bool:
        return self.sampler.tempers and self.settings.effort.tempers

    @property
    def suits_gibbs(self) -> bool:
        enough = self.groups >= _FEWEST_GIBBS_GROUPS or self.has_subject_modes
        return self.sampler.allows_gibbs and self.is_population and enough


@dataclass(frozen=True)
class Preparation:
    """What training and adapting for a plan showed."""

    # The sd of the surrogate's error in log likelihood, in nats.
    error: float = 0.0
    # Why the surrogate could not be made. It is empty if it could.
    failure: str = ""
    # Whether the surrogate saves more work than its rejected proposals waste.
    pays: bool = True
    # In the last chains that ran while an emulator learned.
    divergence_share: float = 0.0


@dataclass(frozen=True)
class Sampling:
    """What a plan's draws and their verification showed."""

    # The least ESS of any parameter, or zero if the chains have not converged.
    ess: float
    divergence_share: float = 0.0
    # Why verification failed. It is empty if it passed.
    failure: str = ""
    # Whether the chains were given all the work that draws may cost. They are given less while
    # another adaptation phase could be the cheaper way to a high ESS.
    had_full_budget: bool = False
    # Whether the draws missed enough mass to be taken again.
    missed_mass: bool = False
    # Whether the chains stayed in different places, which longer ones would not mend.
    is_apart: bool = False

    @property
    def is_sound(self) -> bool:
        is_right = not (self.failure or self.missed_mass)
        return bool(self.ess) and is_right and self.divergence_share <= MOST_DIVERGENT


class Ending(Enum):
    """Why a plan ended. run.json has each as a code, which is its name in lower case, and text."""

    NO_SURROGATE = "The surrogate could not be trained."
    ROUGH_SURROGATE = "The surrogate's error was too large for this plan."
    SURROGATE_DID_NOT_PAY = "The surrogate wasted more work than it saved."
    SEVERAL_MODES = "The posterior has several modes."
    DIVERGENCES = "Too many transitions diverged."
    UNVERIFIED = "The draws failed verification."
    MISSED_MASS = "Part of the posterior lay where the draws never went."
    UNCONVERGED = "The chains did not converge."
    FEW_EFFECTIVE_DRAWS = "The chains converged, but with a lower ESS than was aimed for."
    FINISHED = "Its draws converged, were verified and missed no mass."
    NO_REMEDY = "Its draws fell short, and no other plan was left to try."
    OUT_OF_TIME = "The run reached its limit of time or work."


class Change(NamedTuple):
    """Why a plan ends, the plan that follows it, and what the user should be told, if anything."""

    ending: Ending
    plan: Plan
    note: str = ""


_GIBBS_PLAN = Plan(GIBBS, tolerance=Tolerance.LOOSE)


def starts_with_gibbs(problem: Problem) -> bool:
    """Return whether the first plan is Gibbs sweeps, which have a search of their own. So this
    must not depend on what the joint search finds."""
    suits_bundle = problem.shares_doses and problem.dimension <= MOST_DENSE
    suits_joint = (problem.has_given_bundle or suits_bundle) and not problem.has_subject_modes
    return problem.suits_gibbs and not suits_joint


def first_plan(problem: Problem) -> Plan:
    if starts_with_gibbs(problem):
        return _GIBBS_PLAN
    if problem.has_given_bundle:
        return Plan(problem.sampler, SurrogateKind.GIVEN_BUNDLE)
    return Plan(problem.sampler, _surrogate_to_train(problem))


def first_note(problem: Problem) -> str:
    """Return why the first plan has no surrogate, if the user asked for one."""
    if starts_with_gibbs(problem) or problem.has_given_bundle:
        return ""
    return _why_none_is_trained(problem)


def _why_none_is_trained(problem: Problem) -> str:
    is_impossible = problem.settings.trains and problem.why_no_network and problem.uses_solver
    return solver_note(problem.why_no_network) if is_impossible else ""


def _surrogate_to_train(problem: Problem) -> SurrogateKind:
    if not problem.settings.trains or problem.why_no_network:
        return SurrogateKind.NONE
    # One bundle learns from all groups at once, and its size does not grow with the table.
    if problem.groups or problem.emulated > _MOST_EMULATED:
        return SurrogateKind.BUNDLE
    # Independence proposals connect such modes at a solve or two a draw. No emulator beats that.
    if problem.modes > 1 and problem.dimension <= _FEW_DIMENSIONS and problem.may_temper:
        return SurrogateKind.NONE
    # The result includes a whole bundle anyway, and on an easy problem that can do the sampling.
    is_easy = problem.modes == 1 and not problem.has_flat_parameter
    if is_easy and problem.gradient_cost < _CHEAP_GRADIENT:
        return SurrogateKind.QUICK_BUNDLE
    return SurrogateKind.EMULATOR


def next_plan(plan: Plan, problem: Problem, report: Preparation | Sampling) -> Change | None:
    """Return the plan that should replace this one, or None to go on with it. After a `Sampling`,
    None means that its draws are the result, whatever the verdict on them."""
    if isinstance(report, Preparation):
        return _unfit_surrogate(plan, problem, report) or _hard_posterior(plan, problem, report)
    if plan.sampler == GIBBS:
        return _remedy_for_gibbs(plan, problem, report)
    # A fixed number of draws may be too few by design, so it never leads to Gibbs sweeps.
    # Nor does a plan for missed mass, which sweeps would not be told of.
    if not problem.suits_gibbs or problem.settings.draws or plan.widenings:
        return _remedy(plan, problem, report)
    if not report.ess:
        return Change(Ending.UNCONVERGED, _GIBBS_PLAN)
    change = _remedy(plan, problem, report)
    if not change and report.divergence_share > MOST_DIVERGENT:
        return Change(Ending.DIVERGENCES, _GIBBS_PLAN)
    return change


def _unfit_surrogate(plan: Plan, problem: Problem, report: Preparation) -> Change | None:
    """Replace a surrogate that could not be made, or is not worth using."""
    if plan.surrogate == SurrogateKind.NONE:
        return None
    ending = Ending.NO_SURROGATE if report.failure else Ending.ROUGH_SURROGATE
    if plan.delayed_acceptance:
        # An error then costs acceptance and not correctness, so only the saving counts.
        ending, is_fit = Ending.SURROGATE_DID_NOT_PAY, report.pays
    elif plan.surrogate == SurrogateKind.QUICK_BUNDLE:
        is_fit = report.error <= NEGLIGIBLE_ERROR
    else:
        will_learn = plan.surrogate == SurrogateKind.EMULATOR and not plan.adaptations
        is_fit = will_learn or report.error <= USABLE_ERROR
    if is_fit and not report.failure:
        return None
    if plan.surrogate == SurrogateKind.GIVEN_BUNDLE and not plan.adaptations:
        fault = report.failure or f"its log likelihood is off by {report.error:.2g} nats"
        note = f"A bundle was set aside: {fault}. {_why_none_is_trained(problem)}".strip()
        return Change(ending, replace(plan, surrogate=_surrogate_to_train(problem)), note)
    if plan.surrogate == SurrogateKind.QUICK_BUNDLE and not plan.adaptations:
        return Change(ending, replace(plan, surrogate=SurrogateKind.EMULATOR))
    rough = f"training left an error of {report.error:.2g} nats in the log likelihood"
    note = solver_note(report.failure or rough)
    return Change(ending, replace(plan, surrogate=SurrogateKind.NONE), note)


def solver_note(reason: str) -> str:
    return f"The solver did the sampling, because {reason}."


def _hard_posterior(plan: Plan, problem: Problem, report: Preparation) -> Change | None:
    """Begin with an adaptation phase where plain draws are sure to fall short."""
    if plan.adaptations or plan.sampler == GIBBS:
        return None
    is_emulated = plan.surrogate == SurrogateKind.EMULATOR
    if problem.may_temper and problem.modes > 1:
        return Change(Ending.SEVERAL_MODES, _adapted(plan, problem))
    # Even a sampler that cannot temper gets an emulator that was trained on tempered chains.
    if is_emulated and report.error > ROUGH_ERROR:
        return Change(Ending.ROUGH_SURROGATE, _adapted(plan, problem))
    if problem.may_temper and is_emulated and report.divergence_share > _MANY_DIVERGENCES:
        return Change(Ending.DIVERGENCES, _adapted(plan, problem))
    return None


def _adapted(plan: Plan, problem: Problem, is_apart: bool = False) -> Plan:
    """Return the plan with one more adaptation phase. Tempering halves the draws and blurs an
    emulator, so where gradients are dear it waits until the chains have stayed apart without it."""
    # In a hierarchy's many dimensions, replicas that can swap are too alike to reach far.
    is_useless = problem.groups and problem.modes == 1
    is_wanted = is_apart or problem.gradient_cost < _CHEAP_GRADIENT
    replicas = _REPLICAS if is_wanted and not is_useless else plan.replicas
    if plan.adaptations:
        return replace(plan, adaptations=plan.adaptations + 1, replicas=replicas)
    return replace(
        plan,
        adaptations=1,
        replicas=replicas,
        tolerance=Tolerance.LOOSE if plan.tolerance == Tolerance.WORKING else plan.tolerance,
        target_acceptance=_TARGET_ACCEPTANCES[0],
    )


def _widened(plan: Plan, problem: Problem) -> Plan:
    """Return a new start, with what was missed. No trained surrogate has seen that, and only a dear
    solver is worth training another emulator for. A given bundle costs nothing to try again."""
    is_dear = plan.surrogate == SurrogateKind.EMULATOR and problem.gradient_cost > _CHEAP_GRADIENT
    is_kept = is_dear or plan.surrogate == SurrogateKind.GIVEN_BUNDLE
    surrogate = plan.surrogate if is_kept else SurrogateKind.NONE
    start = Plan(plan.sampler, surrogate, plan.tolerance, widenings=plan.widenings + 1)
    return _adapted(start, problem) if plan.sampler.tempers else start


def _remedy(plan: Plan, problem: Problem, report: Sampling) -> Change | None:
    """Return a plan that costs more and assumes less, if the draws need one and one is left."""
    if report.failure:
        return _remedy_for_verification(plan, problem, report.failure)
    if report.missed_mass and plan.widenings < _MOST_WIDENINGS:
        return Change(Ending.MISSED_MASS, _widened(plan, problem))
    may_adapt = problem.may_temper and plan.adaptations < MOST_ADAPTATIONS
    # Adapted draws are too dear to repeat for divergences that the verdict allows.
    if report.divergence_share > (MOST_DIVERGENT if plan.adaptations else _SOME_DIVERGENCES):
        higher = [x for x in _TARGET_ACCEPTANCES if x > plan.target_acceptance]
        was_raised = plan.target_acceptance > _TARGET_ACCEPTANCES[0]
        is_stubborn = was_raised or report.divergence_share > _MANY_DIVERGENCES
        if is_stubborn and may_adapt and not plan.adaptations and not problem.groups:
            return Change(Ending.DIVERGENCES, _adapted(plan, problem))
        if higher:
            return Change(Ending.DIVERGENCES, replace(plan, target_acceptance=higher[0]))
    settings = problem.settings
    if not may_adapt or (settings.draws and settings.total_draws < _FEWEST_SERIOUS_DRAWS):
        return None
    if not report.ess:
        is_apart = report.is_apart and plan.adaptations > 0
        return Change(Ending.UNCONVERGED, _adapted(plan, problem, is_apart))
    enough = LEAST_ESS if report.had_full_budget else _NEARLY * settings.effort.ess
    if not settings.draws and report.ess < enough:
        return Change(Ending.FEW_EFFECTIVE_DRAWS, _adapted(plan, problem))
    return None


def _remedy_for_verification(plan: Plan, problem: Problem, reason: str) -> Change | None:
    if plan.surrogate == SurrogateKind.NONE or plan.delayed_acceptance:
        # The draws followed the solver, so its tolerance is to blame.
        if plan.tolerance == Tolerance.TIGHT:
            return None
        note = f"The solver's tolerance was tightened, because {reason}."
        return Change(Ending.UNVERIFIED, replace(plan, tolerance=Tolerance.TIGHT), note)
    if plan.surrogate == SurrogateKind.EMULATOR and not plan.retrained:
        return Change(Ending.UNVERIFIED, replace(plan, retrained=True))
    if problem.may_temper:
        note = f"The solver accepted or rejected every move, because without that {reason}."
        return Change(Ending.UNVERIFIED, _adapted(plan, problem), note)
    note = f"A bundle failed verification and was set aside: {reason}."
    return Change(Ending.UNVERIFIED, replace(plan, surrogate=SurrogateKind.NONE), note)


def _remedy_for_gibbs(plan: Plan, problem: Problem, report: Sampling) -> Change | None:
    if report.failure:
        return _remedy_for_verification(plan, problem, report.failure)
    if report.missed_mass and plan.widenings < _MOST_WIDENINGS:
        return Change(Ending.MISSED_MASS, replace(plan, widenings=plan.widenings + 1))
    if report.ess or plan.adaptations or problem.settings.draws:
        return None
    return Change(Ending.UNCONVERGED, replace(plan, adaptations=1))
