"""`fit`: a model and a table in, a verified posterior out."""

import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from bayesbundle._errors import InputError, UntrustworthyWarning, check_choice
from bayesbundle._types import PathLike, Progress
from bayesbundle.bundle.bundle import ENGINES, Bundle, given_bundle
from bayesbundle.bundle.core import BundleCore
from bayesbundle.inference.checkpoint import Checkpoint, identity_of
from bayesbundle.inference.jobs import Jobs, open_jobs
from bayesbundle.inference.model_fit import ModelFit
from bayesbundle.inference.settings import FULL, WITH_BUNDLE, Settings, check_minutes, is_program
from bayesbundle.likelihood.binding import bind
from bayesbundle.model.model import Model, spec_of
from bayesbundle.posterior.posterior import Posterior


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

    `data` is a file's path, a DataFrame or a dict of columns. A PEtab problem brings its own.
    `model` may also be a Pyro program, which is called with `args` and `kwargs`.

    `sampler` is "nuts", "pyro" or "emcee". `engine="solver"` trains no network, and `bundle`
    reuses a saved one. `draws` is per chain; by default there are enough for an effective sample
    size of 2,000.
    `progress(stage, share done)` is called along the way; without it, a long fit reports to stderr.

    `evidence` adds `log_evidence` and `log_evidence_se` to the result's `run`. After `minutes`,
    the fit stops and returns what there is. It saves its work in the folder `checkpoint`, and the
    same fit goes on from there. With `resume`, a checkpoint that is missing or from another fit is
    refused; without, it is replaced. `scheduler` is a Dask scheduler's address or a Client, and
    changes no result; it serves a Model only.

    Bad input raises InputError. A result that should not be trusted gives a warning.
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
        jobs.checkpoint = Checkpoint(checkpoint, identity_of(model, data, given, settings), resume)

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
    posterior = Posterior(result)
    if not posterior.trustworthy:
        warnings.warn(posterior.verdict, UntrustworthyWarning, stacklevel=2)
    return posterior
