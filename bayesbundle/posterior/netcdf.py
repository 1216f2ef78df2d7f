"""Groups of labelled arrays, written as xarray would write them.

Importing xarray, and with it pandas and any Dask, would add a tenth to a small fit.
"""

import hashlib
import io
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayesbundle.runtime.errors import InputError
from bayesbundle.runtime.files import atomic, read_bytes
from bayesbundle.runtime.types import PathLike

# The checksum at the end of a file begins with these bytes.
_MARK = b"\nsha256 "
# This attribute promises a checksum. Without it, a file that has lost its end would pass for one of
# format 1.
_SEALED = "bayesbundle_ends_with_checksum"


@dataclass(frozen=True)
class NetcdfGroup:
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


def write(path: PathLike, groups: Mapping[str, NetcdfGroup], attrs: Mapping[str, Any]) -> None:
    """Write a netCDF file that ends in its own checksum."""
    import h5netcdf

    # The file is built in memory, since HDF5 may crash on a full disk.
    with h5netcdf.File(memory := io.BytesIO(), "w") as root:
        root.attrs.update({**attrs, _SEALED: 1})
        for name, group in groups.items():
            file = root.create_group(name)
            for key, entry in (group.coords | group.variables).items():
                _add(file, key, *entry)
            if beside := [key for key, (axes, _) in group.coords.items() if axes != (key,)]:
                for key in group.variables:
                    file[key].attrs["coordinates"] = " ".join(beside)
    with atomic(path) as scratch, open(scratch, "wb") as stream:
        stream.write(content := memory.getbuffer())
        stream.write(_seal(content))


def _seal(content: Any) -> bytes:
    """Return the checksum that is appended to a file, after the last byte that HDF5 reads."""
    return _MARK + hashlib.sha256(content).hexdigest().encode()


def checked(path: PathLike) -> io.BytesIO:
    """Return a file's content once its checksum is confirmed, since HDF5 may hang on a damaged
    file. Files of format 1 have no checksum."""
    raw, size = read_bytes(path), len(_seal(b""))
    sealed = raw[-size:].startswith(_MARK) or _SEALED.encode() in raw
    if sealed and raw[-size:] != _seal(memoryview(raw)[:-size]):
        raise InputError(f"{path}: the file is damaged: its checksum is off. Copy it or fit again.")
    return io.BytesIO(raw)
