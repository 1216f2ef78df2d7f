"""A density's Gauss-Newton matrix, for local optimisation and for the shape of a mode."""

import functools
import threading
from collections.abc import Collection

import numpy as np

from bayesbundle.likelihood import information_kernel
from bayesbundle.likelihood.coordinates import coupled_parameters
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.information_kernel import ANY_VALUE, LEFT_OUT, Information
from bayesbundle.likelihood.layout import layout_of
from bayesbundle.likelihood.routines import value_names
from bayesbundle.likelihood.target_kernel import COST, N_OUT
from bayesbundle.native.kernels import buffers, scratch
from bayesbundle.ode.run_kernel import Solver
from bayesbundle.ode.solver import make_solver
from bayesbundle.runtime.threads import stop_flag
from bayesbundle.runtime.types import Array

_local = threading.local()
# Each thread keeps the solvers for so many models and tolerances.
_MOST_KEPT = 4


def _shared_solver(density: Density) -> Solver:
    """Return this thread's solver for the density's model. Making one costs as much as a small
    optimisation, and no solve depends on an earlier one. It needs no tape for an adjoint."""
    if not hasattr(_local, "solver"):
        _local.solver = functools.lru_cache(_MOST_KEPT)(
            lambda spec, rtol, steps, _: make_solver(spec.system, rtol, spec.priors, steps)
        )
    # A solver watches the flag that was this thread's when it was made.
    return _local.solver(density.dataset.spec, density.rtol, density.most_steps, id(stop_flag()))


def _differences(density: Density, moving: Collection[str]) -> tuple[Array, Array]:
    """Return `difference_of` and `value_of` for an `Information` in which only these parameters
    move. All that stand alone share the first difference, and the others get one each."""
    spec, coordinates = density.dataset.spec, density.coordinates
    keys, values = [*spec.shared, *spec.local], value_names(spec)
    alone = set(values) - coupled_parameters(spec, coordinates.boxed, coordinates.effects)
    numbers = np.cumsum([key in moving and key not in alone for key in keys])
    difference_of = [
        (0 if key in alone else number) if key in moving else LEFT_OUT
        for key, number in zip(keys, numbers, strict=True)
    ]
    value_of = [values.index(key) if key in alone else ANY_VALUE for key in keys]
    return np.array(difference_of, np.int64), np.array(value_of, np.int64)


def _information(density: Density, moving: Collection[str]) -> Information:
    context, d = density.context_with(_shared_solver(density)), density.dimension
    blocks = layout_of(density.dataset).information_blocks
    difference_of, value_of = _differences(density, moving)
    n_differences, n_parameters = int(difference_of.max()) + 1, len(difference_of)
    most_links = n_parameters * context.n_values
    information = Information(
        log_density=density.function,
        context=context,
        blocks=blocks,
        n_local=len(density.dataset.spec.local),
        n_differences=n_differences,
        difference_of=difference_of,
        value_of=value_of,
        changes=scratch(n_differences * context.n_groups * context.n_values),
        rows=scratch(max(block.n_rows * (context.n_values + block.n_seen) for block in blocks)),
        **buffers(matrix=d * d, row=n_parameters, slopes=most_links, steps=d, moved=d, spare=d),
        **buffers(np.int64, links=2 * most_links, used=n_parameters),
    )
    context.add_information, context.information = information_kernel.add_group, information
    return information


def make_information(density: Density) -> Information:
    """Return one thread's work space for the matrix. The density must have no bundle, since the
    matrix needs the solver's sensitivities."""
    return _information(density, density.dataset.spec.priors)


def with_fixed_states(density: Density, solving: Information) -> Information:
    """Return a work space that solves nothing, and reads the states from the last evaluation by
    `solving`. It is right for as long as only `density.observation_coordinates` move."""
    masks = density.coordinates.split(density.observation_coordinates)
    information = _information(density, {key for key, mask in masks.items() if mask.any()})
    information.context.has_fixed_states = True
    if layout_of(density.dataset).n_entries:
        information.context.x = solving.context.x
    return information


def information_at(density: Density, point: Array) -> tuple[Array, float]:
    """Return the Gauss-Newton matrix at a point, and the cost of computing it."""
    information, d = make_information(density), density.dimension
    point, out = np.ascontiguousarray(point, float), np.zeros(N_OUT)
    information_kernel.evaluate(information, point, out, np.zeros(d))
    return information.matrix.reshape(d, d), float(out[COST])
