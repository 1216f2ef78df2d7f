"""A fitted study, predicted and simulated again with the same doses, times and covariates."""

import numpy as np

from bayesbundle.dataset.dataset import Dataset
from bayesbundle.likelihood.prediction import cell_values, centre_of, simulate, solve_groups
from bayesbundle.model.priors import draw_own
from bayesbundle.posterior.core import PosteriorCore
from bayesbundle.runtime.errors import InputError
from bayesbundle.runtime.types import Arrays

# A prediction is the median over this many draws.
_PREDICTED_DRAWS = 200
# Studies are simulated in batches whose states are about so many numbers.
_BATCH_NUMBERS = 10_000_000


def check_plain(dataset: Dataset, what: str) -> None:
    """Refuse a model whose cells cannot be compared with a solution that is not random."""
    dataset.spec.refuse_noise(what)
    if all(x.distribution.kind == "Hazard" for x in dataset.series):
        raise InputError(f"a time to an event has no value for {what}. Use plot_fit.")


def _with_new_groups(dataset: Dataset, values: Arrays, rng: np.random.Generator | None) -> Arrays:
    """Return the values with new effects, or without a generator a typical group's."""
    shared = {key: values[key] for key in dataset.spec.shared}
    shape = (len(next(iter(values.values()))), len(dataset.groups))
    return draw_own(dataset.spec, shared | dataset.covariates, shape, rng)


def predictions(result: PosteriorCore, dataset: Dataset, typical: bool) -> Arrays:
    """Return each column's noiseless predictions (cells): for the groups themselves, or for
    `typical` ones, whose own parameters are at their priors' medians."""
    values = result.values(_PREDICTED_DRAWS)
    values = _with_new_groups(dataset, values, None) if typical else values
    states, found = solve_groups(dataset, values), {}
    for series in dataset.series:
        alone = series.distribution.marginal or series.distribution
        centres = centre_of(alone, cell_values(dataset, series, values, states)) + 0 * series.values
        found[series.column] = np.ma.median(np.ma.masked_invalid(np.atleast_2d(centres)), 0).filled(
            np.nan
        )
    return found


def simulated_studies(
    result: PosteriorCore, dataset: Dataset, count: int, rng: np.random.Generator
) -> Arrays:
    """Return each column's cells (studies, cells), uncensored. Each study has its own draw of the
    shared parameters, and new groups."""
    values = {key: np.resize(x, (count, x.shape[1])) for key, x in result.values(count).items()}
    size = sum(len(group.times) for group in dataset.groups) * len(dataset.spec.system.states)
    parts, step = [], max(_BATCH_NUMBERS // size, 1)
    for first in range(0, count, step):
        own = _with_new_groups(
            dataset, {k: x[first : first + step] for k, x in values.items()}, rng
        )
        parts.append(simulate(dataset, own, solve_groups(dataset, own), rng))
    return {key: np.vstack([part[key] for part in parts]) for key in parts[0]}
