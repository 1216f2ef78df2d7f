"""A result's tables as the page shows them."""

from typing import Any

from bayesbundle.posterior.core import cell_text
from bayesbundle.runtime.files import flat
from bayesbundle.verdict.convergence import LEAST_ESS, MOST_R_HAT

# A longer table is cut, and its CSV file has the rest.
_MOST_ROWS = 200
# These stand before the mean, since a phone shows only the first few columns.
_FIRST = ["q50", "q05", "q95"]
# Any other column keeps the name that it has in the CSV file, as it may be the user's own.
_HEADERS = {
    "q05": "5%",
    "q50": "median",
    "q95": "95%",
    "ess_bulk": "bulk ESS",
    "ess_tail": "tail ESS",
    "r_hat": "R-hat",
    "standard_error": "standard error",
    "log_evidence": "log evidence",
    "log_evidence_se": "its se",
    "elpd_difference": "elpd from best",
    "difference_se": "its se",
}
_HEADERS |= {f"{x}_q{q:02}": f"{q}%" for x in ("AUC", "Cmax", "Tmax", "Cmin") for q in (5, 95)}
_HEADERS |= {f"{x}_{y}": f"{x} {y}" for x in ("IWRES", "NPDE") for y in ("mean", "sd")}


def _falls_short(column: str, cell: Any) -> bool:
    if column == "r_hat":
        return bool(cell > MOST_R_HAT)
    return column in ("ess_bulk", "ess_tail") and bool(cell < LEAST_ESS)


def page_table(frame: Any) -> dict[str, Any]:
    """Return the columns' names and headers, each cell's text and whether it fails a check, and
    the number of rows that were cut."""
    shown = flat(frame[:_MOST_ROWS])
    keys = list(shown.columns)
    if {"mean", *_FIRST} <= set(keys):
        rest = [key for key in keys if key not in _FIRST]
        keys = [*rest[: rest.index("mean")], *_FIRST, *rest[rest.index("mean") :]]
    rows = [
        [(cell_text(key, x), _falls_short(key, x)) for key, x in zip(keys, row, strict=True)]
        for row in shown[keys].itertuples(index=False, name=None)
    ]
    header = {key: _HEADERS.get(key, key) for key in keys}
    return {"header": header, "rows": rows, "more": len(frame) - len(rows)}
