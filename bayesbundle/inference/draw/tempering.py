"""Jobs that run one chain with its tempered replicas, through `tempering_kernel`.

A job takes and returns points in the target's own coordinates. Only the kernel sees a warp.
"""

from typing import Any

import numpy as np

from bayesbundle.inference.draw import batch_kernel, moves_kernel, tempering_kernel
from bayesbundle.inference.draw.adaptation import ChainTuning, Pace
from bayesbundle.inference.draw.batch_kernel import CompiledBatches
from bayesbundle.inference.draw.block_kernel import CompiledBlock
from bayesbundle.inference.draw.compiled import compile_block, compile_mixture, make_chain
from bayesbundle.inference.draw.interface import counts_of
from bayesbundle.inference.draw.moves_kernel import (
    KINDS,
    METROPOLIS_KEPT,
    STAT_LP,
    STATS,
    Mover,
    Replicas,
)
from bayesbundle.inference.draw.warp import Warped
from bayesbundle.likelihood.interface import LogDensity
from bayesbundle.likelihood.target import Evaluator, Target, context_for
from bayesbundle.native.kernels import buffers, scratch
from bayesbundle.native.signatures import Foreign
from bayesbundle.runtime.types import Array, Arrays

# A window of warm-up computes the gradient at no more than this many draws of each replica.
_MOST_GRADIENTS = 200
# A round's trail has at most this many points of each chain,
_MOST_TRAIL = 800
# which are at least this many steps apart, since the next step says little that is new.
_LEAST_TRAIL_GAP = 2
# An example is one solve, as a row with these columns: the replica that asked for it, the log
# prior, the log likelihood, the point, and after that the entries that the data read.
REPLICA, PRIOR, LIKELIHOOD, POINT = range(4)
# A mover's counts come in this order.
WORK = ("n_transitions", "n_steps")


class _ChainRun:
    """One job's replicas, ready for the kernel. If there is an `exact` density, the `target` only
    proposes."""

    def __init__(
        self, target: Target, exact: Target | None, tuning: ChainTuning, points: Array, seed: int
    ) -> None:
        self.exact, self.tuning = exact or target, tuning
        self._contexts = [context_for(target), exact and context_for(exact)]
        bounds, n_replicas = self._warped(target.bounds), len(tuning.betas)
        factors = np.ascontiguousarray(tuning.factors)
        dense = factors.ndim == 3
        blocks = [compile_block(block) for block in tuning.blocks]
        self.replicas = replicas = Replicas(
            chain=make_chain(bounds, dense, np.random.default_rng(seed)),
            direct=self._mover(self.exact, tuning.direct),
            delayed=exact and self._mover(target, tuning.surrogate_pace),
            direct_share=tuning.direct_share if exact else 1.0,
            mixture=tuning.mixture and compile_mixture(tuning.mixture),
            n_blocks=len(tuning.blocks),
            blocks=blocks,
            block_weights=np.array(tuning.block_weights, float),
            block_chance=tuning.block_chance,
            batches=self._batches(blocks),
            batch_chance=tuning.batch_chance,
            mixed_steps=tuning.mixed_steps,
            short_chance=tuning.short_chance,
            n_metropolis=tuning.n_metropolis,
            skip_chance=0.0 if exact else tuning.skip_chance,
            n_replicas=n_replicas,
            betas=np.ascontiguousarray(tuning.betas),
            factors=factors,
            factors_transposed=np.ascontiguousarray(factors.swapaxes(1, 2)) if dense else factors,
            points=np.clip(self._warped(points), *bounds),
            **buffers(direct_due=n_replicas, priors=n_replicas, likelihoods=n_replicas),
            **buffers(moves=2 * KINDS, trial=target.dimension),
            swaps=scratch(2 * (n_replicas - 1)),
        )
        # The replicas own the chain, so the chain need not keep them alive.
        replicas.chain.observer = Foreign(replicas.address, None)

    def _compiled(self, target: Target) -> tuple[Any, Any]:
        """Return the function and context of the target, in the chain's coordinates."""
        warped = self.tuning.warp and Warped(target, self.tuning.warp)
        return (warped or target).function, warped.context() if warped else context_for(target)

    def _mover(self, target: Target, pace: Pace) -> Mover:
        function, context = self._compiled(target)
        return Mover(
            function=function,
            context=context,
            **vars(pace) | {"steps": pace.steps.copy()},
            adaptations=np.zeros(len(pace.steps)),
        )

    def _batches(self, blocks: list[CompiledBlock]) -> CompiledBatches | None:
        batches, d = self.tuning.batches, self.exact.dimension
        if not (batches and blocks and isinstance(self.exact, LogDensity) and self.exact.terms):
            return None
        exact, prior = self._compiled(self.exact), self._compiled(self.exact.terms.prior)
        n_terms = batches.touched.shape[1]
        return CompiledBatches(
            propose=batch_kernel.propose,
            exact=exact[0],
            exact_context=exact[1],
            prior=prior[0],
            prior_context=prior[1],
            terms=context_for(self.exact).terms,
            n_terms=n_terms,
            n_blocks=len(blocks),
            blocks=blocks,
            touched=np.ascontiguousarray(batches.touched, float),
            n_batches=len(batches.chosen),
            chosen=batches.chosen.astype(np.int64),
            **buffers(held_terms=n_terms, single=d, joint=d, prior_changes=len(blocks)),
        )

    def _warped(self, points: Array) -> Array:
        return self.tuning.warp.warped(points) if self.tuning.warp else points

    def unwarped(self, points: Array) -> Array:
        warp = self.tuning.warp
        return np.clip(warp.unwarped(points), *self.exact.bounds) if warp else points

    def log_jacobian(self, points: Array) -> Array | float:
        return self.tuning.warp.log_jacobian(points) if self.tuning.warp else 0.0

    def sweeps(self, count: int, thin: int, n_replicas: int) -> Arrays:
        """Run the kernel. The result's `draws` are (count, n_replicas, dimension)."""
        replicas, d = self.replicas, self.exact.dimension
        draws, stats = np.zeros((count, n_replicas, d)), np.zeros((count, len(STATS)))
        tempering_kernel.run(replicas, count, thin, n_replicas, draws, stats)
        stats[:, STAT_LP] -= self.log_jacobian(draws[:, 0])
        return {
            "draws": self.unwarped(draws),
            "stats": stats,
            "points": self.unwarped(replicas.points),
            "steps": replicas.direct.steps,
            **({"delayed_steps": replicas.delayed.steps} if replicas.delayed else {}),
            "divergences": np.array([replicas.n_divergent, replicas.n_countable]),
            "counts": counts_of(*self._contexts),
            "cost": np.array(replicas.chain.cost),
        }


