"""`fit`: a model and a table in, a verified posterior out."""

import warnings
from typing import Any

import numpy as np

from bayesbundle._errors import UntrustworthyWarning
from bayesbundle._threads import one_blas_thread
from bayesbundle._types import PathLike, Progress, silent
from bayesbundle.bundle.bundle import Bundle, given_bundle
from bayesbundle.inference.line import Fit
from bayesbundle.inference.settings import FULL, WITH_BUNDLE, Settings
from bayesbundle.likelihood.binding import bind
from bayesbundle.model.model import Model, spec_of
from bayesbundle.posterior.posterior import Posterior


def fit(
    model: Model | PathLike,
    data: Any,
    *,
    sampler: str = "nuts",
    engine: str = "bundle",
    bundle: Bundle | PathLike | None = None,
    draws: int | None = None,
    chains: int = 4,
    seed: int = 0,
    progress: Progress | None = None,
) -> Posterior:
    """Locate the posterior, train a bundle there, sample, and verify the draws with a solver.

    `data` is a file's path, a DataFrame or a dict of columns. `sampler` is "nuts", "pyro" or
    "emcee". `engine="solver"` skips the bundle, and `bundle` reuses a saved one. `draws` is per
    chain; by default there are enough for an effective sample size of 2,000.
    `progress(stage, share done)` is called along the way.

    Bad input raises InputError. A result that should not be trusted gives a warning.
    """
    effort = FULL if bundle is None else WITH_BUNDLE
    settings, spec = Settings(sampler, engine, draws, chains, seed, effort), spec_of(model)
    dataset, given = bind(spec, data), given_bundle(bundle, spec.system, engine)
    with one_blas_thread():
        line = Fit(dataset, settings, np.random.default_rng(seed), progress or silent)
        posterior = Posterior(line.run(given))
    if not posterior.trustworthy:
        warnings.warn(posterior.verdict, UntrustworthyWarning, stacklevel=2)
    return posterior
