"""Jobs that run one chain with its tempered replicas, through `tempering_kernel`."""

from functools import partial
from typing import Any

import numpy as np

from bayesbundle.inference.draw import mixture_kernel, nuts_kernel, tempering_kernel
from bayesbundle.inference.draw.adaptation import ChainTuning, seeded
from bayesbundle.inference.draw.interface import counts_of
from bayesbundle.inference.draw.mixture_kernel import CompiledMixture
from bayesbundle.inference.draw.nuts_kernel import MAX_DEPTH, NUMBERS, Chain
from bayesbundle.inference.draw.tempering_kernel import KINDS, METROPOLIS_KEPT, STATS, Replicas
from bayesbundle.inference.mixture import Mixture
from bayesbundle.likelihood.interface import LogDensity
from bayesbundle.likelihood.target import Evaluator, Target, context_for
from bayesbundle.likelihood.target_kernel import N_OUT
from bayesbundle.native.kernels import buffers, scratch
from bayesbundle.native.signatures import Foreign
from bayesbundle.runtime.jobs import Job
from bayesbundle.runtime.threads import stop_flag
from bayesbundle.runtime.types import Array, Arrays

# A window of warm-up computes the gradient at no more than this many draws of each replica.
_MOST_GRADIENTS = 200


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


def _replicas(
    target: Target, exact: Target | None, tuning: ChainTuning, points: Array, seed: int
) -> Replicas:
    n_replicas, factors = len(tuning.betas), np.ascontiguousarray(tuning.factors)
    dense, own = factors.ndim == 3, {"function": target.function, "context": context_for(target)}
    replicas = Replicas(
        chain=make_chain(target.bounds, dense, np.random.default_rng(seed), **own),
        repeats=tuning.repeats,
        mixed_steps=tuning.mixed_steps,
        short_chance=tuning.short_chance,
        n_metropolis=tuning.n_metropolis,
        rescue_chance=tuning.rescue_chance,
        skip_chance=tuning.skip_chance,
        usual_depth=tuning.usual_depth,
        n_replicas=n_replicas,
        betas=np.ascontiguousarray(tuning.betas),
        factors=factors,
        factors_transposed=np.ascontiguousarray(factors.swapaxes(1, 2)) if dense else factors,
        steps=tuning.steps.copy(),
        points=points.copy(),
        **buffers(adaptations=n_replicas, priors=n_replicas, likelihoods=n_replicas),
        **buffers(moves=2 * KINDS, trial=target.dimension),
        swaps=scratch(2 * (n_replicas - 1)),
    )
    if exact:
        replicas.exact, replicas.exact_context = exact.function, context_for(exact)
    if tuning.mixture:
        replicas.mixture = compile_mixture(tuning.mixture)
        replicas.n_independence = tuning.n_independence
    return replicas


def _run(replicas: Replicas, count: int, thin: int, n_replicas: int) -> Arrays:
    draws, stats = np.zeros((count, n_replicas, replicas.chain.d)), np.zeros((count, len(STATS)))
    tempering_kernel.run(replicas, count, thin, n_replicas, draws, stats)
    return {
        "draws": draws,
        "stats": stats,
        "points": replicas.points,
        "moves": replicas.moves.reshape(-1, 2),
        "divergences": np.array([replicas.n_divergent, replicas.n_countable]),
        "counts": counts_of(replicas.chain.context, replicas.exact_context),
        "cost": np.array(replicas.chain.cost + replicas.exact_cost),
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
    return _run(_replicas(target, exact, tuning, points, seed), count, thin, 1)


def adapt(
    target: Target, exact: Target | None, tuning: ChainTuning, points: Array, count: int, seed: int
) -> Arrays:
    """Run a window of warm-up. The result has some draws of every replica as `kept`, the gradients
    there as `slopes`, the new step sizes, and the solves of delayed acceptance as `examples`."""
    replicas, d = _replicas(target, exact, tuning, points, seed), target.dimension
    replicas.acceptance = tuning.acceptance
    entries = replicas.exact_context.x if isinstance(exact, LogDensity) else np.zeros(0)
    examples = np.zeros((2 * (1 + METROPOLIS_KEPT) * count if exact else 0, 3 + d + len(entries)))
    replicas.examples, replicas.most_examples = examples, len(examples)
    replicas.entries, replicas.n_entries = entries, len(entries)
    result = _run(replicas, count, 1, len(tuning.betas))
    # The first draws of a window may still be on their way in.
    rows = np.unique(np.linspace(count // 5, count - 1, _MOST_GRADIENTS).astype(int))
    evaluator, kept = Evaluator(target), result["draws"][rows]
    slopes = [evaluator.with_gradients(kept[:, k], beta)[1] for k, beta in enumerate(tuning.betas)]
    # A bound holds a chain as a gradient would. Without this, a flat direction would seem endless.
    walls = np.sqrt(12) / (target.bounds[1] - target.bounds[0])
    pushes = walls * np.random.default_rng([seed, 1]).standard_normal(kept.shape)
    return result | {
        "draws": result["draws"][:, 0],
        "kept": kept,
        "slopes": np.stack(slopes, 1) + pushes,
        "steps": replicas.steps,
        "swaps": replicas.swaps.reshape(-1, 2),
        "examples": examples[: replicas.n_examples],
        "cost": result["cost"] + evaluator.cost,
    }


def adapting_jobs(
    target: Target,
    exact: Target | None,
    tuning: ChainTuning,
    points: Array,
    count: int,
    rng: np.random.Generator,
) -> list[Job]:
    """Return a window of warm-up for each chain, from `points` (chains, replicas, dimension)."""
    pairs = seeded(points, rng)
    return [partial(adapt, target, exact, tuning, own, count, seed) for own, seed in pairs]
