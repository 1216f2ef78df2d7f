"""Uncertainty through time: samples, exact densities, and what drives the spread."""

from typing import TYPE_CHECKING

from bayesbundle.runtime.lazy import exports

if TYPE_CHECKING:
    from bayesbundle.propagation.local import sensitivities as sensitivities
    from bayesbundle.propagation.local import shoot as shoot
    from bayesbundle.propagation.probability import Probability as Probability
    from bayesbundle.propagation.result import Propagation as Propagation
    from bayesbundle.propagation.reverse import reversed_model as reversed_model
    from bayesbundle.propagation.sobol import sobol_indices as sobol_indices
    from bayesbundle.propagation.transform import Densities as Densities
    from bayesbundle.propagation.transform import FlowTransform as FlowTransform

__all__, __getattr__, __dir__ = exports(__name__, __file__)
