"""BLAS has one thread wherever work runs, since its sums round differently on more."""

import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import threadpoolctl

from bayesbundle.runtime.threads import in_threads, one_blas_thread
from bayesbundle.training.workers import TrainingThreads


class PerThread(threading.local):
    """Like MKL, it keeps a number for each thread."""

    user_api, num_threads = "blas", 2

    def set_num_threads(self, count):
        self.num_threads = count


@pytest.fixture(params=["installed", "per thread"])
def counts(request, monkeypatch):
    """Return a function that gives the numbers of BLAS threads, as its caller's thread has them."""
    libraries = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
    if not libraries:
        pytest.skip("threadpoolctl cannot reach this BLAS, as with Apple's Accelerate")
    # The limit is one that a user's main thread might hold.
    with threadpoolctl.threadpool_limits(2, user_api="blas"):
        if request.param == "per thread":
            libraries = [PerThread()]
            found = SimpleNamespace(lib_controllers=libraries)
            monkeypatch.setattr(threadpoolctl, "ThreadpoolController", lambda: found)
        yield lambda *_: {x.num_threads for x in libraries}


def test_the_limit_holds_from_any_thread_and_in_those_that_it_starts(counts):
    def work():
        before = counts()
        with one_blas_thread(), TrainingThreads() as training:
            seen = [counts(), *in_threads(counts, range(2)), *training.map(counts, range(9))]
        return set.union(*seen), counts() == before

    with ThreadPoolExecutor(1) as other:
        assert [work(), other.submit(work).result(), work()] == [({1}, True)] * 3


def test_the_limit_lasts_until_the_last_thread_leaves(counts):
    first, second = one_blas_thread(), one_blas_thread()
    with ThreadPoolExecutor(1) as other:
        before = counts(), other.submit(counts).result()
        first.__enter__()
        other.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        meanwhile = other.submit(counts).result()
        other.submit(second.__exit__, None, None, None).result()
        assert (meanwhile, (counts(), other.submit(counts).result())) == ({1}, before)
