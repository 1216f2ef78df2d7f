"""A density's Gauss-Newton matrix, for local optimisation and for the shape of a mode."""

import numpy as np

from bayesbundle.likelihood import information_kernel
from bayesbundle.likelihood.density import Density
from bayesbundle.likelihood.information_kernel import Information
from bayesbundle.likelihood.layout import layout_of
from bayesbundle.likelihood.target_kernel import COST, N_OUT
from bayesbundle.native.kernels import buffers, scratch
from bayesbundle.runtime.types import Array


def make_information(density: Density) -> Information:
    """Return one thread's work space for the matrix. The density must have no bundle, since the
    matrix needs the solver's sensitivities."""
    context, d = density.context(), density.dimension
    blocks, n_local = layout_of(density.dataset).information_blocks, len(density.dataset.spec.local)
    colours = context.n_shared + n_local
    information = Information(
        log_density=density.function,
        context=context,
        blocks=blocks,
        n_local=n_local,
        slopes=scratch(colours * context.n_groups * context.n_values),
        rows=scratch(max(block.n_rows * (context.n_values + block.n_seen) for block in blocks)),
        **buffers(matrix=d * d, row=colours, moved=d, spare=d),
        **buffers(np.int64, links=3 * colours * context.n_values, used=colours),
    )
    context.add_information, context.information = information_kernel.add_group, information
    return information


def information_at(density: Density, point: Array) -> tuple[Array, float]:
    """Return the Gauss-Newton matrix at a point, and the cost of computing it."""
    information, d = make_information(density), density.dimension
    point, out = np.ascontiguousarray(point, float), np.zeros(N_OUT)
    information_kernel.evaluate(information, point, out, np.zeros(d))
    return information.matrix.reshape(d, d), float(out[COST])
