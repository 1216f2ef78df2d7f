"""`fit`: a model and a table in, a verified posterior out."""

import json
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from bayesbundle.bundle import file
from bayesbundle.bundle.bundle import ENGINES, Bundle, given_bundle
from bayesbundle.bundle.core import BundleCore
from bayesbundle.dataset.binding import bind
from bayesbundle.inference.model_fit import ModelFit
from bayesbundle.inference.old_checkpoints import migrated
from bayesbundle.inference.settings import FULL, WITH_BUNDLE, Settings, check_minutes, is_program
from bayesbundle.model.model import Model, spec_of
from bayesbundle.posterior.posterior import Posterior
from bayesbundle.runtime.checkpoint import FitCheckpoint
from bayesbundle.runtime.errors import InputError, check_choice, with_warning
from bayesbundle.runtime.folders import digest
from bayesbundle.runtime.jobs import Jobs, open_jobs
from bayesbundle.runtime.types import PathLike, Progress


def _identity_of(
    model: Any, data: Any, given: Sequence[BundleCore], settings: Settings
) -> dict[str, Any]:
    """Return all that decides a fit's jobs, under the names that an error gives. `model` and
    `data` are any JSON that tells them from others."""
    return {
        "model": digest(json.dumps(model).encode()),
        "table of data": digest(json.dumps(data).encode()),
        "bundle": digest(b"".join(map(file.identity, given))) if given else None,
        "sampler": settings.sampler,
        "engine": settings.engine,
        "number of draws": settings.draws and int(settings.draws),
        "number of chains": int(settings.chains),
        "seed": int(settings.seed),
    }


def fit(
    model: Model | PathLike | Callable[..., Any],
    data: Any = None,
    *,
    sampler: str = "nuts",
    engine: str = "bundle",
    bundle: Bundle | PathLike | None = None,
    draws: int | None = None,
    chains: int = 4,
    seed: int = 0,
    progress: Progress | None = None,
    evidence: bool = False,
    minutes: float | None = None,
    checkpoint: PathLike | None = None,
    resume: bool = False,
    scheduler: Any = None,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
) -> Posterior:
    """Search for modes, learn a network while sampling, draw, and verify the draws with a solver.

    Args:
        model: A `Model`, the path of a model, SBML or PEtab file, or a Pyro program.
        data: A table's path, a DataFrame or a dict of columns. A PEtab problem brings its own.
        sampler: "nuts" is compiled, by far the fastest, and the only one that is tempered or takes
            a population group by group. "pyro" is Pyro's NUTS, and "emcee" is emcee's ensembles.
        engine: "bundle", or "solver" to train no network.
        bundle: A bundle to reuse, or its path. It must be for the same equations and constants;
            data and priors may differ.
        draws: Per chain. By default, enough for an effective sample size of 2,000.
        chains: How many independent chains.
        seed: One seed gives one result on one machine.
        progress: Called as `progress(stage, share done)`. Without it, a fit reports to stderr after
            20 s.
        evidence: Add `log_evidence` and `log_evidence_se` to the result's `run`.
        minutes: Stop then, and return what there is.
        checkpoint: A folder in which work is saved. The same fit goes on from there.
        resume: Refuse a checkpoint that is missing or from another fit, in place of replacing it.
        scheduler: A Dask scheduler's address or a Client. It changes no result. Not for a program.
        args: A Pyro program's positional arguments.
        kwargs: Its keyword arguments.

    Returns:
        The draws with their verdict. If they should not be trusted, there is also a warning.

    Raises:
        InputError: For bad input.
    """
    began, effort = time.monotonic(), FULL if bundle is None else WITH_BUNDLE
    settings = Settings(sampler, engine, draws, chains, seed, effort, bool(evidence))
    check_minutes(minutes)
    if resume and checkpoint is None:
        raise InputError(
            "resume needs the checkpoint to go on from. Pass its folder as checkpoint."
        )

    def prepare(jobs: Jobs, model: Any, data: Any, given: Sequence[BundleCore]) -> None:
        assert checkpoint is not None
        identity = _identity_of(model, data, given, settings)
        jobs.checkpoint = FitCheckpoint(checkpoint, identity, resume, migrated)

    rng = np.random.default_rng(seed)
    if is_program(model, data, bundle, args, kwargs, scheduler):
        from bayesbundle.inference.program import fit_program

        check_choice("engine", engine, ENGINES)
        with open_jobs(progress, minutes, None, began) as jobs:
            result = fit_program(
                model,
                args,
                kwargs or {},
                settings,
                rng,
                jobs,
                None if checkpoint is None else prepare,
            )
    else:
        dataset = bind(spec_of(model), data)
        given = given_bundle(bundle, dataset.spec.system, engine)
        with open_jobs(progress, minutes, scheduler, began) as jobs:
            if checkpoint is not None:
                columns = {key: column.tolist() for key, column in dataset.columns.items()}
                prepare(jobs, dataset.spec.tables, columns, [given] if given else [])
            result = ModelFit(dataset, given, settings, rng, jobs).run()
    return with_warning(Posterior(result))
