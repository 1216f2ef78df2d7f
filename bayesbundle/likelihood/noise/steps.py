"""Steps of a stochastic differential equation, for many particles at once.

Within a step, white noise is replaced by its first two Legendre terms. The ODE that this leaves,
with the drift corrected from Itô's sense to Stratonovich's, takes one classical Runge-Kutta step.
So a step is a smooth function of the state and of two standard normal numbers for each noise.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesbundle.expressions.derivatives import tangents
from bayesbundle.expressions.graph import ONE, ZERO, Expr, apply, name, substitute, total, where
from bayesbundle.expressions.machine_code import Routine, cost_of
from bayesbundle.expressions.names import hidden_name
from bayesbundle.likelihood.noise.timeline import Stop, Variables
from bayesbundle.model.spec import ModelSpec
from bayesbundle.ode.system import System
from bayesbundle.runtime.types import Array

_LENGTH = "the step's length"
# The stages at a step's ends lie this share inside it, on the right side of a jump there.
_INSIDE = 1e-9
# Each of the method's stages has a place in the step, and a weight.
_STAGES = ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6))


class _Map:
    """A compiled map of rows of variables, normal numbers and inputs."""

    def __init__(
        self, exprs: Sequence[Expr], fixed: Sequence[str], rows: Sequence[Sequence[str]]
    ) -> None:
        self._exprs, self._fixed, self._rows = exprs, fixed, rows
        self.n_normals, self.cost = len(rows[1]), cost_of(exprs)
        self.values = Routine([fixed], rows, each=exprs)

    @functools.cached_property
    def slopes(self) -> Routine:
        """It gives the values, and then their slopes in each variable and normal number."""
        keys = [*self._rows[0], *self._rows[1]]
        slopes = [x for key in keys for x in tangents(self._exprs, {key: ONE})]
        return Routine([self._fixed], self._rows, each=[*self._exprs, *slopes])


@dataclass(frozen=True, eq=False)
class NoisyStep:
    """One step, or the jump at a stop. Arrays are (..., variables), (..., normals) and (...,
    inputs), with the same leading shape."""

    map: _Map
    fixed: Array

    @property
    def time(self) -> float:
        return float(self.fixed[0])

    def _run(self, routine: Routine, blocks: int, x: Array, normals: Array, inputs: Array) -> Array:
        out = np.empty((*x.shape[:-1], blocks, x.shape[-1]))
        arrays = map(np.ascontiguousarray, (x, normals, inputs))
        routine.run(math.prod(x.shape[:-1]), self.fixed, *arrays, out)
        return out

    def __call__(self, x: Array, normals: Array, inputs: Array) -> Array:
        return self._run(self.map.values, 1, x, normals, inputs)[..., 0, :]

    def linearised(self, x: Array, normals: Array, inputs: Array) -> tuple[Array, Array, Array]:
        """Return the step's end, and its Jacobians in the variables and in the normal numbers."""
        n = x.shape[-1]
        out = self._run(self.map.slopes, 1 + n + self.map.n_normals, x, normals, inputs)
        out = out.swapaxes(-1, -2)
        return out[..., 0], out[..., 1 : 1 + n], out[..., 1 + n :]


def _defined(expr: Expr) -> Expr:
    """Return zero where a noise has no value, as under the root of a count that has run out."""
    return expr if expr.polynomial else where(apply("abs", expr) < math.inf, expr, 0)


def _without_noise(system: System) -> System:
    """Return the system with no noise, and with further states that add its variances up."""
    lines = [x.values() if isinstance(x, dict) else [x] for x in system.noise.values()]
    squares = (" + ".join(f"where(abs({g}) < infinity(), ({g})^2, 0)" for g in x) for x in lines)
    more = {hidden_name("variance", i + 1): text for i, text in enumerate(squares)}
    initial = {**system.initial, **dict.fromkeys(more, 0)}
    return replace(system, equations={**system.equations, **more}, initial=initial, noise={})


