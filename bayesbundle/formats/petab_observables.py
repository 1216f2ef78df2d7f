"""Observables and their measurements, to observed columns."""

import math
import re
from collections import ChainMap
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from bayesbundle.expressions.graph import ONE, Expr, log, name, number, substitute
from bayesbundle.formats.columns import Columns
from bayesbundle.formats.petab_files import Row
from bayesbundle.formats.petab_math import read_formula
from bayesbundle.formats.reaction_network import ReactionNetwork
from bayesbundle.runtime.errors import InputError, counted

_FAMILIES = {"normal": "Normal", "laplace": "Laplace"}
_FAMILIES |= {f"log-{key}": f"Log{family}" for key, family in _FAMILIES.items()}
# PEtab's noise is on this scale, and the model file's on the natural log's.
_STRETCHES = {"lin": ONE, "log": ONE, "log10": number(math.log(10))}
_KINDS = ("observable", "noise")


@dataclass(frozen=True, eq=False)
class Observation:
    family: str
    args: tuple[Expr, Expr]
    is_steady: bool
    rows: list[Row]


class Observable:
    """A row of the observable table. `key` names its formula, which other formulas may use."""

    def __init__(self, row: Row, key: str, symbols: ChainMap[str, Expr], version: int) -> None:
        self.key, self._identifier = key, row.text("observableId")
        self._placeholders = {kind: self._placeholders_of(row, kind, version) for kind in _KINDS}
        own = {x: name(f"placeholder {x}") for xs in self._placeholders.values() for x in xs}
        if len(own) < sum(map(len, self._placeholders.values())):
            raise InputError(f"{row.where}: it lists a placeholder twice. Rename one.")
        formulas = []
        for kind in _KINDS:
            text = row.filled(f"{kind}Formula")
            with row.at(f"{kind}Formula"):
                formulas.append(read_formula(text, symbols.new_child(own)))
        scales = _STRETCHES if version == 1 else ["lin"]
        scale = row.choice("observableTransformation", scales, "lin")
        kinds = [key for key in _FAMILIES if version > 1 or "log" not in key]
        kind = "log-" * (scale != "lin") + row.choice("noiseDistribution", kinds, "normal")
        self._family, self._is_logged = _FAMILIES[kind], "log" in kind
        self.formula, self.noise = formulas[0], formulas[1] * _STRETCHES[scale]

    def _placeholders_of(self, row: Row, kind: str, version: int) -> list[str]:
        if version > 1:
            column = f"{kind}Placeholders"
            return [Row(row.where, {column: x}).identifier(column) for x in row.items(column)]
        texts = f"{row.text('observableFormula')} {row.text('noiseFormula')}"
        found = set(re.findall(rf"\b{kind}Parameter\d+_{self._identifier}\b", texts))
        # One that leaves a gap in the numbers is then an unknown name.
        return [f"{kind}Parameter{i + 1}_{self._identifier}" for i in range(len(found))]

    def _overrides(self, row: Row, symbols: Mapping[str, Expr]) -> dict[str, Expr]:
        values = {}
        for kind, keys in self._placeholders.items():
            with row.at(column := f"{kind}Parameters"):
                if len(items := row.items(column)) != len(keys):
                    raise InputError(
                        f"{self._identifier!r} has {counted(len(keys), 'such placeholder')}, and "
                        f"this gives {len(items)}. Give one for each, with ; between."
                    )
                for key, item in zip(keys, items, strict=True):
                    values[f"placeholder {key}"] = value = read_formula(item, symbols)
                    if not value.finite:
                        raise InputError(f"{item!r} is not finite. Correct it.")
        return values

    def _check(self, row: Row, overrides: Mapping[str, Expr]) -> None:
        (noise,) = substitute([self.noise], overrides)
        if noise.op == "number" and not 0 < noise.value < math.inf:
            raise InputError(f"{row.where}: its noise comes to {noise.value:g}. Make it positive.")
        if self._is_logged and row.number("measurement") <= 0:
            raise InputError(
                f"{row.where}: {self._identifier!r} is compared on a log scale, and this "
                "measurement is not positive. Remove it, or use the linear scale."
            )

    def observations(
        self,
        rows: Collection[Row],
        symbols: Mapping[str, Expr],
        network: ReactionNetwork,
        columns: Columns,
    ) -> dict[str, Observation]:
        """Define `key` in the network, and return the observations by their columns: one for time
        courses, and one for steady states."""
        overrides = {row: self._overrides(row, symbols) for row in rows}
        for row in rows:
            self._check(row, overrides[row])
        steady = [row for row in rows if math.isinf(row.number("time", [math.inf]))]
        timed = [row for row in rows if math.isfinite(row.number("time", [math.inf]))]
        found: dict[str, Observation] = {}
        for own in filter(None, (timed, steady)):
            key = network.new_name(f"{self.key}_steady") if found else self.key
            columns.add(key, {row: row.number("measurement") for row in own})
            values = {self.key: name(key)}
            for x in overrides[own[0]]:
                values[x] = columns.select(x.split()[1], {row: overrides[row][x] for row in own})
            network.assigned[key], noise = substitute([self.formula, self.noise], values)
            centre = log(name(key)) if self._is_logged else name(key)
            found[key] = Observation(self._family, (centre, noise), own is steady, own)
        return found
