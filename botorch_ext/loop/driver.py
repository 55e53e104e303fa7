"""Keeping workers supplied with points, in batches or one slot at a time."""

from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any

from botorch_ext.loop.outcomes import Outcome, read_outcome
from botorch_ext.loop.planning import Proposal
from botorch_ext.loop.run import Run
from botorch_ext.loop.workers import InProcess
from botorch_ext.numerics.sampling import sharing_globals


class Driver:
    """Evaluates points until the budget is spent, a stopping rule is met or `on_result` is True."""

    def __init__(self, run: Run, workers: InProcess, q: int, on_result: Callable[[], bool]) -> None:
        self.run = run
        self.workers = workers
        self.q = q
        self.on_result = on_result
        self.stopped: str | None = None

    @property
    def _left(self) -> int:
        """How many more evaluations may be started."""
        if self.stopped:
            return 0
        run = self.run
        left = (run.budget or 0) - len(run.history.trials) - len(self.workers.jobs)
        available = len(run.unanswered) + run.room()
        return int(max(0, min(left, available)))

    def _start(self, keys: list[int]) -> None:
        for key in keys:
            self.workers.submit(key, self.run.space.point(self.run.history.pending[key]))

    def _start_unanswered(self, most: int) -> None:
        keys = self.run.unanswered[:most]
        del self.run.unanswered[:most]
        self._start(keys)

    def _start_new(self, proposal: Proposal) -> None:
        if proposal.converged:
            self.stopped = "The strategy's stopping rule was met."
        else:
            self._start(self.run.hand_out(proposal))

    def _stop_if_within_tolerance(self) -> None:
        self.stopped = self.stopped or self.run.stopping_rule.message()

    def record(self, results: dict[int, Any]) -> None:
        """Record results. Once one has been accepted, another of the wrong form is a failure."""
        history = self.run.history
        for key in filter(history.pending.__contains__, results):
            try:
                self.run.finish(key, read_outcome(results[key]))
            except ValueError as error:
                if history.m is None or key not in history.pending:
                    raise
                self.run.finish(key, Outcome(None, f"{error} The result was {results[key]!r}."))

    def _collect(self, also: Future | None = None) -> None:
        for key, value in self.workers.collect(also).items():
            self.record({key: value})
            if self.on_result():
                self.stopped = "The callback stopped the run."
                self.workers.wind_down()

    def in_batches(self) -> None:
        """Wait for a whole batch before choosing the next."""
        self._stop_if_within_tolerance()
        while size := min(self.q, self._left):
            if self.run.unanswered:
                self._start_unanswered(size)
            else:
                self._start_new(self.run.plan(size, self.q)())
            while self.workers.jobs:
                self._collect()
            self._stop_if_within_tolerance()

    def asynchronously(self) -> None:
        """Refill a slot when it frees. The model works on a thread, so no result waits for it."""
        run = self.run
        model_thread = ThreadPoolExecutor(1)
        planning: Future[Proposal] | None = None
        # Points that the model has chosen, and for which no slot was free.
        reserve = Proposal([])
        try:
            while self._left or self.workers.jobs:
                if planning is not None and planning.done():
                    reserve = planning.result()
                    planning = None
                if planning is None:
                    self._stop_if_within_tolerance()
                    if self.stopped and not self.workers.jobs:
                        break
                reserve = run.without_repeats(reserve)
                free_slots = min(self.q - len(self.workers.jobs), self._left)
                in_design = run.history.next_id < run.n_init or run.history.m is None
                if planning is None and not (reserve.rows or in_design or run.unanswered):
                    planning = self._start_planning(model_thread, free_slots)

                if free_slots and run.unanswered:
                    self._start_unanswered(free_slots)
                elif free_slots and reserve.rows:
                    self._start_new(replace(reserve, rows=reserve.rows[:free_slots]))
                    reserve = Proposal(reserve.rows[free_slots:])
                elif free_slots and (in_design or run.strategy.standby is not None):
                    choose = run.plan(free_slots, batch_size=1, standby=True)
                    self._start_new(choose())
                else:
                    self._collect(planning)
        finally:
            model_thread.shutdown(wait=False, cancel_futures=True)

    def _start_planning(self, thread: Executor, free_slots: int) -> Future[Proposal] | None:
        """Let the model choose for the free slots, or ahead of need if a standby fills those."""
        strategy = self.run.strategy
        if strategy.standby is None:
            q = free_slots
            batch_size = 1
        else:
            q = min(strategy.points_per_fit, self._left)
            batch_size = q
        if not q:
            return None
        choose = self.run.plan(q, batch_size)
        return thread.submit(sharing_globals()(choose))
