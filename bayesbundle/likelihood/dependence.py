"""Which of the shared coordinates can change each part of a data set's likelihood."""

import functools
from collections.abc import Set as AbstractSet

import numpy as np

from bayesbundle.dataset.dataset import Dataset, Series, states_read
from bayesbundle.expressions.graph import names_in
from bayesbundle.likelihood.coordinates import coupled_parameters, free, mappings
from bayesbundle.likelihood.layout import layout_of
from bayesbundle.model.spec import ModelSpec
from bayesbundle.ode.dependence import inputs_behind
from bayesbundle.runtime.types import Array

_inputs_behind = functools.lru_cache(maxsize=4)(inputs_behind)


def coordinates_behind(spec: ModelSpec, names: AbstractSet[str]) -> frozenset[int]:
    """Return the coordinates on which the parameters among these names depend."""
    needed = names_in(x.value for key, x in mappings(spec, False, False).items() if key in names)
    return frozenset(i for i, key in enumerate(spec.shared) if free(key) in needed)


def coordinates_read(spec: ModelSpec, series: Series, names: frozenset[str]) -> frozenset[int]:
    """Return the coordinates behind these names, and behind the states that a column reads."""
    system = spec.system
    states = {system.states[i] for i, _ in states_read(spec, series).values()}
    return coordinates_behind(spec, names.union(*map(_inputs_behind(system).__getitem__, states)))


def columns_touched(dataset: Dataset) -> Array:
    """Return a mask (shared coordinates, the layout's parts) of what each coordinate can change."""
    spec, parts = dataset.spec, layout_of(dataset).parts
    touched = np.zeros((len(spec.shared), len(parts)), bool)
    for number, part in enumerate(parts):
        own = coordinates_read(spec, part.series, part.series.distribution.names)
        touched[sorted(own), number] = True
    coupled = coupled_parameters(spec, False, False)
    touched[[key in coupled for key in spec.shared]] = True
    return touched
