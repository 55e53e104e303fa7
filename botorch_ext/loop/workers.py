"""Evaluating the objective: in this process, in local processes, or on any executor."""

import contextvars
import itertools
import math
import os
import pickle
import sys
import tempfile
import threading
import time
import traceback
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
from functools import partial
from typing import Any

import cloudpickle
import loky

from botorch_ext import _checks as check

# Evaluations in this process. Its class is also the interface of all workers.


class InProcess:
    """Evaluates one point at each `collect`, so that every result is recorded before the next."""

    def __init__(self, f: Callable[[Any], Any]) -> None:
        self.f = f
        self.jobs: dict[int, Any] = {}

    def submit(self, key: int, x: Any) -> None:
        """Start an evaluation."""
        self.jobs[key] = x

    def collect(self, also: Future | None = None) -> dict[int, Any]:
        """Wait for an evaluation to end, or for `also`. Gives results and exceptions by key."""
        if not self.jobs:
            if also is not None:
                wait([also])
            return {}
        key = next(iter(self.jobs))
        try:
            return {key: self.f(self.jobs.pop(key))}
        except Exception as error:
            return {key: error}

    def wind_down(self) -> None:
        """Drop what has not been started."""
        self.jobs.clear()

    def successes(self) -> dict[int, Any]:
        """The evaluations that have ended well and are not yet recorded."""
        return {}

    def close(self) -> None:
        """Stop what is still running."""


# What a worker runs: the objective, with its start reported and its error kept readable.


def make_task(
    f: Callable[[Any], Any], x: Any, start_file: str | None, timeout: float | None
) -> Callable[[], Any]:
    """A call of `f(x)` for any executor.

    Args:
        start_file: Created when the call begins, so that the driver can time it.
        timeout: Where that file cannot be created, the worker keeps the time itself. It calls `f`
            on another thread, and after so many seconds leaves that behind and is free again.
    """
    return partial(_ByValue(_worker_function()), f, x, start_file, timeout)


class _ByValue:
    """A nested function that any pickler can send, and that unpickles as the bare function."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (cloudpickle.dumps(self.function),)


def _worker_function() -> Callable[..., Any]:
    """The function that a worker runs. It is nested, so a worker need not import torch."""

    def report_start(start_file: str | None) -> bool:
        if start_file is None:
            return False
        try:
            with open(start_file, "w"):
                return True
        except OSError:
            return False

    def survives_pickling(error: Exception) -> bool:
        try:
            return str(pickle.loads(pickle.dumps(error))) == str(error)
        except Exception:
            return False

    def call(f: Callable[[Any], Any], x: Any) -> Any:
        try:
            return f(x)
        except Exception as error:
            if survives_pickling(error):
                raise
            text = "".join(traceback.format_exception(error)).strip()
        # Sent as it is, or as the context of another, the error would break a process pool.
        raise RuntimeError(text)

    def call_on_thread(f: Callable[[Any], Any], x: Any, timeout: float) -> Any:
        future: Future = Future()
        # Dask's `get_worker` and `worker_client` read the state of the task's own thread.
        dask_utils = sys.modules.get("distributed.utils")
        dask_state = dict(vars(dask_utils.thread_state)) if dask_utils else {}

        def run() -> None:
            if dask_utils:
                vars(dask_utils.thread_state).update(dask_state)
            try:
                future.set_result(call(f, x))
            except BaseException as error:
                future.set_exception(error)

        thread = threading.Thread(target=contextvars.copy_context().run, args=(run,), daemon=True)
        thread.start()
        thread.join(timeout)
        if not future.done():
            raise TimeoutError(f"The evaluation took more than {timeout:g} s.")
        return future.result()

    def evaluate(
        f: Callable[[Any], Any], x: Any, start_file: str | None, timeout: float | None
    ) -> Any:
        if report_start(start_file) or timeout is None:
            return call(f, x)
        return call_on_thread(f, x, timeout)

    return evaluate


# Local worker processes, one for each slot, so that each can die or be killed alone.

# A worker whose driver was killed has nobody to stop it, so it ends when it has been idle so long.
_IDLE_SECONDS = 30
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)


def thread_limits(q: int) -> dict[str, str]:
    """The environment that shares the cores among q workers. What the user has set stands."""
    if "OMP_NUM_THREADS" in os.environ:
        return {}
    share = str(max(loky.cpu_count() // q, 1))
    return {name: os.environ.get(name, share) for name in _THREAD_VARIABLES}


class LocalProcesses:
    """Pools of one process each, kept for the next evaluation while they are sound."""

    def __init__(self, q: int) -> None:
        self._environment = thread_limits(q)
        self._idle: list[Executor] = []

    def submit(self, task: Callable[[], Any]) -> tuple[Future, Executor]:
        """Start the task in a process of its own. Also returns the pool of that process."""
        while self._idle:
            pool = self._idle.pop()
            try:
                return pool.submit(task), pool
            except BrokenExecutor:
                pool.shutdown(wait=False)
        pool = loky.ProcessPoolExecutor(1, timeout=_IDLE_SECONDS, env=self._environment)
        return pool.submit(task), pool

    def release(self, pool: Executor) -> None:
        """Take back a pool whose task has ended."""
        self._idle.append(pool)

    @staticmethod
    def kill(pool: loky.ProcessPoolExecutor) -> None:
        """End a pool's process, whatever it is doing."""
        pool.shutdown(kill_workers=True)

    def close(self) -> None:
        """End the idle processes."""
        for pool in self._idle:
            self.kill(pool)


# Evaluations on the user's executor, or in processes of our own.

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


def check_executor(executor: object) -> None:
    """Refuse what the argument `executor` cannot be."""
    if not (executor in (None, "processes") or isinstance(executor, Executor)):
        raise ValueError(
            '`executor` must be None, "processes" or a `concurrent.futures.Executor`, which for '
            f"Dask is `client.get_executor()`; got {executor!r}."
        )


def start_workers(
    f: Callable[[Any], Any], executor: Executor | str | None, timeout: float | None, q: int
) -> InProcess:
    """The workers that the arguments of `minimize` call for."""
    if not callable(f):
        raise TypeError(f"`f` must be a function; got {f!r}.")
    check_executor(executor)
    if executor is None and timeout is None:
        return InProcess(f)
    if timeout is not None:
        timeout = float(check.positive("timeout", timeout))
    users_executor = executor if isinstance(executor, Executor) else None
    return OnExecutor(f, users_executor, timeout, q)
