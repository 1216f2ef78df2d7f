"""Where a fit's work runs, and for how long.

All heavy work is cut into jobs: short, pure functions that return arrays. How it is cut depends
on counted costs and never on the clock or the workers. So a job may run on any thread or Dask
worker, or be read from a checkpoint, and one seed still gives one result.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import numpy as np

from bayesbundle.runtime.checkpoint import FitCheckpoint, remove_checkpoint
from bayesbundle.runtime.cluster import connect
from bayesbundle.runtime.errors import InputError, counted
from bayesbundle.runtime.job_labels import label_of
from bayesbundle.runtime.progress import Lines
from bayesbundle.runtime.remote import Remote
from bayesbundle.runtime.threads import OutOfTime, check_stop, in_threads, one_blas_thread
from bayesbundle.runtime.types import Array, Arrays, Progress, Stage, silent
from bayesbundle.runtime.versions import versions

# Costs are counted in units of which one core does about this many in a second.
SECOND = 1e9
# A job may cost this much, so that little is lost when a run is stopped.
JOB_COST = 4 * SECOND
# Smaller jobs cost more to hand out than they gain.
_LEAST_JOB_COST = 0.015 * SECOND
# Work is cut into this many jobs if it can be, whatever the number of workers,
_SPREAD = 16
# or into this many if they run together, since `torch.vmap` gains from a wide batch.
MOST_TOGETHER = 64
# A run that was given no time limit stops after this much work.
MOST_COST = 1800 * SECOND
# Draws that have converged when time runs out get this share more of it, for their checks.
_OVERTIME = 0.1
# A call with no `progress` reports to stderr after so many seconds.
_QUIET = 20.0
_VERIFYING = ("verify", "evidence")

# A job's result holds its "cost". Nobody may change the arrays, which a checkpoint shares.
Job = partial[Arrays]


def joined(results: Sequence[Arrays]) -> Arrays:
    """Return the results of jobs that shared out some rows, joined end to end."""
    return {key: np.concatenate([np.atleast_1d(r[key]) for r in results]) for key in results[0]}


class Jobs:
    """`cost` is that of all jobs so far, and `seconds` the time that each stage took. A fit
    that has one core to itself needs no `spread`. Jobs that run `together` each have a thread, so
    that a density which Python computes can answer them all at once."""

    def __init__(
        self,
        progress: Progress = silent,
        minutes: float | None = None,
        client: Any = None,
        began: float | None = None,
        spread: int = _SPREAD,
    ) -> None:
        self.minutes, self._progress, self._spread = minutes, progress, spread
        self.checkpoint: FitCheckpoint | None = None
        self.together = False
        self._executor = client and client.get_executor(pure=False)
        self._began = time.monotonic() if began is None else began
        self.cost, self.resumed, self.cut_short, self._count = 0.0, 0, False, 0
        self.seconds = dict.fromkeys(("locate", "train", "sample", "verify"), 0.0)
        # The cost and the time of this run's own jobs leave out what a checkpoint gave.
        self._spent, self._waited = 0.0, 0.0
        self.current_stage, self._detail, self._stage_cost, self._end = "", "", 0.0, 0.0

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        self.current_stage, self._detail = name, ""
        self._stage_cost, self._end = self.cost, math.inf
        self._progress(Stage(name), 0.0)
        start = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[name] = self.seconds.get(name, 0) + time.perf_counter() - start
        self._progress(Stage(name), 1.0)

    @contextmanager
    def overtime(self) -> Iterator[None]:
        """Allow a little more time. A resumed run would make other jobs, so these are not saved."""
        minutes, checkpoint = self.minutes, self.checkpoint
        self.minutes, self.checkpoint = minutes and minutes * (1 + _OVERTIME), None
        try:
            yield
        finally:
            self.minutes, self.checkpoint = minutes, checkpoint

    def tell(self, detail: str, cost_left: float) -> None:
        """Say how the stage is going."""
        self._detail, self._end = detail, self.cost + cost_left
        self._show()

    def seconds_for(self, cost: float) -> float:
        """Return how long this much work would take at the run's pace so far."""
        return cost * (self._waited + 0.5) / (self._spent + SECOND)

    @property
    def cost_left(self) -> float:
        """The work that is known to be left in the last stage that was begun."""
        return max(self._end - self.cost, 0.0)

    def _show(self) -> None:
        done = self.cost - self._stage_cost
        left = self.seconds_for(self.cost_left)
        stage = Stage(self.current_stage, self._detail, left if left < math.inf else None)
        self._progress(stage, min(done / (done + self.cost_left + 1), 0.99))

    def _stop(self, reason: str) -> None:
        self.cut_short = True
        raise OutOfTime(reason)

    def _watch(self) -> None:
        if self.checkpoint:
            self.checkpoint.save(when_due=True)
        if self.minutes is None and self._spent > MOST_COST:
            self._stop("it reached the limit on the work of a run that is given no minutes")
        if self.minutes is not None and time.monotonic() > self._began + 60 * self.minutes:
            self._stop(f"it reached its limit of {counted(self.minutes, 'minute')}")
        self._show()

    def run(self, jobs: Sequence[Job], here: Sequence[Job] = ()) -> list[Arrays]:
        """Return the results of `here` and then of `jobs`. The former never go to a cluster."""
        everything, first, checkpoint = [*here, *jobs], self._count, self.checkpoint
        self._count += len(everything)
        # Draws may come from an earlier version, but this version's solver must verify them.
        is_verifying = checkpoint and self.current_stage in _VERIFYING
        suffix = f" version {versions().get('bayesbundle')}" if is_verifying else ""
        labels = [label_of(job, suffix) for job in everything] if checkpoint else []
        results: dict[int, Arrays] = {}
        for i, label in enumerate(labels):
            if checkpoint and (stored := checkpoint.take(first + i, label)):
                results[i], self.resumed = stored, self.resumed + 1
        calls: dict[int, Callable[[], Arrays]] = {
            i: job for i, job in enumerate(everything) if i not in results
        }

        def work(i: int) -> None:
            result = calls[i]()
            # A kernel that was stopped returns as if its solves had failed.
            check_stop()
            results[i] = result
            if checkpoint:
                checkpoint.add(first + i, labels[i], result)

        if calls:
            start, remote = time.perf_counter(), dict[int, Remote]()
            self._watch()
            try:
                if self._executor:
                    remote = {i: Remote(self._executor, calls[i]) for i in calls if i >= len(here)}
                calls |= remote
                in_threads(work, calls, self._watch, self.together)
            finally:
                for call in remote.values():
                    call.future.cancel()
                self._waited += time.perf_counter() - start
                self._spent += sum(float(results[i]["cost"].sum()) for i in calls if i in results)
        ordered = [results[i] for i in range(len(everything))]
        self.cost += sum(float(result["cost"].sum()) for result in ordered)
        return ordered

    def shares(self, count: int, cost_each: float) -> list[slice]:
        """Cut range(count) into jobs."""
        total = count * cost_each
        spread = MOST_TOGETHER if self.together else min(total / _LEAST_JOB_COST, self._spread)
        wanted = max(spread, total / JOB_COST, 1)
        edges = np.linspace(0, count, min(math.ceil(wanted), count) + 1).astype(int)
        return list(map(slice, edges[:-1], edges[1:]))

    def one(self, job: Job) -> Arrays:
        return self.run([], [job])[0]

    def each(self, work: Callable[[Array], Job], points: Array, cost_each: float | None) -> Arrays:
        """Return the joined results of `work` on shares of the points. An unknown cost is measured
        on the first few."""
        results = []
        if cost_each is None:
            results = self.run([work(part) for part in np.array_split(points[:8], 2)])
            cost_each, points = sum(float(r["cost"].sum()) for r in results) / 8, points[8:]
        results += self.run(
            [work(points[part]) for part in self.shares(len(points), cost_each) or [slice(0)]]
        )
        return joined(results)


@contextmanager
def open_jobs(
    progress: Progress | None, minutes: float | None, scheduler: Any, began: float
) -> Iterator[Jobs]:
    """Yield the jobs for one call of a public function, which `began` at that `time.monotonic`."""
    with one_blas_thread(), nullcontext() if scheduler is None else connect(scheduler) as client:
        jobs, finished = Jobs(progress or Lines(_QUIET), minutes, client, began), False
        try:
            yield jobs
            finished = not jobs.cut_short
        except InputError:
            # A model that cannot even start has no work to lose.
            if jobs.checkpoint and not jobs.checkpoint.holds_work:
                remove_checkpoint(jobs.checkpoint.folder)
                jobs.checkpoint = None
            raise
        finally:
            # A fit that was quick enough to save nothing is as quick to repeat.
            if jobs.checkpoint and (not finished or jobs.checkpoint.holds_work):
                jobs.checkpoint.save()
