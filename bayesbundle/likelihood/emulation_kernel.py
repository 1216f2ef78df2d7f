"""The log posterior and its gradient, with an emulator in the solver's place."""

import math

from bayesbundle.bundle.emulator_kernel import CompiledEmulator
from bayesbundle.likelihood.density_kernel import (
    Block,
    DensityContext,
    constrain,
    constrain_back,
    observe,
)
from bayesbundle.likelihood.target_kernel import COST, LOG_DENSITY, LOG_LIKELIHOOD
from bayesbundle.native.kernels import Struct, add, at, clear, dot, entry
from bayesbundle.native.signatures import Doubles, Ints


class EmulatedPart(Struct):
    """An emulator of some coordinates of a point, which gives the quantities from `first` on."""

    emulator: CompiledEmulator
    n_inputs: int
    inputs: Ints
    first: int


class Emulation(Struct):
    """One thread's work space for a model file's density through an emulator."""

    # This context serves only for the priors. It has one group, since all share their parameters.
    context: DensityContext
    n_parts: int
    parts: list[EmulatedPart]
    n_groups: int
    n_blocks: int
    blocks: list[Block]
    cost: float

    by_bundle: int
    x: Doubles
    quantities: Doubles
    quantities_bar: Doubles


@entry
def log_density(
    e: Emulation, q: Doubles, beta: float, with_gradient: int, out: Doubles, grad: Doubles
) -> None:
    """Evaluate the emulated log posterior at q, as `Target` describes."""
    c = e.context
    log_prior, log_likelihood, first = constrain(c, q, c.values), 0.0, 0
    out[LOG_DENSITY], out[LOG_LIKELIHOOD], out[COST] = -math.inf, -math.inf, e.cost
    if not math.isfinite(log_prior):
        return
    for k in range(e.n_parts):
        part = e.parts[k]
        for i in range(part.n_inputs):
            e.x[i] = q[part.inputs[i]]
        part.emulator.forward(part.emulator, e.x, at(e.quantities, part.first))
    e.by_bundle += e.n_groups
    clear(c.values_bar, c.n_values)
    for b in range(e.n_blocks):
        block = e.blocks[b]
        count = block.first_cell[e.n_groups]
        seen, seen_bar = at(e.quantities, first), at(e.quantities_bar, first)
        log_likelihood += observe(block, 0, count, c.values, seen, c.sums, seen_bar)
        add(c.values_bar, beta, at(c.sums, 1), c.n_values)
        first += count * block.n_seen
    if not math.isfinite(log_likelihood):
        return
    if with_gradient:
        constrain_back(c, q, grad)
        for k in range(e.n_parts):
            part = e.parts[k]
            part.emulator.backward(part.emulator, at(e.quantities_bar, part.first), e.x)
            for i in range(part.n_inputs):
                grad[part.inputs[i]] += beta * e.x[i]
        if not math.isfinite(dot(grad, grad, c.dimension)):
            return
    out[LOG_DENSITY], out[LOG_LIKELIHOOD] = log_prior + beta * log_likelihood, log_likelihood
