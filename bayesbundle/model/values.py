"""Values that a user gives by name, and those that stand in for the rest."""

import copy
import functools
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayesbundle.expressions.arrays import to_numpy
from bayesbundle.expressions.names import suffixed, visible
from bayesbundle.model.rewriting.indices import entries_of
from bayesbundle.model.spec import ModelSpec
from bayesbundle.runtime.errors import InputError, refusing, suggest
from bayesbundle.runtime.types import Array, Arrays


def _initial(state: str, spec: ModelSpec) -> str:
    key = suffixed(state, "_initial")
    while key in spec.owners or key in spec.foreign:
        key = suffixed(key, "_")
    return key


@functools.lru_cache(maxsize=16)
def _with_parameters(spec: ModelSpec, names: frozenset[str]) -> ModelSpec:
    """Return the model with these names as parameters, which take any value without new machine
    code. Their priors go unused."""
    tables = copy.deepcopy(spec.tables)
    for key in sorted(names):
        if key in spec.system.equations:
            tables.setdefault("initial", {})[key] = key = _initial(key, spec)
        for table in ("constants", "definitions", "curves"):
            tables.get(table, {}).pop(key, None)
        tables.setdefault("priors", {})[key] = "Normal(0, 1)"
    tables.pop("ranges", None)
    return ModelSpec(tables, spec.source, spec.translation)


def _as_array(key: str, value: Any) -> Array:
    try:
        array = np.asarray(to_numpy(value))
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        raise InputError(f"values: {key!r} must be a finite number, or an array of them.")
    return array.astype(float)


def _by_entry(spec: ModelSpec, arrays: Arrays) -> Arrays:
    """Return the arrays with one for each entry of an indexed name. Such a name's last axes are its
    indices, and one number stands for all entries."""
    found = {}
    for key, array in arrays.items():
        if not (axes := spec.arrays.get(key)) or key in spec.owners:
            found[re.sub(r"\s*,\s*", ",", key) if spec.dimensions else key] = array
            continue
        shape = tuple(len(axis.labels) for axis in axes)
        if array.ndim and array.shape[-len(shape) :] != shape:
            raise InputError(f"values: {key!r} has the shape {shape}. Give that, or one number.")
        flat = array.reshape(*array.shape[: -len(shape)], -1)
        entries = enumerate(entries_of(key, axes))
        found = {own: flat[..., i % flat.shape[-1]] for i, own in entries} | found
    return found


class Given:
    """The values that a user gave. `spec` is the model with every given name made a parameter. A
    state's name stands for its initial value, and `ke[A]` for one group's parameter. `shape` is the
    arrays' broadcast shape."""

    def __init__(self, spec: ModelSpec, values: Any) -> None:
        if values is not None and not hasattr(values, "items"):
            raise InputError(f"values is a {type(values).__name__}. Pass a dict by name.")
        arrays = {str(k): _as_array(k, v) for k, v in ({} if values is None else values).items()}
        arrays = _by_entry(spec, arrays)
        timings = [x for dose in spec.regimen.doses for x in dose.parts[1:3] if isinstance(x, str)]
        tables = ("equations", "implicit", "constants", "definitions")
        others = [*visible(key for x in tables for key in spec.table(x)), *spec.foreign, *timings]
        for key in arrays.keys() - {*spec.priors, *others}:
            if not any(key.startswith(f"{own}[") for own in spec.local):
                known = [*spec.priors, *others]
                raise InputError(f"values: the model has no {key!r}. {suggest(key, known)}")
        with refusing("values: the arrays differ in length. Give them one shape.", ValueError):
            self.shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
        names = frozenset(others).intersection(arrays)
        self.spec, self._ranges = _with_parameters(spec, names) if names else spec, spec.ranges
        self._arrays = {
            _initial(key, spec) if key in spec.system.equations else key: array[..., None]
            for key, array in arrays.items()
        }

    def filled(
        self, spec: ModelSpec, labels: Sequence[str], covariates: Mapping[str, Array]
    ) -> Arrays:
        """Return every value as an array (..., 1), or (..., groups) where it differs by group. What
        was not given takes its nominal value, else its prior's median, else the middle of its
        range. `spec` is `self.spec` after any rewriting for the data."""
        unused = set(self._arrays)
        values = {key: np.mean(ends, keepdims=True) for key, ends in self._ranges.items()}
        values |= covariates
        for key in spec.prior_order:
            prior = spec.priors[key]
            if key in self._arrays or key in spec.nominal:
                values[key] = self._arrays.get(key, np.array([spec.nominal.get(key)]))
            else:
                self._require(prior.names, values)
                values[key] = prior.quantile(np.array([0.5]), values)
            for g, label in enumerate(labels if key in spec.local else ()):
                if (own := f"{key}[{label}]") in self._arrays:
                    is_own = np.arange(len(labels)) == g
                    values[key] = np.where(is_own, self._arrays[own], values[key])
                    unused.remove(own)
        for key in sorted(unused - spec.priors.keys()):
            label = key.rpartition("[")[2].removesuffix("]")
            raise InputError(
                f"values: {key!r} names no group of the data. {suggest(label, labels)}"
            )
        self._require(frozenset(spec.system.inputs), values)
        return values

    def _require(self, names: frozenset[str], values: Arrays) -> None:
        for key in sorted(names - values.keys()):
            raise InputError(
                f"{self.spec.source}: {self.spec.foreign[key]}: nothing gives a value for {key!r}. "
                "Give it one, or a prior or a constant, or pass data with such a column. "
                + suggest(key, self.spec.owners)
            )