def draw(
    target: Target,
    exact: Target | None,
    tuning: ChainTuning,
    points: Array,
    count: int,
    thin: int,
    seed: int,
) -> Arrays:
    """Take draws of the untempered replica, with nothing adapting."""
    return _ChainRun(target, exact, tuning, points, seed).sweeps(count, thin, 1)


def _with_gradients(target: Target, tuning: ChainTuning, result: Arrays, seed: int) -> Arrays:
    """Return the result with only the first replica's draws. It gains some draws of every
    replica as `kept`, and the target's tempered gradients there as `slopes`."""
    count, evaluator = len(result["draws"]), Evaluator(target)
    # The first draws of a window may still be on their way in.
    kept = result["draws"][
        np.unique(np.linspace(count // 5, count - 1, _MOST_GRADIENTS).astype(int))
    ]
    slopes = [evaluator.with_gradients(kept[:, k], beta)[1] for k, beta in enumerate(tuning.betas)]
    # A bound holds a chain as a gradient would. Without this, a flat direction would seem endless.
    # An adaptation phase, whose steps are mixed, allows for bounds in its own way.
    walls = np.sqrt(12) / (target.bounds[1] - target.bounds[0]) * (not tuning.mixed_steps)
    pushes = walls * np.random.default_rng([seed, 1]).standard_normal(kept.shape)
    return result | {
        "draws": result["draws"][:, 0],
        "kept": kept,
        "slopes": np.stack(slopes, 1) + pushes,
        "cost": result["cost"] + evaluator.cost,
    }


def adapt(
    target: Target, exact: Target | None, tuning: ChainTuning, points: Array, count: int, seed: int
) -> Arrays:
    """Run a window of warm-up, in which the step sizes adapt."""
    run = _ChainRun(target, exact, tuning, points, seed)
    run.replicas.acceptance = tuning.acceptance
    return _with_gradients(target, tuning, run.sweeps(count, 1, len(tuning.betas)), seed)


def explore(
    target: Target,
    exact: Target | None,
    tuning: ChainTuning,
    points: Array,
    count: int,
    learns: bool,
    seed: int,
) -> Arrays:
    """Run a round. That is a window of warm-up which also counts each move's `work` and acceptance,
    and keeps a `trail` of the direct trajectories. If a surrogate `learns`, or is being tested, the
    exact solves are kept as `examples`."""
    run, d = _ChainRun(target, exact, tuning, points, seed), target.dimension
    replicas, movers = run.replicas, (run.replicas.direct, run.replicas.delayed or Mover())
    steps = count * (1 - tuning.batch_chance) * replicas.direct_share * 2**tuning.direct.usual_depth
    trail = np.zeros((2 * _MOST_TRAIL * tuning.mixed_steps, 1 + 2 * d))
    entries = context_for(run.exact).x if isinstance(run.exact, LogDensity) else np.zeros(0)
    room = 2 * (1 + METROPOLIS_KEPT) * count * bool(exact) + len(trail)
    examples = np.zeros((room * learns, POINT + d + len(entries)))
    replicas.acceptance, replicas.record = tuning.acceptance, moves_kernel.record
    replicas.trail, replicas.most_trail = trail, len(trail)
    replicas.trail_gap = max(int(steps / _MOST_TRAIL), _LEAST_TRAIL_GAP)
    replicas.examples, replicas.most_examples = examples, len(examples)
    replicas.entries, replicas.n_entries = entries, len(entries)
    result = run.sweeps(count, 1, len(tuning.betas))

    batches = replicas.batches or CompiledBatches()
    examples = examples[: replicas.n_examples].copy()
    examples[:, PRIOR] -= run.log_jacobian(examples[:, POINT : POINT + d])
    examples[:, POINT : POINT + d] = run.unwarped(examples[:, POINT : POINT + d])
    lps, u, gradients = np.split(trail[: replicas.n_trail], [1, 1 + d], axis=1)
    if warp := tuning.warp:
        gradients = (gradients - warp.gradients(u, 0 * u)) / warp.slopes_at(u)
    return _with_gradients(target, tuning, result, seed) | {
        "moves": replicas.moves.reshape(-1, 2),
        "swaps": replicas.swaps.reshape(-1, 2),
        "work": np.array([[getattr(mover, key) for key in WORK] for mover in movers], float),
        "batched": np.array([batches.n_tried, batches.n_accepted]),
        "examples": examples,
        "trail": run.unwarped(u),
        "trail_lp": lps[:, 0] - run.log_jacobian(u),
        "trail_slopes": gradients,
    }
