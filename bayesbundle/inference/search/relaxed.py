"""Easier versions of a data set. A run that opens on one avoids some false modes."""

from dataclasses import replace

import numpy as np

from bayesbundle.data import cells
from bayesbundle.dataset.dataset import LIMIT, Dataset, Series
from bayesbundle.expressions.graph import log, number
from bayesbundle.model.distribution import VALUE, Distribution

# A beginning with fewer observation times says too little to steer a run.
_FEWEST_TIMES = 4
# This sd of the noise is assumed on the log scale. It need only make the data outweigh the priors.
_LOG_SD = 0.3
# Predictions are kept above this share of the largest value, so that their logs are finite.
_FLOOR = 1e-12


def early_parts(dataset: Dataset) -> list[Dataset]:
    """Return ever longer beginnings of the data. Fitting them in turn avoids the false modes of
    oscillating systems, in which whole cycles are out of step."""
    times = np.unique(np.concatenate([s.data[dataset.spec.time] for s in dataset.series]))
    counts = (len(times) // share for share in (16, 8, 4, 2))
    parts = [dataset.until(times[count]) for count in counts if count >= _FEWEST_TIMES]
    return [part for part in parts if part.series]


def _logged(series: Series) -> Series:
    """Return the series' exact, positive values with normal noise on their logs. If they are not
    the majority, or the distribution has no mean or location, return the series itself."""
    arguments = series.distribution.arguments
    centre = arguments.get("mean", arguments.get("loc"))
    keep = (series.values > 0) & (series.data[LIMIT] == cells.EXACT)
    if centre is None or 2 * keep.sum() <= len(keep):
        return series
    # The floor is a power of ten, so that similar data sets share their compiled code.
    floor = _FLOOR * 10 ** np.ceil(np.log10(series.values.max()))
    noise = Distribution("Normal", (0.5 * log(centre * centre + floor**2), number(_LOG_SD)))
    kept = series.take(keep)
    return replace(kept, distribution=noise, data=kept.data | {VALUE: np.log(kept.values)})


def on_log_scale(dataset: Dataset) -> list[Dataset]:
    """Return the data with positive columns compared by ratio, or nothing if there are none.
    On the linear scale, a prediction that is decades too small has no slope, and makes a plateau.
    """
    series = [_logged(series) for series in dataset.series]
    return [replace(dataset, series=series)] if series != dataset.series else []
