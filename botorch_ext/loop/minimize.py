"""A whole optimisation in one call."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import torch
from botorch.test_functions.base import BaseTestProblem, ConstrainedBaseTestProblem
from torch import Tensor
from tqdm.auto import tqdm

from botorch_ext import _checks as check
from botorch_ext.loop.definition import Definition
from botorch_ext.loop.driver import Driver
from botorch_ext.loop.result import Result
from botorch_ext.loop.run import Run
from botorch_ext.loop.summary import FeasibleFront, Summary
from botorch_ext.loop.workers import start_workers
from botorch_ext.space.conversion import Space
from botorch_ext.space.points import read_rows
from botorch_ext.strategies import Strategy
from botorch_ext.strategies.surrogates import ModelFactory


@dataclass(frozen=True)
class _TestProblem:
    """One of BoTorch's test problems, which take only tensors, as a function of one point."""

    problem: BaseTestProblem
    with_constraints: bool

    def __call__(self, point: Any) -> Tensor:
        values = list(point.values()) if isinstance(point, dict) else point
        x = torch.as_tensor(values, dtype=torch.float64).to(self.problem.get_buffer("bounds"))
        y = self.problem(x).flatten()
        if self.with_constraints and isinstance(self.problem, ConstrainedBaseTestProblem):
            # BoTorch's constraints hold from 0 upward.
            return torch.cat([y, -self.problem.evaluate_slack(x).flatten()])
        return y


def minimize(
    f: Callable[[Any], Any],
    space: Any,
    budget: int,
    *,
    q: int = 1,
    strategy: Strategy | None = None,
    target: float | Sequence[float] | Tensor | None = None,
    constraints: int = 0,
    noisy: bool = False,
    input_constraints: Any = (),
    x0: Any = None,
    n_init: int | None = None,
    executor: Executor | str | None = None,
    journal: str | os.PathLike[str] | None = None,
    seed: int | None = None,
    progress: bool = True,
    asynchronous: bool = False,
    timeout: float | None = None,
    callback: Callable[[Result], bool | None] | None = None,
    model_factory: ModelFactory | None = None,
    device: torch.device | str | None = None,
    tolerance: float | None = None,
) -> Result:
    """Minimise an expensive function of one or several objectives.

    An evaluation that raises, returns no finite number or loses its worker is recorded as failed,
    and the run goes on. If only some of its outcomes are NaN or None, the others are kept. Ctrl-C
    raises as usual, with the result so far as the exception's `result`.
    Arguments that are not listed here are those of `Optimizer`.

    Args:
        f: Takes one point, a 1-D array or for a named space a dict, and returns a number or one
            for each objective, and then one for each of the `constraints`. One of BoTorch's
            test problems is given tensors, and with `constraints` its own constraints are used.
        budget: How many evaluations in all, counting the initial design and those in the journal.
        q: How many evaluations run at once, or form a batch.
        x0: One point or several to evaluate first, as given. They count toward the initial design
            and the budget, and are not run again on resuming.
        executor: None evaluates in this process, one point after another. "processes" starts q
            local processes. Any `concurrent.futures.Executor` is used as it is, and left running.
        progress: Show a progress bar.
        asynchronous: Refill each slot as soon as it frees. The points then depend on timing.
        timeout: Seconds from its start after which an evaluation counts as failed. With no
            executor it implies "processes", whose worker is killed.
        callback: Called with the result so far after each evaluation. If it returns True, the
            evaluations that are running are finished and the run ends.
        tolerance: End the run early, once the model gives a 95% chance that no point is better than
            the result by more than this. The result's `message` says why the run ended.

    Returns:
        The best point, the front, and every evaluation.

    Example:
        >>> from botorch_ext import minimize
        >>> result = minimize(lambda x: ((x - 0.3) ** 2).sum(), [(0, 1)] * 2, 15, seed=0)
        >>> result.fun < 0.01
        True
    """
    q = check.batch_size(q)
    budget = check.count("budget", budget)
    if isinstance(f, BaseTestProblem):
        f = _TestProblem(f, with_constraints=bool(constraints))
    workers = start_workers(f, executor, timeout, q)
    definition = Definition(
        maximize=False,
        strategy=strategy,
        target=target,
        constraints=constraints,
        noisy=noisy,
        tolerance=tolerance,
    )
    run = Run(Space(space, device, input_constraints), definition, budget, model_factory)
    first_rows = [] if x0 is None else read_rows(run.space, x0, "x0")
    if len(first_rows) > budget:
        raise ValueError(f"`x0` has {len(first_rows)} points, so `budget` must be at least that.")
    run.open(journal, seed, n_init, q)
    bar = tqdm(total=budget, initial=len(run.history.trials), unit="eval", disable=not progress)

    def summary(message: str) -> Summary:
        return run.reporter.summary(message, in_ask_order=not asynchronous)

    def report(message: str) -> Result:
        return summary(message).result()

    def on_result() -> bool:
        if not progress and callback is None:
            return False
        so_far = summary("The run is going on.")
        bar.set_postfix(_status(so_far.observed, run.history.num_failures), refresh=False)
        bar.update()
        return callback is not None and bool(callback(so_far.lazy_result()))

    driver = Driver(run, workers, q, on_result)
    with closing(run), closing(workers), bar:
        run.warn_if_spent_by_another_strategy()
        run.start_with(first_rows)
        try:
            if asynchronous:
                driver.asynchronously()
            else:
                driver.in_batches()
        except BaseException as error:
            if run.history.m is not None or isinstance(error, KeyboardInterrupt):
                driver.record(workers.successes())
                error.result = report("The run was interrupted.")  # type: ignore[attr-defined]
            raise
    run.stop_if_all_failed(at_end=True)
    if driver.stopped:
        return report(driver.stopped)
    if len(run.history.trials) >= budget:
        return report("The budget is spent.")
    return report("The space is used up.")


def _status(front: FeasibleFront, num_failures: int) -> dict[str, float]:
    """What the progress bar shows. It goes by the observed values, and so needs no model."""
    status = {}
    if front.values.shape == (1, 1):
        status["best"] = front.values.item()
    else:
        status["front"] = len(front.trials)
    if num_failures:
        status["failed"] = num_failures
    return status
