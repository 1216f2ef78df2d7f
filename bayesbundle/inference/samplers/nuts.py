"""The default sampler: compiled NUTS, with chains on threads."""

import numpy as np

from bayesbundle._native import Foreign, scratch
from bayesbundle._threads import in_threads
from bayesbundle._types import Array, Progress
from bayesbundle.inference.samplers import nuts_kernel
from bayesbundle.inference.samplers.adaptation import better_factor, windows
from bayesbundle.inference.samplers.interface import Chains, Request, StepCollapse, run_until_enough
from bayesbundle.inference.samplers.nuts_kernel import MAX_DEPTH, STATS, Chain
from bayesbundle.inference.shape import nearest
from bayesbundle.likelihood.target import Target

_STEPS = STATS.index("n_steps")


class _Runner:
    def __init__(
        self, target: Target, request: Request, start: Array, home: int, rng: np.random.Generator
    ) -> None:
        d, modes, bits = target.dimension, request.modes, rng.bit_generator.ctypes
        self.request, self.rng = request, rng
        self.chain = Chain(
            function=target.function,
            context=target.context(),
            random=Foreign(bits.next_double, rng),
            random_state=Foreign(bits.state, rng),
            d=d,
            dense=modes[0].dense,
            step=0.5,
            acceptance=request.acceptance,
            n_modes=len(modes),
            centres=np.array([mode.centre for mode in modes]),
            factors=np.array([mode.factor for mode in modes]),
            inverses=np.array([mode.inverse for mode in modes]),
            log_volumes=np.array([mode.log_volume for mode in modes]),
            **{key: scratch(3 * d + 3) for key in ("current", "left", "right")},
            trees=scratch((MAX_DEPTH + 2) * (5 * d + 3)),
            gradient=scratch(d),
            spare=scratch(d),
            out=scratch(2),
        )
        self.chain.current[:d] = start
        self._set_factor(modes[home].factor)

    def _set_factor(self, factor: Array) -> None:
        self.chain.factor = np.ascontiguousarray(factor)
        self.chain.factor_transposed = np.ascontiguousarray(factor.T)

    def run(self, count: int, adapt: bool = False) -> tuple[Array, Array, Array]:
        """Points, their whitened gradients if adapting, and statistics."""
        points, stats = np.zeros((count, self.chain.d)), np.zeros((count, len(STATS)))
        slopes = np.zeros((count * adapt, self.chain.d))
        nuts_kernel.run(self.chain, count, adapt, points, slopes, stats)
        # The first window still has the metric that it was given.
        if adapt and self.chain.done > count and stats[:, _STEPS].mean() > self.request.most_steps:
            raise StepCollapse
        return points, slopes, stats

    def draw(self, count: int) -> tuple[Array, Array, Array]:
        if not self.chain.done:
            self._warm_up()
        return self.run(count)

    def _warm_up(self) -> None:
        *adapting, last = windows(self.request.warmup)
        for count in adapting:
            points, slopes, _ = self.run(count, adapt=True)
            if self.chain.n_modes > 1:
                points -= self.chain.centres[nearest(self.request.modes, points)]
            # The first draws of a window may still be on their way in.
            kept = slice(count // 5, None)
            self._set_factor(better_factor(self.chain.factor, points[kept], slopes[kept]))
        self.run(last, adapt=True)


def sample(
    target: Target, request: Request, rng: np.random.Generator, progress: Progress
) -> Chains:
    homes = request.homes
    parts = zip(request.starts(target, rng, homes), homes, rng.spawn(len(homes)), strict=True)
    runners = [_Runner(target, request, *part) for part in parts]
    planned = request.warmup

    def watch() -> None:
        progress("sample", sum(runner.chain.done for runner in runners) / len(runners) / planned)

    def stop() -> None:
        for runner in runners:
            runner.chain.stop = 1

    def advance(count: int) -> tuple[Array, Array]:
        nonlocal planned
        planned += count
        results = in_threads(lambda runner: runner.draw(count), runners, watch, stop)
        return np.array([r[0] for r in results]), np.array([r[2] for r in results])

    points, stats = run_until_enough(
        advance, request, max(request.first_draws // request.chains, 100)
    )
    named: dict[str, Array] = {key: stats[..., i] for i, key in enumerate(STATS)}
    for key, kind in (("tree_depth", int), ("n_steps", int), ("diverging", bool)):
        named[key] = named[key].astype(kind)
    return Chains(points, named, [runner.chain.context for runner in runners])
