"""`MapEstimate`: what `find_map` found."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesbundle.inference.search.optima import Optimum
from bayesbundle.runtime.threads import OutOfTime
from bayesbundle.runtime.types import Array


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
    """

    parameters: dict[str, float]
    standard_errors: dict[str, float]
    log_posterior: float
    on_bound: list[str]
    modes: list[dict[str, Any]]
    trustworthy: bool
    notes: list[str]

    def __str__(self) -> str:
        width, lines = max(map(len, self.parameters)), []
        for key, value in self.parameters.items():
            error = self.standard_errors[key]
            remark = " (on its bound)" if key in self.on_bound else ""
            lines.append(
                f"{key:<{width}}  {value:.6g}{'' if np.isnan(error) else f' ± {error:.2g}'}{remark}"
            )
        return "\n".join([*lines, f"log posterior {self.log_posterior:.4f}", *self.notes])


def estimate_so_far(
    names: list[str], values: Array, log_density: float, reason: OutOfTime, more: str
) -> MapEstimate:
    note = (
        f"The run stopped because {reason}, and this is only the best point so far. More time "
        f"would buy {more}."
    )
    parameters, errors = (
        dict(zip(names, values.tolist(), strict=True)),
        dict.fromkeys(names, np.nan),
    )
    return MapEstimate(parameters, errors, float(log_density), [], [], False, [note])


def estimate_of(names: list[str], found: list[Optimum]) -> MapEstimate:
    def described(optimum: Optimum) -> dict[str, Any]:
        return {
            "parameters": dict(zip(names, optimum.values.tolist(), strict=True)),
            "standard_errors": dict(zip(names, optimum.standard_errors.tolist(), strict=True)),
            "log_posterior": float(optimum.log_density),
        }

    best, notes = found[0], []
    others = [optimum for optimum in found[1:] if not optimum.unbounded]
    if best.unbounded:
        notes.append(
            "The posterior density grows without limit toward a bound, so it has no highest "
            "point. Use fit, or a prior that falls to zero there."
        )
    if best.flat.any():
        loose = ", ".join(name for name, flat in zip(names, best.flat, strict=True) if flat)
        notes.append(f"The top is flat along {loose}: other values are as probable. Use fit.")
    if others:
        gap = best.log_density - others[0].log_density
        notes.append(f"There are {len(others)} other mode(s); the next is lower by {gap:.3g} nats.")
    on_bound = [name for name, pinned in zip(names, best.on_bound, strict=True) if pinned]
    estimate = MapEstimate(
        **described(best), on_bound=on_bound, modes=[], trustworthy=not best.unbounded, notes=notes
    )
    return replace(estimate, modes=[described(optimum) for optimum in others])
