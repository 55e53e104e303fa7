"""The ask/tell interface."""

import os
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.loop.outcomes import check_same_rows, list_results, read_outcome
from botorch_ext.loop.result import Result
from botorch_ext.loop.run import Run
from botorch_ext.strategies import Strategy
from botorch_ext.strategies.core.surrogates import ModelFactory


class Optimizer:
    """Ask for points, evaluate them however you like, and tell the results in any order.

    Args:
        space: A `2 x d` tensor, a `Box`, scipy's `Bounds`, a list of `(low, high)` tuples, or a
            dict from name to `Real`, `Integer` or `Categorical`.
        maximize: A bool, or one for each objective.
        strategy: By default `Auto` for one objective and `Targeted` for several.
        target: The outcomes to reach, in their own units and signs.
        n_init: The size of the Latin hypercube that starts the run. Points told beforehand count
            toward it. By default d + 4, and at most a third of the budget.
        budget: How many evaluations are planned, for schedules. It is not enforced.
        seed: The same seed and the same results give the same points.
        journal: A file that records every ask and tell. If it exists the run resumes, and points
            that were asked but never told are offered again first.
        device: Where the model lives. By default where `space` does.
        model_factory: A function of (X, Y, bounds) that returns a fitted BoTorch model. It sees
            log-scaled variables as their logs and categories as their positions.

    Example:
        >>> from botorch_ext import Optimizer
        >>> optimizer = Optimizer([(0, 1)] * 2, maximize=True, seed=0)
        >>> for _ in range(3):
        ...     X = optimizer.ask(3)
        ...     optimizer.tell(X, X.sin().sum(-1))
        >>> optimizer.result().X.shape
        torch.Size([9, 2])
    """

    def __init__(
        self,
        space: Any,
        *,
        maximize: bool | Sequence[bool],
        strategy: Strategy | None = None,
        target: float | Sequence[float] | Tensor | None = None,
        n_init: int | None = None,
        budget: int | None = None,
        seed: int | None = None,
        journal: str | os.PathLike[str] | None = None,
        device: torch.device | str | None = None,
        model_factory: ModelFactory | None = None,
    ) -> None:
        self._run = Run(
            space,
            maximize=maximize,
            strategy=strategy,
            target=target,
            budget=budget,
            device=device,
            factory=model_factory,
        )
        self._run.open(journal, seed, n_init)

    def ask(self, q: int = 1) -> Any:
        """The next q points: a `q x d` tensor, or a list of dicts for a named space.

        They count as pending until told. Fewer come back when a discrete space runs out.
        """
        run = self._run
        q = check.batch_size(q)
        again = run.unanswered[:q]
        new = []
        if len(again) < q:
            choose = run.plan(q - len(again), batch_size=q)
            new = run.hand_out(choose())
        del run.unanswered[:q]
        return run.space.points([run.history.pending[key] for key in again + new])

    def tell(self, X: Any, Y: Any) -> None:
        """Record results. If anything is wrong with them, nothing is recorded.

        Args:
            X: One point or n of them, asked for or not, as lists, arrays, tensors, dicts or a
                DataFrame. A pending point may come back rounded.
            Y: n numbers, or `n x m`, read by position. NaN, inf, None, a masked entry or an
                exception marks a failed evaluation.
        """
        run = self._run
        table = run.space.read(X)
        results = list_results(Y)
        check_same_rows(X, Y)
        is_flat = len(table) == 1 < len(results)
        if is_flat and (run.space.is_one_point(X) or len(results) == run.history.m):
            # These are the outcomes of one point.
            results = [results]
        if len(results) != len(table):
            raise ValueError(f"`X` has {len(table)} points but `Y` has {len(results)} results.")
        run.tell(table, [read_outcome(result) for result in results])

    def result(self) -> Result:
        """The best point and everything told so far."""
        return self._run.result(f"{len(self._run.history.trials)} evaluations so far.")

    @property
    def pending(self) -> Any:
        """The points that were asked for and not yet told."""
        return self._run.space.points(list(self._run.history.pending.values()))

    @property
    def converged(self) -> bool:
        """Whether the strategy's stopping rule was met at the last `ask`."""
        return self._run.converged

    def close(self) -> None:
        """Release the journal. Leaving a `with` block, or dropping the optimizer, does the same."""
        self._run.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
