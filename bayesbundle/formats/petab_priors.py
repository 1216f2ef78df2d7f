"""A row of the parameter table to a prior. The bounds truncate it."""

import math
from collections.abc import Callable
from typing import NamedTuple

from bayesbundle.expressions.text import number_text
from bayesbundle.formats.petab_files import Row, as_number
from bayesbundle.runtime.errors import InputError, counted

# PEtab's name: the number of its parameters, and the model file's family with its arguments.
_FAMILIES: dict[str, tuple[int, Callable[..., tuple[str, list[float]]]]] = {
    "uniform": (2, lambda a, b: ("Uniform", [a, b])),
    "log-uniform": (2, lambda a, b: ("LogUniform", [a, b])),
    "normal": (2, lambda a, b: ("Normal", [a, b])),
    "log-normal": (2, lambda a, b: ("LogNormal", [a, b])),
    "laplace": (2, lambda a, b: ("Laplace", [a, b])),
    "log-laplace": (2, lambda a, b: ("LogLaplace", [a, b])),
    "cauchy": (2, lambda a, b: ("Cauchy", [a, b])),
    "chisquare": (1, lambda df: ("Gamma", [df / 2, 0.5])),
    "exponential": (1, lambda scale: ("Exponential", [1 / scale])),
    "gamma": (2, lambda shape, scale: ("Gamma", [shape, 1 / scale])),
    "rayleigh": (1, lambda scale: ("Weibull", [2, scale * math.sqrt(2)])),
}
_ON_SCALE = {f"parameterScale{key.title()}": key for key in ("uniform", "normal", "laplace")}
_VERSION_1 = {key: key for key in _ON_SCALE.values()} | _ON_SCALE
_VERSION_1 |= {"logNormal": "log-normal", "logLaplace": "log-laplace"}
_LOG_BASES = {"lin": 0.0, "log": 1.0, "log10": math.log(10)}
_WHOLE_LINE = ("Normal", "Laplace", "Cauchy")


class Prior(NamedTuple):
    """A prior in the model file's `text`, which is empty if there is no proper one. With
    `is_logged`, PEtab's objective holds the density of the parameter's log."""

    text: str
    is_logged: bool = False


def bounds_of(row: Row) -> tuple[float, float]:
    low, high = row.number("lowerBound", [-math.inf]), row.number("upperBound", [math.inf])
    if low > high:
        raise InputError(f"{row.where}: the lower bound is above the upper one. Swap them.")
    return low, high


def _arguments(row: Row, column: str, kind: str) -> list[float]:
    values, count = [as_number(item) for item in row.items(column)], _FAMILIES[kind][0]
    numbers = [value for value in values if value is not None and math.isfinite(value)]
    with row.at(column):
        if not len(numbers) == len(values) == count:
            raise InputError(
                f"this prior takes {counted(count, 'number')}. Give them, with ; between."
            )
        if "uniform" not in kind and min(numbers[kind != "gamma" and count == 2 :]) <= 0:
            raise InputError("this prior's width must be positive. Correct it.")
    return numbers


def prior_of(row: Row, version: int) -> Prior:
    (low, high), base = bounds_of(row), 0.0
    if version == 1:
        column = "objectivePriorParameters"
        base = _LOG_BASES[row.choice("parameterScale", _LOG_BASES, "lin")]
        given = row.choice("objectivePriorType", _VERSION_1, "parameterScaleUniform")
        kind, base = _VERSION_1[given], base * (given in _ON_SCALE)
    else:
        column, kind = "priorParameters", row.choice("priorDistribution", _FAMILIES, "uniform")
    if "uniform" in kind and not row.text(column):
        args = [low, high]
    else:
        args = _arguments(row, column, kind)
        if base and kind == "uniform":
            args = [math.exp(min(base * x, 709)) for x in args]
        elif base:
            args = [base * x for x in args]
    family, args = _FAMILIES[f"log-{kind}" if base else kind][1](*args)
    least = -math.inf if family in (*_WHOLE_LINE, "Uniform") else 0.0
    if "uniform" in kind:
        low, high = args = [max(low, args[0]), min(high, args[1])]
    if max(low, least) >= high:
        raise InputError(f"{row.where}: the prior has no mass within the bounds. Correct either.")
    texts = [*map(number_text, args)]
    if "uniform" not in kind:
        texts += [f"low={number_text(low)}"] * (low > least)
        texts += [f"high={number_text(high)}"] * (high < math.inf)
    elif not least < low < high < math.inf:
        return Prior("")
    return Prior(f"{family}({', '.join(texts)})", bool(base))
