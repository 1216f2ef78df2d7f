"""What inference sees of a posterior, whether a model file or a Pyro program states it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from bayesbundle.bundle.core import BundleCore
from bayesbundle.bundle.emulator import Emulator
from bayesbundle.likelihood.target import Target
from bayesbundle.ode.solver import WORKING
from bayesbundle.runtime.types import Array, Arrays


@dataclass(frozen=True, eq=False)
class Parameterisation(ABC):
    """The coordinates that optimisers and samplers move in.

    A parameter whose prior's location or scale is another parameter has a centring between 0 and
    1 (partial non-centring: Gorinova, Moore and Hoffman 2020). 1 suits strong data, and 0 suits
    weak data, which would otherwise make a funnel. `centrings` is laid out as a point is.
    """

    centrings: Array

    @property
    def dimension(self) -> int:
        return len(self.centrings)

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """The name of each coordinate's parameter."""

    @property
    @abstractmethod
    def hierarchical(self) -> Array:
        """A mask of the coordinates that their centring affects."""

    @property
    @abstractmethod
    def shared(self) -> Array:
        """A mask of the coordinates that belong to no one group."""

    @property
    @abstractmethod
    def linear(self) -> Array:
        """A mask of the coordinates whose parameters have no bounds."""

    @property
    def bounds(self) -> Array:
        """The lowest and highest value of each coordinate (2, dimension)."""
        return np.tile([[-np.inf], [np.inf]], self.dimension)

    @property
    def colours(self) -> Array:
        """A number for each coordinate. Coordinates with the same colour do not interact, so one
        finite difference can serve them all."""
        return np.arange(self.dimension)

    def in_box(self) -> Self:
        """Return coordinates with bounds in place of logits, where that helps a sampler that can
        reflect off bounds."""
        return self

    @abstractmethod
    def values(self, points: Array) -> Arrays:
        """Return the parameters' values at the points, by name. Unlike points, values mean the same
        under any centring."""

    @abstractmethod
    def points(self, values: Mapping[str, Array]) -> Array:
        """Return the points at which the parameters have these values."""

    @abstractmethod
    def log_jacobians(self, points: Array) -> Array:
        """Return the log of each value's derivative in its own coordinate."""

    @abstractmethod
    def draw_points(self, rng: np.random.Generator, count: int) -> Array:
        """Draw points from the priors."""

    def recentred(self, centrings: Array | float) -> Self:
        return replace(self, centrings=centrings + np.zeros(self.dimension))

    def best_centrings(self, points: Array) -> Array:
        """Return the centrings under which these posterior draws are closest to independent and
        normal."""
        values, choices, costs = self.values(points), np.linspace(0, 1, 11), []
        for choice in choices:
            other = self.recentred(choice)
            moved = other.points(values)
            costs.append(np.log(moved.std(0) + 1e-300) + other.log_jacobians(moved).mean(0))
        return choices[np.argmin(costs, axis=0)]


def converted(points: Array, old: Parameterisation, new: Parameterisation) -> Array:
    """Return the points in new coordinates. A log or logit that is so far out that its value rounds
    to the bound stays as it is."""
    with np.errstate(all="ignore"):
        moved = new.points(old.values(points))
    return np.where(np.isfinite(moved) | np.isfinite(old.bounds[0]), moved, points)


class ReadoutPart(NamedTuple):
    """A run of a readout's quantities that depend only on the coordinates `inputs`."""

    inputs: Array
    quantities: slice


class Readout(ABC):
    """What is emulated for a density: `size` quantities, which depend only on the coordinates
    `inputs`. Each of the `parts` has an emulator of its own. `function` and `context` are those of
    the emulated `Target`."""

    size: int
    inputs: Array
    parts: Sequence[ReadoutPart]
    function: Any

    @abstractmethod
    def quantities(self, density: Any, points: Array, entries: Array) -> Array:
        """Return the quantities (points, size), from the entries `x` that the solver left in its
        context at each point."""

    @abstractmethod
    def precisions(self, density: Any, points: Array, quantities: Array) -> Array:
        """Return the likelihood's precision in each quantity. An error of one over its square root
        changes the log likelihood by about a nat."""

    @abstractmethod
    def context(self, density: Any, emulators: Sequence[Emulator]) -> Any:
        """Return one thread's work space for `function`."""


class Terms(NamedTuple):
    """How a density is a sum: of a log `prior`, and of the `terms` that an evaluation leaves in its
    context. `touched` (dimension, terms) says which of those each coordinate can change. A
    coordinate whose prior is tied to another's touches them all."""

    prior: Target
    touched: Array


@dataclass(frozen=True, eq=False)
class LogDensity(ABC):
    """A posterior as a `Target`. Its states come from its `bundles` where they apply, and otherwise
    from the solver at the tolerance `rtol`. A model file has at most one bundle, and a Pyro program
    may have one for each system that it solves.

    Without `jacobian` it is the density of the user's own parameters, which MAP maximises.
    `most_steps` makes the solver give up sooner than it would.
    """

    coordinates: Parameterisation
    _: KW_ONLY
    bundles: tuple[BundleCore, ...] = ()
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
    def function(self) -> Any:
        """The compiled log density, as `Target` describes it."""

    @abstractmethod
    def context(self) -> Any:
        """Return one thread's work space. It counts the answers `by_bundle` and `by_solver`, and
        keeps the entries `x` that were last read and the status of the `last_failure` of a
        solve."""

    @abstractmethod
    def describe_failure(self, context: Any) -> tuple[str, str]:
        """Return the cause of a context's last failed solve, and a remedy."""

    @property
    def why_unserved(self) -> str:
        """Why the bundles answer for none of the data. It is empty if they may for some."""
        return ""

    def through(self, bundles: Sequence[BundleCore]) -> Self:
        """Return this density with other bundles. With none, the solver gives every state."""
        return replace(self, bundles=tuple(bundles))

    def on(self, coordinates: Parameterisation) -> Self:
        """Return this density in other coordinates."""
        return replace(self, coordinates=coordinates)

    @property
    def gradient_ratio(self) -> float:
        """About how many evaluations one gradient by the solver costs."""
        return 1.0

    @property
    def n_groups(self) -> int:
        """The number of groups that have parameters of their own."""
        return 0

    @property
    def equation_parameters(self) -> dict[int, str]:
        """The shared coordinates on which the solutions depend, with their names."""
        return {}

    @property
    def terms(self) -> Terms | None:
        """How the density is a sum, if that is known."""
        return None

    @property
    def uses_solver(self) -> bool:
        """Whether the density rests on a solution of equations. A program's need not."""
        return True

    @property
    @abstractmethod
    def why_no_network(self) -> str:
        """The reason why no surrogate can be trained for this density, or "" if one can."""

    @property
    def readout(self) -> Readout:
        """What an emulator would predict. It exists only if `why_no_network` is empty."""
        raise NotImplementedError(self.why_no_network)


@dataclass(frozen=True, eq=False)
class Emulated:
    """A density as a `Target`, with an emulator for each part of its readout and no solver."""

    density: LogDensity
    emulators: Sequence[Emulator]

    @property
    def dimension(self) -> int:
        return self.density.dimension

    @property
    def bounds(self) -> Array:
        return self.density.bounds

    @property
    def function(self) -> Any:
        return self.density.readout.function

    def context(self) -> Any:
        return self.density.readout.context(self.density, self.emulators)
