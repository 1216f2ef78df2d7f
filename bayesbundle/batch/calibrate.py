"""`calibrate`: simulation-based calibration (Talts et al. 2018).

If parameters are drawn from the prior and data from them, then each parameter's rank among its
posterior's draws is uniform, provided that the posteriors are right.
"""

import datetime
import functools
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesbundle.batch.calibration import Calibration
from bayesbundle.batch.shared_bundle import Fitter, train_shared
from bayesbundle.batch.workers import Failure, open_workers
from bayesbundle.bundle.bundle import Bundle, given_bundle
from bayesbundle.data import cells
from bayesbundle.dataset.binding import bind, rebind
from bayesbundle.dataset.dataset import LIMIT, Dataset, Series
from bayesbundle.inference.settings import Settings
from bayesbundle.likelihood.coordinates import Coordinates
from bayesbundle.likelihood.prediction import pointwise, simulate, solve_groups
from bayesbundle.model.distribution import VALUE
from bayesbundle.model.model import Model, spec_of
from bayesbundle.model.spec import ModelSpec
from bayesbundle.ode.solver import TIGHT
from bayesbundle.posterior.core import flatten, named_draws
from bayesbundle.runtime.errors import InputError, check_count, with_warning
from bayesbundle.runtime.types import Array, PathLike, Progress, silent
from bayesbundle.runtime.versions import versions
from bayesbundle.verdict.calibration import DRAWS

# The log likelihood is ranked beside the parameters, whose ranks alone would pass a fit that
# ignored the data (Modrák et al. 2023).
_LIKELIHOOD = "log likelihood"

# This stops a slip of the finger. The ranks of so many fits already show any bias that matters.
_MOST_FITS = 100_000


@dataclass(frozen=True, eq=False)
class _Simulator:
    """A maker of simulated data sets that have the user's times, groups and other columns."""

    columns: dict[str, Array]
    origin: datetime.datetime | None
    seed: int

    def truth(self, dataset: Dataset, index: int) -> tuple[dict[str, Array], np.random.Generator]:
        rng = np.random.default_rng([self.seed, index, 99])
        return Coordinates.of(dataset).draw_values(rng, 1), rng

    def __call__(self, spec: ModelSpec, item: tuple[int]) -> Dataset:
        design = rebind(spec, self.columns, "simulated data", self.origin)
        values, rng = self.truth(design, *item)
        made = simulate(design, values, solve_groups(design, values, TIGHT), rng)
        if not all(np.isfinite(y).all() for y in made.values()):
            raise InputError("no data could be simulated from this prior draw. Narrow the priors.")
        return replace(design, series=[_observed(s, made[s.column][0]) for s in design.series])


def _observed(series: Series, y: Array) -> Series:
    """Return the series with the values `y`, censored at its outermost detection limits."""
    low, high = series.detection_limits
    limits = np.select([y <= low, y > high], [cells.AT_MOST, cells.ABOVE], cells.EXACT)
    values = np.select([y <= low, y > high], [low, high], y)
    return replace(series, data=series.data | {VALUE: values, LIMIT: limits.astype(float)})


def _ranks(fitter: Fitter, simulator: _Simulator, item: tuple[int]) -> dict[str, int] | Failure:
    result = fitter.fit(item)
    if not result.run["trustworthy"]:
        return Failure(" ".join(result.run["problems"]))
    dataset, draws = result.dataset, result.values(DRAWS)
    assert dataset is not None
    truth, rng = simulator.truth(dataset, *item)
    values = {key: np.vstack([truth[key], draws[key]]) for key in draws}
    terms = pointwise(dataset, values, solve_groups(dataset, values, TIGHT))
    named, labels = named_draws(dataset, {key: x[None] for key, x in values.items()})
    named[_LIKELIHOOD] = np.hstack([*terms.values()]).sum(1)[None]
    names, (flat,) = flatten(named, labels)
    # Ties are broken at random, or a quantity that is sometimes constant would fail.
    ranks = (flat[1:] < flat[0]).sum(0) + rng.integers((flat == flat[0]).sum(0))
    return dict(zip(names, ranks.tolist(), strict=True))


def calibrate(
    model: Model | PathLike,
    data: Any = None,
    *,
    fits: int = 200,
    engine: str = "bundle",
    bundle: Bundle | PathLike | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Calibration:
    """Fit data simulated from the priors, and test whether the true values fall where the
    posteriors say they should.

    It tests the computation for this model and design, and not whether the model suits the data.

    Args:
        model: A `Model` or its file's path.
        data: The table whose times and design are simulated.
        fits: How many data sets to simulate. Each is fitted as by `fit_many`.
        engine: As for `fit`.
        bundle: As for `fit`.
        workers: As for `fit_many`.
        scheduler: As for `fit_many`.
        seed: Seeds the simulations and the fits.
        progress: Called as `progress(stage, share done)`.

    Returns:
        The ranks of the true values, with a verdict.
    """
    check_count("fits", fits, 20, _MOST_FITS)
    settings, design = Settings("nuts", engine, seed=seed), bind(spec_of(model), data)
    design.spec.refuse_noise("calibrate")
    for own in design.series:
        if own.distribution.marginal or own.distribution.kind == "Hazard":
            raise InputError(
                f"{design.spec.source}: [observations] {own.column}: calibrate does not support "
                "Hazard, Multinomial or correlation_time, whose cells cannot be drawn one by one."
            )
    spec, core = design.spec, given_bundle(bundle, design.spec.system, engine)
    simulator, progress = _Simulator(design.columns, design.origin, int(seed)), progress or silent
    fitter, items = Fitter.of(spec, settings, simulator), [(i,) for i in range(fits)]
    began, notes, found = time.perf_counter(), list[str](), {}
    with open_workers(workers, scheduler, fits) as pool:
        if core is None and engine == "bundle":
            core, notes = train_shared(fitter, items, tuple, design.end, pool, progress)
        work = functools.partial(_ranks, fitter.using(core), simulator)
        for (index,), outcome in pool.map(work, items, fits):
            found[index] = outcome
            progress("fit", len(found) / fits)
    calibration = Calibration(
        dict(sorted(found.items())),
        engine="bundle" if core else "solver",
        notes=notes,
        seed=int(seed),
        seconds=time.perf_counter() - began,
        model=spec.source,
        data=design.source,
        versions=versions(),
    )
    return with_warning(calibration)
