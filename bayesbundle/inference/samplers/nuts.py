"""The default sampler: compiled NUTS, with chains on threads."""

import ctypes
from collections.abc import Callable

import numpy as np

from bayesbundle._native import scratch
from bayesbundle._threads import in_threads
from bayesbundle._types import Array, Progress
from bayesbundle.inference.diagnostics import shortfall
from bayesbundle.inference.samplers import nuts_kernel
from bayesbundle.inference.samplers.adaptation import better_factor, windows
from bayesbundle.inference.samplers.interface import Chains, Request
from bayesbundle.inference.samplers.nuts_kernel import MAX_DEPTH, STATS, Chain
from bayesbundle.inference.shape import nearest
from bayesbundle.inference.target import Target

# How many times its first length a run may grow to.
_MOST_GROWTH = 8


class _Runner:
    def __init__(
        self, target: Target, request: Request, start: Array, home: int, rng: np.random.Generator
    ) -> None:
        d, modes, bits = target.dimension, request.modes, rng.bit_generator.ctypes
        self.request, self.rng = request, rng
        self.chain = Chain(
            function=target.function,
            context=target.context(),
            random=ctypes.cast(bits.next_double, ctypes.c_void_p).value,
            random_state=bits.state_address,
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
        return points, slopes, stats

    def warm_up(self) -> None:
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
    first = planned = request.draws or max(4 * request.ess // request.chains, 100)

    def watch() -> None:
        done = sum(runner.chain.done for runner in runners) / len(runners)
        progress("sample", done / (request.warmup + planned))

    def stop() -> None:
        for runner in runners:
            runner.chain.stop = 1

    def everywhere(work: Callable[[_Runner], tuple[Array, Array, Array]]) -> tuple[Array, Array]:
        points, _, stats = zip(*in_threads(work, runners, watch, stop), strict=True)
        return np.array(points), np.array(stats)

    def begin(runner: _Runner) -> tuple[Array, Array, Array]:
        runner.warm_up()
        return runner.run(first)

    points, stats = everywhere(begin)
    while request.draws is None and planned < _MOST_GROWTH * first:
        factor = shortfall(points, request.ess)
        # Chains that are far apart will not meet by running a few times longer.
        if not 1 < factor < 10 * _MOST_GROWTH:
            break
        planned = min(int(planned * max(1.2 * factor, 1.5)), _MOST_GROWTH * first)
        more = everywhere(lambda runner, count=planned - points.shape[1]: runner.run(count))  # type: ignore[misc]
        points, stats = np.concatenate([points, more[0]], 1), np.concatenate([stats, more[1]], 1)
    kinds = {"tree_depth": int, "n_steps": int, "diverging": bool}
    named = {key: stats[..., i].astype(kinds.get(key, float)) for i, key in enumerate(STATS)}
    return Chains(points, named, [runner.chain.context for runner in runners])
