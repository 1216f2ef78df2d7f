"""`MapEstimate`: what `find_map` found."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np

from bayesbundle.inference.search.optima import Optimum
from bayesbundle.verdict.findings import Finding, record
from bayesbundle.verdict.optimum import check_optimum


@dataclass(frozen=True)
class MapEstimate:
    """The posterior's highest point in the model's own parameters, or in the logs of those that
    `[scales]` names.

    Attributes:
        parameters: The values there, by name.
        standard_errors: The Laplace approximation's, and NaN where it does not apply.
        log_posterior: The log density there, without the evidence's constant.
        on_bound: The parameters that lie on a bound of their prior.
        modes: The other optima, each a dict with `parameters`, `standard_errors` and
            `log_posterior`.
        trustworthy: False if time ran out, or the density has no highest point.
        notes: Remarks and doubts, in plain words.
        findings: The same for programs, each a dict with a `code`, a `severity` and the `text`.
        derived: The model's `[derived]` quantities there.
    """

    parameters: dict[str, float]
    standard_errors: dict[str, float]
    log_posterior: float
    on_bound: list[str]
    modes: list[dict[str, Any]]
    trustworthy: bool
    notes: list[str]
    findings: list[dict[str, str]]
    derived: dict[str, float] = field(default_factory=dict)

    def __str__(self) -> str:
        width, lines = max(map(len, [*self.parameters, *self.derived])), []
        for key, value in self.parameters.items():
            error = self.standard_errors[key]
            margin = "" if np.isnan(error) else f" ± {error:.2g}"
            remark = " (on its bound)" if key in self.on_bound else ""
            lines.append(f"{key:<{width}}  {value:.6g}{margin}{remark}")
        lines += [f"{key:<{width}}  {value:.6g}" for key, value in self.derived.items()]
        return "\n".join([*lines, f"log posterior {self.log_posterior:.4f}", *self.notes])


def estimate_of(names: list[str], found: list[Optimum], more: Iterable[Finding]) -> MapEstimate:
    """Return the first of the optima as the estimate, with its own findings and any `more`."""

    def described(optimum: Optimum) -> dict[str, Any]:
        return {
            "parameters": dict(zip(names, optimum.values.tolist(), strict=True)),
            "standard_errors": dict(zip(names, optimum.standard_errors.tolist(), strict=True)),
            "log_posterior": float(optimum.log_density),
        }

    best, others = found[0], [optimum for optimum in found[1:] if not optimum.unbounded]
    gaps = [best.log_density - optimum.log_density for optimum in others]
    flat, unsupported = (list(compress(names, mask)) for mask in (best.flat, best.unsupported))
    findings = [*check_optimum(best.unbounded, flat, unsupported, gaps), *more]
    verdict = record(findings)
    return MapEstimate(
        **described(best),
        on_bound=list(compress(names, best.on_bound)),
        modes=[described(optimum) for optimum in others],
        trustworthy=verdict["trustworthy"],
        notes=[finding.text for finding in findings],
        findings=verdict["findings"],
    )
