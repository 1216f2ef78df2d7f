"""The networks that stand in for the solver while chains run: a bundle, or an emulator."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from bayesbundle.bundle import file
from bayesbundle.bundle.core import BundleCore
from bayesbundle.bundle.emulator import Emulator
from bayesbundle.inference.draw.tempering import POINT
from bayesbundle.inference.learn.examples import log_densities_of
from bayesbundle.likelihood.interface import Emulated, LogDensity
from bayesbundle.likelihood.target import Target
from bayesbundle.posterior.bundle_training import NoBundle, train_for
from bayesbundle.runtime.jobs import SECOND, Job, Jobs
from bayesbundle.runtime.threads import check_stop
from bayesbundle.runtime.types import Array, Arrays
from bayesbundle.training.emulator import Examples, step_cost, train_emulator

# An emulator keeps its newest examples, as far as they hold no more than this many numbers,
_MOST_NUMBERS = 3e7
# and within these limits on their count.
_EXAMPLE_COUNT_LIMITS = (500, 60_000)
# With fewer examples that are finite, there is nothing to learn from.
_FEWEST_EXAMPLES = 40
# The scale and the weight of each quantity in the loss are set from this many likely examples.
_TYPICAL_EXAMPLES = 400


class Surrogate:
    """All that a sampler's rounds know of a network. `target` is the log density through it.

    One that `learns` is handed every solve, and from time to time is asked for a job that trains
    it further, whose result it then adopts. Any other stays as it is.
    """

    target: Target
    # A result can keep these whole bundles, which the target uses.
    bundles: tuple[BundleCore, ...] = ()
    learns = False

    def add(self, examples: Array) -> None:
        """Take note of solves, as `tempering.py` lays them out."""

    def training(self, floor: float, width: int, steps: int, rng: np.random.Generator) -> Job:
        """Return a job of so many training steps for each network. Examples whose log density is
        under `floor` count for less, since a network need only show that they are unlikely."""
        raise NotImplementedError("this surrogate does not learn")

    def adopt(self, trained: Arrays) -> None:
        raise NotImplementedError("this surrogate does not learn")


class BundleSurrogate(Surrogate):
    """Whole bundles answer inside their regions, and the solver outside."""

    def __init__(self, exact: LogDensity, bundles: Sequence[BundleCore]) -> None:
        self.target, self.bundles = exact.through(bundles), tuple(bundles)


def _bundles_around(density: LogDensity, draws: Array, attempts: int, seed: int) -> Arrays:
    try:
        rng = np.random.default_rng(seed)
        bundles, error = train_for(density, draws, rng, lambda *_: check_stop(), attempts)
        reason = ""
    except NoBundle as cause:
        bundles, error, reason = [], np.inf, str(cause)
    # The first has no number, because checkpoints of format 1 hold only one.
    files = {f"bundle{i or ''}": file.to_bytes(bundle) for i, bundle in enumerate(bundles)}
    files["reason"] = reason.encode()
    arrays = {key: np.frombuffer(content, np.uint8) for key, content in files.items()}
    return arrays | {"error": np.array(error), "cost": np.array(SECOND)}


def trained_bundles(
    jobs: Jobs, exact: LogDensity, draws: Array, attempts: int, rng: np.random.Generator
) -> tuple[BundleSurrogate, float]:
    """Return bundles trained around the draws, and the sd of their error in log likelihood.
    Raise NoBundle if none can be trained."""
    trained = jobs.one(partial(_bundles_around, exact, draws, attempts, int(rng.integers(2**62))))
    if reason := trained["reason"].tobytes().decode():
        raise NoBundle(reason)
    bundles = [file.from_bytes(x.tobytes()) for key, x in trained.items() if "bundle" in key]
    return BundleSurrogate(exact, bundles), float(trained["error"])


def _train_parts(
    olds: Sequence[Emulator | None], parts: Sequence[Examples], width: int, steps: int, seed: int
) -> Arrays:
    """Train an emulator for each part. They share one job, since networks so small keep Python
    busy, and would not train any faster side by side."""
    trained = {"cost": np.array(len(parts) * steps * step_cost(width))}
    for k, (old, examples) in enumerate(zip(olds, parts, strict=True)):
        with np.errstate(all="ignore"):
            emulator = train_emulator(old, examples, width, steps, seed + k)
        trained |= {f"{k} {key}": array for key, array in emulator.to_arrays().items()}
    return trained


class EmulatorSurrogate(Surrogate):
    """It predicts only what this data set reads from the solution. It has no `target` until it
    has adopted its first training."""

    learns = True

    def __init__(self, exact: LogDensity, examples: Array) -> None:
        self._exact, self._readout = exact, exact.readout
        self._emulators: Sequence[Emulator | None] = [None] * len(self._readout.parts)
        self._points, self._lps = np.zeros((0, exact.dimension)), np.zeros(0)
        self._quantities = np.zeros((0, self._readout.size))
        affordable = _MOST_NUMBERS / max(exact.readout.size, 1)
        self._room = int(np.clip(affordable, *_EXAMPLE_COUNT_LIMITS))
        self.add(examples)
        if len(self._lps) < _FEWEST_EXAMPLES:
            raise NoBundle(
                "too few solves around the modes gave a network anything finite to learn"
            )

    def add(self, examples: Array) -> None:
        points, entries = np.split(examples[:, POINT:], [self._exact.dimension], axis=1)
        quantities = self._readout.quantities(self._exact, points, entries)
        usable = np.isfinite(quantities).all(1)
        self._points = np.vstack([self._points, points[usable]])[-self._room :]
        self._lps = np.hstack([self._lps, log_densities_of(examples)[usable]])[-self._room :]
        self._quantities = np.vstack([self._quantities, quantities[usable]])[-self._room :]

    def training(self, floor: float, width: int, steps: int, rng: np.random.Generator) -> Job:
        floor = min(floor, np.sort(self._lps)[-_FEWEST_EXAMPLES])
        depth = np.maximum(floor - self._lps, 0) / (3 + self._exact.dimension / 2)
        likely = np.flatnonzero(depth == 0)
        rows = rng.choice(likely, min(len(likely), _TYPICAL_EXAMPLES), replace=False)
        typical, weights = self._quantities[rows], 1 / np.sqrt(1 + depth)
        precisions = self._readout.precisions(self._exact, self._points[rows], typical)
        parts = [
            Examples(
                self._points[:, inputs],
                self._quantities[:, own],
                weights,
                typical[:, own],
                precisions[:, own],
            )
            for inputs, own in self._readout.parts
        ]
        if old := self._emulators[0]:
            # Training goes on from the old weights, so a network can widen but never narrow.
            width = max(width, old.network.layers[0].shape[1])
        return partial(_train_parts, self._emulators, parts, width, steps, int(rng.integers(2**62)))

    def adopt(self, trained: Arrays) -> None:
        emulators = []
        for prefix in (f"{k} " for k in range(len(self._emulators))):
            own = {
                key.removeprefix(prefix): x for key, x in trained.items() if key.startswith(prefix)
            }
            emulators.append(Emulator.from_arrays(own))
        self._emulators, self.target = emulators, Emulated(self._exact, emulators)
