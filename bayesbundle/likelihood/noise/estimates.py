"""A whole data set by the particle filter: its log likelihood, and its groups' paths."""

from collections.abc import Mapping

import numpy as np

from bayesbundle.dataset.dataset import Dataset
from bayesbundle.likelihood.noise.filtered import is_approximate
from bayesbundle.likelihood.noise.particles import HiddenPath
from bayesbundle.runtime.types import Array, Arrays

# The variance of the log likelihood is first measured with this many particles, on so many draws.
_PILOT_PARTICLES, _PILOT_DRAWS = 16, 64
# A path is drawn with enough particles for this variance, which leaves it all but exact.
PATH_VARIANCE = 0.25
_PARTICLE_LIMITS = (8, 1024)


def own_values(values: Mapping[str, Array], g: int) -> Arrays:
    """Return group g's values as flat arrays, from arrays (..., 1 or groups)."""
    return {key: x[..., g % x.shape[-1]].ravel() for key, x in values.items()}


def particles_for(path: HiddenPath, values: Arrays, variance: float) -> int:
    """Return about how many particles give the log likelihood this variance."""
    rng, count = np.random.default_rng(0), max(map(len, values.values()), default=1)
    rows = np.tile(np.linspace(0, count - 1, _PILOT_DRAWS).astype(int), 2)
    twice = {key: x[rows % len(x)] for key, x in values.items()}
    first, second = path.run(twice, _PILOT_PARTICLES, rng).log_likelihoods.reshape(2, -1)
    with np.errstate(invalid="ignore"):
        found = np.mean(np.nan_to_num(first - second, posinf=10, neginf=10) ** 2) / 2
    return int(np.clip(_PILOT_PARTICLES * found / variance, *_PARTICLE_LIMITS))


def fitted_path(dataset: Dataset, g: int, times: Array, values: Arrays) -> tuple[HiddenPath, int]:
    """Return a group's path given its cells, and the particles that it takes to draw one."""
    path = HiddenPath(dataset.spec, dataset.groups[g], times, values, dataset, g)
    return path, particles_for(path, values, PATH_VARIANCE) if is_approximate(dataset) else 1


def fitted_states(dataset: Dataset, g: int, times: Array, values: Mapping[str, Array]) -> Array:
    """Return a path (draws, times, states) of group g for each draw, given the group's cells."""
    path, particles = fitted_path(dataset, g, times, own := own_values(values, g))
    return path.run(own, particles, np.random.default_rng(g)).states


def fresh_states(
    dataset: Dataset, values: Mapping[str, Array], rng: np.random.Generator
) -> list[Array]:
    """Return a new path (..., its times, states) of each group, which owes nothing to its cells."""
    batch, found = np.broadcast_shapes(*(x.shape[:-1] for x in values.values())), []
    for g, group in enumerate(dataset.groups):
        path = HiddenPath(dataset.spec, group, group.times, own := own_values(values, g))
        states = path.run(own, 1, rng).states
        found.append(states.reshape(*batch, *states.shape[1:]))
    return found


class ParticleLikelihood:
    """An unbiased estimate of a data set's likelihood, at values like those given here. Its log has
    about this `variance`, unless that would take too many particles."""

    def __init__(self, dataset: Dataset, values: Mapping[str, Array], variance: float) -> None:
        self._paths, self._particles = [], []
        for g, group in enumerate(dataset.groups):
            own = own_values(values, g)
            self._paths.append(HiddenPath(dataset.spec, group, np.zeros(0), own, dataset, g))
            self._particles.append(
                particles_for(self._paths[-1], own, variance / len(dataset.groups))
            )
        self.cost = sum(map(HiddenPath.cost, self._paths, self._particles))
        # This share of the values needs shorter steps than there can be.
        self.unresolved = max(path.step_counts.unresolved for path in self._paths)

    def __call__(self, values: Mapping[str, Array], rng: np.random.Generator) -> Array:
        pairs = enumerate(zip(self._paths, self._particles, strict=True))
        return np.sum(
            [x.run(own_values(values, g), n, rng).log_likelihoods for g, (x, n) in pairs], 0
        )
