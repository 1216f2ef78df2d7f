"""The training loop: the budget, the learning rate, checkpoints, and recovery from NaN."""

import copy
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from bayesbundle._errors import InputError
from bayesbundle._types import PathLike, Progress, Tensor
from bayesbundle.bundle.core import BundleCore
from bayesbundle.expressions.arrays import like, to_numpy
from bayesbundle.training.checkpoint import Checkpoint
from bayesbundle.training.objective import Objective, roomy
from bayesbundle.training.optimisers import BRISK, PATIENT, Adam, Plateau, Soap, learning_rate
from bayesbundle.training.recipe import Phase, Recipe

_SNAPSHOT_STEPS, _SAVE_SECONDS, _MOST_RECOVERIES = 50, 10.0, 5
# With a target error, the rate falls to zero at each of these shares of the budget, for a test.
_ROUNDS = (0.0, 1 / 64, 1 / 16, 1 / 4, 1.0)


class Loop:
    def __init__(
        self,
        objective: Objective,
        recipe: Recipe,
        rng: np.random.Generator,
        identity: dict[str, Any],
    ) -> None:
        self.objective, self.recipe, self.rng, self.identity = objective, recipe, rng, identity
        layers = objective.network.layers
        pace = PATIENT if recipe.form == "basis" and roomy(recipe) else BRISK
        self.optimiser = Soap(layers, pace) if recipe.optimiser == "soap" else Adam(layers)
        self.plateau = Plateau()
        self.seconds, self.round, self.recoveries, self.loss = 0.0, 1, 0, math.nan
        self.stopped = "the budget was used up"

    def _live(self) -> dict[str, Tensor]:
        arrays = {f"layer.{i}": layer for i, layer in enumerate(self.objective.network.layers)}
        arrays |= {f"objective.{key}": array for key, array in self.objective.state.items()}
        for i, state in enumerate(self.optimiser.state):
            arrays |= {f"optimiser.{i}.{key}": array for key, array in state.items()}
        return arrays

    def snapshot(self) -> Checkpoint:
        counters = {key: getattr(self, key) for key in ("seconds", "round", "recoveries", "loss")}
        counters |= {"steps": self.optimiser.steps, "rng": self.rng.bit_generator.state}
        arrays = {key: to_numpy(array).copy() for key, array in self._live().items()}
        return Checkpoint(self.identity, arrays, counters | {"plateau": dict(vars(self.plateau))})

    def _restore_weights(self, checkpoint: Checkpoint) -> None:
        for key, array in self._live().items():
            if key not in checkpoint.arrays or checkpoint.arrays[key].shape != tuple(array.shape):
                raise InputError("the checkpoint holds another network. Delete it and start anew.")
            array[...] = like(checkpoint.arrays[key], array)

    def resume(self, checkpoint: Checkpoint) -> None:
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
            phases = recipe.phases or [Phase(1.0, recipe.learning_rate or 1e-3, 0.1, 1e-7)]
            return caution * self.plateau.rate(phases, self.done, self.loss)
        peak = recipe.learning_rate or self.objective.rate
        return caution * learning_rate(
            peak, max(self.done - begins, 0) / (ends - begins), self.objective.cooling
        )

    def _step(self, begins: float, ends: float) -> bool:
        """Returns whether all was finite."""
        with np.errstate(all="ignore"):
            loss, gradients = self.objective.gradients(self.rng, self.done)
            # Optimisers square the gradient in float32.
            if not math.isfinite(loss + sum(float((g * g).sum()) for g in gradients) * 1e3):
                return False
            self.loss = loss if math.isnan(self.loss) else 0.98 * self.loss + 0.02 * loss
            self.optimiser.step(gradients, self._rate(begins, ends))
        return True

    def run(
        self, error_of: Callable[[BundleCore], float], path: PathLike | None, progress: Progress
    ) -> BundleCore:
        """`seconds` counts on from what it holds, which is the time already spent."""
        origin, target = time.perf_counter() - self.seconds, self.recipe.target_error
        rounds = _ROUNDS if target else (self.done if not self.optimiser.steps else 0.0, 1.0)
        # A snapshot counts as good once the steps after it have been finite too.
        good = latest = self.snapshot()
        saved = self.seconds
        try:
            while self.round < len(rounds):
                if self.done >= rounds[self.round]:
                    self.round += 1
                    if target and error_of(self.objective.bundle()) <= target:
                        self.stopped = "the target error was reached"
                        break
                elif not self._step(*rounds[self.round - 1 : self.round + 1]):
                    self._restore_weights(good)
                    latest, self.recoveries = good, self.recoveries + 1
                    if self.recoveries > _MOST_RECOVERIES:
                        self.stopped = "NaN"
                        break
                self.seconds = time.perf_counter() - origin
                progress("train", min(self.done, 1.0))
                if (
                    self.optimiser.steps % _SNAPSHOT_STEPS == 0
                    or self.seconds > saved + _SAVE_SECONDS
                ):
                    good, latest = latest, self.snapshot()
                if path and self.seconds > saved + _SAVE_SECONDS:
                    latest.save(path)
                    saved = self.seconds
        except KeyboardInterrupt:
            if path:
                latest.save(path)
            raise
        return self.objective.bundle()
