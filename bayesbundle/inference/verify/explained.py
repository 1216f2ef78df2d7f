"""How much better than a constant the best draw fits the data."""

import numpy as np

from bayesbundle.data import cells
from bayesbundle.dataset.dataset import LIMIT, Dataset
from bayesbundle.expressions.arrays import evaluate
from bayesbundle.likelihood.prediction import cell_values, solve_groups
from bayesbundle.runtime.types import Arrays

# With fewer exact cells, a column's scatter says too little.
_FEWEST_CELLS = 8


def explained_share(dataset: Dataset, values: Arrays) -> float:
    """Return the largest share of any column's scatter that one draw explains, or NaN if no column
    can tell. Scatter is the mean absolute deviation, so that outliers do not decide it."""
    states, shares = solve_groups(dataset, values), []
    for series in dataset.series:
        distribution, exact = series.distribution, series.data[LIMIT] == cells.EXACT
        known, y = cell_values(dataset, series, values, states), series.values[exact]
        if len(y) < _FEWEST_CELLS or not np.ptp(y) or distribution.kind == "Hazard":
            continue
        if distribution.discrete:
            (centre,) = evaluate([distribution.family.mean(*distribution.args)], known)
        else:
            centre = distribution.quantile(np.full(len(exact), 0.5), known)
        misses = np.abs(series.values - centre)[exact]
        shares.append(1 - misses.mean() / np.abs(y - np.median(y)).mean())
    return float(np.max(shares)) if shares else np.nan
