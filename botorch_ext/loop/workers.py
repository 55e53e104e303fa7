"""Evaluations in flight: in this process, in processes of our own, or on the user's executor."""

import math
import time
import warnings
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from dataclasses import dataclass
from typing import Any

import loky

from botorch_ext import _checks as check

# A worker whose driver was killed has nobody to stop it, so it ends when it has been idle so long.
_IDLE_SECONDS = 30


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
            wait([also] if also else [])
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
        """What has ended well and is not yet recorded."""
        return {}

    def close(self) -> None:
        """Stop what is still running."""


@dataclass
class _Job:
    future: Future
    own_pool: Any = None
    deadline: float = math.inf


class OnExecutor(InProcess):
    """With no executor each slot has its own loky process, which can die or be killed alone."""

    jobs: dict[int, _Job]

    def __init__(self, f: Callable[[Any], Any], executor: Executor | None, timeout: float) -> None:
        super().__init__(f)
        self.executor, self.timeout = executor, timeout
        self._idle: list[Any] = []
        self._collected: dict[int, _Job] = {}
        # Dask would answer a repeated point from its cache, which is wrong for a noisy function.
        dask = type(executor).__module__.startswith("distributed")
        self._options = {"pure": False} if dask else {}

    def submit(self, key: int, x: Any) -> None:
        if self.executor is not None:
            try:
                future = self.executor.submit(self.f, x, **self._options)
                self.jobs[key] = _Job(future, None, time.monotonic() + self.timeout)
                return
            except BrokenExecutor as error:
                message = f"The executor broke ({error}). Going on in local processes."
                warnings.warn(message, RuntimeWarning, stacklevel=2)
                self.executor = None
        pool = (
            self._idle.pop() if self._idle else loky.ProcessPoolExecutor(1, timeout=_IDLE_SECONDS)
        )
        try:
            # The clock starts once the process is up and has imported what `f` needs.
            ready = pool.submit(callable, self.f if self.timeout < math.inf else None)
            job = self.jobs[key] = _Job(pool.submit(self.f, x), pool)
        except BrokenExecutor:
            pool.shutdown(wait=False)
            return self.submit(key, x)
        ready.add_done_callback(lambda _: setattr(job, "deadline", time.monotonic() + self.timeout))

    def collect(self, also: Future | None = None) -> dict[int, Any]:
        futures = [job.future for job in self.jobs.values()] + ([also] if also else [])
        wait(futures, None if self.timeout == math.inf else 0.05, FIRST_COMPLETED)
        ended: dict[int, Any] = {}
        self._collected = {}
        for key, job in list(self.jobs.items()):
            if not job.future.done() and time.monotonic() < job.deadline:
                continue
            self._collected[key] = self.jobs.pop(key)
            if not job.future.done():
                ended[key] = TimeoutError(f"The evaluation took more than {self.timeout:g} s.")
                self._stop(job)
                continue
            if job.own_pool is not None:
                self._idle.append(job.own_pool)
            if job.future.cancelled():
                ended[key] = RuntimeError("The executor cancelled the evaluation.")
            else:
                ended[key] = job.future.exception() or job.future.result()
            if isinstance(ended[key], KeyboardInterrupt):
                raise KeyboardInterrupt
        return ended

    def wind_down(self) -> None:
        """Everything that was submitted may already be running, so it is waited for."""

    def successes(self) -> dict[int, Any]:
        futures = {key: job.future for key, job in (self._collected | self.jobs).items()}
        return {
            key: future.result()
            for key, future in futures.items()
            if future.done() and not future.cancelled() and future.exception() is None
        }

    @staticmethod
    def _stop(job: _Job) -> None:
        if job.own_pool is None:
            job.future.cancel()
        else:
            job.own_pool.shutdown(kill_workers=True)

    def close(self) -> None:
        for job in self.jobs.values():
            self._stop(job)
        for pool in self._idle:
            pool.shutdown(kill_workers=True)


def start_workers(
    f: Callable[[Any], Any], executor: Executor | str | None, timeout: float | None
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
    seconds = math.inf if timeout is None else float(check.positive("timeout", timeout))
    return OnExecutor(f, executor if isinstance(executor, Executor) else None, seconds)
