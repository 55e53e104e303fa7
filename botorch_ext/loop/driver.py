"""Keeping workers supplied with points, in batches or one slot at a time."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any

from botorch_ext.loop.outcomes import read_outcome
from botorch_ext.loop.run import Proposal, Run
from botorch_ext.loop.workers.in_process import InProcess
from botorch_ext.numerics.sampling import sharing_globals


class Driver:
    """Runs until the budget is spent. `on_result` is called after each result; True stops."""

    def __init__(self, run: Run, workers: InProcess, q: int, on_result: Callable[[], bool]) -> None:
        self.run, self.workers, self.q, self.on_result = run, workers, q, on_result
        self.stopped: str | None = None

    @property
    def _left(self) -> int:
        """How many more evaluations may be started."""
        run = self.run
        left = (run.budget or 0) - len(run.history.trials) - len(self.workers.jobs)
        return 0 if self.stopped else int(max(0, min(left, len(run.unanswered) + run.room)))

    def _start(self, keys: list[int]) -> None:
        for key in keys:
            self.workers.submit(key, self.run.space.point(self.run.history.pending[key]))

    def _start_unanswered(self, most: int) -> None:
        keys, self.run.unanswered = self.run.unanswered[:most], self.run.unanswered[most:]
        self._start(keys)

    def _start_new(self, proposal: Proposal) -> None:
        if proposal.converged:
            self.stopped = "The strategy's stopping rule was met."
        else:
            self._start(self.run.hand_out(proposal))

    def record(self, results: dict[int, Any]) -> None:
        """Record results. Once one has been accepted, another of the wrong form is a failure."""
        history = self.run.history
        for key in filter(history.pending.__contains__, results):
            try:
                self.run.finish(key, read_outcome(results[key]))
            except ValueError as error:
                if history.m is None or key not in history.pending:
                    raise
                self.run.finish(key, (None, str(error)))

    def _collect(self, also: Future | None = None) -> None:
        for key, value in self.workers.collect(also).items():
            self.record({key: value})
            if self.on_result():
                self.stopped = "The callback stopped the run."
                self.workers.wind_down()

    def in_batches(self) -> None:
        """Wait for a whole batch before choosing the next."""
        while size := min(self.q, self._left):
            if self.run.unanswered:
                self._start_unanswered(size)
            else:
                self._start_new(self.run.plan(size, self.q)())
            while self.workers.jobs:
                self._collect()

    def asynchronously(self) -> None:
        """Refill a slot when it frees. The model works on a thread, so no result waits for it."""
        run, thread, reserve = self.run, ThreadPoolExecutor(1), Proposal([])
        planning: Future | None = None
        try:
            while self._left or self.workers.jobs:
                if planning is not None and planning.done():
                    reserve, planning = planning.result(), None
                free, reserve = (
                    min(self.q - len(self.workers.jobs), self._left),
                    run.without_repeats(reserve),
                )
                starting = run.history.next_id < run.n_init or run.history.m is None
                has_standby = run.strategy.standby is not None
                if planning is None and not (reserve.rows or starting or run.unanswered):
                    wanted = min(run.strategy.points_per_fit, self._left) if has_standby else free
                    if wanted:
                        choose = run.plan(wanted, wanted if has_standby else 1)
                        planning = thread.submit(sharing_globals()(choose))
                if free and run.unanswered:
                    self._start_unanswered(free)
                elif free and reserve.rows:
                    self._start_new(replace(reserve, rows=reserve.rows[:free]))
                    reserve = Proposal(reserve.rows[free:])
                elif free and (starting or has_standby):
                    self._start_new(run.plan(free, 1, standby=True)())
                else:
                    self._collect(planning)
        finally:
            thread.shutdown(wait=False, cancel_futures=True)
