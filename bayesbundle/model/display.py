"""A model as people read it."""

import re
import textwrap
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

from bayesbundle.expressions import mathml
from bayesbundle.model.effects import DEFAULT_LKJ
from bayesbundle.model.spec import ModelSpec
from bayesbundle.ode.display import Equations, system_formulas, system_lines

_REGIMEN = {"doses": "doses of", "inputs": "input"}


def formulas(spec: ModelSpec) -> dict[str, list[str]]:
    """Return the model's formulas as MathML, by heading."""

    def drawn(table: Mapping[str, Any], left: Callable[[str], str] = mathml.symbol) -> list[str]:
        return [mathml.formula(left(key), "∼", text) for key, text in table.items()]

    def as_text(lines: list[str]) -> list[str]:
        return [f"<math>{mathml.text(line)}</math>" for line in lines]

    tables, parts = spec.tables, system_formulas(_as_typed(spec))
    derived = tables.get("derived", {}).items()
    parts = {"Dimensions": as_text(_entry_lines(spec, {"dimensions": "index"}))} | parts
    parts |= {
        "Doses and inputs": as_text(_entry_lines(spec, _REGIMEN)),
        "Unknown curves": as_text(_entry_lines(spec, {"curves": "curve"})),
        "Derived quantities": [mathml.formula(mathml.symbol(k), "=", x) for k, x in derived],
        "Priors": drawn(tables.get("priors", {})),
        f"Priors for each {spec.group_column}": drawn(_local_priors(spec)),
        "Correlations": [
            mathml.formula(
                mathml.text(f"{stem} of {', '.join(x['of'])}"), "∼", x.get("prior", DEFAULT_LKJ)
            )
            for stem, x in spec.table("groups").get("correlations", {}).items()
        ],
        "Observed columns": drawn(tables.get("observations", {}), mathml.text),
    }
    return {heading: lines for heading, lines in parts.items() if lines}


def model_lines(spec: ModelSpec) -> list[str]:
    """Return the model as lines of plain text."""
    tables = spec.tables
    lines = _entry_lines(spec, {"dimensions": "index"}) + system_lines(_as_typed(spec))
    lines += _entry_lines(spec, _REGIMEN | {"curves": "curve", "derived": "derived"})
    lines += [f"{key} ~ {text}" for key, text in tables.get("priors", {}).items()]
    local = tables.get("groups", {}).get("priors", {})
    lines += [f"{key}[{spec.group_column}] ~ {text}" for key, text in local.items()]
    return lines + [f"observed {k} ~ {text}" for k, text in tables.get("observations", {}).items()]


def _local_priors(spec: ModelSpec) -> dict[str, Any]:
    own = spec.tables.get("groups", {}).get("priors", {})
    return {**own, **(spec.occasions.priors if spec.occasions else {})}


def _as_typed(spec: ModelSpec) -> Equations:
    """Return the equations as the user typed them, with their indices."""
    tables, system = defaultdict(dict, spec.tables), spec.system
    constants = {key: spec.constants.get(key, x) for key, x in tables["constants"].items()}
    return Equations(
        time=spec.time_name,
        start=system.clock(system.start),
        equations=tables["equations"],
        implicit=tables["implicit"] | tables["algebraic"],
        initial=tables["initial"],
        history=tables["history"],
        noise=tables["noise"],
        events=tables["events"],
        steady_start=spec.tables.get("steady_start"),
        named=tables["definitions"]
        | (spec.occasions.definitions if spec.occasions else {})
        | constants,
    )


def _entry_lines(spec: ModelSpec, words: Mapping[str, str]) -> list[str]:
    """Return a short line for each entry of some tables, after that table's word."""
    return [
        f"{word} {key}: " + re.sub(r"[{}']", "", textwrap.shorten(str(entry), 120))
        for table, word in words.items()
        for key, entry in spec.tables.get(table, {}).items()
    ]
