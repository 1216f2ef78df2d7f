"""Running ladders of tempered chains as jobs."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bayesbundle._native import Foreign, scratch
from bayesbundle._threads import stop_flag
from bayesbundle._types import Array, Arrays
from bayesbundle.inference.draw import jump_kernel, ladder_kernel, nuts_kernel
from bayesbundle.inference.draw.interface import counts_of
from bayesbundle.inference.draw.jump_kernel import Jumps
from bayesbundle.inference.draw.ladder_kernel import BLIND_KEPT, KINDS, STATS, Ladder
from bayesbundle.inference.draw.nuts_kernel import MAX_DEPTH, NUMBERS, Chain
from bayesbundle.inference.jobs import Job
from bayesbundle.inference.mixture import Mixture
from bayesbundle.likelihood.interface import LogDensity
from bayesbundle.likelihood.target import Evaluator, Target, context_for
from bayesbundle.likelihood.target_kernel import N_OUT

# The most draws of each rung at which a window keeps the gradient.
_MOST_SLOPES = 200


@dataclass(frozen=True, eq=False)
class Tuning:
    """What all ladders share. `heats`, `factors` and `steps` have an entry for each rung. The
    other fields are those of the kernel's Ladder."""

    heats: Array
    factors: Array
    steps: Array
    acceptance: float = 0.8
    mixture: Mixture | None = None
    n_jumps: int = 1
    repeats: int = 1
    jitter: bool = False
    short_chance: float = 0.4
    n_blind: int = 1
    rescue_chance: float = 0.0
    usual_depth: float = 3.0

    @classmethod
    def unheated(cls, factor: Array, mixture: Mixture | None = None) -> "Tuning":
        return cls(np.ones(1), factor[None], np.full(1, 0.5), mixture=mixture)


def make_chain(bounds: Array, dense: bool, rng: np.random.Generator, **more: Any) -> Chain:
    d, bits, (low, high) = bounds.shape[1], rng.bit_generator.ctypes, bounds
    return Chain(
        **more,
        random=Foreign(bits.next_double, rng),
        random_state=Foreign(bits.state, rng),
        stop=stop_flag(),
        d=d,
        bounded=np.isfinite(bounds).any(),
        low=np.ascontiguousarray(low),
        high=np.ascontiguousarray(high),
        dense=dense,
        **{key: scratch(3 * d + NUMBERS + 1) for key in ("current", "left", "right")},
        trees=scratch((MAX_DEPTH + 2) * (5 * d + NUMBERS + 1)),
        gradient=scratch(d),
        spare=scratch(d + 1),
        out=scratch(N_OUT),
    )


def make_jumps(mixture: Mixture) -> Jumps:
    shapes, d = mixture.shapes, len(mixture.shapes[0].centre)
    return Jumps(
        n_parts=len(shapes),
        weights=mixture.weights,
        log_heights=np.log(mixture.weights) - [shape.log_volume for shape in shapes],
        centres=np.array([shape.centre for shape in shapes]),
        factors=np.array([shape.factor for shape in shapes]),
        factors_transposed=np.array([shape.factor.T for shape in shapes]),
        inverses=np.array([shape.inverse for shape in shapes]),
        shares=scratch(len(shapes)),
        offset=scratch(d),
        z=scratch(d + 1),
    )


