"""`train`: a model in, a bundle with its measured error out."""

import dataclasses
import json
import os
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from bayesbundle.bundle.bundle import Bundle
from bayesbundle.bundle.core import BundleCore
from bayesbundle.bundle.region import Region
from bayesbundle.model.model import Model, spec_of
from bayesbundle.model.priors import central_ranges
from bayesbundle.model.spec import ModelSpec
from bayesbundle.model.tables import TRAINING_OPTIONS
from bayesbundle.runtime.errors import InputError, UntrustworthyWarning, check_count, place, suggest
from bayesbundle.runtime.threads import one_blas_thread
from bayesbundle.runtime.types import PathLike, Progress, silent
from bayesbundle.training.basis_objective import BasisObjective
from bayesbundle.training.checkpoint import TrainingCheckpoint
from bayesbundle.training.loop import Loop
from bayesbundle.training.objective import one_torch_thread
from bayesbundle.training.plain_residual import PlainResidual
from bayesbundle.training.pointwise_objective import PointwiseObjective
from bayesbundle.training.propagated_residual import PropagatedResidual
from bayesbundle.training.recipe import Recipe, checked, make_recipe
from bayesbundle.training.replay import SolverObjective
from bayesbundle.training.scaling import in_logs
from bayesbundle.training.task import Task, ValidationSet
from bayesbundle.training.workers import TrainingThreads

# The residual method reaches the basis form through a pointwise teacher, with this share of time.
_TEACHING = 0.75
# Gathering examples stops at this share of a budget in minutes, to leave most of it for training.
_GATHERING = 0.25
# Preparation counts as at most this share of such a budget, so that some steps are always taken.
_MOST_PREPARATION = 0.5
# The validation set has so many trajectories times states, so that large systems get fewer.
_VALIDATION_SIZE = 20_000
# The fewest and the most of its trajectories.
_VALIDATION_COUNTS = (200, 2000)

# The thresholds that follow decide a bundle's `problems`.
# A mean error over this share of a state's sd is a problem: it would show in a plot of the state.
_MOST_ERROR_SHARE = 0.1
# A constant state has an sd of zero, which any error exceeds. So this share of its size is added.
_LEAST_SPREAD = 1e-9
# A state that stays at zero has no size either, so an error under this counts as rounding.
_ROUNDING = 1e-12


