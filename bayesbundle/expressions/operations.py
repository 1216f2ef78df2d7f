"""What each operation of the graph means, in NumPy."""

from collections.abc import Callable
from typing import Any

import numpy as np

# These come from scipy.special in every back end.
SPECIAL = ("erf", "gammaln", "psi", "betaln", "log_ndtr", "gammainc", "gammaincc", "betainc")

_NUMPY: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "min": np.minimum,
    "max": np.maximum,
    # Conditions are numbers: one or zero.
    "gt": lambda a, b: np.greater(a, b) * 1.0,
    "ge": lambda a, b: np.greater_equal(a, b) * 1.0,
    # The chain rule's product: zero times anything, even infinity or NaN, is zero.
    "chain": lambda a, b: np.where((a == 0) | (b == 0), 0.0, a * b),
}


def numpy_operation(op: str) -> Callable[..., Any]:
    if op in SPECIAL:
        from scipy import special

        return getattr(special, op)
    return _NUMPY.get(op) or getattr(np, op)
