"""Strategies for a noisy function, which evaluate points more than once."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.numerics.outcomes.repeats import Repeats, allocate
from botorch_ext.numerics.outcomes.scaling import ordinary_magnitudes
from botorch_ext.strategies.base import Strategy
from botorch_ext.strategies.mspot import MSPOT
from botorch_ext.strategies.problem import Problem
from botorch_ext.strategies.single import SingleCriterion
from botorch_ext.strategies.step import Step

# A standard deviation needs this many runs.
_LEAST_RUNS = 2
# The share of the run after which OCBA starts no new point.
_RERUN_PHASE = 0.9
# An allocation of only a few runs would be lost to rounding, so this many more are planned.
_LOOK_AHEAD_RUNS = 20
# OCBA's result is the point whose mean is best after taking off this many standard errors.
_STANDARD_ERRORS = 2


class _Repeating(Strategy):
    """Runs each *design*, a distinct point, several times. An inner strategy chooses new ones."""

    repeats_points = True
    allows_for_noise = True

    def __init__(self, repeats: int, strategy: Strategy) -> None:
        if not isinstance(strategy, Strategy) or strategy.repeats_points or strategy.constraints:
            raise ValueError(
                f"`strategy` must have no repeats or constraints of its own; got {strategy!r}."
            )
        self.repeats = check.count("repeats", repeats, _LEAST_RUNS)
        self.strategy = strategy
        self.surrogate = strategy.surrogate

    def _summaries(self, runs: Repeats) -> np.ndarray:
        """What the inner strategy sees of each design, `designs x m`, with larger better."""
        raise NotImplementedError

    def _inner_problem(self, problem: Problem) -> Problem:
        """The problem whose outcomes are the summaries."""
        return problem

    def _reruns(self, step: Step, runs: Repeats, planned: np.ndarray, most: int) -> list[int]:
        """Up to `most` designs to run again before a new one is started."""
        return []

    def choose(self, step: Step, q: int) -> Tensor:
        """The runs that designs still lack, then reruns, then new designs."""
        box = step.box
        started = box.points(step.X, step.pending)
        runs = Repeats(started.double().cpu().numpy(), step.Y[:, 0].double().cpu().numpy())
        designs = started[runs.first.tolist()]
        is_abandoned = ~box.is_new(designs, box.points(step.abandoned))
        is_open = (box.holds(designs) & ~is_abandoned).cpu().numpy()

        lacking = (self.repeats - runs.planned).clip(min=0) * is_open
        again = np.repeat(np.arange(len(lacking)), lacking)[:q].tolist()
        reruns = self._reruns(step, runs, runs.planned + lacking, q - len(again))
        again += [i for i in reruns if is_open[i]]
        batch = [designs[i : i + 1] for i in again]

        num_wanted = math.ceil((q - len(again)) / self.repeats)
        num_new = int(min(num_wanted, box.size - box.count(box.points(designs, step.abandoned))))
        if num_new:
            new = self._new_designs(step, runs, designs, num_new)
            batch += [new[i // self.repeats][None] for i in range(num_new * self.repeats)]

        # Once a discrete space is used up, all that is left is to run its points more often.
        order = runs.planned.argsort(kind="stable")
        if is_open.any():
            batch.append(designs[np.resize(order[is_open[order]], q).tolist()])
        return box.points(*batch)[:q]

    def _new_designs(self, step: Step, runs: Repeats, designs: Tensor, q: int) -> Tensor:
        box = step.box
        ready = np.flatnonzero(runs.count >= _LEAST_RUNS).tolist()
        if not ready:
            return box.top_up(box.points(), q, box.points(designs, step.abandoned), step.rng)
        waiting = np.flatnonzero(runs.count < _LEAST_RUNS).tolist()
        pending = designs[waiting] if waiting else box.points()
        inner_step = replace(
            step.with_data(designs[ready], box.tensor(self._summaries(runs)[ready])),
            problem=replace(self._inner_problem(step.problem), noisy=False),
            pending=pending,
            is_allowed=box.holds(designs[ready]),
        )
        return self.strategy.run(inner_step, q)


class Robust(_Repeating):
    """Run each point several times, and trade its mean off against its standard deviation.

    `f` returns one number. The result's front, and a target, are (mean, standard deviation). A
    model given to `propose` has those two outputs, with one row for each distinct point.

    Args:
        repeats: Runs of each point. All of them count toward the budget.
        strategy: Chooses new points for the two objectives. By default `MSPOT(archive=True)`.

    Example:
        >>> from botorch_ext import minimize
        >>> from botorch_ext.strategies import Robust
        >>> def f(x):
        ...     return ((x - 0.3) ** 2).sum()
        >>> strategy = Robust(repeats=2)
        >>> minimize(f, [(0, 1)] * 2, 16, q=2, strategy=strategy).Y.shape
        torch.Size([16, 1])

    Source:
        Zaefferer et al. (2012), "Multi-Objective Optimization for Hard Real-World Problems under
        Limited Budgets"
    """

    def __init__(self, repeats: int = 5, strategy: Strategy | None = None) -> None:
        if strategy is None:
            strategy = MSPOT(archive=True)
        super().__init__(repeats, strategy)
        # Refuse now a strategy that cannot take two objectives.
        strategy.define_problem(2, True, None)

    def outcomes(self, objectives: int) -> int:
        """An evaluation returns one number, though the target has two entries."""
        return 1

    def orientation(
        self, m: int, maximize: bool | Sequence[bool], target: Sequence[float] | Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """The sign of the one outcome, and the signed target for its mean and deviation."""
        signs, _ = super().orientation(m, maximize, None)
        _, signed_target = self.strategy.orientation(2, [bool(signs > 0), False], target)
        return signs, signed_target

    def _summaries(self, runs: Repeats) -> np.ndarray:
        return np.column_stack([runs.mean, -runs.deviation])

    def _inner_problem(self, problem: Problem) -> Problem:
        return replace(problem, signs=_with_minimised_deviation(problem.signs))

    def estimates(self, X: Tensor, Y: Tensor, signs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean and the standard deviation of each point that has had its runs."""
        runs = Repeats(X.numpy(), Y[:, 0].numpy())
        # A point that the budget cut short would look steadier than it is.
        enough_runs = np.clip(runs.count.max(initial=0), _LEAST_RUNS, self.repeats)
        is_complete = runs.count >= enough_runs
        rows = torch.from_numpy(runs.first[is_complete])
        values = torch.from_numpy(np.column_stack([runs.mean, runs.deviation])[is_complete])
        return rows, values, _with_minimised_deviation(signs)


