"""A job's label tells a checkpoint whether a stored result is this job's.

It has two parts. The outline gives the function and its plain arguments, and is all that formats 1
and 2 stored. The digest covers every argument in depth, such as a density's tolerance and a
sampler's tuning. Numbers count to a few digits, since another processor rounds them differently.
"""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import partial

import numpy as np

from bayesbundle.runtime.folders import digest
from bayesbundle.runtime.types import Arrays, KeptOnWorkers

_SEPARATOR = " #"
# A larger array is described by this many evenly spaced entries, so that labels stay cheap.
_MOST_ENTRIES = 4096
# Each entry has its own weight, so that a change of order or of sign shows.
_WEIGHTS = np.cos(np.arange(_MOST_ENTRIES))


def _described(item: object) -> str:
    if isinstance(item, np.ndarray):
        entries = item.ravel()[:: item.size // _MOST_ENTRIES + 1]
        finite = np.where(np.isfinite(entries), entries, 0.0)
        return f"{item.shape} {finite @ _WEIGHTS[: len(finite)]:.4g}"
    if isinstance(item, float):
        return f"{item:.4g}"
    if isinstance(item, int | str | np.generic):
        return str(item)
    if isinstance(item, list | tuple | Mapping):
        parts = item.items() if isinstance(item, Mapping) else item
        return f"({' '.join(map(_described, parts))})"
    # The model and the data are in the checkpoint's identity already.
    if is_dataclass(item) and not isinstance(item, KeptOnWorkers):
        return _described([getattr(item, x.name) for x in fields(item) if x.compare])
    return type(item).__name__


def label_of(job: partial[Arrays], suffix: str = "") -> str:
    """Return the label. A `suffix` to the function's name sets it apart from all without it."""
    arrays = [x for x in job.args if isinstance(x, np.ndarray)]
    sizes = [f"{x.shape} {np.abs(x[np.isfinite(x)]).sum():.4g}" for x in arrays]
    counts = [str(x) for x in job.args if type(x) is int]
    outline = " ".join([job.func.__name__ + suffix, *sizes, *counts])
    return outline + _SEPARATOR + digest(_described([job.args, job.keywords]).encode())[:16]


def matches(stored: str, label: str) -> bool:
    """Return whether a stored label is this one. One of an earlier format is only an outline."""
    return stored in (label, label.partition(_SEPARATOR)[0])
