"""The search for a model file, whose data it can make easier and whose failures it can explain."""

import numpy as np

from bayesbundle.bundle.core import BundleCore
from bayesbundle.expressions.arrays import evaluate
from bayesbundle.expressions.derivatives import gradient
from bayesbundle.inference.search.modes import most_modes
from bayesbundle.inference.search.multistart import Search
from bayesbundle.inference.search.openings import openings_for
from bayesbundle.inference.search.scout import can_scout
from bayesbundle.inference.search.starts import ModelStarts
from bayesbundle.inference.search.stopping import Limits
from bayesbundle.inference.search.subjects import (
    SubjectModes,
    effects_of,
    heaviest_combinations,
    subject_modes,
)
from bayesbundle.inference.search.symmetries import Symmetry, symmetries
from bayesbundle.likelihood import information_kernel
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.information import make_information
from bayesbundle.likelihood.interface import LogDensity, converted
from bayesbundle.likelihood.prediction import cell_values, pointwise, solve_groups
from bayesbundle.likelihood.target import densities_by_jobs
from bayesbundle.likelihood.target_kernel import N_OUT
from bayesbundle.ode.failures import describe
from bayesbundle.ode.solver import WORKING, solve
from bayesbundle.runtime.jobs import SECOND, Jobs
from bayesbundle.runtime.types import Array
from bayesbundle.verdict.optimum import AGREEMENT

# The runs from an optimum's symmetric images may cost this much,
_IMAGES_COST = 2 * SECOND
# but this many are always made, one for each core.
_FEWEST_IMAGES = 2


class ModelSearch(Search):
    """A `Search` on a data set. Given a bundle as `hint`, some runs start in its region."""

    density: Density

    def __init__(
        self,
        density: Density,
        jobs: Jobs,
        rng: np.random.Generator,
        count: int,
        patience: float = 1.0,
        hint: BundleCore | None = None,
    ) -> None:
        starts, openings = ModelStarts(density.coordinates, rng, hint), openings_for(density, rng)
        super().__init__(density, starts, jobs, count, patience, openings)
        # The groups' modes were last searched for when the best log density was this.
        self._subjects: list[SubjectModes] = []
        self._searched_at, self._hint = -np.inf, hint

    def scout(self) -> LogDensity:
        quick, hint = self.routes.quick, self._hint
        if hint and can_scout(hint, self.density, self.starts, self.runs.points, self.jobs):
            return quick.through([hint])
        return quick

    def run(self, limits: Limits | None = None) -> None:
        """Run the search, and then combine the modes that each group has of its own."""
        super().run(limits)
        self.run_from_images(self.best())
        if self.density.n_groups > 1 and (subjects := self.subject_modes()):
            limit = most_modes(self.density.dimension)
            points, share = heaviest_combinations(subjects, limit)
            self.mass_left_out = 1 - share
            effects = effects_of(self.density).coordinates
            self.run_from(converted(points, effects, self.density.coordinates))

    def run_from_images(self, point: Array) -> list[tuple[Symmetry, Array, float]]:
        """If there are groups with parameters of their own, optimise from the likeliest images of a
        point under `symmetries`. Return each run that stayed on the far side, with its symmetry,
        its end and its log density."""
        coordinates, budget = self.density.coordinates, _IMAGES_COST * self.patience
        if self.density.n_groups < 2 or not coordinates.spec.local:
            return []
        tried = symmetries(coordinates)[: int(budget / (self.solve_cost or 1))]
        images = np.array([point, *(x.image(coordinates, point) for x in tried)])
        lp = np.full(len(images), -np.inf)
        allowed = np.isfinite(images).all(1)
        lp[allowed] = densities_by_jobs(self.jobs, self.density, images[allowed], self.solve_cost)
        order = np.argsort(-lp[1:])[: np.isfinite(lp[1:]).sum()]
        order = order[: max(int(budget / (self.run_cost + 1)), _FEWEST_IMAGES)]
        if not len(order):
            return []
        runs, here = self.run_from(images[1 + order]), coordinates.values(point)
        ends = zip((tried[i] for i in order), runs.points, runs.log_densities, strict=True)
        return [
            (symmetry, end, float(height))
            for symmetry, end, height in ends
            if np.isfinite(height) and symmetry.side(coordinates.values(end)) != symmetry.side(here)
        ]

    def subject_modes(self) -> list[SubjectModes]:
        """Return each group's modes at the best point, after a first round if there was none."""
        if not self.runs:
            self.run_one_round()
        if self.runs.highest > self._searched_at + AGREEMENT:
            density, rng = effects_of(self.density), self.starts.rng
            point = converted(self.best(), self.density.coordinates, density.coordinates)
            self._subjects = subject_modes(self.jobs, density, point, self.gradient_cost, rng)
            self._searched_at = self.runs.highest
        return self._subjects

    def _why_impossible(self) -> str:
        """Blame a prior, or else the equations, or else the observation that fails most often."""
        coordinates, dataset = self.density.coordinates, self.density.dataset
        spec = dataset.spec
        values = coordinates.draw_values(self.starts.rng, 50)
        for key in spec.prior_order:
            if np.isnan(values[key]).all():
                cause = f"the prior of {key} has arguments out of range"
                return f"{spec.source}: {cause}. Correct them."
        states = solve_groups(dataset, values)
        for g, group in enumerate(dataset.groups):
            if np.isnan(states[g]).all():
                inputs = coordinates.inputs(values)[0, g]
                solution = solve(spec.system, group.times, inputs, group.schedule, WORKING)
                cause, remedy = solution.failure()
                return (
                    f"{spec.source}: the equations could not be solved for any prior draw. In one, "
                    f"{cause}. {remedy}, or narrow the priors."
                )
        terms = pointwise(dataset, values, states)
        series = min(dataset.series, key=lambda s: np.isfinite(terms[s.column]).sum(0).min())
        cell = int(np.isfinite(terms[series.column]).sum(0).argmin())
        unit, lines = dataset.lines
        return (
            f"{dataset.source}, {unit} {lines[series.row[cell]]}, column {series.column!r}: no "
            f"prior draw makes the data possible, least of all {series.values[cell]:g} here, under "
            f"{spec.table('observations')[series.column]}. Check its arguments at time "
            f"{series.data[spec.time][cell]:g}, such as a log of zero or a mean of zero."
        )

    def _why_no_gradient(self, point: Array) -> str:
        """Blame the solve of the sensitivities, or else the first observation with no gradient."""
        dataset, spec = self.density.dataset, self.density.dataset.spec
        opening = f"{spec.source}: the likelihood has no finite gradient at any prior draw"
        information = make_information(self.density)
        information_kernel.evaluate(information, point, np.zeros(N_OUT), np.zeros(len(point)))
        if (work := information.context.work).status:
            cause, remedy = describe(spec.system, work.status, work.culprit, work.t)
            return f"{opening}: {cause}. {remedy}."
        values = self.density.coordinates.values(point)
        states = solve_groups(dataset, values)
        for series in dataset.series:
            known = cell_values(dataset, series, values, states)
            keys = sorted(known.keys() - series.data.keys())
            slopes = evaluate(gradient([series.log_likelihood], keys), known)
            if not all(np.isfinite(slope).all() for slope in slopes):
                opening += f", under [observations] {series.column}"
                break
        return f"{opening}. Look for a root, power or log of something that is zero."
