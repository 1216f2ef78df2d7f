"""Fit ODEs to data with neural solution bundles, verified against a solver.

The names in `__all__` are the public interface. Each is imported on first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bayesbundle._errors import InputError as InputError
    from bayesbundle._errors import UntrustworthyWarning as UntrustworthyWarning
    from bayesbundle.bundle.bundle import Bundle as Bundle
    from bayesbundle.inference.find_map import MapEstimate as MapEstimate
    from bayesbundle.inference.find_map import find_map as find_map
    from bayesbundle.inference.fit import fit as fit
    from bayesbundle.inference.posterior import Posterior as Posterior
    from bayesbundle.inference.pyro_verify import verify as verify
    from bayesbundle.likelihood.bundle_likelihood import BundleLikelihood as BundleLikelihood
    from bayesbundle.likelihood.pyro_model import pyro_model as pyro_model
    from bayesbundle.model.model import Model as Model
    from bayesbundle.report.corner_plot import plot_corner as plot_corner
    from bayesbundle.report.fit_plot import plot_fit as plot_fit
    from bayesbundle.training.train import train as train

_HOMES = {
    "Bundle": "bundle.bundle",
    "BundleLikelihood": "likelihood.bundle_likelihood",
    "InputError": "_errors",
    "MapEstimate": "inference.find_map",
    "Model": "model.model",
    "Posterior": "inference.posterior",
    "UntrustworthyWarning": "_errors",
    "find_map": "inference.find_map",
    "fit": "inference.fit",
    "plot_corner": "report.corner_plot",
    "plot_fit": "report.fit_plot",
    "pyro_model": "likelihood.pyro_model",
    "train": "training.train",
    "verify": "inference.pyro_verify",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version(__name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
