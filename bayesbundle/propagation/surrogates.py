"""The two networks that may stand in for the solver: a bundle, or one for the asked quantities."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayesbundle.bundle.core import BundleCore
from bayesbundle.bundle.region import Region
from bayesbundle.propagation.accumulator import weighted_quantiles
from bayesbundle.propagation.propagator import Propagator, rows_of
from bayesbundle.propagation.screen import Surrogate
from bayesbundle.propagation.spot_check import SpotCheck
from bayesbundle.runtime.types import Array, Progress
from bayesbundle.training.local import TARGET, Scores, region_around, regress, train_around
from bayesbundle.training.task import Task, Unsolvable, common_schedule

# The error that a bundle's training aims for, as a share of each value's scale.
_AIM = 0.005
# This share of the draws must reach it, since the solver can answer for the tails.
_BULK = 0.9
# A bundle gets this many attempts. A further one costs more than most draws' solves would.
_ATTEMPTS = 2
# Points fill a box if their sd is this share of its width. Uniform ones have 0.29.
_FILLS_BOX = 0.27
# The network for the quantities has these hidden widths, and takes so many draws and steps.
_WIDTHS, _EXAMPLES, _STEPS = (48, 48, 48), 6000, 3000
# It has at most so many inputs and outputs.
_MOST_INPUTS, _MOST_OUTPUTS = 40, 2000
# A positive column is learned as its log if its values span more than this factor.
_WIDE = 3.0


def through(solver: Propagator, bundle: BundleCore) -> Surrogate:
    propagator = replace(solver, bundle=bundle)

    def surrogate(values: Mapping[str, Array]) -> tuple[Array, Array]:
        states, inside = propagator.states(values)
        return propagator.parts_along(values, states), inside

    return surrogate


def _region(names: tuple[str, ...], inputs: Array) -> Region:
    """Return a box if the points fill one, and else an ellipsoid, in logs for positive inputs."""
    low, high = inputs.min(0), inputs.max(0)
    if np.all(inputs.std(0) > _FILLS_BOX * (high - low)):
        pad = np.minimum(0.05 * (high - low), np.where(low > 0, low / 2, np.inf))
        return Region.box(dict(zip(names, zip(low - pad, high + pad, strict=True), strict=True)))
    supports = np.stack([np.where(low > 0, 0, -np.inf), np.inf + 0 * low], 1)
    return region_around(names, supports, inputs)


def _scores(check: SpotCheck) -> Scores:
    """Return weights for the states, scaled so that the trainer's target corresponds to `_AIM`."""
    times, n = check.solver.times, len(check.solver.spec.system.visible_states)
    scales = check.scales(check.truth)
    typical = weighted_quantiles(scales, check.weights, np.array([1 - _BULK]))[0]
    relative = weighted_quantiles(np.abs(check.truth) / scales, check.weights, np.array([_BULK]))[0]
    linear, logarithmic = (
        x.reshape(check.parts.shape[1:])[..., :n] for x in (1 / typical, relative)
    )
    # A state that is exactly zero, as before a dose, has no scale and needs no weight.
    linear = np.where(logarithmic > 0, np.minimum(linear, 1e100), 0)
    each = (TARGET / _AIM) ** 2 / linear.shape[1] / np.sqrt(linear.size)
    at, _, state = np.indices(linear.shape).reshape(3, -1)
    return Scores(times[at], state, each * linear.ravel() ** 2, each * logarithmic.ravel() ** 2)


def trained_bundle(
    check: SpotCheck,
    values: Mapping[str, Array],
    rng: np.random.Generator,
    progress: Progress,
) -> BundleCore | None:
    solver, system = check.solver, check.solver.spec.system
    end, inputs = float(solver.times.max()), solver.inputs(values)
    inputs = inputs.reshape(len(inputs) * len(solver.groups), -1)
    schedule = common_schedule([(group.schedule, end) for group in solver.groups])
    if schedule is None or end == system.start or not check.solved.all():
        return None
    if not (np.isfinite(inputs).all() and np.ptp(inputs, axis=0).any()):
        return None
    task = Task(system, schedule, _region(system.inputs, inputs), end)

    def error_of(bundle: BundleCore) -> float:
        found = through(solver, bundle)(check.values)[0].reshape(check.truth.shape)
        misses = np.minimum(check.misses(found, check.truth), 1e100)
        return weighted_quantiles(misses, check.weights, np.array([_BULK])).max() * TARGET / _AIM

    try:
        return train_around(task, inputs, _scores(check), error_of, rng, progress, _ATTEMPTS)[0]
    except Unsolvable:
        return None


class _Standardised:
    """The map from the columns of a sample that vary, or from their logs, to a mean of 0 and an sd
    of 1."""

    def __init__(self, sample: Array) -> None:
        self.varies, self._first = np.ptp(sample, axis=0) > 0, sample[0]
        low, high = sample[:, self.varies].min(0), sample[:, self.varies].max(0)
        self._is_logged = (low > 0) & (high > _WIDE * low)
        logged = self._logged(sample)
        self._mean, self._sd = logged.mean(0), logged.std(0) + 1e-300

    def _logged(self, x: Array) -> Array:
        x = x[:, self.varies]
        with np.errstate(all="ignore"):
            x[:, self._is_logged] = np.log(x[:, self._is_logged])
        return x

    def __call__(self, x: Array) -> Array:
        return (self._logged(x) - self._mean) / self._sd

    def keeps_constants(self, x: Array) -> Array:
        return (x[:, ~self.varies] == self._first[~self.varies]).all(1)

    def inverse(self, z: Array) -> Array:
        x, out = self._mean + self._sd * z, np.tile(self._first, (len(z), 1))
        with np.errstate(over="ignore"):
            x[:, self._is_logged] = np.exp(x[:, self._is_logged])
        out[:, self.varies] = x
        return out


def trained_on_parts(
    check: SpotCheck, values: Mapping[str, Array], rng: np.random.Generator, progress: Progress
) -> Surrogate | None:
    """Return a network from the values straight to the parts at the asked times. A thin side of a
    cloud is then an output of its own, and no small difference of large states."""
    keys, shape = sorted(values), check.parts.shape[1:]

    def stacked(own: Mapping[str, Array]) -> Array:
        return np.hstack([own[key] for key in keys])

    values = rows_of(values, slice(_EXAMPLES))
    if check.truth.shape[1] > _MOST_OUTPUTS or not np.isfinite(check.truth).all():
        return None
    if not 0 < (encode := _Standardised(stacked(values))).varies.sum() <= _MOST_INPUTS:
        return None
    z, parts = encode(stacked(values)), check.solver.parts(values)
    if not np.isfinite(parts).all():
        return None
    if not (outputs := _Standardised(parts.reshape(len(z), -1))).varies.any():
        return None
    network = regress(z, outputs(parts.reshape(len(z), -1)), _WIDTHS, _STEPS, rng, progress)
    # Far from the examples, a value that looks ordinary would mean nothing.
    reach = np.einsum("ij,ij->i", z, z).max()

    def surrogate(own: Mapping[str, Array]) -> tuple[Array, Array]:
        z = encode(x := stacked(own))
        inside = (np.einsum("ij,ij->i", z, z) <= reach) & encode.keeps_constants(x)
        z = np.ascontiguousarray(np.where(inside[:, None], z, 0), np.float32)
        return outputs.inverse(network(z)).reshape(len(z), *shape), inside

    return surrogate
