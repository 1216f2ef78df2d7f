"""Maximising the likelihood while one quantity is held at a value."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from bayesbundle.analysis.profiles.surface import FAR, FAR_WIDTHS, Point, Surface
from bayesbundle.analysis.quantity import Quantity
from bayesbundle.inference.search.optimiser import HELD, Leg, LocalOptimiser
from bayesbundle.likelihood import information_kernel
from bayesbundle.likelihood.information import make_information
from bayesbundle.likelihood.target import Evaluator
from bayesbundle.likelihood.target_kernel import COST, LOG_DENSITY, N_OUT
from bayesbundle.runtime.errors import InputError
from bayesbundle.runtime.threads import check_stop
from bayesbundle.runtime.types import Array

# On the way out, an optimisation ends once its steps gain fewer nats than this, or after so many.
ROUGH = (3e-3, 12)
# Near an interval's end it goes on until these.
CLOSE = (3e-4, 150)
# A start near its optimum needs little damping.
_WARM_DAMPING = 1e-3
# A formula is held by a spring, whose width is this share of the formula's standard error,
_SPRING = 0.1
# or of the distance that it must be moved. The spring's anchor is corrected up to so many times.
_MOST_PULLS = 4
# A finite difference spans this share of a coordinate's conditional sd.
_DIFFERENCE = 0.01
# A step spans at most so many typical distances.
_LONGEST = 2.0
# A step is tried so many times, with ever more damping.
_MOST_TRIALS = 8
# So many draws show whether a formula is always positive. They reach this many times as far as the
# other starts do, since the data may allow a sign that the priors hardly do.
_SIGN_DRAWS, _SIGN_REACH = 100, 4.0

# An effort is a tolerance and a number of steps.
Effort = tuple[float, int]


class Curvature:
    """One thread's means to the log likelihood's gradient and Gauss-Newton matrix."""

    def __init__(self, surface: Surface) -> None:
        self._information, self.cost = make_information(surface.density), 0.0

    def __call__(self, point: Array) -> tuple[Array, Array]:
        out, gradient = np.zeros(N_OUT), np.zeros(len(point))
        information_kernel.evaluate(self._information, np.ascontiguousarray(point), out, gradient)
        self.cost += out[COST]
        matrix = self._information.matrix.reshape(len(point), -1).copy()
        is_usable = np.isfinite(out[LOG_DENSITY]) and np.isfinite(matrix).all()
        return (gradient, matrix) if is_usable else (0 * point, np.zeros_like(matrix))


def covariance_at(surface: Surface, point: Array) -> Array:
    """Return the inverse of the Gauss-Newton matrix, limited to about the typical distances."""
    scale = surface.scale_at(point)
    scaled = Curvature(surface)(point)[1] * np.outer(scale, scale)
    return np.linalg.inv(scaled + np.eye(len(point))) * np.outer(scale, scale)


class Holder(ABC):
    """One thread's means to maximise with a quantity held. `cost` adds up its work."""

    @property
    @abstractmethod
    def cost(self) -> float: ...

    @abstractmethod
    def maximise(self, position: float, start: Array, effort: Effort, is_warm: bool) -> Point:
        """Return the highest point near the start at which the quantity has about this position."""


class Profiled(ABC):
    """A quantity to profile. Its *position* is the value on the scale on which steps are taken,
    which runs between `limits`, in steps no longer than `longest_step`. The value rises with it if
    `direction` is 1. `held` marks the coordinate that it is, if it is one."""

    limits: tuple[float, float]
    longest_step: float
    direction = 1

    def __init__(self, surface: Surface, name: str) -> None:
        self.surface, self.name = surface, name
        self.held = np.zeros(surface.density.dimension, bool)

    @property
    def is_parameter(self) -> bool:
        return bool(self.held.any())

    def placed(self, points: Array, position: float) -> Array:
        """Return the points at this position, as far as that takes no optimising."""
        return np.where(self.held, position, points)

    @abstractmethod
    def value_between(self, inner: Array, outer: Array, share: float) -> float:
        """Return the value at a position between those of two points."""

    @abstractmethod
    def positions(self, points: Array) -> Array: ...

    @abstractmethod
    def values(self, points: Array) -> Array: ...

    @abstractmethod
    def slopes(self, point: Array, widths: Array) -> Array:
        """Return the position's gradient. `widths` are the coordinates' conditional sds."""

    @abstractmethod
    def holder(self, error: float) -> Holder:
        """`error` is about the position's standard error."""


