"""The training loop: the budget, the learning rate, checkpoints, and recovery from NaN."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from bayesbundle.expressions.arrays import like, to_numpy
from bayesbundle.runtime.errors import InputError
from bayesbundle.runtime.threads import check_stop
from bayesbundle.runtime.types import PathLike, Progress, Tensor
from bayesbundle.training.checkpoint import TrainingCheckpoint
from bayesbundle.training.objective import Objective
from bayesbundle.training.optimisers import Adam, Plateau, Soap, learning_rate
from bayesbundle.training.recipe import Phase, Recipe
from bayesbundle.training.workers import TrainingThreads

# A snapshot is kept in memory after so many steps, to fall back on if the loss turns NaN.
_SNAPSHOT_STEPS = 50
# A checkpoint is written after so many seconds, so that an interruption loses little.
_SAVE_SECONDS = 10.0
# Each recovery from NaN halves the learning rate. If so many do not help, the rate is not the
# cause.
_MOST_RECOVERIES = 5
# With a target error, the rate falls to zero at each of these shares of the budget, where the error
# is tested. A network is at its best only after such a fall.
_ROUNDS = (0.0, 1 / 64, 1 / 16, 1 / 4, 1.0)
# Adam's schedule, unless a preset has its own.
_ADAM = Phase(until=1.0, rate=1e-3, patience=0.1, least=1e-7)
# The newest batch's share in the running loss. It is small, so that noise cannot end a plateau.
_SMOOTHING = 0.02
# Optimisers add up squared gradients in float32, which ends at 3e38.
_MOST_SQUARED_GRADIENT = 1e35
# The attributes of a Loop that a checkpoint keeps as they are.
_COUNTERS = ("seconds", "round", "recoveries", "loss")


class Loop:
    """One run of an optimiser on an objective. `identity` goes into its checkpoints. After `run`,
    `diverged` says that the loss stayed NaN, and `reached` that the target error was met."""

    def __init__(
        self,
        objective: Objective,
        recipe: Recipe,
        rng: np.random.Generator,
        identity: dict[str, Any] | None = None,
        workers: TrainingThreads | None = None,
    ) -> None:
        self.objective, self.recipe, self.rng = objective, recipe, rng
        self.identity, layers = identity or {}, objective.network.layers
        soap = recipe.optimiser == "soap"
        self.optimiser = Soap(layers, objective.averaging, workers) if soap else Adam(layers)
        self.plateau = Plateau()
        self.seconds, self.round, self.recoveries, self.loss = 0.0, 1, 0, math.nan
        self.diverged = self.reached = False

    def _live(self) -> dict[str, Tensor]:
        """Return every array that training changes, by its name in a checkpoint. None is a copy."""
        arrays = self.objective.network.to_arrays()
        arrays |= {f"objective.{key}": x for key, x in self.objective.settled_state().items()}
        for i, state in enumerate(self.optimiser.state):
            arrays |= {f"optimiser.{i}.{key}": array for key, array in state.items()}
        return arrays

    def snapshot(self) -> TrainingCheckpoint:
        counters = {key: getattr(self, key) for key in _COUNTERS}
        counters |= {"steps": self.optimiser.steps, "rng": self.rng.bit_generator.state}
        counters["plateau"] = dataclasses.asdict(self.plateau)
        arrays = {key: to_numpy(array).copy() for key, array in self._live().items()}
        return TrainingCheckpoint(self.identity, arrays, counters)

    def _restore_weights(self, checkpoint: TrainingCheckpoint) -> None:
        for key, array in self._live().items():
            if key.startswith("objective.") and key not in checkpoint.arrays:
                continue  # An earlier release wrote it. Such state builds up again by itself.
            if key not in checkpoint.arrays or checkpoint.arrays[key].shape != tuple(array.shape):
                raise InputError("the checkpoint holds another network. Delete it and start anew.")
            array[...] = like(checkpoint.arrays[key], array)

    def resume(self, checkpoint: TrainingCheckpoint) -> None:
        self._restore_weights(checkpoint)
        self.optimiser.steps = checkpoint.counters["steps"]
        self.rng.bit_generator.state = checkpoint.counters["rng"]
        self.plateau = Plateau(**checkpoint.counters["plateau"])
        for key in _COUNTERS:
            setattr(self, key, checkpoint.counters[key])

    @property
    def done(self) -> float:
        """The share of the budget that is spent."""
        minutes, steps = self.recipe.minutes or math.inf, self.recipe.steps or math.inf
        return max(self.seconds / 60 / minutes, self.optimiser.steps / steps)

    def _rate(self, begins: float, ends: float) -> float:
        """Return the learning rate, in the round that `begins` and `ends` at these shares."""
        recipe, caution = self.recipe, 0.5**self.recoveries
        if recipe.optimiser == "adam":
            rate = recipe.learning_rate or _ADAM.rate
            phases = recipe.phases or [dataclasses.replace(_ADAM, rate=rate)]
            return caution * self.plateau.rate(phases, self.done, self.loss)
        peak = recipe.learning_rate or self.objective.rate
        within = max(self.done - begins, 0) / (ends - begins)
        return caution * learning_rate(peak, within, self.objective.cooling)

    def _step(self, begins: float, ends: float) -> bool:
        """Take one step and return True, unless the loss or its gradient is not finite."""
        with np.errstate(all="ignore"):
            loss, gradients = self.objective.gradients(self.rng, self.done)
            squared = sum(float(g.ravel() @ g.ravel()) for g in gradients)
            if not (math.isfinite(loss) and squared < _MOST_SQUARED_GRADIENT):
                return False
            before = loss if math.isnan(self.loss) else self.loss
            self.loss = before + _SMOOTHING * (loss - before)
            self.optimiser.step(gradients, self._rate(begins, ends))
        return True

    def run(
        self,
        progress: Progress,
        error: Callable[[], float] = lambda: math.inf,
        path: PathLike | None = None,
    ) -> None:
        """Train until the budget is spent or `error` meets the recipe's target, with checkpoints at
        `path`. The time that `seconds` already holds counts as spent."""
        origin, target = time.perf_counter() - self.seconds, self.recipe.target_error
        rounds = _ROUNDS if target else (self.done if not self.optimiser.steps else 0.0, 1.0)
        # A snapshot counts as good once the steps after it have been finite too.
        good = latest = saved = self.snapshot()
        try:
            while self.round < len(rounds) and not (self.reached or self.diverged):
                check_stop()
                if self.done >= rounds[self.round]:
                    self.round += 1
                    self.reached = target is not None and error() <= target
                elif not self._step(*rounds[self.round - 1 : self.round + 1]):
                    self._restore_weights(good)
                    latest, self.recoveries = good, self.recoveries + 1
                    self.diverged = self.recoveries > _MOST_RECOVERIES
                self.seconds = time.perf_counter() - origin
                progress("train", min(self.done, 1.0))
                if self.optimiser.steps % _SNAPSHOT_STEPS == 0:
                    good, latest = latest, self.snapshot()
                if path and self.seconds > saved.counters["seconds"] + _SAVE_SECONDS:
                    saved = self.snapshot()
                    saved.save(path)
        except KeyboardInterrupt:
            if path:
                max(latest, saved, key=lambda snapshot: snapshot.counters["seconds"]).save(path)
            raise
