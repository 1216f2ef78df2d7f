"""What the Gibbs chains learn from their warm-up."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bayesbundle.inference.mixture import Mixture
from bayesbundle.inference.population.gibbs import GibbsTuning
from bayesbundle.inference.population.sites import curvatures, prior_normals, sites_of
from bayesbundle.inference.search.modes import diagonal_curvature
from bayesbundle.inference.shape import Shape, reshaped
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.target import Evaluator
from bayesbundle.runtime.jobs import Jobs
from bayesbundle.runtime.types import Array, Arrays
from bayesbundle.verdict.diagnostics import convergence

# The draws at which curvatures are taken: for a chain on its own, and for all together.
_PROBES_ALONE, _PROBES_TOGETHER = 2, 24
# A group whose fresh draws are accepted so often needs few trajectories.
_GOOD_ACCEPTANCE = 0.5
# A group's trajectories in a sweep: the fewest, the fewest if it lags, and the most.
_FEWEST, _FEWEST_LAGGING, _MOST = 0.02, 0.6, 6.0
# A group lags if a sweep is worth less than this share of an independent draw.
# It gets moves to reach that, or so many times the shared parameters' least ESS.
_FAIR_WORTH, _AHEAD = 0.25, 1.5
# A shared parameter's moves in a sweep. The slowest, up to this share of them, get more.
_SHARED_LIMITS, _SLOW_SHARE = (0.35, 4.0), 0.35
# Mirrored moves that are accepted less often than the first are tried with the second chance.
_POOR_MIRRORS, _RARELY = 0.25, 0.05
# A mixture: the most scores that it is fitted to, the outermost share of them, the weight of their
# parts, and that of one part for all.
_MOST_FITTED, _OUTER_SHARE, _OUTER_WEIGHT, _WHOLE_WEIGHT = 1500, 0.2, 0.3, 0.05


def _widths_at(density: Density, point: Array, scale: Array) -> Arrays:
    evaluator, widths = Evaluator(density), scale
    for _ in range(2):
        curvature = diagonal_curvature(evaluator, point, widths, density.coordinates.colours)
        widths = 1 / np.sqrt(np.abs(curvature) + scale**-2)
    return {"widths": widths, "cost": np.array(evaluator.cost)}


def _mixture_over(scores: Array, rng: np.random.Generator) -> Mixture:
    """A chain lingers in far arms, so the outermost scores get parts of their own."""
    whole, scores = Shape.of_points(scores), rng.permutation(scores)
    radii = np.linalg.norm(whole.standardise(scores), axis=1)
    outer = scores[radii >= np.quantile(radii, 1 - _OUTER_SHARE)]
    inner, arms = (Mixture.fit(x[:_MOST_FITTED], rng) for x in (scores, outer))
    return inner.mixed_with(arms, _OUTER_WEIGHT).mixed_with(Mixture.of([whole]), _WHOLE_WEIGHT)


def _least_ess(draws: Array) -> Array:
    table = convergence(draws)
    return np.minimum(table["ess_bulk"], table["ess_tail"])


class Tuner:
    """`results` are those of `sweeps`, one for each chain."""

    def __init__(self, density: Density, jobs: Jobs, rng: np.random.Generator) -> None:
        self.density, self.jobs, self.rng = density, jobs, rng
        spec, self._groups = density.dataset.spec, len(density.dataset.groups)
        self._p, self._m = len(spec.shared), len(spec.local)
        self._scores = np.zeros((0, self._groups, self._m), np.float32)

    def initial(self, points: Array, scale: Array) -> list[GibbsTuning]:
        p, density, tunings = self._p, self.density, []
        widths = [
            x["widths"]
            for x in self.jobs.run([partial(_widths_at, density, x, scale) for x in points])
        ]
        bends = self.jobs.run(
            [partial(curvatures, density, w, x[None]) for x, w in zip(points, widths, strict=True)]
        )
        for point, own, bend in zip(points, widths, bends, strict=True):
            half = np.full(self._groups, 0.5)
            steps = np.concatenate([half, 2 * own[:p], np.full(p, 2.0)])
            sites = sites_of(density, point, bend["sum"][0], None)
            tunings.append(
                GibbsTuning(
                    sites,
                    Shape(point[:p], np.diag(own[:p])),
                    steps,
                    np.append(half, np.ones(p)),
                    np.zeros(p),
                )
            )
        return tunings

    def conditional_precisions(self, tuning: GibbsTuning) -> Array:
        """Of each group's conditional, at the centre."""
        prior = prior_normals(self.density, tuning.sites.centre)
        return prior.precisions + tuning.sites.precisions

    def _widths(self, tuning: GibbsTuning) -> Array:
        """Of each coordinate, with the others held."""
        own = np.diagonal(self.conditional_precisions(tuning), axis1=1, axis2=2) ** -0.5
        return np.concatenate([tuning.shape.conditional_widths, own.ravel()])

    def adapt_each_chain(
        self, tunings: Sequence[GibbsTuning], results: Sequence[Arrays]
    ) -> list[GibbsTuning]:
        """Each from its own chain."""
        pairs, density, tuned = list(zip(tunings, results, strict=True)), self.density, []
        bends = self.jobs.run(
            [
                partial(curvatures, density, self._widths(t), r["draws"][-_PROBES_ALONE:])
                for t, r in pairs
            ]
        )
        for (tuning, result), bend in zip(pairs, bends, strict=True):
            centre = result["draws"][len(result["draws"]) // 2 :].mean(0)
            sites = sites_of(density, centre, bend["sum"][0] / _PROBES_ALONE, None)
            tuned.append(replace(self.adapt_steps(tuning, [result]), sites=sites))
        return tuned

    def adapt_steps(self, tuning: GibbsTuning, results: Sequence[Arrays]) -> GibbsTuning:
        """With the chains' steps, and with moves as often as their acceptance suggests."""
        tries, successes = np.sum([result["moves"] for result in results], axis=0).T
        fresh, mirrored = np.split(successes / np.maximum(tries, 1), [self._groups])
        efforts = tuning.efforts.copy()
        efforts[: self._groups] = np.maximum(1 - fresh / _GOOD_ACCEPTANCE, _FEWEST)
        lagging = list(tuning.mixtures)
        efforts[lagging] = tuning.efforts[lagging]
        chances = np.where(mirrored > _POOR_MIRRORS, 0.5, _RARELY) * (tuning.mirror_chances > 0)
        steps = np.exp(np.log([result["steps"] for result in results]).mean(0))
        return replace(tuning, steps=steps, efforts=efforts, mirror_chances=chances)

    def adapt_shapes(
        self, tuning: GibbsTuning, draws: Array, scores: Array, gradient_cost: float
    ) -> GibbsTuning:
        """With new sites and directions, under which the earlier scores mean nothing."""
        p, m, centre, self._scores = self._p, self._m, draws.mean(0), self._scores[:0]
        probes = self.rng.permutation(draws)[:_PROBES_TOGETHER]
        work = partial(partial, curvatures, self.density, self._widths(tuning))
        bend = self.jobs.each(work, probes, 4 * (p + m) * gradient_cost)["sum"].sum(0)
        z = (scores - scores.mean(0)).swapaxes(0, 1)
        moved = replace(tuning, sites=replace(tuning.sites, centre=centre))
        unwhiten = np.linalg.inv(np.linalg.cholesky(self.conditional_precisions(moved)))
        # The last conditional counts as one more draw for each dimension.
        spread = unwhiten.mT @ (z.mT @ z + m * np.eye(m)) @ unwhiten / (len(draws) + m)
        sites = sites_of(self.density, centre, bend / len(probes), spread)
        (shape,) = reshaped([tuning.shape], draws[:, :p])
        steps = np.concatenate([tuning.steps[:-p], np.ones(p)])
        return GibbsTuning(sites, shape, steps, tuning.efforts, np.full(p, 0.5))

    def adapt_to_slow_mixing(
        self, tuning: GibbsTuning, results: Sequence[Arrays]
    ) -> tuple[GibbsTuning, bool]:
        """With a mixture for each group that lags, and more moves for whatever does; and whether
        any group does."""
        scores, tuning = (
            np.array([r["z_scores"] for r in results]),
            self.adapt_steps(tuning, results),
        )
        chains, count = scores.shape[:2]
        self._scores = np.concatenate([self._scores, *scores], dtype=np.float32)
        own, shared = np.split(tuning.efforts, [self._groups])
        ess = _least_ess(
            tuning.shape.standardise(np.array([r["draws"][:, : self._p] for r in results]))
        )
        shared = np.clip(shared * np.sqrt(np.quantile(ess, _SLOW_SHARE) / ess), *_SHARED_LIMITS)
        # Moves of its own cannot take a group far past the shared parameters that it follows.
        fair = min(_FAIR_WORTH * chains * count, _AHEAD * ess.min())
        ess = _least_ess(scores.reshape(chains, count, -1)).reshape(-1, self._m).min(1)
        lagging = np.flatnonzero(ess < _FAIR_WORTH * chains * count).tolist()
        own[lagging] = np.clip(own * fair / ess, _FEWEST_LAGGING, _MOST)[lagging]
        mixtures = {g: _mixture_over(self._scores[:, g].astype(float), self.rng) for g in lagging}
        efforts, mixtures = np.append(own, shared), {**tuning.mixtures, **mixtures}
        return replace(tuning, efforts=efforts, mixtures=mixtures), bool(lagging)