def _ladder(
    target: Target, judge: Target | None, tuning: Tuning, points: Array, seed: int
) -> Ladder:
    rungs, factors = len(tuning.heats), np.ascontiguousarray(tuning.factors)
    dense, own = factors.ndim == 3, {"function": target.function, "context": context_for(target)}
    ladder = Ladder(
        chain=make_chain(target.bounds, dense, np.random.default_rng(seed), **own),
        transition=nuts_kernel.transition,
        repeats=tuning.repeats,
        jitter=tuning.jitter,
        short_chance=tuning.short_chance,
        n_blind=tuning.n_blind,
        rescue_chance=tuning.rescue_chance,
        usual_depth=tuning.usual_depth,
        n_rungs=rungs,
        heats=np.ascontiguousarray(tuning.heats),
        factors=factors,
        factors_transposed=np.ascontiguousarray(factors.swapaxes(1, 2)) if dense else factors,
        steps=tuning.steps.copy(),
        points=points.copy(),
        **{key: scratch(rungs) for key in ("adaptations", "priors", "likelihoods")},
        moves=scratch(2 * KINDS),
        swaps=scratch(2 * (rungs - 1)),
        trial=scratch(target.dimension),
    )
    if judge:
        ladder.judge, ladder.judge_context = judge.function, context_for(judge)
    if tuning.mixture:
        ladder.jumps, ladder.propose_jump = make_jumps(tuning.mixture), jump_kernel.propose
        ladder.lend_metric, ladder.metric_ratio = jump_kernel.lend_metric, jump_kernel.metric_ratio
        ladder.n_jumps = tuning.n_jumps
    return ladder


def _run(ladder: Ladder, count: int, thin: int, rungs: int) -> Arrays:
    draws, stats = np.zeros((count, rungs, ladder.chain.d)), np.zeros((count, len(STATS)))
    ladder_kernel.run(ladder, count, thin, rungs, draws, stats)
    return {
        "draws": draws,
        "stats": stats,
        "points": ladder.points,
        "moves": ladder.moves.reshape(-1, 2),
        "counts": counts_of(ladder.chain.context, ladder.judge_context),
        "cost": np.array(ladder.chain.cost + ladder.judge_cost),
    }


def draw(
    target: Target,
    judge: Target | None,
    tuning: Tuning,
    points: Array,
    count: int,
    thin: int,
    seed: int,
) -> Arrays:
    """Draws of the first rung, with nothing adapting."""
    return _run(_ladder(target, judge, tuning, points, seed), count, thin, 1)


def adapt(
    target: Target, judge: Target | None, tuning: Tuning, points: Array, count: int, seed: int
) -> Arrays:
    """A window of warm-up: draws of every rung, `slopes` at some of them, new `steps`, and the
    judge's solves as `examples`."""
    ladder, d = _ladder(target, judge, tuning, points, seed), target.dimension
    ladder.acceptance = tuning.acceptance
    entries = ladder.judge_context.x if isinstance(judge, LogDensity) else np.zeros(0)
    examples = np.zeros((2 * (1 + BLIND_KEPT) * count if judge else 0, 3 + d + len(entries)))
    ladder.examples, ladder.most_examples = examples, len(examples)
    ladder.entries, ladder.n_entries = entries, len(entries)
    result = _run(ladder, count, 1, len(tuning.heats))
    # The first draws of a window may still be on their way in.
    rows = np.unique(np.linspace(count // 5, count - 1, _MOST_SLOPES).astype(int))
    evaluator, kept = Evaluator(target), result["draws"][rows]
    slopes = [evaluator.with_gradients(kept[:, k], heat)[1] for k, heat in enumerate(tuning.heats)]
    # A bound holds a chain as a gradient would. Without this, a flat direction would seem endless.
    walls = np.sqrt(12) / (target.bounds[1] - target.bounds[0])
    pushes = walls * np.random.default_rng([seed, 1]).standard_normal(kept.shape)
    return result | {
        "draws": result["draws"][:, 0],
        "kept": kept,
        "slopes": np.stack(slopes, 1) + pushes,
        "steps": ladder.steps,
        "swaps": ladder.swaps.reshape(-1, 2),
        "examples": examples[: ladder.n_examples],
        "cost": result["cost"] + evaluator.cost,
    }


def adapting_jobs(
    target: Target,
    judge: Target | None,
    tuning: Tuning,
    points: Array,
    count: int,
    rng: np.random.Generator,
) -> list[Job]:
    """One for each ladder's `points` (rungs, dimension)."""
    seeds = rng.integers(2**62, size=len(points)).tolist()
    pairs = zip(points, seeds, strict=True)
    return [partial(adapt, target, judge, tuning, own, count, seed) for own, seed in pairs]
