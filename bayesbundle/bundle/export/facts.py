"""What every export says of its bundle."""

from typing import Any

from bayesbundle.bundle.core import BundleCore


def facts_of(bundle: BundleCore) -> dict[str, Any]:
    system = bundle.system
    return {
        "inputs": list(system.inputs),
        "states": list(system.visible_states),
        "ranges": {key: list(ends) for key, ends in bundle.region.ranges.items()},
        "region": "box" if bundle.region.is_box else "ellipsoid",
        "time_span": [system.clock(system.start), system.clock(bundle.end)],
        "error": {key: x for key, x in bundle.error.items() if key in system.visible_states},
        "problems": list(bundle.training.get("problems", [])),
    }
