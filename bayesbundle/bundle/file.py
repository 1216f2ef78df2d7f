"""The bundle file: safetensors arrays and one JSON description. It holds no code."""

import hashlib
import json
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from bayesbundle._errors import InputError, place
from bayesbundle._files import check_format, read_bytes, write_bytes
from bayesbundle._types import Array, PathLike
from bayesbundle.bundle.forms import TERMS, Basis, Pointwise
from bayesbundle.bundle.network import ACTIVATIONS, Network
from bayesbundle.bundle.region import Region
from bayesbundle.bundle.surrogate import Surrogate
from bayesbundle.ode.system import Schedule, System

FORMAT = 1


def _checksum(arrays: dict[str, Array]) -> str:
    return hashlib.sha256(b"".join(arrays[key].tobytes() for key in sorted(arrays))).hexdigest()


def pack(kind: str, arrays: dict[str, Array], notes: Any) -> bytes:
    arrays = {key: np.ascontiguousarray(array) for key, array in arrays.items()}
    header = {"format": FORMAT, "kind": kind, "checksum": _checksum(arrays), **notes}
    return safetensors.numpy.save(arrays, {"bayesbundle": json.dumps(header)})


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
    if version != FORMAT or notes.get("kind") != kind:
        raise InputError(f"this is not a bayesbundle {kind}. Check the path.")
    if notes.get("checksum") != _checksum(arrays):
        raise InputError("the file is damaged: its checksum is off. Copy or make it again.")
    return arrays, notes


def read_arrays(path: PathLike, kind: str) -> tuple[dict[str, Array], dict[str, Any]]:
    raw = read_bytes(path)
    with place(str(path)):
        return _unpack(raw, kind)


def save(surrogate: Surrogate, path: PathLike) -> None:
    write_bytes(path, to_bytes(surrogate))


def load(path: PathLike) -> Surrogate:
    raw = read_bytes(path)
    with place(str(path)):
        return from_bytes(raw)


def to_bytes(surrogate: Surrogate) -> bytes:
    region, form = surrogate.region, surrogate.form
    arrays = {f"layer.{i}": layer for i, layer in enumerate(surrogate.network.layers)}
    arrays |= {f"region.{key}": getattr(region, key) for key in ("support", "centre", "axes")}
    arrays |= {f"schedule.{key}": value for key, value in vars(surrogate.schedule).items()}
    arrays |= {f"form.{k}": v for k, v in vars(form).items() if isinstance(v, np.ndarray)}
    notes = {
        "system": surrogate.system.to_dict(),
        "inputs": region.names,
        "end": surrogate.end,
        "region": {"radius": region.radius, "is_box": region.is_box},
        "form": type(form).__name__.lower(),
        "form_settings": {k: v for k, v in vars(form).items() if not isinstance(v, np.ndarray)},
        "activation": surrogate.network.activation,
        "logarithmic": surrogate.logarithmic.tolist(),
        "error": surrogate.error,
        "training": surrogate.training,
    }
    return pack("bundle", arrays, notes)


def section(arrays: dict[str, Array], prefix: str) -> dict[str, Any]:
    found = {key.partition("."): array for key, array in arrays.items()}
    return {key: array for (head, _, key), array in found.items() if head == prefix}


def from_bytes(raw: bytes) -> Surrogate:
    arrays, notes = _unpack(raw, "bundle")
    try:
        layers = section(arrays, "layer")
        kind = {"basis": Basis, "pointwise": Pointwise}[notes["form"]]
        surrogate = Surrogate(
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
        if _is_consistent(surrogate):
            return surrogate
    except (KeyError, TypeError, ValueError, IndexError, AttributeError):
        pass
    raise InputError("the bundle's parts do not fit together. Train it again.")


def _is_consistent(surrogate: Surrogate) -> bool:
    """The kernels trust these shapes."""
    system, region, form = surrogate.system, surrogate.region, surrogate.form
    d, n, width = len(system.inputs), len(system.states), 0
    seen = d + isinstance(form, Pointwise)
    for layer in surrogate.network.layers:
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
    changes = len(surrogate.schedule.times)
    return (
        fits
        and region.names == system.inputs
        and (region.support.shape, region.centre.shape, region.axes.shape) == ((d, 2), (d,), (d, d))
        and len(region.coordinates) == d
        and surrogate.logarithmic.shape == (n,)
        and surrogate.schedule.values.size == changes * len(system.slots)
        and surrogate.network.activation in ACTIVATIONS
        and len(surrogate.network.layers) > 1
    )