def train(
    model: Model | PathLike,
    *,
    method: str | None = None,
    form: str | None = None,
    preset: str | None = None,
    minutes: float | None = None,
    steps: int | None = None,
    target_error: float | None = None,
    width: int | None = None,
    depth: int | None = None,
    activation: str | None = None,
    skip: bool | None = None,
    terms: int | None = None,
    ramp: str | None = None,
    loss: str | None = None,
    decay: float | str | None = None,
    curriculum: bool | None = None,
    lead: float | None = None,
    optimiser: str | None = None,
    learning_rate: float | None = None,
    batch: int | None = None,
    device: str | None = None,
    checkpoint: PathLike | None = None,
    resume: bool = False,
    seed: int = 0,
    progress: Progress | None = None,
) -> Bundle:
    """Train a bundle over the model's ranges and time span, and measure it against the solver.

    An option that is left out comes from the model's `[training]` table, then from `preset`, and
    then has the default given here.

    Args:
        model: A `Model`, the path of a model file, or the name of one of the paper's systems.
        method: What to learn from: `"solver"` (the default) or `"residual"`.
        form: How the network gives a function of time: `"basis"` or `"pointwise"`. The default is
            basis for the solver method, and pointwise for the residual method.
        preset: One of the paper's recipes: `"paper-three-body"`, `"paper-rebound-pendulum"`,
            `"paper-fitzhugh-nagumo"`, `"paper-fitzhugh-nagumo-plain"`, or `"paper-oscillator-4"`
            with 4, 8, 16 or 32.
        minutes: The budget in wall time. The default is 1, or 10 with `target_error`.
        steps: The budget in the optimiser's steps. With `minutes` too, the first to run out ends
            training.
        target_error: Stop once the mean absolute error is this small.
        width: The units in each hidden layer. By default it depends on the form and the budget.
        depth: The number of hidden layers. By default it depends on the form and the budget.
        activation: `"silu"` (the default) or `"tanh"`.
        skip: Whether every layer sees the inputs. By default they do in a pointwise network.
        terms: The most basis functions, for the basis form.
        ramp: The pointwise form's a(t): `"exponential"` (the default) or `"linear"`.
        loss: The residual method's loss: `"propagated"` (the default) or `"plain"`.
        decay: The residual method weighs time by exp(-decay t). A number (default 0), or one of
            the paper's schedules, `"annealed"` and `"horizon"`.
        curriculum: Whether the residual method's end time grows as in the paper. Default false.
        lead: How far before the start the plain loss samples. The default is 1/500 of the span.
        optimiser: `"soap"` (the default), or `"adam"` with reduce-on-plateau.
        learning_rate: SOAP's peak rate, which by default falls with the width, or Adam's first
            rate, by default 0.001.
        batch: The points in a step: trajectories for the basis form, and pairs of inputs and a
            time for the pointwise form. The propagated loss spreads them over three steps.
        device: A torch device. The default is `"cpu"`.
        checkpoint: A file that is written as training goes, and removed at the end.
        resume: Go on from `checkpoint`, with the model, options and seed that it began with.
        seed: Seeds the weights, the batches and the points at which the error is measured.
        progress: Called with the stage's name and the share of the budget that is used.

    Returns:
        The bundle, with its measured `error`.

    Raises:
        InputError: The model cannot be trained as it is, or an option is wrong.

    Warns:
        UntrustworthyWarning: The loss stayed NaN, the target was missed, or the error is large.
    """
    arguments = locals()
    given = {key: arguments[key] for key in TRAINING_OPTIONS}
    spec = spec_of(model)
    check_count("seed", seed, 0)
    with place(f"{spec.source}: [training]"):
        from_file = checked(spec.table("training"))
    recipe = make_recipe(from_file, checked(given))
    if resume and checkpoint is None:
        raise InputError("resume needs the checkpoint's path. Pass checkpoint= too.")
    with place(spec.source):
        task = _task(spec, recipe)
    with one_blas_thread(), one_torch_thread(recipe):
        bundle = _train(task, recipe, int(seed), progress or silent, checkpoint, resume)
    for problem in bundle.training["problems"]:
        warnings.warn(problem, UntrustworthyWarning, stacklevel=2)
    return Bundle(bundle)


def _task(spec: ModelSpec, recipe: Recipe) -> Task:
    """Return what the model asks a bundle to learn, or refuse a model that this recipe cannot
    train."""
    system, schedule = spec.system, spec.regimen.schedule()
    spec.refuse_noise("a bundle")
    if schedule.cycles:
        raise InputError("a bundle cannot hold a `steady` dose. Write out the doses before it.")
    if spec.end is None:
        raise InputError("training needs a time span. Add [time] end.")
    if not system.inputs:
        raise InputError("the equations have no free name, so there is one solution only. Add one.")
    ranges = central_ranges(spec) | spec.ranges
    for key in system.inputs:
        if key not in ranges:
            raise InputError(
                f"{spec.foreign.get(key, '[ranges]')}: {key!r} has no range. Add {key} = "
                f"[low, high] under [ranges], or give it a prior. "
                + suggest(key, [*spec.owners, *ranges])
            )
    if not system.is_smooth and (recipe.method, recipe.form) != ("solver", "basis"):
        raise InputError(
            "doses, inputs, events, delays, algebraic states and a steady start need the solver "
            "method and the basis form. Use those."
        )
    return Task(system, schedule, Region.box({key: ranges[key] for key in system.inputs}), spec.end)


def _objective_class(recipe: Recipe) -> Callable[..., BasisObjective | PointwiseObjective]:
    if recipe.form == "basis":
        return BasisObjective
    if recipe.method == "solver":
        return SolverObjective
    return PlainResidual if recipe.loss == "plain" else PropagatedResidual


def _share(recipe: Recipe, share: float) -> dict[str, Any]:
    """Return the options that give a run this share of the recipe's budget."""
    steps = recipe.steps and max(int(recipe.steps * share), 1)
    return {"minutes": recipe.minutes and recipe.minutes * share, "steps": steps}


