"""A guided particle filter. It estimates the likelihood without bias, and draws the hidden path.

With no cells to heed, it simply simulates. So one class serves simulation, smoothing and forecasts.
"""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesbundle.dataset.dataset import Dataset, Group, Series
from bayesbundle.expressions.arrays import by_name, evaluate, evaluate_stacked
from bayesbundle.expressions.derivatives import gradient
from bayesbundle.expressions.graph import Expr, name, total
from bayesbundle.likelihood.noise.filtered import (
    cell_data,
    filtered,
    is_approximate,
    measurement_of,
    of_group,
)
from bayesbundle.likelihood.noise.gaussian import Measurement
from bayesbundle.likelihood.noise.guides import Guide, Quadratic, guides_for
from bayesbundle.likelihood.noise.step_counts import StepCounts, count_steps
from bayesbundle.likelihood.noise.steps import NoisyStep, stepper_of
from bayesbundle.likelihood.noise.timeline import Stop, stops_of, switch_times
from bayesbundle.model.spec import ModelSpec
from bayesbundle.ode.solver import WORKING, solve
from bayesbundle.runtime.threads import check_stop
from bayesbundle.runtime.types import Array, Arrays

# The steps are tried on this many draws.
_PILOT_DRAWS = 48
# The reference path begins as the Kalman filter's, and is moved to the likeliest path this often.
_REFINEMENTS = 2
# The Kalman filter is read this share of the time span after a stop, when it has taken that in.
_JUST_AFTER = 1e-7
# Particles are resampled when their effective number falls under this share.
_FEW_LEFT = 0.5
# The arrays for one batch of draws hold about this many numbers.
_MOST_NUMBERS = 1e7
# A particle costs this much in each step besides the equations, and a draw this much for its guide.
_PARTICLE_COST = 250
_GUIDE_COST = 12_000


class Filtered(NamedTuple):
    """Each draw's log likelihood, and one path of its states (draws, times, states)."""

    log_likelihoods: Array
    states: Array


@functools.lru_cache(maxsize=256)
def _quadratic_parts(cell: Measurement, names: tuple[str, ...]) -> list[Expr]:
    """Return the gradient of a cell's log likelihood, and then its information, or failing that
    minus its Hessian."""
    slopes = gradient([cell.log_likelihood], names)
    if not cell.information:
        return [*slopes, *(-x for slope in slopes for x in gradient([slope], names))]
    rows = [(gradient([x], names), weight) for x, weight in cell.information]
    pairs = itertools.product(range(len(names)), repeat=2)
    return [*slopes, *(total(w * row[i] * row[j] for row, w in rows) for i, j in pairs)]


