"""The options among which `choose` and `design` pick: every combination of some names' values."""

import itertools
import math
from typing import Any

import numpy as np

from bayesbundle.analysis.forecast.dated_values import as_written
from bayesbundle.analysis.naming import named
from bayesbundle.runtime.errors import InputError, check_count

# Each option is a forecast of its own.
_MOST_OPTIONS = 2000


def options_of(vary: Any, values: Any) -> list[dict[str, Any]]:
    """Return each combination of the values in `vary`, none of whose names may be in `values`."""
    if not hasattr(vary, "items"):
        raise InputError(
            f'vary is a {type(vary).__name__}. Pass a dict such as {{"dose": [1, 2]}}.'
        )
    choices = {}
    for key, own in vary.items():
        if isinstance(own, str) or not np.iterable(own) or not len(own := list(own)):
            raise InputError(f"vary: {key!r} needs a list of the values to try. Give one.")
        if hasattr(values, "items") and key in values:
            raise InputError(f"{key!r} is in both {named('vary')} and {named('values')}. Keep one.")
        choices[key] = list(
            dict.fromkeys(x.item() if isinstance(x, np.generic) else x for x in as_written(own))
        )
    check_count("the number of options", math.prod(map(len, choices.values())), 1, _MOST_OPTIONS)
    return [dict(zip(choices, own, strict=True)) for own in itertools.product(*choices.values())]
