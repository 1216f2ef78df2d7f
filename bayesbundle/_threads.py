"""Running compiled work on every core while Ctrl-C stays alive."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_local = threading.local()


def core_count() -> int:
    """The cores that work started from this thread may use."""
    if getattr(_local, "serial", False):
        return 1
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def serial() -> Iterator[None]:
    """Keep this thread's work on one core, because the others are busy already."""
    before, _local.serial = getattr(_local, "serial", False), True
    try:
        yield
    finally:
        _local.serial = before


def one_blas_thread() -> AbstractContextManager[object]:
    """Small matrices are faster on one thread, and their sums then round the same way on any
    number of cores."""
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1, user_api="blas")


def in_threads(
    work: Callable[[Item], Result],
    items: Iterable[Item],
    watch: Callable[[], None] = lambda: None,
    stop: Callable[[], None] = lambda: None,
) -> list[Result]:
    """`work` on each item, in order. `watch` is called meanwhile, and `stop` on any exception.

    Python handles signals in the main thread only, and not during compiled code,
    so the main thread only waits.
    """
    if getattr(_local, "serial", False):
        return [work(item) for item in items]

    def alone(item: Item) -> Result:
        with serial():
            return work(item)

    with ThreadPoolExecutor(core_count()) as pool:
        try:
            futures = [pool.submit(alone, item) for item in items]
            while True:
                done, pending = wait(futures, timeout=0.1, return_when=FIRST_EXCEPTION)
                for future in done:
                    future.result()
                watch()
                if not pending:
                    return [future.result() for future in futures]
        except BaseException:
            stop()
            pool.shutdown(cancel_futures=True)
            raise


def in_chunks(work: Callable[[slice], object], count: int, size: int) -> None:
    """Cover range(count) with slices. One slice runs in the calling thread."""
    if count <= size:
        work(slice(0, count))
    else:
        in_threads(work, [slice(i, min(i + size, count)) for i in range(0, count, size)])