class HiddenPath:
    """The path of one group at some `times`. It heeds the cells of group g of any `dataset`.
    `values` are flat arrays by name, and its steps are chosen to suit those given here."""

    def __init__(
        self,
        spec: ModelSpec,
        group: Group,
        times: Array,
        values: Mapping[str, Array],
        dataset: Dataset | None = None,
        g: int = 0,
    ) -> None:
        self._spec, self._group, self._dataset, self._g = spec, group, dataset, g
        series: Sequence[Series] = of_group(dataset.series, g) if dataset else ()
        breaks = switch_times(spec.system, np.concatenate([group.times, times]).max())
        self._stops, places = stops_of(spec, group, series, np.concatenate([times, breaks]))
        self._wanted = places[: len(times)]
        self._cells = {x.column: measurement_of(spec, x) for x in dataset.series} if dataset else {}
        self._n_guided = max((k for k, x in enumerate(self._stops) if x.cells), default=0)
        count = max(map(len, values.values()), default=1)
        rows = np.linspace(0, count - 1, _PILOT_DRAWS).astype(int)
        with np.errstate(all="ignore"):
            self.step_counts = self._count_steps(self._batch(values, rows))

    def _batch(self, values: Mapping[str, Array], rows: Array) -> Arrays:
        known = {key: x[rows % len(x)] for key, x in values.items()}
        return {**self._group.covariates, **known, "each draw": np.zeros(len(rows))}

    def _inputs(self, known: Arrays) -> Array:
        return evaluate_stacked(list(map(name, self._spec.system.inputs)), known)

    def _kalman_means(self, known: Arrays, times: Array) -> Array:
        assert self._dataset is not None
        kalman = filtered(self._dataset)
        system, schedule = kalman.spec.system, kalman.groups[self._g].schedule
        inputs = evaluate_stacked(list(map(name, system.inputs)), known)
        states = solve(system, times, inputs, schedule, 10 * WORKING).states
        return states[..., : len(stepper_of(self._spec).variables.names)]

    def _count_steps(self, known: Arrays) -> StepCounts:
        stepper, inputs = stepper_of(self._spec), self._inputs(known)
        times = np.array([stop.time for stop in self._stops])
        starts = evaluate_stacked(stepper.variables.initial_values, known)[:, None]
        if self._n_guided:
            starts = self._kalman_means(known, times[: self._n_guided + 1])
        quiet = evaluate_stacked(list(map(name, stepper.noiseless.inputs)), known)
        noiseless = solve(stepper.noiseless, times, quiet, self._group.schedule, WORKING).states
        return count_steps(
            stepper, self._stops, inputs, noiseless, starts, np.random.default_rng(0)
        )

    def _steps(self) -> tuple[list[NoisyStep], dict[int, int]]:
        """Return all steps, and the number of the stop at which each ends, if it does."""
        stepper, steps, ends = stepper_of(self._spec), list[NoisyStep](), {}
        for k, (stop, following) in enumerate(itertools.pairwise(self._stops)):
            steps += stepper.jumps(stop) + stepper.steps(
                stop, following.time, self.step_counts.counts[k]
            )
            ends[len(steps) - 1] = k + 1
        return steps, ends

    def cost(self, particles: int) -> float:
        """Return about what one draw costs."""
        each = 2 * stepper_of(self._spec).flow.cost + _PARTICLE_COST
        return sum(self.step_counts.counts) * (
            particles * each + _GUIDE_COST * bool(self._n_guided)
        )

    def _cell_values(self, series: Series, cell: int, known: Arrays, x: Array) -> Arrays:
        data = {key: column[cell] for key, column in cell_data(series).items()}
        return known | data | by_name(stepper_of(self._spec).variables.names, x)

    def _quadratics(self, stop: Stop, known: Arrays, x: Array) -> list[Quadratic]:
        names, n, found = tuple(stepper_of(self._spec).variables.names), x.shape[1], []
        for series, cell in stop.cells:
            measurement = self._cells[series.column]
            parts = evaluate_stacked(
                _quadratic_parts(measurement, names), self._cell_values(series, cell, known, x)
            )
            curvature = parts[:, n:].reshape(-1, n, n)
            if not measurement.information:
                sizes, vectors = np.linalg.eigh(np.nan_to_num(curvature, posinf=0, neginf=0))
                curvature = vectors * np.maximum(sizes, 0)[:, None] @ vectors.swapaxes(1, 2)
            found.append(Quadratic(x, parts[:, :n], curvature))
        return found

    def _guides(self, known: Arrays, steps: list[NoisyStep], ends: dict[int, int]) -> list[Guide]:
        """Return the guides of the steps up to the last cell."""
        assert self._dataset is not None
        steps = steps[: 1 + max(s for s, k in ends.items() if k <= self._n_guided)]
        inputs, stops = self._inputs(known), self._stops[: self._n_guided + 1]
        later = _JUST_AFTER * (stops[-1].time - stops[0].time)
        times = [*(step.time + later for step in steps), *(stop.time for stop in stops)]
        means = self._kalman_means(known, np.array(times)).swapaxes(0, 1)
        starts, seen = list(means[: len(steps)]), list(means[len(steps) :])
        normals = [np.zeros((len(inputs), step.map.n_normals)) for step in steps]

        def cells_after(s: int) -> list[Quadratic]:
            return self._quadratics(stops[ends[s]], known, seen[ends[s]]) if s in ends else []

        for _ in range(_REFINEMENTS * is_approximate(self._dataset)):
            guides = guides_for(steps, starts, normals, inputs, cells_after)
            x = evaluate_stacked(stepper_of(self._spec).variables.initial_values, known)
            for s, (step, guide) in enumerate(zip(steps, guides, strict=True)):
                # A path that has run away goes on from the last reference.
                starts[s] = np.where(np.isfinite(x).all(1, keepdims=True), x, starts[s])
                normals[s] = guide.mean(step, starts[s][:, None], inputs[:, None])[:, 0]
                x = step(starts[s], normals[s], inputs)
                if s in ends:
                    seen[ends[s]] = np.where(np.isfinite(x).all(1, keepdims=True), x, seen[ends[s]])
        return guides_for(steps, starts, normals, inputs, cells_after)

    def run(
        self, values: Mapping[str, Array], particles: int, rng: np.random.Generator
    ) -> Filtered:
        count, (steps, ends) = max(map(len, values.values()), default=1), self._steps()
        n, n_normals = (
            len(stepper_of(self._spec).variables.names),
            stepper_of(self._spec).flow.n_normals,
        )
        each = len(steps) * (n + n_normals) ** 2 + particles * (len(self._wanted) + 10) * (n + 1)
        batches = np.array_split(
            np.arange(count), min(int(count * each / _MOST_NUMBERS) + 1, count)
        )
        with np.errstate(all="ignore"):
            parts = [
                self._filter(self._batch(values, rows), steps, ends, particles, rng)
                for rows in batches
            ]
        return Filtered(*map(np.concatenate, zip(*parts, strict=True)))

    def _filter(
        self,
        known: Arrays,
        steps: list[NoisyStep],
        ends: dict[int, int],
        particles: int,
        rng: np.random.Generator,
    ) -> Filtered:
        guides = self._guides(known, steps, ends) if self._n_guided else []
        first = evaluate_stacked(stepper_of(self._spec).variables.initial_values, known)
        inputs = np.repeat(self._inputs(known)[:, None], particles, 1)
        cloud = _Cloud(np.repeat(first[:, None], particles, 1), rng)
        wide, wanted = {key: np.reshape(x, (-1, 1)) for key, x in known.items()}, set(self._wanted)
        for s in range(-1, len(steps)):
            guide = guides[s] if 0 <= s < len(guides) else None
            if s >= 0:
                cloud.move(steps[s], guide, inputs)
            if (k := ends.get(s, 0 if s < 0 else None)) is None:
                continue
            check_stop()
            for series, cell in self._stops[k].cells:
                given = self._cell_values(series, cell, wide, cloud.x)
                cloud.weigh(evaluate([self._cells[series.column].log_likelihood], given)[0])
            if k in wanted:
                cloud.keep(k)
            if guide and self._stops[k].cells:
                cloud.resample(guide.future)
        kept, n = cloud.one_path(), len(self._spec.system.states)
        states = np.zeros((len(first), len(self._wanted), n))
        for i, k in enumerate(self._wanted):
            states[:, i] = kept[k][:, :n]
        return Filtered(special.logsumexp(cloud.log_weights, 1) - np.log(particles), states)


