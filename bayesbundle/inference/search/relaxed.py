"""Easier versions of a data set. A climb that begins on one avoids some false modes."""

from dataclasses import replace

import numpy as np

from bayesbundle.data import cells
from bayesbundle.dataset.dataset import LIMIT, Dataset, Series
from bayesbundle.expressions.graph import log, number
from bayesbundle.model.distribution import VALUE, Distribution

_FEWEST_TIMES = 4
# On the log scale: the noise, and how far below the largest value a prediction still has a slope.
_LOG_SD, _FLOOR = 0.3, 1e-12


def early_parts(dataset: Dataset) -> list[Dataset]:
    """Ever longer beginnings. They steer clear of the false modes of oscillating systems, in
    which whole cycles are out of step."""
    times = np.unique(np.concatenate([s.data[dataset.spec.time] for s in dataset.series]))
    counts = (len(times) // share for share in (16, 8, 4, 2))
    parts = [dataset.until(times[count]) for count in counts if count >= _FEWEST_TIMES]
    return [part for part in parts if part.series]


def _logged(series: Series) -> Series:
    arguments = dict(
        zip(series.distribution.family.arguments, series.distribution.args, strict=True)
    )
    centre = arguments.get("mean", arguments.get("loc"))
    keep = (series.values > 0) & (series.data[LIMIT] == cells.EXACT)
    if centre is None or 2 * keep.sum() <= len(keep):
        return series
    # A power of ten, so that similar data sets share their compiled code.
    floor = _FLOOR * 10 ** np.ceil(np.log10(series.values.max()))
    noise = Distribution("Normal", (0.5 * log(centre * centre + floor**2), number(_LOG_SD)))
    kept = series.take(keep)
    return replace(kept, distribution=noise, data=kept.data | {VALUE: np.log(kept.values)})


def on_log_scale(dataset: Dataset) -> list[Dataset]:
    """With positive columns compared by ratio, if there are any. A prediction that is too small
    by decades has no slope on the linear scale, and makes a plateau."""
    series = [_logged(series) for series in dataset.series]
    return [replace(dataset, series=series)] if series != dataset.series else []
