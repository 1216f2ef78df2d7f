"""A model as people read it."""

import re
import textwrap
from collections.abc import Callable, Mapping
from typing import Any

from bayesbundle.expressions import mathml
from bayesbundle.model.effects import DEFAULT_LKJ
from bayesbundle.model.spec import ModelSpec
from bayesbundle.ode.display import system_formulas


def formulas(spec: ModelSpec) -> dict[str, list[str]]:
    """Return the model's formulas as MathML, by heading."""

    def drawn(table: Mapping[str, Any], left: Callable[[str], str] = mathml.symbol) -> list[str]:
        return [mathml.formula(left(key), "∼", text) for key, text in table.items()]

    parts = system_formulas(spec.system) | {
        "Doses and inputs": [f"<math>{mathml.text(line)}</math>" for line in regimen_lines(spec)],
        "Priors": drawn(spec.table("priors")),
        f"Priors for each {spec.group_column}": drawn(spec.local_table),
        "Correlations": [
            mathml.formula(
                mathml.text(f"{stem} of {', '.join(x['of'])}"), "∼", x.get("prior", DEFAULT_LKJ)
            )
            for stem, x in spec.table("groups").get("correlations", {}).items()
        ],
        "Observed columns": drawn(spec.table("observations"), mathml.text),
    }
    return {heading: lines for heading, lines in parts.items() if lines}


def regimen_lines(spec: ModelSpec) -> list[str]:
    return [
        f"{word} {key}: " + re.sub(r"[{}']", "", textwrap.shorten(str(entry), 120))
        for word, table in (("doses of", "doses"), ("input", "inputs"))
        for key, entry in spec.table(table).items()
    ]
