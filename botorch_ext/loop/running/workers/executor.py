"""Evaluations on the user's executor, or in processes of our own."""

import itertools
import math
import os
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Executor,
    Future,
    ThreadPoolExecutor,
    wait,
)
from dataclasses import dataclass
from typing import Any

from botorch_ext import _checks as check
from botorch_ext.loop.running.workers.in_process import InProcess
from botorch_ext.loop.running.workers.processes import LocalProcesses
from botorch_ext.loop.running.workers.task import make_task

_POLL_SECONDS = 0.05
# How long evaluations may queue behind hung ones before the executor is given up.
_PATIENCE_SECONDS = 10.0


@dataclass
class _Job:
    """One submission of a point.

    Attributes:
        own_pool: Its process, if that is one of ours.
        start_file: What its worker creates on starting it; None on a cluster.
        started_at: When that file was first seen.
        was_cancelled: Whether the executor dropped an earlier submission of this point.
    """

    x: Any
    future: Future
    own_pool: Any
    start_file: str | None
    started_at: float = math.inf
    was_cancelled: bool = False

    def has_started(self) -> bool:
        if self.started_at == math.inf and self.start_file and os.path.exists(self.start_file):
            self.started_at = time.monotonic()
        return self.started_at < math.inf


class OnExecutor(InProcess):
    """Evaluates on the user's executor, or with none in local processes.

    Only an evaluation that has started can fail. One that the executor drops is submitted again.
    """

    jobs: dict[int, _Job]

    def __init__(
        self, f: Callable[[Any], Any], executor: Executor | None, timeout: float | None, q: int
    ) -> None:
        super().__init__(f)
        self.executor = executor
        self.timeout = timeout
        self._is_dask = type(executor).__module__.startswith("distributed")
        self._processes = LocalProcesses(q)
        self._own_threads: ThreadPoolExecutor | None = None
        self._folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        self._submissions = itertools.count()
        self._collected: dict[int, _Job] = {}
        # Evaluations that timed out and still hold one of the executor's workers.
        self._hung: list[Future] = []
        self._last_busy = time.monotonic()

    def submit(self, key: int, x: Any) -> None:
        start_file = None
        if self.executor is None or not self._is_dask:
            start_file = os.path.join(self._folder.name, str(next(self._submissions)))
        task = make_task(self.f, x, start_file, self.timeout)
        self._last_busy = time.monotonic()
        if self.executor is None:
            future, pool = self._processes.submit(task)
            self.jobs[key] = _Job(x, future, pool, start_file)
            return
        # Dask would answer a repeated point from its cache, which is wrong for a noisy function.
        options = {"pure": False} if self._is_dask else {}
        try:
            self.jobs[key] = _Job(x, self.executor.submit(task, **options), None, start_file)
        except BrokenExecutor as error:
            message = f"The executor broke ({error}). Going on in local processes."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
            self.executor = None
            self.submit(key, x)

    def collect(self, also: Future | None = None) -> dict[int, Any]:
        futures = [job.future for job in self.jobs.values()]
        if also is not None:
            futures.append(also)
        # `wait` does not see every cancellation, so it is never left to wait for long.
        wait(futures, _POLL_SECONDS, FIRST_COMPLETED)
        ended: dict[int, Any] = {}
        self._collected = {}
        for key, job in list(self.jobs.items()):
            if job.future.done() and self._was_dropped(job):
                self._submit_again(key, job)
            elif job.future.done():
                self._collected[key] = self.jobs.pop(key)
                ended[key] = self._result(job)
            elif self._is_overdue(job):
                self._stop(self.jobs.pop(key))
                ended[key] = TimeoutError(f"The evaluation took more than {self.timeout:g} s.")
        self._leave_if_blocked()
        return ended

    def _result(self, job: _Job) -> Any:
        if job.own_pool is not None:
            self._processes.release(job.own_pool)
        error = job.future.exception()
        if isinstance(error, KeyboardInterrupt):
            raise KeyboardInterrupt
        return job.future.result() if error is None else error

    def _is_overdue(self, job: _Job) -> bool:
        if self.timeout is None or not job.has_started():
            return False
        return time.monotonic() > job.started_at + self.timeout

    @staticmethod
    def _was_dropped(job: _Job) -> bool:
        """Whether a job ended for a reason that says nothing about its point."""
        if job.future.cancelled():
            return True
        is_broken = isinstance(job.future.exception(), BrokenExecutor)
        return is_broken and job.own_pool is None and not job.has_started()

    def _submit_again(self, key: int, job: _Job) -> None:
        problem = (
            "The executor has closed, or keeps cancelling evaluations. They are not counted as "
            "failed, and a run with a journal starts them again when it is resumed."
        )
        if job.was_cancelled and job.future.cancelled():
            raise RuntimeError(problem)
        try:
            self.submit(key, job.x)
        except Exception as error:
            raise RuntimeError(problem) from error
        self.jobs[key].was_cancelled = job.future.cancelled()

    def _leave_if_blocked(self) -> None:
        """Move the queued evaluations elsewhere if hung ones hold all the executor's workers."""
        self._hung = [future for future in self._hung if not future.done()]
        if not self._hung or not self.jobs or any(map(_Job.has_started, self.jobs.values())):
            self._last_busy = time.monotonic()
        if time.monotonic() < self._last_busy + _PATIENCE_SECONDS:
            return
        if isinstance(self.executor, ThreadPoolExecutor):
            # An objective that runs on threads may not survive pickling.
            self.executor = self._own_threads = ThreadPoolExecutor(sys.maxsize)
        else:
            self.executor = None
        place = "local processes" if self.executor is None else "new threads"
        message = f"Hung evaluations hold all the executor's workers. Going on in {place}."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        self._hung.clear()
        for key, job in list(self.jobs.items()):
            job.future.cancel()
            self.submit(key, job.x)

    def wind_down(self) -> None:
        """Everything that was submitted may already be running, so it is waited for."""

    def successes(self) -> dict[int, Any]:
        futures = {key: job.future for key, job in (self._collected | self.jobs).items()}
        return {
            key: future.result()
            for key, future in futures.items()
            if future.done() and not future.cancelled() and future.exception() is None
        }

    def _stop(self, job: _Job) -> None:
        if job.own_pool is not None:
            self._processes.kill(job.own_pool)
        elif not job.future.cancel():
            self._hung.append(job.future)

    def close(self) -> None:
        for job in self.jobs.values():
            self._stop(job)
        self._processes.close()
        if self._own_threads is not None:
            self._own_threads.shutdown(wait=False)
        self._folder.cleanup()


def start_workers(
    f: Callable[[Any], Any], executor: Executor | str | None, timeout: float | None, q: int
) -> InProcess:
    """The workers that the arguments of `minimize` call for."""
    if not callable(f):
        raise TypeError(f"`f` must be a function; got {f!r}.")
    if not (executor in (None, "processes") or isinstance(executor, Executor)):
        raise ValueError(
            '`executor` must be None, "processes" or a `concurrent.futures.Executor`, which for '
            f"Dask is `client.get_executor()`; got {executor!r}."
        )
    if executor is None and timeout is None:
        return InProcess(f)
    if timeout is not None:
        timeout = float(check.positive("timeout", timeout))
    users_executor = executor if isinstance(executor, Executor) else None
    return OnExecutor(f, users_executor, timeout, q)