def _identity(task: Task, recipe: Recipe, seed: int) -> dict[str, Any]:
    """Return what a run must share with a checkpoint to resume it, as JSON would give it back."""
    options = {key: value for key, value in dataclasses.asdict(recipe).items() if key != "device"}
    model = {"model": task.system.to_dict(), "region": task.region.ranges, "end": task.end}
    return json.loads(json.dumps({**model, **options, "seed": seed}))


def _train(
    task: Task, recipe: Recipe, seed: int, progress: Progress, path: PathLike | None, resume: bool
) -> BundleCore:
    began, identity = time.perf_counter(), _identity(task, recipe, seed)
    earlier = TrainingCheckpoint.load(path, identity) if resume and path else None
    setup, batches, held_out, stopping = np.random.default_rng(seed).spawn(4)
    progress("train", 0.0)
    size = int(np.clip(_VALIDATION_SIZE // len(task.system.states), *_VALIDATION_COUNTS))
    validation = ValidationSet(task, held_out, size)
    # Stopping looks at other points than those that the reported error comes from.
    stop_set = ValidationSet(task, stopping, size // 4) if recipe.target_error else validation

    def run(task: Task, recipe: Recipe, began: float, path: Any) -> tuple[Loop, BundleCore]:
        seconds = 60 * (recipe.minutes or np.inf)
        task = replace(task, deadline=began + _GATHERING * seconds)
        learned, logs = task, None
        if recipe.method == "residual" and recipe.scaled:
            learned, logs = in_logs(task)

        def bundle() -> BundleCore:
            own = objective.bundle()
            return own if logs is None else replace(own, system=task.system, logarithmic=logs)

        with TrainingThreads() as workers:
            objective = _objective_class(recipe)(learned, recipe, setup, workers)
            loop = Loop(objective, recipe, batches, identity, workers)
            loop.seconds = min(time.perf_counter() - began, _MOST_PREPARATION * seconds)
            if earlier and path:
                loop.resume(earlier)
            loop.run(progress, lambda: stop_set.errors(bundle()).mean(), path)
        return loop, bundle()

    if (recipe.method, recipe.form) == ("residual", "basis"):
        first = replace(recipe, form="pointwise", **_share(recipe, _TEACHING))
        loop, teacher = run(task, first, began, path)
        second = Recipe(terms=recipe.terms, device=recipe.device, **_share(recipe, 1 - _TEACHING))
        _, bundle = run(replace(task, teacher=teacher), second, time.perf_counter(), None)
    else:
        loop, bundle = run(task, recipe, began, path)
    record = {
        "method": recipe.method,
        "steps": loop.optimiser.steps,
        "seconds": loop.seconds,
        "seed": seed,
        "problems": _problems(loop, validation, bundle),
    }
    if path and os.path.exists(path):
        os.remove(path)
    return validation.stamp(bundle, record)


def _problems(loop: Loop, validation: ValidationSet, bundle: BundleCore) -> list[str]:
    """Return the reasons not to rely on a trained bundle, in words. A large error is mentioned only
    if no other problem explains it."""
    problems, target = [], loop.recipe.target_error
    errors = validation.errors(bundle).mean((0, 1))
    if loop.diverged:
        problems.append(
            f"The loss turned NaN at step {loop.optimiser.steps}, and again at lower learning "
            "rates, so the last good weights were kept. The network's states probably left the "
            "domain of a log, root or division. Use the solver method, or narrow [ranges]."
        )
    if target and not loop.reached:
        problems.append(
            f"The mean error is {errors.mean():.2g} and the target was {target:g}. Allow more "
            "minutes, or narrow [ranges]."
        )
    spreads = validation.truth.std((0, 1)) + _LEAST_SPREAD * np.abs(validation.truth).mean((0, 1))
    for state, error, spread in zip(validation.states, errors, spreads, strict=True):
        if not error <= _MOST_ERROR_SHARE * spread + _ROUNDING and not problems:
            problems.append(
                f"The mean error in {state}, {error:.2g}, is over {_MOST_ERROR_SHARE:.0%} of that "
                "state's spread. Allow more minutes, narrow [ranges], or shorten the time span."
            )
    return problems
