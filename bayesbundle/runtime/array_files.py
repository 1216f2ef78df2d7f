"""Files of named arrays with one JSON description, in the safetensors format. They hold no code."""

import json
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from bayesbundle.runtime.errors import InputError, place, refusing
from bayesbundle.runtime.files import check_format, read_bytes
from bayesbundle.runtime.folders import digest
from bayesbundle.runtime.types import Array, PathLike

# Format 2 adds a checksum of the description to that of the arrays.
FORMAT = 2
_SEAL = "description_checksum"


def _checksum(arrays: dict[str, Array]) -> str:
    return digest(b"".join(arrays[key].tobytes() for key in sorted(arrays)))


def _seal(header: dict[str, Any]) -> str:
    return digest(json.dumps({k: x for k, x in header.items() if k != _SEAL}).encode())


def pack(kind: str, arrays: dict[str, Array], notes: Any, version: int = FORMAT) -> bytes:
    arrays = {key: np.ascontiguousarray(array) for key, array in arrays.items()}
    header = {"format": version, "kind": kind, "checksum": _checksum(arrays), **notes}
    if version > 1:
        header["shapes"] = _shapes(arrays)
        header[_SEAL] = _seal(header)
    return safetensors.numpy.save(arrays, {"bayesbundle": json.dumps(header)})


def _shapes(arrays: dict[str, Array]) -> str:
    layout = sorted((key, x.dtype.str, x.shape) for key, x in arrays.items())
    return digest(repr(layout).encode())


def unpack(raw: bytes, kind: str, newest: int = FORMAT) -> tuple[dict[str, Array], dict[str, Any]]:
    cause = f"this is not a {kind} file, or it was cut short. Copy or make it again."
    with refusing(cause, safetensors.SafetensorError, ValueError, KeyError, TypeError):
        arrays = safetensors.numpy.load(raw)
        metadata = json.loads(raw[8 : 8 + int.from_bytes(raw[:8], "little")])
        notes = json.loads(metadata.get("__metadata__", {}).get("bayesbundle", "{}"))
    version = notes.get("format") if isinstance(notes, dict) else None
    check_format(version, newest)
    if version not in range(1, newest + 1) or notes.get("kind") != kind:
        raise InputError(f"this is not a bayesbundle {kind}. Check the path.")
    sealed = (notes.get(_SEAL), notes.get("shapes")) == (_seal(notes), _shapes(arrays))
    if notes.get("checksum") != _checksum(arrays) or not (
        sealed or (version == 1 and _SEAL not in notes)
    ):
        raise InputError("the file is damaged: its checksum is off. Copy or make it again.")
    return arrays, notes


def read_arrays(
    path: PathLike, kind: str, newest: int = FORMAT
) -> tuple[dict[str, Array], dict[str, Any]]:
    raw = read_bytes(path)
    with place(str(path)):
        return unpack(raw, kind, newest)


def section(arrays: dict[str, Array], prefix: str) -> dict[str, Any]:
    found = {key.partition("."): array for key, array in arrays.items()}
    return {key: array for (head, _, key), array in found.items() if head == prefix}