class ProfiledParameter(Profiled):
    def __init__(self, surface: Surface, name: str) -> None:
        super().__init__(surface, name)
        self.index = i = surface.coordinates.names.index(name)
        self.limits, self.held[i] = tuple(surface.limits[:, i]), True
        lowest, highest = self.values(
            np.array([self.placed(surface.middle, x) for x in self.limits])
        )
        self.direction = 1 if highest > lowest else -1
        is_boxed = np.isfinite(surface.coordinates.bounds[0, i])
        # A likelihood may dip and recover, so even a plateau is crossed in several steps.
        usual = surface.scale[i] / 2 if is_boxed else FAR / 5
        self.longest_step = np.inf if surface.coordinates.linear[i] else usual

    def positions(self, points: Array) -> Array:
        return points[..., self.index]

    def values(self, points: Array) -> Array:
        coordinates = self.surface.coordinates
        return coordinates.join(coordinates.values(points))[..., self.index]

    def slopes(self, point: Array, widths: Array) -> Array:
        return 1.0 * self.held

    def value_between(self, inner: Array, outer: Array, share: float) -> float:
        return float(self.values(inner + share * (outer - inner)))

    def holder(self, error: float) -> Holder:
        return _CoordinateHolder(self.surface, self.index)


class _CoordinateHolder(Holder):
    def __init__(self, surface: Surface, index: int) -> None:
        self._surface, self._index = surface, index
        legs = {x: Leg(surface.density, *x, newton=True, projects=True) for x in (ROUGH, CLOSE)}
        self._optimisers = {effort: LocalOptimiser(leg) for effort, leg in legs.items()}

    @property
    def cost(self) -> float:
        return sum(x.cost for x in self._optimisers.values())

    def maximise(self, position: float, start: Array, effort: Effort, is_warm: bool) -> Point:
        start = self._surface.inside(start)
        scale = self._surface.scale_at(start)
        start[self._index], scale[self._index] = position, HELD
        point, highest = self._optimisers[effort].run(
            start, scale, _WARM_DAMPING if is_warm else 1.0
        )
        point[self._index] = position
        return Point(point, highest)


