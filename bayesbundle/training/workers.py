"""Threads that last for a whole training run, since a step is too short to start any."""

import contextvars
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, Generic, TypeVar

from bayesbundle.runtime.threads import core_count, serial, share_blas_limit

Item = TypeVar("Item")
Result = TypeVar("Result")

# Handing over a shard costs about as much as a million multiply-adds, so each must have several.
_LEAST_SHARD_WORK = 8e6
# Shards do not depend on the number of cores, so a machine with few pays for each of them too.
_MOST_SHARDS = 16


class TrainingJob(Generic[Result]):
    """Work that a free thread begins, or else the thread that wants its result."""

    def __init__(self, work: Callable[[], Result], pool: ThreadPoolExecutor | None) -> None:
        # NumPy's error state lives in the context.
        self._work, self._context, self._results = work, contextvars.copy_context(), list[Result]()
        self._future = pool.submit(self._run) if pool else None

    def _run(self) -> None:
        with serial():
            self._results.append(self._context.run(self._work))

    @property
    def running(self) -> bool:
        """Whether another thread is doing the work now."""
        return self._future is not None and self._future.running()

    def take_over(self) -> None:
        """Do the work in this thread, unless another has begun it."""
        if not self._results and (self._future is None or self._future.cancel()):
            self._run()

    def result(self) -> Result:
        self.take_over()
        if self._future and not self._results:
            self._future.result()
        return self._results[0]


class TrainingThreads:
    """The calling thread, and one more for each other core. How work is cut up depends on its
    size alone, so the number of cores changes no result."""

    def __init__(self) -> None:
        others = core_count() - 1
        self._pool = ThreadPoolExecutor(others, "train", share_blas_limit) if others else None

    def __enter__(self) -> "TrainingThreads":
        return self

    def __exit__(self, *_: Any) -> None:
        if self._pool:
            self._pool.shutdown(cancel_futures=True)

    def start(self, work: Callable[[], Result]) -> TrainingJob[Result]:
        return TrainingJob(work, self._pool)

    def map(self, work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        *others, last = items
        jobs = [self.start(partial(work, item)) for item in others]
        own = work(last)
        # The other threads begin at the front.
        for job in reversed(jobs):
            job.take_over()
        return [*(job.result() for job in jobs), own]


def shards(rows: int, work_per_row: int) -> list[slice]:
    """Cut a batch into equal parts. Their number is a power of two, as that of cores mostly is."""
    count = 1
    while 2 * count <= min(rows * work_per_row / _LEAST_SHARD_WORK, _MOST_SHARDS, rows):
        count *= 2
    return [slice(i * rows // count, (i + 1) * rows // count) for i in range(count)]


def summed(parts: Sequence[Sequence[Any]]) -> list[Any]:
    """Add up the shards' gradients for each layer, in the shards' order."""
    return [sum(others, first) for first, *others in zip(*parts, strict=True)]
