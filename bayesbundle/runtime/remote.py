"""Sending a job to a Dask worker."""

import functools
import io
import pickle
from collections.abc import Callable
from concurrent.futures import wait
from typing import Any

from bayesbundle.runtime.errors import InputError
from bayesbundle.runtime.threads import check_stop, one_blas_thread, serial
from bayesbundle.runtime.types import KeptOnWorkers

_dumped = functools.lru_cache(maxsize=16)(pickle.dumps)
_loaded = functools.lru_cache(maxsize=16)(pickle.loads)


class _Packer(pickle.Pickler):
    def persistent_id(self, item: Any) -> bytes | None:
        return _dumped(item) if isinstance(item, KeptOnWorkers) else None


class _Unpacker(pickle.Unpickler):
    def persistent_load(self, dumped: bytes) -> Any:
        return _loaded(dumped)


def _run(packed: bytes) -> Any:
    with serial(), one_blas_thread():
        return _Unpacker(io.BytesIO(packed)).load()()


class Remote:
    """A job under way on the cluster. Calling it waits for the result. If its worker dies, Dask
    gives it to another."""

    def __init__(self, executor: Any, job: Callable[[], Any]) -> None:
        stream = io.BytesIO()
        _Packer(stream).dump(job)
        self.future = executor.submit(_run, stream.getvalue())

    def __call__(self) -> Any:
        from distributed import KilledWorker

        while not wait([self.future], timeout=0.1).done:
            check_stop()
        if self.future.cancelled() or isinstance(self.future.exception(), KilledWorker):
            raise InputError(
                "the cluster lost a job: its workers keep dying, or its scheduler is gone. Check "
                "their logs and memory, and resume."
            )
        return self.future.result()
