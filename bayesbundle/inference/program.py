"""The pipeline for a user's Pyro program."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from bayesbundle.bundle.core import BundleCore
from bayesbundle.inference.attempt import Attempt, Setup
from bayesbundle.inference.draw.interface import Chains
from bayesbundle.inference.pipeline import Fit
from bayesbundle.inference.samplers import NUTS, SAMPLERS, Sampler
from bayesbundle.inference.search.multistart import Search
from bayesbundle.inference.search.starts import Starts
from bayesbundle.inference.settings import FEWEST_DRAWS, INTERPRETED, TOGETHER, Settings
from bayesbundle.likelihood.interface import LogDensity
from bayesbundle.likelihood.tape.density import TapeDensity
from bayesbundle.likelihood.target import Evaluator
from bayesbundle.posterior.bundle_training import train_for
from bayesbundle.posterior.core import BUNDLE_DRAWS, PosteriorCore
from bayesbundle.posterior.prior_sensitivity import with_prior_sensitivity
from bayesbundle.pyro.coordinates import ProgramCoordinates
from bayesbundle.pyro.evaluation import COMPILED, PLAIN, VMAP, Evaluated
from bayesbundle.pyro.priors import with_site_priors
from bayesbundle.pyro.program import CELLS, COMPUTED, LATENT, Program
from bayesbundle.pyro.randomness import seeded
from bayesbundle.pyro.sites import exported
from bayesbundle.runtime.jobs import MOST_TOGETHER, Jobs
from bayesbundle.runtime.threads import serial
from bayesbundle.runtime.types import Array, Arrays, silent
from bayesbundle.verdict.verification import Verification

# The pointwise log likelihood is left out if it would hold more numbers than this.
_MOST_TERMS = 30_000_000
# A note words the route of a program that could not be compiled like this.
_HOW = {VMAP: "ran many chains at once under torch.vmap", PLAIN: "ran in plain Pyro"}
# A checkpoint recognises its program by the log density at this many prior draws.
_MARKS = 16
# It compares a few digits, since another processor rounds them differently.
_MARK_FORMAT = ".6g"


@contextmanager
def opened(
    model: Callable[..., Any],
    args: Sequence[Any],
    kwargs: Mapping[str, Any],
    rng: np.random.Generator,
) -> Iterator[ProgramCoordinates]:
    """Yield the program's coordinates, with nothing centred. The global generators are restored."""
    with seeded(seed := int(rng.integers(2**62))):
        # With one seed for both, noise in deterministic sites would repeat the prior draws.
        evaluated = Evaluated(Program(model, args, kwargs), seed + 1)
        coordinates = ProgramCoordinates(np.zeros(evaluated.program.dimension), evaluated)
        evaluated.choose_route(coordinates, rng)
        yield coordinates


@contextmanager
def running(evaluated: Evaluated, jobs: Jobs, sampler: Sampler = NUTS) -> Iterator[None]:
    """Run jobs one at a time if Pyro must interpret the program, since its handlers are global.
    Under `torch.vmap` they run together instead, if the sampler's chains can."""
    jobs.together = evaluated.route == VMAP and sampler.is_thread_safe
    alone = evaluated.route != COMPILED and not jobs.together
    with evaluated.interpreter.raising(), serial() if alone else nullcontext():
        yield


class _ProgramStarts(Starts):
    coordinates: ProgramCoordinates

    def shrunk(self, points: Array, decades: Array) -> Array:
        decades = decades * self.coordinates.magnitudes
        scaled, shifted = points * 10.0**-decades, points - decades * np.log(10)
        return np.where(self.coordinates.linear, scaled, shifted)


class ProgramSearch(Search):
    def __init__(
        self,
        coordinates: ProgramCoordinates,
        jobs: Jobs,
        rng: np.random.Generator,
        count: int,
        patience: float = 1.0,
    ) -> None:
        self._program = coordinates.evaluated.program
        density = coordinates.evaluated.density(coordinates)
        super().__init__(density, _ProgramStarts(coordinates, rng), jobs, count, patience)

    def _why_impossible(self) -> str:
        evaluator = Evaluator(self.density)
        if np.isinf(evaluator.values(self.starts.middle)) and evaluator.context.last_failure:
            cause, remedy = self.density.describe_failure(evaluator.context)
            return f"the Pyro model fails at every prior draw. In one, {cause}. {remedy}."
        return f"the Pyro model fails at every prior draw: {self._program.why_refused()}. Check it."

    def _why_no_gradient(self, point: Array) -> str:
        return (
            "the Pyro model has no finite gradient at any prior draw. Look for a root, power or "
            "log of something that is zero, also in the branch of a torch.where that is not taken."
        )


