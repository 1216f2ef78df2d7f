"""The training loop: the budget, the learning rate, checkpoints, and recovery from NaN."""

import copy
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

_SNAPSHOT_STEPS, _SAVE_SECONDS, _MOST_RECOVERIES = 50, 10.0, 5
# With a target error, the rate falls to zero at each of these shares of the budget, for a test.
_ROUNDS = (0.0, 1 / 64, 1 / 16, 1 / 4, 1.0)
# Adam's schedule, unless a preset has its own.
_ADAM = Phase(until=1.0, rate=1e-3, patience=0.1, least=1e-7)
# The newest batch's share in the running loss.
_SMOOTHING = 0.02
# Optimisers add up squared gradients in float32, which ends at 3e38.
_MOST_SQUARED_GRADIENT = 1e35


class Loop:
    """`identity` goes into checkpoints. Afterwards, `diverged` says that the loss stayed NaN, and
    `reached` that the target error was met."""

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
        arrays = {f"layer.{i}": layer for i, layer in enumerate(self.objective.network.layers)}
        arrays |= {
            f"objective.{key}": array for key, array in self.objective.settled_state().items()
        }
        for i, state in enumerate(self.optimiser.state):
            arrays |= {f"optimiser.{i}.{key}": array for key, array in state.items()}
        return arrays

    def snapshot(self) -> TrainingCheckpoint:
        counters = {key: getattr(self, key) for key in ("seconds", "round", "recoveries", "loss")}
        counters |= {"steps": self.optimiser.steps, "rng": self.rng.bit_generator.state}
        arrays = {key: to_numpy(array).copy() for key, array in self._live().items()}
        return TrainingCheckpoint(
            self.identity, arrays, counters | {"plateau": dict(vars(self.plateau))}
        )

    def _restore_weights(self, checkpoint: TrainingCheckpoint) -> None:
        for key, array in self._live().items():
            if key.startswith("objective.") and key not in checkpoint.arrays:
                continue  # An earlier release wrote it. Such state builds up again by itself.
            if key not in checkpoint.arrays or checkpoint.arrays[key].shape != tuple(array.shape):
                raise InputError("the checkpoint holds another network. Delete it and start anew.")
            array[...] = like(checkpoint.arrays[key], array)

    def resume(self, checkpoint: TrainingCheckpoint) -> None:
        self._restore_weights(checkpoint)
        counters = copy.deepcopy(checkpoint.counters)
        self.optimiser.steps, self.rng.bit_generator.state = (
            counters.pop("steps"),
            counters.pop("rng"),
        )
        self.plateau = Plateau(**counters.pop("plateau"))
        for key in ("seconds", "round", "recoveries", "loss"):
            setattr(self, key, counters[key])

    @property
    def done(self) -> float:
        minutes, steps = self.recipe.minutes or math.inf, self.recipe.steps or math.inf
        return max(self.seconds / 60 / minutes, self.optimiser.steps / steps)

    def _rate(self, begins: float, ends: float) -> float:
        recipe, caution = self.recipe, 0.5**self.recoveries
        if recipe.optimiser == "adam":
            rate = recipe.learning_rate or _ADAM.rate
            phases = recipe.phases or [dataclasses.replace(_ADAM, rate=rate)]
            return caution * self.plateau.rate(phases, self.done, self.loss)
        peak = recipe.learning_rate or self.objective.rate
        return caution * learning_rate(
            peak, max(self.done - begins, 0) / (ends - begins), self.objective.cooling
        )

    def _step(self, begins: float, ends: float) -> bool:
        """Returns whether all was finite."""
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
        """`error` is held against the recipe's target. `seconds` counts on from what it holds,
        which is the time already spent."""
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