class _Cloud:
    """Particles `x` (draws, particles, variables), with their weights and their ancestry."""

    def __init__(self, x: Array, rng: np.random.Generator) -> None:
        self.x, self.log_weights, self._rng = x, np.zeros(x.shape[:2]), rng
        self._draws = np.arange(len(x))[:, None]
        # Each kept stop has its particles, and each one's ancestor at the kept stop before.
        self._kept: dict[int, tuple[Array, Array]] = {}
        self._ancestors = self._own = np.tile(np.arange(x.shape[1]), (len(x), 1))

    def move(self, step: NoisyStep, guide: Guide | None, inputs: Array) -> None:
        normals = standard = self._rng.standard_normal((*self.x.shape[:2], step.map.n_normals))
        if guide and step.map.n_normals:
            normals = guide.mean(step, self.x, inputs) + standard @ guide.root
            change = np.einsum("dpi,dpi->dp", standard - normals, standard + normals) / 2
            self.weigh(guide.log_volume[:, None] + change)
        self.x = step(self.x, normals, inputs)

    def weigh(self, log_factors: Array) -> None:
        self.log_weights = self.log_weights + np.where(log_factors < np.inf, log_factors, -np.inf)

    def keep(self, stop: int) -> None:
        self._kept[stop], self._ancestors = (self.x, self._ancestors), self._own

    def _chosen(self, log_weights: Array, count: int) -> Array:
        """Return `count` particles of each draw, by systematic resampling."""
        shares = np.nan_to_num(special.softmax(log_weights, 1), nan=1 / log_weights.shape[1])
        ends = np.minimum(np.cumsum(shares, 1), 1) + self._draws
        marks = (np.arange(count) + self._rng.random((len(shares), 1))) / count + self._draws
        found = np.searchsorted(ends.ravel(), marks, side="right") - self._draws * shares.shape[1]
        return found.clip(0, shares.shape[1] - 1)

    def resample(self, future: Quadratic) -> None:
        """Resample the draws whose particles are uneven, by their weights and their prospects."""
        prospects, count = np.nan_to_num(future(self.x), nan=0, posinf=0, neginf=0), self.x.shape[1]
        shares = special.softmax(both := self.log_weights + prospects, 1)
        if not (is_due := (shares**2).sum(1, keepdims=True) > 1 / (_FEW_LEFT * count)).any():
            return
        chosen = self._draws, np.where(is_due, self._chosen(both, count), self._own)
        mean = special.logsumexp(both, 1, keepdims=True) - np.log(count)
        self.log_weights = np.where(is_due, mean - prospects[chosen], self.log_weights)
        self.x, self._ancestors = self.x[chosen], self._ancestors[chosen]

    def one_path(self) -> dict[int, Array]:
        """Return, by stop, the variables along the path of one particle of each draw."""
        which, path = self._ancestors[self._draws, self._chosen(self.log_weights, 1)], {}
        is_possible = np.isfinite(self.log_weights).any(1, keepdims=True)
        for stop, (x, ancestors) in reversed(self._kept.items()):
            path[stop] = np.where(is_possible, x[self._draws, which][:, 0], np.nan)
            which = ancestors[self._draws, which]
        return path
