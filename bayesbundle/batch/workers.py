"""Running many small jobs here, in local processes or on a Dask cluster.

Fits are too short for threads, which would queue for the interpreter. loky's processes, unlike
the standard library's, need no `if __name__ == "__main__"` in the user's script.
"""

import contextlib
import itertools
import signal
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from dataclasses import dataclass
from typing import Any

from bayesbundle.runtime.cluster import connect
from bayesbundle.runtime.errors import InputError, check_count
from bayesbundle.runtime.threads import core_count, one_blas_thread, serial

# Starting processes takes about as long as this many fits.
_FEWEST_FOR_PROCESSES = 24
# A worker gets at most this many jobs at a time, which spreads the cost of sending them.
_CHUNK = 8
# The limit on workers, unless there are more cores. Each takes some hundred megabytes.
_MOST_WORKERS = 32


@dataclass(frozen=True)
class Failure:
    """What a job gives in place of its result."""

    reason: str


def _run_chunk(work: Callable[[Any], Any], items: list[Any]) -> list[Any]:
    results = []
    with one_blas_thread():
        for item in items:
            try:
                results.append(work(item))
            except InputError as error:
                results.append(Failure(str(error)))
            except Exception as error:
                results.append(Failure(f"{type(error).__name__}: {error}"))
    return results


def _run_on_one_core(work: Callable[[Any], Any], items: list[Any]) -> list[Any]:
    with serial():
        return _run_chunk(work, items)


@dataclass(frozen=True)
class Workers:
    """A pool for jobs. With no `executor`, they run in this process. `executor(broken)` returns the
    executor, or with `broken` a new one. `deaths` are its errors for a worker that died."""

    count: int = 1
    executor: Callable[[bool], Any] | None = None
    deaths: tuple[type[Exception], ...] = (BrokenExecutor,)

    def map(
        self, work: Callable[[Any], Any], items: Iterable[Any], count: int
    ) -> Iterator[tuple[Any, Any]]:
        """Yield each of the `count` items with its result or Failure, as they finish. Only a few
        are under way at a time, so memory stays flat."""
        if self.executor is None:
            return ((item, *_run_chunk(work, [item])) for item in items)
        size, items = min(count // (8 * self.count) + 1, _CHUNK), iter(items)
        return self._spread(work, iter(lambda: list(itertools.islice(items, size)), []))

    def _spread(
        self, work: Callable[[Any], Any], chunks: Iterator[list[Any]]
    ) -> Iterator[tuple[Any, Any]]:
        running: dict[Future[Any], list[Any]] = {}
        suspects: list[Any] = []

        def submit(chunk: list[Any]) -> Future[Any]:
            assert self.executor is not None
            try:
                return self.executor(False).submit(_run_on_one_core, work, chunk)
            except BrokenExecutor:
                return self.executor(True).submit(_run_on_one_core, work, chunk)

        try:
            while True:
                for chunk in itertools.islice(chunks, 2 * self.count + 1 - len(running)):
                    running[submit(chunk)] = chunk
                if not running:
                    break
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    chunk = running.pop(future)
                    if isinstance(future.exception(), self.deaths):
                        suspects += chunk
                    else:
                        yield from zip(chunk, future.result(), strict=True)
        finally:
            for future in running:
                future.cancel()
        # A worker's death fails the jobs around it too. Run alone, only its cause fails again.
        for item in suspects:
            future = submit([item])
            if isinstance(future.exception(), self.deaths):
                yield item, Failure("the worker died twice, perhaps for lack of memory.")
            else:
                yield item, *future.result()


@contextlib.contextmanager
def _processes(count: int) -> Iterator[Workers]:
    import loky

    pools: list[Any] = []

    def executor(broken: bool) -> Any:
        if broken or not pools:
            # Ctrl-C is the parent's to handle. The workers of a killed run leave on the timeout.
            deaf = {"initializer": signal.signal, "initargs": (signal.SIGINT, signal.SIG_IGN)}
            one_thread = dict.fromkeys(
                ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
            )
            pools.append(loky.ProcessPoolExecutor(count, timeout=60, env=one_thread, **deaf))
        return pools[-1]

    try:
        yield Workers(count, executor)
    finally:
        for pool in pools:
            pool.shutdown(kill_workers=True)


@contextlib.contextmanager
def _cluster(scheduler: Any) -> Iterator[Workers]:
    with connect(scheduler) as client:
        from distributed import KilledWorker

        executor, count = client.get_executor(pure=False), sum(client.nthreads().values())
        yield Workers(max(count, 4), lambda broken: executor, (KilledWorker,))


def open_workers(
    workers: int | None, scheduler: Any, jobs: int
) -> contextlib.AbstractContextManager[Workers]:
    if scheduler is not None:
        if workers is not None:
            raise InputError("a scheduler has its own workers. Leave out one of the two options.")
        return _cluster(scheduler)
    if workers is None:
        workers = core_count() if jobs >= _FEWEST_FOR_PROCESSES else 1
    check_count("workers", workers, 1, max(_MOST_WORKERS, core_count()))
    return _processes(workers) if workers > 1 else contextlib.nullcontext(Workers())
