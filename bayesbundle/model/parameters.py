"""Reading what a model says of each parameter: its prior, range, nominal value and scale."""

from collections.abc import Collection, Mapping
from typing import Any

from bayesbundle.expressions.dependencies import dependency_order
from bayesbundle.expressions.graph import ONE, Expr
from bayesbundle.model.distribution import Distribution, read_distribution
from bayesbundle.model.tables import as_number, as_numbers
from bayesbundle.runtime.errors import InputError, check_choice, check_known, place, suggest

Priors = Mapping[str, Distribution]


def read_prior(source: Any, known: Mapping[str, Expr], moving: Collection[str]) -> Distribution:
    """Read a prior, which may use the `known` definitions but none of the `moving` names."""
    prior = read_distribution(source, known)
    if prior.discrete:
        raise InputError(f"{prior.kind} gives whole numbers. Use a continuous prior.")
    for used in sorted(prior.names.intersection(moving)):
        raise InputError(f"{used!r} changes with time. Use numbers and parameters.")
    return prior


def prior_order(shared: Priors, local: Priors, names: Collection[str]) -> list[str]:
    """Return the parameters, each after those that its prior reads. A shared one may read only
    shared ones. `names` are all the model's."""
    for key, prior in shared.items():
        for used in sorted(prior.names - shared.keys()):
            if used in local:
                cause = f"{used!r} has a value per group. Move {key} to [groups.priors]."
            else:
                cause = f"unknown name {used!r}. {suggest(used, names)}"
            raise InputError(f"[priors] {key}: {cause}")
    with place("[priors]"):
        return dependency_order({k: p.names for k, p in {**shared, **local}.items()})


def read_range(inputs: Collection[str], key: str, value: Any) -> tuple[float, float]:
    check_known(key, inputs, "not a free name in the equations or initial values.")
    ends = as_numbers(value)
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise InputError(f"expected [low, high] with low below high, not {value}.")
    return ends[0], ends[1]


def read_nominal(priors: Priors, key: str, value: Any) -> float:
    check_known(key, priors, "not a parameter.")
    return as_number(value)


def read_scale(priors: Priors, key: str, scale: str) -> str:
    check_known(key, priors, "not a parameter.")
    check_choice("the scale", scale, ("linear", "log"))
    low = priors[key].support[0]
    if scale == "log" and (low is None or (low < 0) is ONE):
        raise InputError("a log scale needs a positive prior. Give it low=0.")
    return scale
