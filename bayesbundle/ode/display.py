"""Showing a system as plain text or as MathML."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bayesbundle.expressions import mathml
from bayesbundle.ode.system import System

Table = Mapping[str, Any]


@dataclass(frozen=True)
class Equations:
    """The texts to show. `implicit` are those that equal zero, and `named` the definitions and
    constants."""

    time: str
    start: float
    equations: Table
    implicit: Table
    initial: Table
    history: Table
    noise: Table
    events: Table
    steady_start: Table | None
    named: Table

    @classmethod
    def of(cls, system: System) -> "Equations":
        delays = {key: f"delay({', '.join(args)})" for key, args in system.delays.items()}
        return cls(
            time=system.time,
            start=system.start,
            equations={k: x for k, x in system.equations.items() if k not in system.implicit},
            implicit={key: system.equations[key] for key in system.implicit} | {**system.algebraic},
            initial=system.initial,
            history=system.history,
            noise=system.noise,
            events=system.events,
            steady_start=system.steady_start,
            named={**system.definitions, **delays, **system.constants},
        )


def system_lines(own: Equations) -> list[str]:
    """Return the system as lines of plain text."""
    lines = [
        f"{key} = {text}" if key.endswith("''") else f"d{key}/d{own.time} = {text}"
        for key, text in own.equations.items()
    ]
    lines += [f"0 = {text}" for text in own.implicit.values()]
    lines += [f"{key}({own.start:g}) = {text}" for key, text in own.initial.items()]
    return lines + _further_lines(own) + [f"{key} = {text}" for key, text in own.named.items()]


def _further_lines(own: Equations) -> list[str]:
    def listed(table: Table) -> str:
        return ", ".join(f"{key} = {text}" for key, text in table.items())

    lines = [f"{key}: when {x['when']}, {listed(x['set'])}" for key, x in own.events.items()]
    if (table := own.steady_start) is not None:
        resting = {key: x for key, x in table.items() if key not in ("when", own.time)}
        conditions = f" under {listed(resting)}" if resting else ""
        conditions += f" with the clock at {table[own.time]}" if own.time in table else ""
        conditions += f" when {table['when']}" if "when" in table else ""
        lines.insert(0, f"starts from the steady state{conditions}")
    lines += [f"{key} before the start: {text}" for key, text in own.history.items()]
    noise = {key: listed(x) if isinstance(x, dict) else x for key, x in own.noise.items()}
    return lines + [f"noise on {key}: {text}" for key, text in noise.items()]


def system_formulas(own: Equations) -> dict[str, list[str]]:
    """Return the system's formulas as MathML, by heading."""
    start, zero = mathml.expression(own.start), mathml.expression(0)
    sides = {
        key: mathml.symbol(key) if key.endswith("''") else mathml.derivative(key, own.time)
        for key in own.equations
    }
    return {
        "Equations": [mathml.formula(sides[k], "=", x) for k, x in own.equations.items()]
        + [mathml.formula(zero, "=", text) for text in own.implicit.values()],
        "Initial values": [
            mathml.formula(mathml.applied(mathml.symbol(key), start), "=", text)
            for key, text in own.initial.items()
        ],
        "Events, history and noise" if own.history or own.noise else "Events": [
            f"<math>{mathml.text(line)}</math>" for line in _further_lines(own)
        ],
        "Definitions": [mathml.formula(mathml.symbol(k), "=", x) for k, x in own.named.items()],
    }
