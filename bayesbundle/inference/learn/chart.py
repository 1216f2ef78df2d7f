"""What the rounds have seen of the posterior, and the geometry and proposals that fit it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayesbundle.inference.draw.adaptation import ChainTuning
from bayesbundle.inference.draw.interface import Chains
from bayesbundle.inference.learn import geometry, proposals
from bayesbundle.inference.learn.geometry import Landmarks
from bayesbundle.inference.shape import Shape
from bayesbundle.likelihood.interface import LogDensity
from bayesbundle.runtime.jobs import Jobs
from bayesbundle.runtime.types import Array, Arrays

# With up to this many coordinates, one mixture over them all does what blocks would.
_FEW_DIMENSIONS = 4
# A round adds at most this many of its draws to the points that proposals are fitted to.
_MOST_DRAWS = 4000
# Proposals remember this share of the rounds, and with them the parts that are seldom visited.
_REMEMBERED = 0.6
# The warp and the metric are fitted to this many rounds.
_GEOMETRY_ROUNDS = 3
# Which coordinates bear on a common observation is read at this many points.
_COUPLING_POINTS = 2
# Each round's estimate of the coordinates' slowness gets this weight beside the earlier ones. A
# block that has made its coordinates quick then keeps some of its work.
_NEWEST_WEIGHT = 0.4


@dataclass(frozen=True, eq=False)
class _Round:
    """The first replica's landmarks in one round, and its draws and trail with their log
    densities."""

    landmarks: Landmarks
    points: Array
    lps: Array


class Chart:
    """It remembers the later rounds. The steps of direct trajectories count beside the
    draws, since where gradients are dear a round has only a few draws."""

    def __init__(self, exact: LogDensity, jobs: Jobs, rng: np.random.Generator) -> None:
        self._exact, self._jobs, self._rng = exact, jobs, rng
        self._rounds: list[_Round] = []
        self._n_rounds = 0
        self._hotter: list[Landmarks] = []
        self._slowness = np.full(exact.dimension, 1 / exact.dimension)
        self._coupled: Array | None = None

    def add(
        self, results: Sequence[Arrays], draws: Chains, tuning: ChainTuning, trusts_surrogate: bool
    ) -> None:
        """Take in a round. The gradients at its draws are any surrogate's, so they are left out if
        that is poor and there are others."""

        def joined(key: str) -> Array:
            return np.concatenate([result[key] for result in results])

        pairs = zip(joined("kept").swapaxes(0, 1), joined("slopes").swapaxes(0, 1), strict=True)
        first, *self._hotter = (Landmarks(*pair) for pair in pairs)
        own = Landmarks(joined("trail"), joined("trail_slopes"))
        if trusts_surrogate or not len(own.points):
            own = Landmarks.joined([own, first])
        own, (points, lps) = geometry.tamed(own, tuning), self._some(draws)
        trail = joined("trail"), joined("trail_lp")
        self._remember(_Round(own, np.vstack([points, trail[0]]), np.hstack([lps, trail[1]])))

    def add_draws(self, draws: Chains) -> None:
        """Take in the draws of a whole plan, which reach parts that no round had time for."""
        nowhere = np.zeros((0, self._exact.dimension))
        self._remember(_Round(Landmarks(nowhere, nowhere), *self._some(draws)))

    def _some(self, draws: Chains) -> tuple[Array, Array]:
        rows = self._rng.permutation(draws.stats["lp"].size)[:_MOST_DRAWS]
        return draws.flat_points[rows], draws.stats["lp"].ravel()[rows]

    def _remember(self, new: _Round) -> None:
        self._n_rounds += 1
        self._rounds = [*self._rounds, new][-math.ceil(_REMEMBERED * self._n_rounds) :]

    @property
    def _landmarks(self) -> Landmarks:
        """Those of the last few rounds, since one stiff place that a chain passed on its way in
        would slow all the others."""
        return Landmarks.joined([x.landmarks for x in self._rounds[-_GEOMETRY_ROUNDS:]])

    def with_warp(self, tuning: ChainTuning, modes: Sequence[Shape]) -> ChainTuning:
        return geometry.with_warp(tuning, self._landmarks, modes, self._rng)

    def with_metrics(self, tuning: ChainTuning) -> ChainTuning:
        return geometry.with_metrics(tuning, [self._landmarks, *self._hotter], self._exact.bounds)

    def with_proposals(
        self, tuning: ChainTuning, recent: Array, modes: Sequence[Shape], regions: Sequence[Shape]
    ) -> ChainTuning:
        """Return the tuning with new mixtures, in which the search's modes and the regions of
        missed mass keep a share. The `recent` draws (chains, draws, dimension) show what is
        slow."""
        points = np.vstack([x.points for x in self._rounds])
        lps, rng = np.hstack([x.lps for x in self._rounds]), self._rng
        if warp := tuning.warp:
            points = warp.warped(points)
            lps += warp.log_jacobian(points)
            modes, regions = ([warp.shape(shape) for shape in x] for x in (modes, regions))
        tuning = replace(tuning, mixture=proposals.fit_mixture(points, lps, modes, regions, rng))
        if self._exact.dimension <= _FEW_DIMENSIONS or tuning.factors.ndim < 3:
            return tuning
        if self._coupled is None:
            job = partial(proposals.coupling_of, self._exact, recent[:_COUPLING_POINTS, -1])
            self._coupled = self._jobs.one(job)["coupled"]
        self._slowness += _NEWEST_WEIGHT * (proposals.slowness_of(recent) - self._slowness)
        gradients = self._landmarks.warped(warp).gradients
        blocks, weights = proposals.fit_blocks(
            points, gradients, self._coupled, self._slowness, rng
        )
        terms = self._exact.terms
        batches = terms and proposals.batches_of(blocks, weights, terms.touched, rng)
        return replace(tuning, blocks=blocks, block_weights=weights, batches=batches)
