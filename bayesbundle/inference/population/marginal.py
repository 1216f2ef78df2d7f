"""One group's likelihood given the shared parameters alone, by importance sampling of its own."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesbundle.dataset.dataset import Dataset
from bayesbundle.inference.mixture import Mixture
from bayesbundle.inference.shape import Shape
from bayesbundle.likelihood.conditionals import conditionals
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.target import Evaluator
from bayesbundle.likelihood.target_kernel import LOG_DENSITY, LOG_LIKELIHOOD, N_OUT
from bayesbundle.model.priors import draw_own
from bayesbundle.runtime.threads import in_chunks
from bayesbundle.runtime.types import Array, Arrays
from bayesbundle.verdict.importance import resample

# A proposal's parts are so much wider than the draws. Its defences against a missed tail are one
# part that is wider still and the prior, each with this share.
_WIDER, _WIDEST, _DEFENCE = 1.15, 2.0, 0.125
_MOST_FITTED = 1500
# A proposal is learned in at most so many rounds, each of which leaves this many effective draws.
_MOST_ROUNDS, _KEPT_ESS = 40, 400


@dataclass(frozen=True, eq=False)
class Proposal:
    """For the one group of the coordinates' data set. Without a mixture it is the prior."""

    coordinates: Coordinates
    mixture: Mixture | None = None

    @classmethod
    def around(cls, alone: Dataset, values: Arrays, rng: np.random.Generator) -> "Proposal":
        centred, p = Coordinates.of(alone, 1.0), len(alone.spec.shared)
        if not alone.spec.local:
            return cls(centred)
        centrings = centred.best_centrings(centred.points(values))
        coordinates = centred.recentred(np.concatenate([np.ones(p), centrings[p:]]))
        own = rng.permutation(coordinates.points(values)[:, p:])[:_MOST_FITTED]
        fitted, whole = Mixture.fit(own, rng), Shape.of_points(own)
        parts = Mixture([Shape(x.centre, _WIDER * x.factor) for x in fitted.shapes], fitted.weights)
        widest = Mixture.of([Shape(whole.centre, _WIDEST * whole.factor)])
        return cls(coordinates, parts.mixed_with(widest, _DEFENCE))

    @classmethod
    def learned(cls, alone: Dataset, shared: Arrays, rng: np.random.Generator) -> "Proposal":
        """From the prior on, with the weights tempered until enough of them count."""
        proposal, each = cls(Coordinates.of(alone, 1.0)), 16 * _KEPT_ESS // _count(shared) + 1
        for _ in range(_MOST_ROUNDS if alone.series and alone.spec.local else 0):
            values, weights = proposal.draw(shared, each, rng)
            weights, power = weights.ravel(), 1.0
            if np.isfinite(weights).sum() <= 2 * _KEPT_ESS:
                break
            while (special.softmax(power * weights) ** 2).sum() > 1 / _KEPT_ESS:
                power *= 0.7
            rows = resample(special.softmax(power * weights), rng)
            proposal = cls.around(alone, {key: x[rows] for key, x in values.items()}, rng)
            if power == 1:
                break
        return proposal

    def draw(self, shared: Arrays, each: int, rng: np.random.Generator) -> tuple[Arrays, Array]:
        """So many values (draws * each, 1) for each draw of the shared parameters, and their log
        weights (draws, each). The mean of a row's weights estimates its likelihood."""
        coordinates, alone = self.coordinates, self.coordinates.dataset
        known = {key: shared[key].repeat(each, 0) for key in alone.spec.shared}
        values = draw_own(alone.spec, known | alone.covariates, (_count(known), 1), rng)
        p = len(known)
        if not alone.series:
            return values, np.zeros((_count(shared), each))
        points, n_prior = coordinates.points(values), max(round(_DEFENCE * each), 1)
        if self.mixture:
            rows = np.arange(len(points)) % each >= n_prior
            points[rows, p:] = self.mixture.draw(rng, int(rows.sum()))
        out, density = np.empty((len(points), N_OUT)), Density(coordinates)

        def work(part: slice) -> None:
            out[part] = Evaluator(density).run(points[part])[0]

        in_chunks(work, len(points), 4000)
        weights, solved = out[:, LOG_LIKELIHOOD], np.isfinite(out[:, LOG_DENSITY])
        if self.mixture:
            prior = out[solved, LOG_DENSITY] - weights[solved]
            prior -= _shared_priors(alone, points[::each, :p]).repeat(each)[solved]
            ratio = self.mixture.log_density(points[solved, p:]) - prior
            share = n_prior / each
            weights[solved] -= np.logaddexp(np.log(share), np.log1p(-share + 1e-16) + ratio)
        return coordinates.values(points), weights.reshape(-1, each)


def _count(values: Mapping[str, Array]) -> int:
    return len(next(iter(values.values())))


def _shared_priors(dataset: Dataset, points: Array) -> Array:
    code = conditionals(dataset.spec)
    out = np.zeros((len(points), 1 + code.n_fixed))
    for point, row in zip(np.ascontiguousarray(points), out, strict=True):
        code.shared.run(0, point, row)
    return out[:, 0]
