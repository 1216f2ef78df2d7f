"""Fit ODEs to data with neural solution bundles, verified against a solver.

The names in `__all__` are the public interface. Each is imported on first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bayesbundle._errors import InputError as InputError
    from bayesbundle._errors import UntrustworthyWarning as UntrustworthyWarning
    from bayesbundle.bundle.bundle import Bundle as Bundle
    from bayesbundle.inference.fit import fit as fit
    from bayesbundle.inference.posterior import Posterior as Posterior
    from bayesbundle.model.model import Model as Model
    from bayesbundle.report.corner_plot import plot_corner as plot_corner
    from bayesbundle.report.fit_plot import plot_fit as plot_fit

_HOMES = {
    "Bundle": "bundle.bundle",
    "InputError": "_errors",
    "Model": "model.model",
    "Posterior": "inference.posterior",
    "UntrustworthyWarning": "_errors",
    "fit": "inference.fit",
    "plot_corner": "report.corner_plot",
    "plot_fit": "report.fit_plot",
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
