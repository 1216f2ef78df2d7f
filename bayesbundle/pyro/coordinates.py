"""A program's coordinates: each latent site's unconstrained ones, in the order of the sites."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch.distributions import LogNormal, biject_to

from bayesbundle.likelihood.interface import Parameterisation
from bayesbundle.pyro.evaluation import Evaluated
from bayesbundle.pyro.placing import family_of
from bayesbundle.pyro.program import LAYOUT, draw_from
from bayesbundle.pyro.sites import support_of
from bayesbundle.runtime.types import Array, Arrays

# So many runs of the program give the priors that depend on other sites.
_PRIOR_RUNS = 8
# A coordinate this low gives a value at its support's lower end, or stays itself if it has none.
_PROBE = -50.0


@dataclass(frozen=True, eq=False)
class ProgramCoordinates(Parameterisation):
    """The unconstrained coordinates of a program. `values` returns the fields of `Placed`."""

    evaluated: Evaluated

    @functools.cached_property
    def names(self) -> list[str]:
        return self.evaluated.program.coordinate_names

    @functools.cached_property
    def hierarchical(self) -> Array:
        program = self.evaluated.program
        return program.by_coordinate({key: key in program.movable for key in program.latent})

    @functools.cached_property
    def shared(self) -> Array:
        program = self.evaluated.program
        plated = {key: bool(site["cond_indep_stack"]) for key, site in program.latent.items()}
        return ~(program.by_coordinate(plated) | self.hierarchical)

    @functools.cached_property
    def _far_down(self) -> Array:
        """Each coordinate's value at `_PROBE`, or NaN where it maps to no single value."""
        program, found = self.evaluated.program, {}
        for key, q in program.split(torch.full((self.dimension,), _PROBE)).items():
            value = biject_to(support_of(program.latent[key]))(q)
            found[key] = value.detach().numpy() if value.shape == q.shape else np.nan
        return program.by_coordinate(found)

    @property
    def linear(self) -> Array:
        return self._far_down == _PROBE

    @functools.cached_property
    def magnitudes(self) -> Array:
        """Which coordinates have priors that may hide values near zero. A hierarchy's scale is
        left out: started near zero, it stays there."""
        program = self.evaluated.program
        logs = {key: isinstance(family_of(x), LogNormal) for key, x in program.latent.items()}
        reaches_zero = self.linear | np.isclose(self._far_down, 0)
        return reaches_zero & ~(program.by_coordinate(logs) | self.hierarchical | program.scales)

    def values(self, points: Array) -> Arrays:
        return self.evaluated.at(LAYOUT, points, self.centrings)

    def points(self, values: Mapping[str, Array]) -> Array:
        c, location, log_scale = self.centrings, values["location"], values["log_scale"]
        with np.errstate(all="ignore"):
            return (values["centred"] - location) * np.exp((c - 1) * log_scale) + c * location

    def log_jacobians(self, points: Array) -> Array:
        return self.values(points)["log_slope"]

    def draw_points(self, rng: np.random.Generator, count: int) -> Array:
        """Draw roughly from the prior, which is enough for starts. A site is drawn given the other
        sites of one of a few runs, and a hierarchy's members as if they were normal."""
        program, parts = self.evaluated.program, []
        torch.manual_seed(int(rng.integers(2**62)))
        for _ in range(_PRIOR_RUNS):
            sites = map(program.prior_trace().nodes.get, program.latent)
            shape = (count // _PRIOR_RUNS + 1,)
            free = [biject_to(support_of(x)).inv(draw_from(x, shape)) for x in sites]
            parts.append(np.hstack([x.detach().double().reshape(*shape, -1) for x in free]))
        points = rng.permutation(np.vstack(parts))[:count]
        points = np.where(self.hierarchical, rng.standard_normal(points.shape), points)
        return self.points(self.recentred(0).values(points)) if self.centrings.any() else points
