"""Sobol indices over time: which inputs drive the spread."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesbundle.bundle.bundle import Bundle
from bayesbundle.model.model import Model, spec_of
from bayesbundle.propagation.design import Design
from bayesbundle.propagation.propagate import bundle_at_hand
from bayesbundle.propagation.propagator import Propagator
from bayesbundle.propagation.route import Demand, quickest_route, solver_route
from bayesbundle.propagation.source import Source
from bayesbundle.propagation.times import checked_times
from bayesbundle.runtime.errors import InputError, check_count
from bayesbundle.runtime.threads import one_blas_thread
from bayesbundle.runtime.types import PathLike, silent


def sobol_indices(
    model: Model | PathLike,
    times: Any,
    *,
    inputs: Any = None,
    bundle: Bundle | PathLike | None = None,
    engine: str = "bundle",
    draws: int = 4096,
    seed: int = 0,
) -> Any:
    """Share out each state's variance among the inputs.

    Args:
        model: A `Model` or its file's path.
        times: As for `propagate`.
        inputs: As for `propagate`, but they must be independent, so not a Posterior.
        bundle: As for `propagate`.
        engine: As for `propagate`.
        draws: Rounded up to a power of two. The model is run draws * (inputs + 2) times.
        seed: As for `propagate`.

    Returns:
        A DataFrame by time, state and input. `first` is the share of the variance that the input
        causes alone, and `total` the share that it has any part in; NaN where nothing varies.
    """
    import pandas as pd
    from scipy import stats

    check_count("draws", draws, 16)
    check_count("seed", seed, 0)
    spec, rng = spec_of(model), np.random.default_rng(seed)
    spec.refuse_noise("Sobol indices")
    times, given = checked_times(times, spec.system), bundle_at_hand(spec, inputs, bundle, engine)
    source = Source(spec, inputs, None, None)
    propagator, names = Propagator.of(source, times), _independent(source, inputs)
    used = spec.quantities.names.union(
        spec.system.inputs, *(expr.names for expr in propagator.definitions.values())
    )
    varied, d = [i for i, name in enumerate(names) if name in used], len(names)
    count = 1 << (int(draws) - 1).bit_length()
    indices, u = Design("sobol", 2 * d, count, rng).next(count)
    a, b = u[:, :d], u[:, d:]
    with one_blas_thread():
        demand = Demand(*source.draw(indices, a), count * (len(varied) + 2))
        route, check = solver_route(propagator, demand, None, rng)
        if engine == "bundle":
            route = quickest_route(route, check, demand, given, rng, silent)
        mixed = (np.where(np.arange(d) == i, b, a) for i in varied)
        drawn = (source.draw(indices, x)[0] for x in (a, b, *mixed))
        f = np.array([route(x)[0].reshape(count, -1).T for x in drawn])
    if not np.isfinite(f).all():
        raise InputError("some inputs have no finite solution, so no variance exists. Narrow them.")
    with warnings.catch_warnings(action="ignore"):
        found = stats.sobol_indices(func={"f_A": f[0], "f_B": f[1], "f_AB": f[2:]}, n=count)
    still = (f[0].std(1) <= 1e-12 * np.abs(f[0].mean(1)))[:, None]
    columns = {
        key: np.where(still, np.nan, np.reshape(array, (len(still), -1))).ravel()
        for key, array in (("first", found.first_order), ("total", found.total_order))
    }
    levels = [spec.system.clock(times), propagator.names, [names[i] for i in varied]]
    index = pd.MultiIndex.from_product(levels, names=["time", "state", "input"])
    return pd.DataFrame(columns, index)


def _independent(source: Source, inputs: Any) -> list[str]:
    """Return the input that each coordinate of the design stands for. Refuse dependent inputs."""
    names, priors = [name for block in source.blocks for name in block.names], source.spec.priors
    given = inputs if isinstance(inputs, Mapping) else {}
    linked = any(priors[k].names & set(names) for k in names if k in priors and k not in given)
    if source.count or source.dimension != len(source.blocks) or linked or not names:
        raise InputError(
            "Sobol indices need independent inputs, each with a distribution of its own. Pass "
            "those in inputs, and not points, a posterior, a joint distribution or a hierarchy."
        )
    return names
