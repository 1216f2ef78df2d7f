"""The bundle file: safetensors arrays and one JSON description. It holds no code."""

import json
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from bayesbundle._errors import InputError, place
from bayesbundle._files import check_format, read_bytes, write_bytes
from bayesbundle._results import digest
from bayesbundle._types import Array, PathLike
from bayesbundle.bundle.core import BundleCore
from bayesbundle.bundle.forms import TERMS, Basis, Pointwise
from bayesbundle.bundle.network import ACTIVATIONS, Network
from bayesbundle.bundle.region import Region
from bayesbundle.ode.schedule import Schedule
from bayesbundle.ode.system import System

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


def _unpack(raw: bytes, kind: str) -> tuple[dict[str, Array], dict[str, Any]]:
    try:
        arrays = safetensors.numpy.load(raw)
        metadata = json.loads(raw[8 : 8 + int.from_bytes(raw[:8], "little")])
        notes = json.loads(metadata.get("__metadata__", {}).get("bayesbundle", "{}"))
    except (safetensors.SafetensorError, ValueError, KeyError, TypeError):
        raise InputError(
            f"this is not a {kind} file, or it was cut short. Copy or make it again."
        ) from None
    version = notes.get("format") if isinstance(notes, dict) else None
    check_format(version, FORMAT)
    if version not in range(1, FORMAT + 1) or notes.get("kind") != kind:
        raise InputError(f"this is not a bayesbundle {kind}. Check the path.")
    sealed = (notes.get(_SEAL), notes.get("shapes")) == (_seal(notes), _shapes(arrays))
    if notes.get("checksum") != _checksum(arrays) or not (
        sealed or (version == 1 and _SEAL not in notes)
    ):
        raise InputError("the file is damaged: its checksum is off. Copy or make it again.")
    return arrays, notes


def read_arrays(path: PathLike, kind: str) -> tuple[dict[str, Array], dict[str, Any]]:
    raw = read_bytes(path)
    with place(str(path)):
        return _unpack(raw, kind)


def save(bundle: BundleCore, path: PathLike) -> None:
    write_bytes(path, to_bytes(bundle))


def load(path: PathLike) -> BundleCore:
    raw = read_bytes(path)
    with place(str(path)):
        return from_bytes(raw)


def identity(bundle: BundleCore) -> bytes:
    """The same in every format, so that a stored run still knows the bundle that it was given."""
    return to_bytes(bundle, 1)


def to_bytes(bundle: BundleCore, version: int = FORMAT) -> bytes:
    region, form = bundle.region, bundle.form
    arrays = {f"layer.{i}": layer for i, layer in enumerate(bundle.network.layers)}
    arrays |= {f"region.{key}": getattr(region, key) for key in ("support", "centre", "axes")}
    arrays |= {f"schedule.{key}": getattr(bundle.schedule, key) for key in ("times", "values")}
    arrays |= {f"form.{k}": v for k, v in vars(form).items() if isinstance(v, np.ndarray)}
    notes = {
        "system": bundle.system.to_dict(),
        "inputs": region.names,
        "end": bundle.end,
        "region": {"radius": region.radius, "is_box": region.is_box},
        "form": type(form).__name__.lower(),
        "form_settings": {k: v for k, v in vars(form).items() if not isinstance(v, np.ndarray)},
        "activation": bundle.network.activation,
        "logarithmic": bundle.logarithmic.tolist(),
        "error": bundle.error,
        "training": bundle.training,
    }
    return pack("bundle", arrays, notes, version)


def section(arrays: dict[str, Array], prefix: str) -> dict[str, Any]:
    found = {key.partition("."): array for key, array in arrays.items()}
    return {key: array for (head, _, key), array in found.items() if head == prefix}


def from_bytes(raw: bytes) -> BundleCore:
    arrays, notes = _unpack(raw, "bundle")
    try:
        layers = section(arrays, "layer")
        kind = {"basis": Basis, "pointwise": Pointwise}[notes["form"]]
        bundle = BundleCore(
            System.from_dict(notes["system"]),
            Schedule(**section(arrays, "schedule")),
            Region(tuple(notes["inputs"]), **section(arrays, "region"), **notes["region"]),
            float(notes["end"]),
            Network([layers[str(i)] for i in range(len(layers))], notes["activation"]),
            kind(**section(arrays, "form"), **notes["form_settings"]),
            np.array(notes["logarithmic"], bool),
            dict(notes["error"]),
            dict(notes["training"]),
        )
        if _is_consistent(bundle):
            return bundle
    except (KeyError, TypeError, ValueError, IndexError, AttributeError):
        pass
    raise InputError("the bundle's parts do not fit together. Train it again.")


def _is_consistent(bundle: BundleCore) -> bool:
    """The kernels trust these shapes."""
    system, region, form = bundle.system, bundle.region, bundle.form
    d, n, width = len(system.inputs), len(system.states), 0
    seen = d + isinstance(form, Pointwise)
    for layer in bundle.network.layers:
        if layer.ndim != 2 or len(layer) not in (width + 1 + seen, width + 1 if width else -1):
            return False
        width = layer.shape[1]
    if isinstance(form, Basis):
        panels = len(form.knots) - 1
        fits = (form.mean.shape, form.functions.shape) == (
            (panels, TERMS, n),
            (panels, TERMS, width, n),
        )
    else:
        fits = width == n and form.scale.shape == (n,)
    changes = len(bundle.schedule.times)
    return (
        fits
        and region.names == system.inputs
        and (region.support.shape, region.centre.shape, region.axes.shape) == ((d, 2), (d,), (d, d))
        and len(region.coordinates) == d
        and bundle.logarithmic.shape == (n,)
        and bundle.schedule.values.size == changes * len(system.slots)
        and bundle.network.activation in ACTIVATIONS
        and len(bundle.network.layers) > 1
    )
