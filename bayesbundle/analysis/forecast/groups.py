"""The groups' own parameters in a forecast.

A fitted group keeps its draws, and a new one gets fresh effects. If a scenario moves the
population, as another typical clearance or body weight does, each group keeps its rank within it.
"""

import copy
import zlib
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from bayesbundle.dataset.dataset import Dataset
from bayesbundle.expressions.arrays import evaluate
from bayesbundle.expressions.graph import ZERO, name
from bayesbundle.model.distribution import Distribution
from bayesbundle.model.spec import ModelSpec
from bayesbundle.runtime.types import Array, Arrays

# A rank is kept this far from 0 and 1, where a quantile is infinite.
_EDGE = 1e-15


def generator(seed: int, *purpose: str) -> np.random.Generator:
    """Return random numbers for one purpose, which stay the same whatever else is drawn."""
    return np.random.default_rng([seed, *(zlib.crc32(word.encode()) for word in purpose)])


def _arguments(prior: Distribution, known: Mapping[str, Array], shape: tuple[int, int]) -> Array:
    parts = evaluate([*prior.args, prior.low or ZERO, prior.high or ZERO], known)
    return np.array([np.broadcast_to(x, shape) for x in parts])


class OwnParameters:
    """The own parameters of the groups with these `labels`, given draws of the `fitted` ones."""

    def __init__(self, fitted: Dataset, draws: Arrays, labels: Sequence[str], seed: int) -> None:
        places = {label: g for g, label in enumerate(fitted.labels)}
        self._is_fitted = np.array([label in places for label in labels])
        rows, spec = [places.get(label, 0) for label in labels], fitted.spec
        known = draws | {key: draws[key][:, rows] for key in spec.local}
        known |= {key: x[None, rows] for key, x in fitted.covariates.items()}
        self._known, self._priors = known, spec.local
        self._shape = (count := len(next(iter(draws.values()))), len(labels))
        self._ranks = {}
        for key, prior in spec.local.items():
            fresh = np.column_stack([generator(seed, key, x).random(count) for x in labels])
            own = np.exp(evaluate([prior.log_at_most(name(key))], known)[0])
            self._ranks[key] = np.where(self._is_fitted, own.clip(_EDGE, 1 - _EDGE), fresh)

    def given(self, spec: ModelSpec, known: Mapping[str, Array]) -> Arrays:
        """Return them (draws, groups) under the priors of `spec`, at the `known` shared values."""
        known = dict(known)
        for key in filter(self._priors.__contains__, spec.prior_order):
            now = _arguments(spec.local[key], known, self._shape)
            then = _arguments(self._priors[key], self._known, self._shape)
            stays = self._is_fitted & np.isclose(now, then, rtol=1e-12, atol=0).all(0)
            known[key] = np.where(
                stays, self._known[key], spec.local[key].quantile(self._ranks[key], known)
            )
        return {key: known[key] for key in self._priors}


def with_free_names(spec: ModelSpec, keys: Collection[str]) -> ModelSpec:
    """Return the model with these constants and definitions as parameters, so that its groups'
    priors show where they read them."""
    tables = copy.deepcopy(spec.scalar)
    freed = [
        (x, key) for x in ("constants", "definitions") for key in keys if key in tables.get(x, ())
    ]
    for heading, key in freed:
        del tables[heading][key]
        tables.setdefault("priors", {})[key] = "Normal(0, 1)"
    return ModelSpec(tables, spec.source) if freed else spec
