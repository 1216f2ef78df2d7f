"""Which priors are part of the model, and which state a belief about an ordinary parameter."""

from bayesbundle.expressions.graph import ZERO, names_in
from bayesbundle.expressions.names import base_of
from bayesbundle.model.spec import ModelSpec


def parents_of(key: str, spec: ModelSpec) -> frozenset[str]:
    """Return the parameters that shape this one's prior. Those that only bound it do not count."""
    prior = spec.priors[key]
    return names_in(() if "Uniform" in prior.kind else prior.args).intersection(spec.priors)


def _is_population_of_shared(parent: str, spec: ModelSpec) -> bool:
    """Return whether a parameter's only role is to describe several shared ones."""
    readers = (*spec.observations.values(), *spec.local.values())
    if parent in spec.system.inputs or any(parent in x.names for x in readers):
        return False
    return sum(parent in parents_of(key, spec) for key in spec.shared) > 1


def is_random_effect(key: str, spec: ModelSpec) -> bool:
    """Return whether a parameter's prior is part of the model.

    A group's own parameter is a random effect if others shape its prior, or if it is a deviation
    from zero. A shared one is if it steps on from another entry of its array, as a curve's values
    do, or is one of several from a population. A prior that merely refers to another parameter,
    such as LogNormal(log(k1), 1), is a belief like any other.
    """
    prior, parents = spec.priors[key], parents_of(key, spec)
    if key in spec.local:
        return bool(parents) or (prior.kind == "Normal" and prior.args[0] is ZERO)
    return any(base_of(x) == base_of(key) or _is_population_of_shared(x, spec) for x in parents)
