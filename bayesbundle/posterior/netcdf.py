"""Groups of labelled arrays, written as xarray would write them.

Importing xarray, and with it pandas and any Dask, takes as long as a whole fit.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayesbundle._files import atomic
from bayesbundle._types import PathLike


@dataclass(frozen=True)
class Group:
    """The arguments of an xarray Dataset: each entry is (axes, array) or (axes, array, attrs)."""

    variables: dict[str, tuple[Any, ...]]
    coords: dict[str, tuple[Any, ...]] = field(default_factory=dict)


def _add(file: Any, key: str, axes: tuple[str, ...], values: Any, attrs: Any = ()) -> None:
    import h5py

    array, attrs, kind = np.asarray(values), dict(attrs), None
    if array.dtype.kind == "U":
        array, kind = array.astype(object), h5py.string_dtype()
    elif array.dtype == bool:
        array, attrs["dtype"] = array.astype(np.int8), "bool"
    for axis, size in zip(axes, array.shape, strict=True):
        if axis not in file.dimensions:
            file.dimensions[axis] = size
    file.create_variable(key, axes, kind or array.dtype, data=array).attrs.update(attrs)


def write(path: PathLike, groups: Mapping[str, Group], attrs: Mapping[str, Any]) -> None:
    import h5netcdf

    with atomic(path) as scratch, h5netcdf.File(scratch, "w") as root:
        root.attrs.update(attrs)
        for name, group in groups.items():
            file = root.create_group(name)
            for key, entry in (group.coords | group.variables).items():
                _add(file, key, *entry)
            if beside := [key for key, (axes, _) in group.coords.items() if axes != (key,)]:
                for key in group.variables:
                    file[key].attrs["coordinates"] = " ".join(beside)
