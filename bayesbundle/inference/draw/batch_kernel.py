"""Metropolis-within-Gibbs moves for several blocks in each solve.

Blocks that bear on different observations, as the target genes of one pathway do, are independent
given the other coordinates. So one solve can try a proposal for each block of such a batch, and
each is accepted by its own terms of the likelihood.
"""

import math

from bayesbundle.inference.draw.block_kernel import CompiledBlock
from bayesbundle.inference.draw.nuts_kernel import Chain, normals, uniform
from bayesbundle.likelihood.target_kernel import COST, LOG_DENSITY, TargetFunction
from bayesbundle.native.kernels import Struct, at, copy, dot, entry, kernel
from bayesbundle.native.signatures import Address, Doubles, Function, Ints

# A move tries this many batches. Each takes up to two solves, and each end takes one more.
_BATCHES_A_MOVE = 10
SOLVES_A_MOVE = 2 * _BATCHES_A_MOVE + 2
# This share of the proposals are random walks.
_WALK_CHANCE = 0.4
# Such a step lies between this and one, in sds of the posterior.
_SHORTEST_WALK = 0.05


class CompiledBatches(Struct):
    """`Batches`, which explains the arrays, with the densities that they are tried on."""

    propose: Function[["CompiledBatches", Chain, Doubles, Doubles], None]
    exact: TargetFunction
    exact_context: Address
    prior: TargetFunction
    prior_context: Address
    # The exact density leaves the terms of its log likelihood here.
    terms: Doubles
    n_terms: int
    n_blocks: int
    blocks: list[CompiledBlock]
    touched: Doubles
    n_batches: int
    chosen: Ints

    held_terms: Doubles
    # These hold the point with one block's proposal, and with those of the whole batch.
    single: Doubles
    joint: Doubles
    prior_changes: Doubles
    log_ratio: float
    n_tried: int
    n_accepted: int


@kernel
def _log_prior(q: CompiledBatches, c: Chain, point: Doubles) -> float:
    q.prior(q.prior_context, point, 0.0, 0, c.out, c.gradient)
    c.cost += c.out[COST]
    return c.out[LOG_DENSITY]


@kernel
def _solves(q: CompiledBatches, c: Chain, point: Doubles) -> bool:
    """Compute the terms at the point, and return whether all are finite."""
    q.exact(q.exact_context, point, 0.0, 0, c.out, c.gradient)
    c.cost += c.out[COST]
    return math.isfinite(c.out[LOG_DENSITY])


@kernel
def _copy_members(block: CompiledBlock, source: Doubles, to: Doubles) -> None:
    for i in range(block.size):
        to[block.members[i]] = source[block.members[i]]


@kernel
def _swap_members(block: CompiledBlock, one: Doubles, other: Doubles) -> None:
    for i in range(block.size):
        k = block.members[i]
        one[k], other[k] = other[k], one[k]


@kernel
def _random_walk(block: CompiledBlock, c: Chain, point: Doubles, trial: Doubles) -> None:
    """Propose a step for one member, or for two together. It needs no mixture, and so can lead out
    of an arm that the mixture has never seen."""
    copy(point, trial, c.d)
    normals(c, block.z, 1)
    step = _SHORTEST_WALK ** (uniform(c) ** 2) * block.z[0]
    first = int(uniform(c) * block.size)
    second = int(uniform(c) * block.size) if uniform(c) < 0.5 else first
    for i in range(block.size):
        if i in (first, second):
            trial[block.members[i]] += step * block.widths[i]
    block.log_ratio = 0.0


@kernel
def _try_batch(q: CompiledBatches, c: Chain, chosen: Ints, point: Doubles) -> None:
    """Move the point by each accepted proposal, and take its gain off `log_ratio`."""
    before = _log_prior(q, c, point)
    copy(point, q.joint, c.d)
    for b in range(q.n_blocks):
        q.prior_changes[b] = -math.inf
        if chosen[b]:
            if uniform(c) < _WALK_CHANCE:
                _random_walk(q.blocks[b], c, point, q.single)
            else:
                q.blocks[b].propose(q.blocks[b], c, point, q.single)
            q.prior_changes[b] = _log_prior(q, c, q.single) - before
            q.n_tried += 1
        if math.isfinite(q.prior_changes[b]):
            _copy_members(q.blocks[b], q.single, q.joint)
    if not _solves(q, c, q.joint):
        return
    any_accepted = any_rejected = False
    for b in range(q.n_blocks):
        if not math.isfinite(q.prior_changes[b]):
            continue
        own, n = at(q.touched, b * q.n_terms), q.n_terms
        gain = q.prior_changes[b] + c.beta * (dot(own, q.terms, n) - dot(own, q.held_terms, n))
        if math.log(uniform(c)) < gain + q.blocks[b].log_ratio:
            _swap_members(q.blocks[b], q.joint, point)
            for i in range(n):
                q.held_terms[i] = q.terms[i] if own[i] else q.held_terms[i]
            q.log_ratio -= gain
            q.n_accepted += 1
            any_accepted = True
        else:
            any_rejected = True
    # Several blocks together may make a solve fail. So the move has a way back only if the solve
    # succeeds with the accepted blocks' old values and the rejected ones' proposals.
    if any_accepted and any_rejected and not _solves(q, c, q.joint):
        q.log_ratio = -math.inf


@entry
def propose(q: CompiledBatches, c: Chain, point: Doubles, trial: Doubles) -> None:
    """Write the end of several batches to `trial`, and its log Hastings ratio to `log_ratio`.

    The blocks share the solver's steps, so their terms are independent only to its tolerance. The
    caller therefore accepts or rejects the end by the exact density, as it does a delayed move.
    """
    copy(point, trial, c.d)
    q.log_ratio = 0.0 if _solves(q, c, point) else -math.inf
    copy(q.terms, q.held_terms, q.n_terms)
    for _ in range(_BATCHES_A_MOVE):
        if math.isfinite(q.log_ratio) and not c.stop[0]:
            _try_batch(q, c, at(q.chosen, int(uniform(c) * q.n_batches) * q.n_blocks), trial)
