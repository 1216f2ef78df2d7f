"""`pyro_model`: the model file as a Pyro model."""

from collections.abc import Mapping
from typing import Any

import pyro
import torch

from bayesbundle.bundle.bundle import Bundle, as_tensor, given_bundle
from bayesbundle.bundle.core import BundleCore
from bayesbundle.bundle.flow_tensors import system_states
from bayesbundle.dataset.binding import bind
from bayesbundle.dataset.dataset import LIMIT, Dataset
from bayesbundle.expressions.arrays import evaluate
from bayesbundle.likelihood.prediction import cell_values
from bayesbundle.model.model import Model, spec_of
from bayesbundle.pyro.distributions import as_pyro
from bayesbundle.runtime.errors import check_known
from bayesbundle.runtime.types import PathLike


def pyro_model(
    model: Model | PathLike, data: Any = None, bundle: Bundle | PathLike | None = None
) -> Any:
    """A model file as a Pyro program, with a float64 site for each parameter and observed column.

    A per-group parameter is one site with a last axis of groups. A column that shares its name with
    a parameter gets the site `<name>_observed`.

    Args:
        model: A `Model` or its file's path.
        data: As for `fit`.
        bundle: A bundle or its path. Without one, the solver answers.

    Returns:
        A program that returns the parameters and definitions by name, so that one of your own can
        call it and add to it. Its `observe=False` simulates the data in place of conditioning on
        them, and `given={"k": value}` replaces a parameter's prior with a value of your own.
    """
    dataset = bind(spec_of(model), data)
    dataset.spec.refuse_noise("a Pyro model")
    return _PyroModel(dataset, given_bundle(bundle, dataset.spec.system))


class _PyroModel:
    """The program that `pyro_model` returns. Unlike a closure, it pickles for parallel chains."""

    def __init__(self, dataset: Dataset, core: BundleCore | None) -> None:
        self._dataset, self._core = dataset, core
        self._covariates = {key: torch.tensor(x) for key, x in dataset.covariates.items()}

    def __call__(
        self, *, observe: bool = True, given: Mapping[str, Any] | None = None
    ) -> dict[str, torch.Tensor]:
        dataset, spec = self._dataset, self._dataset.spec
        sites = self._parameters(given or {})
        values = self._with_group_axis(sites)
        states = self._states(values)
        for series in dataset.series:
            known = cell_values(dataset, series, values, states)
            censored = series.log_likelihood if observe and series.data[LIMIT].any() else None
            noise = as_pyro(series.distribution, known, series.values.shape, censored)
            taken = series.column in spec.owners and series.column not in spec.system.states
            observed = torch.tensor(series.values) if observe else None
            pyro.sample(series.column + "_observed" * taken, noise.to_event(1), obs=observed)
        for key, expr in spec.derived.items():
            (value,) = evaluate([expr], values)
            local = bool(expr.names & spec.local.keys())
            sites[key] = pyro.deterministic(key, value if local else value[..., 0], int(local))
        return sites

    def _with_group_axis(self, sites: Mapping[str, torch.Tensor]) -> dict[str, torch.Tensor]:
        local = self._dataset.spec.local
        return self._covariates | {k: x if k in local else x[..., None] for k, x in sites.items()}

    def _parameters(self, given: Mapping[str, Any]) -> dict[str, torch.Tensor]:
        spec, sites = self._dataset.spec, {}
        for key, value in given.items():
            check_known(key, spec.priors, f"given has no parameter {key!r}.")
            sites[key] = as_tensor(value, key)
        for key in spec.prior_order:
            if key in given:
                continue
            if key in spec.local:
                shape = (len(self._dataset.groups),)
                known = self._with_group_axis(sites)
                prior = as_pyro(spec.priors[key], known, shape, parameters=spec.priors).to_event(1)
            else:
                prior = as_pyro(spec.priors[key], sites, parameters=spec.priors)
            sites[key] = pyro.sample(key, prior)
        return sites

    def _states(self, values: Mapping[str, torch.Tensor]) -> list[torch.Tensor]:
        groups, system = self._dataset.groups, self._dataset.spec.system
        each = torch.zeros(len(groups), dtype=torch.float64)
        columns = torch.broadcast_tensors(each, *(values[key] for key in system.inputs))
        inputs = torch.stack(columns, -1)[..., 1:]
        return [
            system_states(system, group.schedule, group.times, self._core, own)
            for group, own in zip(groups, inputs.unbind(-2), strict=True)
        ]
