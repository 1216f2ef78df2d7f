"""Linear recurrences from cell to cell of each path. A loop in Python would hold the GIL.

`growth` is (paths, cells, n, n). `sources` and `out` are (paths, cells, n).
"""

from bayesbundle.native.kernels import entry
from bayesbundle.native.signatures import Doubles


@entry
def recur(growth: Doubles, sources: Doubles, paths: int, cells: int, n: int, out: Doubles) -> None:
    """Set out[0] = 0, and out[k + 1] = growth[k] @ out[k] + sources[k]."""
    for k in range(paths * cells):
        for i in range(n):
            total, before = 0.0, (k - 1) * n
            if k % cells:
                total = sources[before + i]
                for j in range(n):
                    total += growth[(before + i) * n + j] * out[before + j]
            out[k * n + i] = total


@entry
def recur_back(
    growth: Doubles, sources: Doubles, paths: int, cells: int, n: int, out: Doubles
) -> None:
    """Set out[-1] = 0, and out[k - 1] = growth[k].T @ out[k] + sources[k]. A cell that is not
    finite passes nothing on."""
    for k in range(paths * cells - 1, -1, -1):
        for i in range(n):
            total, after = 0.0, (k + 1) * n
            if (k + 1) % cells:
                total = sources[after + i]
                for j in range(n):
                    total += growth[(after + j) * n + i] * out[after + j]
            out[k * n + i] = total if total - total == 0 else 0.0
