"""`solve`: states as a torch tensor, from a bundle or from equations that have none yet."""

import functools
import math
from typing import Any

from bayesbundle.bundle.bundle import Bundle, as_shown, as_times, bundle_core, stack_inputs
from bayesbundle.bundle.core import BundleCore
from bayesbundle.model.model import Model, spec_of
from bayesbundle.model.spec import ModelSpec
from bayesbundle.ode.schedule import Schedule
from bayesbundle.ode.solver import check_tolerance
from bayesbundle.ode.system import System
from bayesbundle.runtime.types import Tensor


@functools.lru_cache(maxsize=64)
def _schedule(spec: ModelSpec) -> Schedule:
    return spec.regimen.schedule()


def parts_of(source: Bundle | Model) -> tuple[System, Schedule, BundleCore | None]:
    """Return the system, schedule and any trained network of a Model or a Bundle."""
    if isinstance(source, Bundle):
        bundle = bundle_core(source)
        return bundle.system, bundle.schedule, bundle
    spec = spec_of(source)
    spec.refuse_noise("a single solution as a function of its inputs")
    return spec.system, _schedule(spec), None


def solve(source: Model | Bundle, t: Any, /, *, rtol: Any = None, **inputs: Any) -> Tensor:
    """Solve the equations as a step of a Pyro program, or of any torch code.

    Args:
        source: A Model, which needs only its equations and initial values, or a Bundle. The solver
            answers for a Model and outside a Bundle's region. In a program that `fit` runs, a
            network is learned in its place.
        t: The times, which cannot depend on a parameter.
        rtol: The solver's relative tolerance, by default 1e-7. If the equations have an input of
            this name, it is that input instead.
        **inputs: A value for each name that the equations leave open. They broadcast.

    Returns:
        A torch tensor (..., times, states), differentiable in the inputs. It is NaN where the
        equations have no solution.
    """
    from bayesbundle.bundle.flow_tensors import system_states

    system, schedule, bundle = parts_of(source)
    if rtol is not None and "rtol" in system.inputs:
        inputs, rtol = inputs | {"rtol": rtol}, None
    check_tolerance(rtol)
    stacked, times = stack_inputs(system, inputs), as_times(t, system, math.inf)
    return as_shown(system_states(system, schedule, times, bundle, stacked, rtol), system)
