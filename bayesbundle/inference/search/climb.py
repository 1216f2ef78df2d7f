"""Climbing from many starts at once."""

from collections.abc import Callable

import numpy as np

from bayesbundle._native import scratch
from bayesbundle._threads import core_count, in_threads
from bayesbundle._types import Array
from bayesbundle.inference.search import climb_kernel
from bayesbundle.inference.search.climb_kernel import MEMORY, Climber
from bayesbundle.likelihood.target import Target


def climb(
    target: Target,
    starts: Array,
    scale: Array,
    tolerance: float = 1e-5,
    most_steps: int = 400,
    report: Callable[[float], None] = lambda done: None,
) -> tuple[Array, Array]:
    """The points reached and their log densities, which are -inf for a rejected start."""
    d, points, heights = target.dimension, np.array(starts, float), np.full(len(starts), np.nan)
    queue = iter(range(len(starts)))
    climbers = [
        Climber(
            function=target.function,
            context=target.context(),
            d=d,
            scale=np.ascontiguousarray(scale, float),
            **{
                k: scratch(d) for k in ("point", "gradient", "direction", "trial", "trial_gradient")
            },
            **{k: scratch(MEMORY * d) for k in ("moves", "falls")},
            shares=scratch(MEMORY),
            out=scratch(2),
        )
        for _ in range(min(core_count(), len(starts)))
    ]

    def work(climber: Climber) -> None:
        for i in queue:
            if climber.stop:
                return
            climber.point[:] = points[i]
            climb_kernel.climb(climber, most_steps, tolerance)
            points[i], heights[i] = climber.point, climber.height

    def stop() -> None:
        for climber in climbers:
            climber.stop = 1

    in_threads(work, climbers, lambda: report(float(np.mean(~np.isnan(heights)))), stop)
    return points, heights
