"""Evaluations in this process. Its class is also the interface of all workers."""

from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any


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
        """What has ended well and is not yet recorded."""
        return {}

    def close(self) -> None:
        """Stop what is still running."""
