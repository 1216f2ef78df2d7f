"""How a forecast's numbers are shown, in the terminal and on the page alike."""

from typing import Any

# From here on, four digits would need an exponent, which makes a count hard to read.
_LARGE = 9999.5
# No count is as large as this.
_HUGE = 1e12

_TOTAL_MEANING = "“mean” is the expected total, and the quantiles include the noise of measurement."
_CHANGE_MEANING = (
    "These are the scenario's totals. “change” is the expected total with the scenario minus that "
    "without it, over this span only, so a negative one means fewer. Its 90% interval is from "
    "change_q05 to change_q95."
)


def totals_legend(totals: Any) -> str:
    return _TOTAL_MEANING + f" {_CHANGE_MEANING}" * ("change" in totals)


def in_full(table: Any) -> Any:
    """Return a table whose large numbers are whole ones, which are shown with all their digits."""
    import pandas as pd

    table = table.copy()
    for key in table.select_dtypes(float).columns.difference(["from", "to"]):
        if table[key].abs().max() >= _LARGE:
            cells = [round(x) if _LARGE <= abs(x) < _HUGE else x for x in table[key]]
            table[key] = pd.Series(cells, table.index, object)
    return table
