"""Local worker processes, one for each slot, so that each can die or be killed alone."""

import os
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future
from typing import Any

import loky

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
