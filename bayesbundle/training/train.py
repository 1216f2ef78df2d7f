"""`train`: a model in, a bundle with its measured error out."""

import dataclasses
import json
import os
import time
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from bayesbundle._errors import InputError, UntrustworthyWarning, check_count, place, suggest
from bayesbundle._threads import one_blas_thread
from bayesbundle._types import PathLike, Progress, silent
from bayesbundle.bundle.bundle import Bundle
from bayesbundle.bundle.core import BundleCore
from bayesbundle.bundle.region import Region
from bayesbundle.model.model import Model, spec_of
from bayesbundle.model.priors import central_ranges
from bayesbundle.model.spec import ModelSpec
from bayesbundle.training.basis_objective import BasisObjective
from bayesbundle.training.checkpoint import Checkpoint
from bayesbundle.training.loop import Loop
from bayesbundle.training.objective import Objective
from bayesbundle.training.pointwise_objective import SolverObjective
from bayesbundle.training.recipe import OPTIONS, Recipe, checked, make_recipe
from bayesbundle.training.residual_objectives import PlainResidual, PropagatedResidual
from bayesbundle.training.task import Task, ValidationSet

# The residual method reaches the basis form through a pointwise teacher, with this share of time.
_TEACHING = 0.75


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
    """Train a bundle over the model's [ranges] and time span, and measure it against the solver.

    `method` is "solver" or "residual", and `form` is "basis" or "pointwise". The budget is
    `minutes` (default 1) or `steps`; only `steps` gives one result for one seed. Options left
    out come from the model's [training] table, then from `preset`; docs/training.md lists them.
    A `checkpoint` file is written as training goes, for `resume`, and removed at the end.
    """
    given, spec = locals(), spec_of(model)
    check_count("seed", seed, 0)
    with place(f"{spec.source}: [training]"):
        from_file = checked(spec.table("training"))
    recipe = make_recipe(from_file, checked({key: given[key] for key in OPTIONS}))
    if resume and checkpoint is None:
        raise InputError("resume needs the checkpoint's path. Pass checkpoint= too.")
    with place(spec.source):
        task = task_of(spec, recipe)
    with one_blas_thread():
        bundle = train_task(task, recipe, int(seed), progress or silent, checkpoint, resume)
    for problem in bundle.training["problems"]:
        warnings.warn(problem, UntrustworthyWarning, stacklevel=2)
    return Bundle(bundle)


def task_of(spec: ModelSpec, recipe: Recipe) -> Task:
    system, schedule = spec.system, spec.regimen.schedule()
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
            "doses, inputs, events and a steady start need the solver method and the basis form. "
            "Use those."
        )
    return Task(system, schedule, Region.box({key: ranges[key] for key in system.inputs}), spec.end)


def _objective(task: Task, recipe: Recipe, rng: np.random.Generator) -> Objective:
    if recipe.form == "basis":
        return BasisObjective(task, recipe, rng)
    if recipe.method == "solver":
        return SolverObjective(task, recipe, rng)
    return (PlainResidual if recipe.loss == "plain" else PropagatedResidual)(task, recipe, rng)


def _share(recipe: Recipe, share: float) -> dict[str, Any]:
    steps = recipe.steps and max(int(recipe.steps * share), 1)
    return {"minutes": recipe.minutes and recipe.minutes * share, "steps": steps}


def _identity(task: Task, recipe: Recipe, seed: int) -> dict[str, Any]:
    options = {key: value for key, value in dataclasses.asdict(recipe).items() if key != "device"}
    model = {"model": task.system.to_dict(), "region": task.region.ranges, "end": task.end}
    return json.loads(json.dumps({**model, **options, "seed": seed}))


def train_task(
    task: Task,
    recipe: Recipe,
    seed: int,
    progress: Progress,
    path: PathLike | None = None,
    resume: bool = False,
) -> BundleCore:
    began, identity = time.perf_counter(), _identity(task, recipe, seed)
    earlier = Checkpoint.load(path, identity) if resume and path else None
    setup, batches, held_out, stopping = np.random.default_rng(seed).spawn(4)
    progress("train", 0.0)
    size = max(min(2000, 20_000 // len(task.system.states)), 200)
    validation = ValidationSet(task, held_out, size)
    # Stopping looks at other points than those that the reported error comes from.
    judge = ValidationSet(task, stopping, size // 4) if recipe.target_error else validation

    def run(task: Task, recipe: Recipe, began: float, checkpoints: bool) -> tuple[Loop, BundleCore]:
        deadline = began + 0.25 * 60 * (recipe.minutes or np.inf)
        loop = Loop(
            _objective(replace(task, deadline=deadline), recipe, setup), recipe, batches, identity
        )
        loop.seconds = min(time.perf_counter() - began, 0.5 * 60 * (recipe.minutes or np.inf))
        if earlier and checkpoints:
            loop.resume(earlier)
        return loop, loop.run(
            lambda s: judge.errors(s).mean(), path if checkpoints else None, progress
        )

    if (recipe.method, recipe.form) == ("residual", "basis"):
        first = replace(recipe, form="pointwise", **_share(recipe, _TEACHING))
        loop, teacher = run(task, first, began, True)
        second = Recipe(terms=recipe.terms, device=recipe.device, **_share(recipe, 1 - _TEACHING))
        _, bundle = run(replace(task, teacher=teacher), second, time.perf_counter(), False)
    else:
        loop, bundle = run(task, recipe, began, True)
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
    problems, target = [], loop.recipe.target_error
    errors = validation.errors(bundle).mean((0, 1))
    if loop.stopped == "NaN":
        problems.append(
            f"The loss turned NaN at step {loop.optimiser.steps}, and again at lower learning "
            "rates, so the last good weights were kept. The network's states probably left the "
            "domain of a log, root or division. Use the solver method, or narrow [ranges]."
        )
    if target and loop.stopped != "the target error was reached":
        problems.append(
            f"The mean error is {errors.mean():.2g} and the target was {target:g}. Allow more "
            "minutes, or narrow [ranges]."
        )
    spreads = validation.truth.std((0, 1)) + 1e-9 * np.abs(validation.truth).mean((0, 1))
    for state, error, spread in zip(validation.states, errors, spreads, strict=True):
        if not error <= 0.1 * spread + 1e-12 and not problems:
            problems.append(
                f"The mean error in {state}, {error:.2g}, is over a tenth of that state's spread. "
                "Allow more minutes, narrow [ranges], or shorten the time span."
            )
    return problems
