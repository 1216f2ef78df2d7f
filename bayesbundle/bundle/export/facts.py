"""What every export says of its bundle."""

from typing import Any

from bayesbundle.bundle.core import BundleCore
from bayesbundle.bundle.forms import Basis
from bayesbundle.ode.schedule import slack
from bayesbundle.runtime.types import Array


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


def inner_edges(form: Basis) -> Array:
    """Return the times after which each panel but the first begins."""
    return form.knots[1:-1] + slack(form.knots[1:-1], form.knots[0])
