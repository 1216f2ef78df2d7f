"""What inference sees of a posterior, whether a model file or a Pyro program states it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np

from bayesbundle.bundle.core import BundleCore
from bayesbundle.bundle.emulator import Emulator
from bayesbundle.likelihood.target import Target
from bayesbundle.ode.solver import WORKING
from bayesbundle.runtime.types import Array, Arrays


@dataclass(frozen=True, eq=False)
class Parameterisation(ABC):
    """The coordinates that climbs and samplers move in.

    A parameter whose prior's location or scale is another parameter has a centring between 0 and
    1 (Gorinova, Moore and Hoffman's partial non-centring): 1 suits strong data, and 0 weak data,
    which would make a funnel. `centrings` is laid out as a point is.
    """

    centrings: Array

    @property
    def dimension(self) -> int:
        return len(self.centrings)

    @property
    @abstractmethod
    def hierarchical(self) -> Array:
        """Which coordinates have a centring that matters."""

    @property
    @abstractmethod
    def shared(self) -> Array:
        """Which coordinates belong to no one group."""

    @property
    @abstractmethod
    def linear(self) -> Array:
        """Which coordinates are of parameters without bounds."""

    @property
    def bounds(self) -> Array:
        """The lowest and highest value of each coordinate (2, dimension)."""
        return np.tile([[-np.inf], [np.inf]], self.dimension)

    @property
    def colours(self) -> Array:
        """Coordinates of one colour do not interact."""
        return np.arange(self.dimension)

    def in_box(self) -> Self:
        """With bounds in place of logits, where that serves a sampler that can reflect."""
        return self

    @abstractmethod
    def values(self, points: Array) -> Arrays:
        """What the points stand for, which is the same under any centring."""

    @abstractmethod
    def points(self, values: Mapping[str, Array]) -> Array: ...

    @abstractmethod
    def log_jacobians(self, points: Array) -> Array:
        """The log of each value's slope in its own coordinate."""

    @abstractmethod
    def draw_points(self, rng: np.random.Generator, count: int) -> Array:
        """From the priors."""

    def recentred(self, centrings: Array | float) -> Self:
        return replace(self, centrings=centrings + np.zeros(self.dimension))

    def best_centrings(self, points: Array) -> Array:
        """Those under which these posterior draws are closest to independent and normal."""
        values, choices, costs = self.values(points), np.linspace(0, 1, 11), []
        for choice in choices:
            other = self.recentred(choice)
            moved = other.points(values)
            costs.append(np.log(moved.std(0) + 1e-300) + other.log_jacobians(moved).mean(0))
        return choices[np.argmin(costs, axis=0)]


class Readout(ABC):
    """The `size` quantities that an emulator stands for, which depend on the coordinates
    `inputs`."""

    size: int
    inputs: Array

    @abstractmethod
    def quantities(self, density: Any, points: Array, entries: Array) -> Array:
        """(points, size), from the `x` that the solver's context had at the points."""

    @abstractmethod
    def precisions(self, density: Any, points: Array, quantities: Array) -> Array:
        """An error of one over the root of this, in a quantity, costs about a nat."""

    @abstractmethod
    def target(self, density: Any, emulator: Emulator) -> Target:
        """The density with the emulator in the solver's place."""


@dataclass(frozen=True, eq=False)
class LogDensity(ABC):
    """A `Target`, by the solver but for where its `bundles` apply. Without `jacobian` it is the
    density of the user's own parameters, which MAP maximises. `most_steps` makes the solver give
    up sooner than it would."""

    coordinates: Parameterisation
    _: KW_ONLY
    rtol: float = WORKING
    jacobian: bool = True
    most_steps: int | None = None

    @property
    def dimension(self) -> int:
        return self.coordinates.dimension

    @property
    def bounds(self) -> Array:
        return self.coordinates.bounds

    @property
    @abstractmethod
    def function(self) -> Any: ...

    @abstractmethod
    def context(self) -> Any:
        """This thread's work space. It counts who answered, and keeps the states `x` that were
        read and the `last_failure` of a solve."""

    @abstractmethod
    def describe_failure(self, context: Any) -> tuple[str, str]:
        """The cause of that failure, and a remedy."""

    @property
    @abstractmethod
    def bundles(self) -> tuple[BundleCore, ...]: ...

    @abstractmethod
    def through(self, bundles: Sequence[BundleCore]) -> Self: ...

    def on(self, coordinates: Parameterisation) -> Self:
        return replace(self, coordinates=coordinates)

    @property
    def gradient_ratio(self) -> float:
        """About how many evaluations one gradient by the solver costs."""
        return 1.0

    @property
    def n_groups(self) -> int:
        """How many groups have parameters of their own."""
        return 0

    @property
    def equation_parameters(self) -> dict[int, str]:
        """The shared coordinates on which the solutions depend, with their names."""
        return {}

    @property
    @abstractmethod
    def why_no_network(self) -> str:
        """Empty if one can be learned."""

    @property
    def readout(self) -> Readout:
        raise NotImplementedError(self.why_no_network)


@dataclass(frozen=True, eq=False)
class ProgramDensity(LogDensity):
    """A program's, which may solve several systems, and so have several bundles."""

    _: KW_ONLY
    given: tuple[BundleCore, ...] = ()

    @property
    def bundles(self) -> tuple[BundleCore, ...]:
        return self.given

    def through(self, bundles: Sequence[BundleCore]) -> Self:
        return replace(self, given=tuple(bundles))


@dataclass(frozen=True, eq=False)
class EmulatedTarget:
    """What a `Target` with an emulator in the solver's place takes from its density."""

    density: LogDensity
    emulator: Emulator

    @property
    def dimension(self) -> int:
        return self.density.dimension

    @property
    def bounds(self) -> Array:
        return self.density.bounds