def _with_minimised_deviation(signs: Tensor) -> Tensor:
    return torch.cat([signs, -torch.ones_like(signs)])


class OCBA(_Repeating):
    """Optimise the mean of a noisy function, rerunning the points that may be best.

    Reruns are shared out by optimal computing budget allocation. With a budget, the last tenth of
    the run holds nothing else. The result is the point whose mean is best after allowing for its
    standard error, and `fun` is that mean, so a lucky draw does not win.

    Args:
        repeats: Runs of each new point.
        strategy: Chooses new points from the means. By default EI.
        reruns: Further runs to share out for each new point.

    Example:
        >>> from botorch_ext import minimize
        >>> from botorch_ext.strategies import OCBA
        >>> def f(x):
        ...     return ((x - 0.3) ** 2).sum()
        >>> strategy = OCBA()
        >>> minimize(f, [(0, 1)] * 2, 16, q=2, strategy=strategy).Y.shape
        torch.Size([16, 1])

    Source:
        Zaefferer et al. (2012), "Multi-Objective Optimization for Hard Real-World Problems under
        Limited Budgets"
    """

    def __init__(
        self, repeats: int = 2, strategy: Strategy | None = None, *, reruns: int = 2
    ) -> None:
        if strategy is None:
            strategy = SingleCriterion()
        super().__init__(repeats, strategy)
        self.reruns = check.count("reruns", reruns, 0)

    def _summaries(self, runs: Repeats) -> np.ndarray:
        return runs.mean[:, None]

    def _reruns(self, step: Step, runs: Repeats, planned: np.ndarray, most: int) -> list[int]:
        due = len(planned) * (self.repeats + self.reruns) - planned.sum()
        total = most if step.is_past(_RERUN_PHASE) else min(most, due)
        ready = np.flatnonzero(runs.count >= _LEAST_RUNS)
        if total <= 0 or not len(ready):
            return []
        shares = allocate(
            runs.mean[ready], runs.shrunk_variance[ready], planned[ready], total + _LOOK_AHEAD_RUNS
        )
        # One entry for each allocated run. Those of the designs that lack most go first.
        designs = np.repeat(ready, shares)
        lacking = np.concatenate([np.arange(share, 0, -1) for share in shares])
        return designs[np.argsort(-lacking, kind="stable")[:total]].tolist()

    def estimates(self, X: Tensor, Y: Tensor, signs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The one point whose mean has the best lower confidence bound, and that mean."""
        runs = Repeats(X.numpy(), Y[:, 0].numpy())
        signed_Y = Y * signs
        if len(Y):
            signed_Y, _ = ordinary_magnitudes(signed_Y, 1)
        signed = Repeats(X.numpy(), signed_Y[:, 0].numpy())
        standard_error = np.sqrt(signed.shrunk_variance / signed.count)
        lower_bound = signed.mean - _STANDARD_ERRORS * standard_error
        best = np.lexsort((-lower_bound, runs.count < _LEAST_RUNS))[:1]
        return torch.from_numpy(runs.first[best]), torch.from_numpy(runs.mean[best, None]), signs
