"""The bundle file: safetensors arrays and one JSON description. It holds no code."""

import numpy as np

from bayesbundle.bundle.core import BundleCore
from bayesbundle.bundle.forms import TERMS, Basis, Pointwise
from bayesbundle.bundle.network import ACTIVATIONS, Network
from bayesbundle.bundle.region import Region
from bayesbundle.ode.schedule import Schedule
from bayesbundle.ode.system import System
from bayesbundle.runtime.array_files import FORMAT, pack, section, unpack
from bayesbundle.runtime.errors import InputError, place
from bayesbundle.runtime.files import read_bytes, write_bytes
from bayesbundle.runtime.types import PathLike


def save(bundle: BundleCore, path: PathLike) -> None:
    write_bytes(path, to_bytes(bundle))


def load(path: PathLike) -> BundleCore:
    raw = read_bytes(path)
    with place(str(path)):
        return from_bytes(raw)


def identity(bundle: BundleCore) -> bytes:
    """Return bytes that are the same in every format, so that a stored run still knows the bundle
    that it was given."""
    return to_bytes(bundle, 1)


def to_bytes(bundle: BundleCore, version: int = FORMAT) -> bytes:
    region, form = bundle.region, bundle.form
    arrays = bundle.network.to_arrays()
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


def from_bytes(raw: bytes) -> BundleCore:
    arrays, notes = unpack(raw, "bundle")
    try:
        kind = {"basis": Basis, "pointwise": Pointwise}[notes["form"]]
        bundle = BundleCore(
            System.from_dict(notes["system"]),
            Schedule(**section(arrays, "schedule")),
            Region(tuple(notes["inputs"]), **section(arrays, "region"), **notes["region"]),
            float(notes["end"]),
            Network.from_arrays(arrays, notes["activation"]),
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
    """Return whether the arrays' shapes fit together. The kernels check no bounds, so a file must
    not reach them otherwise."""
    system, region, form = bundle.system, bundle.region, bundle.form
    d, n, width = len(system.inputs), len(system.states), 0
    seen = d + isinstance(form, Pointwise)
    for layer in bundle.network.layers:
        if layer.ndim != 2 or len(layer) not in (width + 1 + seen, width + 1 if width else -1):
            return False
        width = layer.shape[1]
    if isinstance(form, Basis):
        panels = len(form.knots) - 1
        fits = form.mean.shape == (panels, TERMS, n)
        fits &= form.functions.shape == (panels, TERMS, width, n)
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