def _stepped(system: System, normals: Sequence[tuple[str, str]]) -> list[Expr]:
    """Return the states after a step."""
    h, t = name(_LENGTH), name(system.time)
    states, columns = system.states, list(system.diffusion.values())
    noises = [list(map(_defined, column)) for column in columns]
    drift = list(system.rates)
    for column, noise in zip(columns, noises, strict=True):
        bends = map(_defined, tangents(column, dict(zip(states, noise, strict=True))))
        drift = [f - 0.5 * x for f, x in zip(drift, bends, strict=True)]
    start = list(map(name, states))
    end, change = start, [ZERO] * len(states)
    for place, weight in _STAGES:
        kicks = [
            (name(a) + math.sqrt(3) * (2 * place - 1) * name(b)) * apply("sqrt", h)
            for a, b in normals
        ]
        formula = [
            h * f + total(g[i] * kick for g, kick in zip(noises, kicks, strict=True))
            for i, f in enumerate(drift)
        ]
        point = {key: x + place * dx for key, x, dx in zip(states, start, change, strict=True)}
        change = substitute(
            formula, point | {system.time: t + h * min(max(place, _INSIDE), 1 - _INSIDE)}
        )
        end = [x + weight * dx for x, dx in zip(end, change, strict=True)]
    # A state that a step carries past zero, to where its noise is undefined, stops at zero.
    lost = substitute(
        [total(apply("abs", g[i]) for g in columns) for i in range(len(states))],
        dict(zip(states, end, strict=True)),
    )
    pairs = zip(start, end, lost, strict=True)
    return [
        b if g.polynomial else where((a >= 0) * (b < 0) * (1 - (g >= 0)), 0, b) for a, b, g in pairs
    ]


class NoisyStepper:
    """The steps of one model. They act on its `Variables`, or without noise on the states of the
    `noiseless` system."""

    def __init__(self, spec: ModelSpec) -> None:
        system, self.variables = spec.system, Variables(spec)
        names, self.n_states = self.variables.names, len(system.states)
        pairs = [(f"the level of {key}", f"the trend of {key}") for key in system.diffusion]
        normals = [key for pair in pairs for key in pair]
        self._keys = [spec.time, _LENGTH, *system.slots, *self.variables.flags]
        self._boluses = list(system.tracks[0].boluses)
        moved = [*_stepped(system, pairs), *map(name, names[len(system.states) :])]
        self.flow = _Map(moved, self._keys, [names, normals, system.inputs])
        self.noiseless = _without_noise(system)
        rows = [self.noiseless.states, [], system.inputs]
        self._quiet = _Map(_stepped(self.noiseless, []), self._keys, rows)
        self._jump = _Map(self.variables.after_stop, self._keys, [names, [], system.inputs])

    def _fixed(self, stop: Stop, *first: float) -> Array:
        known = stop.slots | dict.fromkeys(stop.flags, 1.0)
        return np.array([*first, *(known.get(key, 0.0) for key in self._keys[len(first) :])])

    def jumps(self, stop: Stop) -> list[NoisyStep]:
        """Return the jump at a stop, if it has one."""
        is_dosed = any(stop.slots[key] for key in self._boluses)
        acts = is_dosed or not stop.flags.isdisjoint(self.variables.flags)
        return [NoisyStep(self._jump, self._fixed(stop, stop.time))] * acts

    def steps(self, stop: Stop, until: float, count: int, is_noisy: bool = True) -> list[NoisyStep]:
        """Return so many equal steps from a stop."""
        h = (until - stop.time) / count
        rows = np.tile(self._fixed(stop, 0.0, h), (count, 1))
        rows[:, 0] = stop.time + h * np.arange(count)
        return [NoisyStep(self.flow if is_noisy else self._quiet, row) for row in rows]


stepper_of = functools.lru_cache(maxsize=16)(NoisyStepper)


def coarser(normals: Array) -> Array:
    """Return the normal numbers (steps, ..., normals) for half as many steps of the same noise."""
    first, second, joined = normals[::2], normals[1::2], np.empty_like(normals[::2])
    joined[..., ::2] = first[..., ::2] + second[..., ::2]
    rise = math.sqrt(3) * (second[..., ::2] - first[..., ::2])
    joined[..., 1::2] = (rise + first[..., 1::2] + second[..., 1::2]) / 2
    return joined / math.sqrt(2)
