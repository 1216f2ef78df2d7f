"""Running compiled work on every core while Ctrl-C stays alive."""

import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar

import numpy as np

from bayesbundle.runtime.types import Array

Item = TypeVar("Item")
Result = TypeVar("Result")

_local = threading.local()
# The list has an item for each open `one_blas_thread`. The first has the numbers to restore.
_blas_lock, _blas_limits = threading.Lock(), list[dict[Any, int]]()
_NEVER = np.zeros(1, np.int64)


def core_count() -> int:
    """Return how many cores the work that this thread starts may use."""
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


def _set_for_process(counts: dict[Any, int]) -> None:
    """Set the number of threads of each BLAS library that has one for the whole process. A new
    thread does it, so that a number which holds for one thread only ends with that thread."""

    def work() -> None:
        for library, count in counts.items():
            # threadpoolctl 3.8 ignores all threads but the first that asked, while that one lives.
            if hasattr(library, "clear_controlling_thread"):
                library.clear_controlling_thread(force=True)
            library.set_num_threads(count)

    if counts:
        (thread := threading.Thread(target=work)).start()
        thread.join()


def share_blas_limit() -> dict[Any, int]:
    """Bring this thread under any `one_blas_thread` that is in force, and return the numbers of
    threads that this changed. MKL, and OpenBLAS with OpenMP, keep a number for each thread."""
    with _blas_lock:
        libraries = _blas_limits[0] if _blas_limits else ()
        before = {x: count for x in libraries if (count := x.num_threads) != 1}
        for library in before:
            library.set_num_threads(1)
    return before


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread. Small matrices are faster so, and their sums then round the same
    way on any number of cores. The limit may be the whole process's, so the last thread to leave
    lifts it."""
    from threadpoolctl import ThreadpoolController

    with _blas_lock:
        found = [] if _blas_limits else ThreadpoolController().lib_controllers
        before = {x: x.num_threads for x in found if x.user_api == "blas"}
        _set_for_process(dict.fromkeys(before, 1))
        _blas_limits.append(before)
    own = dict[Any, int]()
    try:
        own = share_blas_limit()
        yield
    finally:
        with _blas_lock:
            for library, count in own.items():
                library.set_num_threads(count)
            _set_for_process(_blas_limits.pop())


class Stopped(Exception):
    """The thread that waits for this work has given up on it."""


class OutOfTime(Exception):
    """The time or work allowed is spent. The message says which."""


@contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Make this thread's `in_threads` raise OutOfTime once so many seconds have passed."""
    _local.deadline = time.monotonic() + seconds
    try:
        yield
    finally:
        del _local.deadline


def stop_flag() -> Array:
    """Return a flag that turns to 1 when this thread's work is unwanted. Kernels poll it."""
    return getattr(_local, "stop", _NEVER)


def check_stop() -> None:
    """Raise Stopped if this thread's work is unwanted. Long loops in Python should call this."""
    if stop_flag()[0]:
        raise Stopped


class _Lockstep:
    """A barrier at which each thread waits with a request, until all that still work have one."""

    def __init__(self, count: int) -> None:
        self._working, self._lock = count, threading.Lock()
        self._waiting: dict[int, tuple[Any, threading.Lock]] = {}
        self._answer: Callable[[list[Any]], None] = lambda requests: None

    def ask(self, number: int, answer: Callable[[list[Any]], None], request: Any) -> None:
        (gate := threading.Lock()).acquire()
        with self._lock:
            self._waiting[number], self._answer = (request, gate), answer
            self._answer_if_due()
        gate.acquire()

    def leave(self) -> None:
        with self._lock:
            self._working -= 1
            self._answer_if_due()

    def _answer_if_due(self) -> None:
        if self._waiting and len(self._waiting) == self._working:
            # The order is fixed, since a number's place in a batch may change its rounding.
            waiting, self._waiting = [x for _, x in sorted(self._waiting.items())], {}
            self._answer([request for request, _ in waiting])
            for _, gate in waiting:
                gate.release()


def in_lockstep(answer: Callable[[list[Item]], None], request: Item) -> None:
    """Have `answer`, which must not raise, see this request with those of all the threads that run
    together with this one."""
    if place := getattr(_local, "place", None):
        place[0].ask(place[1], answer, request)
    else:
        answer([request])


def in_threads(
    work: Callable[[Item], Result],
    items: Iterable[Item],
    watch: Callable[[], None] = lambda: None,
    together: bool = False,
) -> list[Result]:
    """Return `work` of each item, in order, calling `watch` meanwhile. Any exception sets the
    `stop_flag` of the work under way. With `together`, each item has a thread of its own, as
    `in_lockstep` needs.

    Python handles signals in the main thread only, and not during compiled code,
    so the main thread only waits.
    """
    if getattr(_local, "serial", False):
        results = []
        for item in items:
            results.append(work(item))
            watch()
        return results
    items, flag = list(items), getattr(_local, "stop", np.zeros(1, np.int64))

    lockstep = _Lockstep(len(items))

    def alone(number: int, item: Item) -> Result:
        _local.stop, _local.place = flag, together and (lockstep, number)
        try:
            # A single item may spread its own work over the cores.
            with serial() if len(items) > 1 else nullcontext():
                return work(item)
        finally:
            lockstep.leave()

    count = max(len(items), 1) if together else core_count()
    with ThreadPoolExecutor(count, initializer=share_blas_limit) as pool:
        try:
            futures = [pool.submit(alone, *pair) for pair in enumerate(items)]
            while True:
                if time.monotonic() > getattr(_local, "deadline", np.inf):
                    raise OutOfTime("the time was spent")
                done, pending = wait(futures, timeout=0.1, return_when=FIRST_EXCEPTION)
                for future in done:
                    future.result()
                if not pending:
                    return [future.result() for future in futures]
                watch()
        except BaseException:
            flag[0] = 1
            # Threads in lockstep would wait for ever for one that never began.
            pool.shutdown(cancel_futures=not together)
            raise


def in_chunks(work: Callable[[slice], object], count: int, size: int) -> None:
    """Call `work` on slices that cover range(count). A single slice runs in the calling thread."""
    if count <= size:
        work(slice(0, count))
    else:
        in_threads(work, [slice(i, min(i + size, count)) for i in range(0, count, size)])
