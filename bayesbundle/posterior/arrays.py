"""The draws of an indexed name's entries, gathered into one array."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bayesbundle.model.rewriting.draft import Axis
from bayesbundle.model.rewriting.indices import entries_of
from bayesbundle.model.spec import ModelSpec
from bayesbundle.runtime.types import Array


class Gathered(NamedTuple):
    """`array` is (chains, draws, one axis for each of `axes`), and then any axis of groups."""

    axes: tuple[Axis, ...]
    entries: list[str]
    array: Array


def gathered(spec: ModelSpec, draws: Mapping[str, Array]) -> dict[str, Gathered]:
    """Return each indexed name of which every entry has draws, all of one shape."""
    found = {}
    for base, axes in spec.as_written.arrays.items():
        entries = entries_of(base, axes)
        shapes = {draws[key].shape if key in draws else () for key in entries}
        if base not in draws and len(shapes) == 1 and all(shapes):
            stacked, sizes = np.stack([draws[k] for k in entries], 2), [len(x.labels) for x in axes]
            array = stacked.reshape(*stacked.shape[:2], *sizes, *stacked.shape[3:])
            found[base] = Gathered(axes, entries, array)
    return found
