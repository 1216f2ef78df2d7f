"""Laying a chain and its proposals out for the kernels."""

from typing import Any

import numpy as np

from bayesbundle.inference.block_mixture import BlockMixture
from bayesbundle.inference.draw import block_kernel, mixture_kernel, nuts_kernel
from bayesbundle.inference.draw.block_kernel import CompiledBlock
from bayesbundle.inference.draw.mixture_kernel import CompiledMixture
from bayesbundle.inference.draw.nuts_kernel import MAX_DEPTH, NUMBERS, Chain
from bayesbundle.inference.mixture import Mixture
from bayesbundle.likelihood.target_kernel import N_OUT
from bayesbundle.native.kernels import buffers
from bayesbundle.native.signatures import Foreign
from bayesbundle.runtime.threads import stop_flag
from bayesbundle.runtime.types import Array


def make_chain(bounds: Array, dense: bool, rng: np.random.Generator, **more: Any) -> Chain:
    d, bits, (low, high) = bounds.shape[1], rng.bit_generator.ctypes, bounds
    state, tree = 3 * d + NUMBERS + 1, 5 * d + NUMBERS + 1
    return Chain(
        **more,
        transition=nuts_kernel.transition,
        random=Foreign(bits.next_double, rng),
        random_state=Foreign(bits.state, rng),
        stop=stop_flag(),
        d=d,
        bounded=np.isfinite(bounds).any(),
        low=np.ascontiguousarray(low),
        high=np.ascontiguousarray(high),
        dense=dense,
        **buffers(current=state, left=state, right=state, trees=(MAX_DEPTH + 2) * tree),
        **buffers(gradient=d, spare=d + 1, out=N_OUT),
    )


def compile_mixture(mixture: Mixture) -> CompiledMixture:
    shapes, d = mixture.shapes, len(mixture.shapes[0].centre)
    return CompiledMixture(
        propose=mixture_kernel.propose,
        lend_metric=mixture_kernel.lend_metric,
        metric_ratio=mixture_kernel.metric_ratio,
        n_components=len(shapes),
        weights=mixture.weights,
        log_peaks=np.log(mixture.weights) - [shape.log_volume for shape in shapes],
        centres=np.array([shape.centre for shape in shapes]),
        factors=np.array([shape.factor for shape in shapes]),
        factors_transposed=np.array([shape.factor.T for shape in shapes]),
        inverses=np.array([shape.inverse for shape in shapes]),
        **buffers(responsibilities=len(shapes), offset=d, z=d + 1),
    )


def compile_block(block: BlockMixture) -> CompiledBlock:
    size, count = len(block.members), len(block.weights)
    return CompiledBlock(
        propose=block_kernel.propose,
        size=size,
        n_components=count,
        **{key: np.ascontiguousarray(array) for key, array in vars(block).items()},
        log_peaks=np.log(block.weights) - np.linalg.slogdet(block.factors)[1],
        inverses=np.linalg.inv(block.factors),
        **buffers(given=size + 1, centres=count * size, terms=count, offset=size, z=size + 1),
    )