class _ProgramAttempt(Attempt):
    @property
    def _coordinates(self) -> ProgramCoordinates:
        assert isinstance(self.setup.exact.coordinates, ProgramCoordinates)
        return self.setup.exact.coordinates

    def _at(self, part: str, points: Array) -> Arrays:
        return self._coordinates.evaluated.at_draws(part, points, self._coordinates.centrings)

    def _named_draws(self) -> tuple[Arrays, dict[str, list[str]], Array]:
        draws = self._at(LATENT, self.chains.points) | self._at(COMPUTED, self.chains.points)
        return draws, {}, ~self._coordinates.evaluated.program.constant_entries()

    def _with_source(self, core: PosteriorCore) -> PosteriorCore:
        evaluated = self._coordinates.evaluated
        points = self.verification.corrected(self.chains.points)
        scalars = [key for key in evaluated.program.latent if core.draws[key].ndim == 2]
        own = {"program": evaluated.program.name, "evaluation": evaluated.route}
        run = (
            core.run | own | {"scalar_sites": scalars, "uses_solver": self.setup.exact.uses_solver}
        )
        if evaluated.untraceable:
            cause, remedy = evaluated.untraceable.args
            core.run["notes"].append(
                f"The program {_HOW[evaluated.route]}, which is far slower than compiled code, "
                f"because {cause}. {remedy}."
            )
        if not core.finished:
            return with_prior_sensitivity(replace(core, run=run))
        pointwise, observed = Arrays(), Arrays()
        if evaluated.size_of(CELLS) * points[..., 0].size <= _MOST_TERMS:
            pointwise, observed = exported(evaluated.program.sites, self._at(CELLS, points))
        else:
            note = "The pointwise log likelihood is too large to keep. Take fewer draws."
            core.run["notes"].append(note)
        density = evaluated.density(self._coordinates)

        def train(rng: np.random.Generator) -> tuple[BundleCore, float]:
            draws = rng.permutation(points.reshape(-1, density.dimension))[:BUNDLE_DRAWS]
            (bundle,), error = train_for(density, draws, rng, silent)
            return bundle, error

        one = isinstance(density, TapeDensity) and len(density.flows_by_system) == 1
        trainer = train if one else None
        core = replace(core, run=run, pointwise=pointwise, observed=observed, train=trainer)
        return with_site_priors(core, evaluated.program)


class _ProgramFit(Fit):
    """Under `torch.vmap` each chain that was asked for is many short ones, laid end to end."""

    def __init__(
        self,
        coordinates: ProgramCoordinates,
        settings: Settings,
        rng: np.random.Generator,
        jobs: Jobs,
    ) -> None:
        evaluated, self._asked = coordinates.evaluated, settings
        if evaluated.route != COMPILED:
            settings = replace(settings, effort=TOGETHER if jobs.together else INTERPRETED)
        if jobs.together:
            draws, choices = settings.draws or 0, range(1, MOST_TOGETHER // settings.chains + 1)
            dividing = (k for k in choices if draws % k == 0 and draws >= k * FEWEST_DRAWS)
            k = max(dividing if draws else choices, default=1)
            settings = replace(settings, chains=k * settings.chains, draws=draws // k or None)
        effort = settings.effort
        search = ProgramSearch(coordinates, jobs, rng, effort.starts, effort.patience)
        super().__init__(search, _usable(evaluated, search.density, settings), settings, rng)
        self.last: tuple[Any, Array] | None = None

    def _attempt_of(self, setup: Setup, chains: Chains, verification: Verification) -> Attempt:
        self.last = setup.exact.coordinates, chains.flat_points
        if len(chains.points) == self.settings.chains:
            chains = chains.end_to_end(self._asked.chains)
        return _ProgramAttempt(setup, chains, verification)

    def run(self) -> PosteriorCore:
        result = super().run()
        result.run["asked"]["draws"] = self._asked.draws and int(self._asked.draws)
        return result


def _usable(evaluated: Evaluated, density: LogDensity, settings: Settings) -> Sequence[BundleCore]:
    """Return the program's own bundles, unless they serve only some of its compiled equations."""
    if isinstance(density, TapeDensity):
        serving = zip(density.tape.flows, density.through(evaluated.bundles).serving, strict=True)
        if not density.moving_flows or any(flow.wanted and not own for flow, own in serving):
            return ()
    return evaluated.bundles if settings.engine == "bundle" else ()


def fit_program(
    model: Callable[..., Any],
    args: Sequence[Any],
    kwargs: Mapping[str, Any],
    settings: Settings,
    rng: np.random.Generator,
    jobs: Jobs,
    prepare: Callable[[Jobs, Any, Any, Sequence[BundleCore]], None] | None,
) -> PosteriorCore:
    """Fit a program. `prepare` opens the checkpoint, given what identifies the program and data."""
    with opened(model, args, kwargs, rng) as coordinates:
        evaluated = coordinates.evaluated
        if prepare:
            points = coordinates.draw_points(np.random.default_rng(0), _MARKS)
            lps = Evaluator(evaluated.density(coordinates)).values(points)
            marks = [format(lp, _MARK_FORMAT) for lp in lps]
            prepare(jobs, [*evaluated.program.coordinate_names, *marks], None, evaluated.bundles)
        while True:
            with running(evaluated, jobs, SAMPLERS[settings.sampler]):
                result = (fit := _ProgramFit(coordinates, settings, rng, jobs)).run()
            if not result.finished or not fit.last or evaluated.holds_at(*fit.last, rng):
                return result