class ProfiledFormula(Profiled):
    """A formula that is always positive has its log as its position."""

    def __init__(self, surface: Surface, quantity: Quantity, optimum: Array) -> None:
        super().__init__(surface, quantity.text)
        self._quantity = quantity
        value, *others = self.values(np.vstack([optimum, surface.starts.from_prior(_SIGN_DRAWS)]))
        if not np.isfinite(value):
            raise InputError(f"{self.name!r} has no finite value at the best fit. Profile another.")
        others = [x for x in others if np.isfinite(x)]
        with np.errstate(all="ignore"):
            far = self.values(surface.widely_drawn(_SIGN_DRAWS, _SIGN_REACH))
        self._is_logged = bool(value > 0 and not np.any(np.append(others, far) < 0))
        centre = float(self.positions(optimum))
        reach = 2 * FAR if self._is_logged else FAR_WIDTHS * np.median(np.abs([value, *others]))
        self.limits = centre - reach, centre + reach
        self.longest_step = FAR / 5 if self._is_logged else np.inf

    def values(self, points: Array) -> Array:
        flat = self._quantity(self.surface.coordinates.values(np.atleast_2d(points)))
        return flat.reshape(points.shape[:-1])

    def positions(self, points: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.log(self.values(points)) if self._is_logged else self.values(points)

    def slopes(self, point: Array, widths: Array) -> Array:
        steps = _DIFFERENCE * widths
        above, below = (self.surface.inside(point + sign * np.diag(steps)) for sign in (1, -1))
        higher, lower = np.split(self.positions(np.vstack([above, below])), 2)
        with np.errstate(all="ignore"):
            return np.nan_to_num((higher - lower) / np.diag(above - below), posinf=0, neginf=0)

    def value_between(self, inner: Array, outer: Array, share: float) -> float:
        position = self.positions(np.array([inner, outer])) @ [1 - share, share]
        return float(np.exp(position) if self._is_logged else position)

    def holder(self, error: float) -> Holder:
        return _SpringHolder(self, error)


class _SpringHolder(Holder):
    """Holds a formula by a quadratic penalty, whose anchor moves as in an augmented Lagrangian.
    Wherever the penalised optimum lies, it is exactly on the profile (Kreutz et al. 2012)."""

    def __init__(self, profiled: ProfiledFormula, error: float) -> None:
        self._profiled, self._surface, self._error = profiled, profiled.surface, error
        self._evaluator, self._curvature = (
            Evaluator(self._surface.density),
            Curvature(self._surface),
        )
        self._formulas = 0

    @property
    def cost(self) -> float:
        # Python's own work on a formula takes about as long as this many operations.
        return self._evaluator.cost + self._curvature.cost + 5e5 * self._formulas

    def _at(self, point: Array) -> tuple[float, float]:
        self._formulas += 1
        return float(self._evaluator.values(point)), float(self._profiled.positions(point))

    def maximise(self, position: float, start: Array, effort: Effort, is_warm: bool) -> Point:
        point, anchor = self._surface.inside(start), position
        highest, reached = self._at(point)
        if not np.isfinite(highest + reached):
            return Point(point, -np.inf)
        width = _SPRING * max(self._error, abs(position - reached))
        for _ in range(_MOST_PULLS):
            point, highest, reached = self._climb(point, anchor, width, effort, is_warm)
            if abs(reached - position) < _SPRING**2 * width:
                break
            anchor += position - reached
        return Point(point, highest)

    def _climb(
        self, point: Array, anchor: float, width: float, effort: Effort, is_warm: bool
    ) -> tuple[Array, float, float]:
        """Take Levenberg-Marquardt steps on the penalised log likelihood."""
        (tolerance, steps), surface, stalls = effort, self._surface, 0
        damping, (highest, reached) = _WARM_DAMPING if is_warm else 1.0, self._at(point)

        def merit(log_likelihood: float, position: float) -> float:
            return log_likelihood - ((position - anchor) / width) ** 2 / 2

        for _ in range(steps):
            check_stop()
            scale, (gradient, matrix) = surface.scale_at(point), self._curvature(point)
            slopes = self._profiled.slopes(point, (np.diag(matrix) + scale**-2) ** -0.5) / width
            gradient = gradient + slopes * (anchor - reached) / width
            step = _stepper(surface, point, gradient, matrix + np.outer(slopes, slopes), scale)
            for _ in range(_MOST_TRIALS):
                trial = step(damping)
                found = self._at(trial)
                if (gain := merit(*found) - merit(highest, reached)) > 0:
                    break
                damping = max(8 * damping, 1e-6)
            else:
                break
            point, (highest, reached), damping = trial, found, damping / 5
            stalls = stalls + 1 if gain < tolerance else 0
            if stalls > 1:
                break
        return point, highest, reached


def _stepper(
    surface: Surface, point: Array, gradient: Array, matrix: Array, scale: Array
) -> Callable[[float], Array]:
    """Return a function from a damping to the next point. A coordinate that a step would take past
    its bound stops there, and the others are solved for again."""
    low, high = (surface.walls - point) / scale
    gradient, matrix = gradient * scale, matrix * np.outer(scale, scale)

    def step(damping: float) -> Array:
        damped, moves = matrix + (damping + 1e-12 * np.diag(matrix)) * np.eye(len(point)), 0 * point
        free = np.ones(len(point), bool)
        while free.any():
            pushed = gradient[free] - damped[np.ix_(free, ~free)] @ moves[~free]
            moves[free] = np.linalg.solve(damped[np.ix_(free, free)], pushed)
            if not (outside := free & ((moves < low) | (moves > high))).any():
                break
            moves[outside], free = moves.clip(low, high)[outside], free & ~outside
        return surface.inside(point + scale * moves / max(np.abs(moves).max() / _LONGEST, 1))

    return step
