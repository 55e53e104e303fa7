"""What a run has found."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from botorch_ext.loop.history import Row, Trial, outcomes
from botorch_ext.numerics.outcomes.dominance import non_dominated
from botorch_ext.space.conversion import Space
from botorch_ext.strategies.core.problem import Problem
from botorch_ext.strategies.core.strategy import Strategy
from botorch_ext.targeting.reference import worst_margin


@dataclass(frozen=True)
class Failure:
    """A failed evaluation: its row in `Result.X`, the point, and the traceback or other reason."""

    index: int
    x: Any
    reason: str


@dataclass(frozen=True)
class Result:
    """The state of a run, in the user's own units and signs.

    Attributes:
        x: The best feasible point as `f` takes it, or None if there is none yet. With several
            objectives, the point of the front that does best toward the target, or its centre.
        fun: Its value: a float, or an array with one entry for each objective.
        X: Every evaluated point in the order told, as `ask` gives points.
        Y: Their `n x m` outcomes, with NaN for a failure.
        pareto_X: The feasible points that no other dominates.
        pareto_Y: Their objectives. For `Robust` and `OCBA` these, and `fun`, are estimates.
        failures: The failed evaluations.
        target_met: Whether a feasible point is at least as good as the target in every objective;
            None without a target.
        message: Why the run ended.
        maximize: The direction of each objective in Y. Any further columns are constraints.
    """

    x: Any
    fun: Any
    X: Any = field(repr=False)
    Y: Tensor = field(repr=False)
    pareto_X: Any = field(repr=False)
    pareto_Y: Tensor = field(repr=False)
    failures: list[Failure] = field(repr=False)
    target_met: bool | None
    message: str
    maximize: list[bool] = field(repr=False)


def summarise(
    trials: list[Trial], space: Space, strategy: Strategy, problem: Problem, message: str
) -> Result:
    """The result of the given trials."""
    front = _feasible_front(trials, space, strategy, problem)
    x = None
    fun: Any = None
    if front.rows:
        target = None if problem.target is None else problem.target.numpy()
        best = int(worst_margin(front.turned.numpy(), target).argmax())
        x = space.point(front.rows[best])
        values = front.values[best]
        fun = values.numpy() if len(values) > 1 else values.item()

    target_met = None
    if problem.target is not None:
        target_met = bool((front.turned >= problem.target).all(1).any())
        message += " The target was met." if target_met else " The target was not met."

    failures = [
        Failure(index, space.point(trial.x), trial.reason or "")
        for index, trial in enumerate(trials)
        if trial.y is None
    ]
    return Result(
        x=x,
        fun=fun,
        X=space.points([trial.x for trial in trials]),
        Y=outcomes(trials, problem.num_outcomes).to(space.device),
        pareto_X=space.points(front.rows),
        pareto_Y=front.values.to(space.device),
        failures=failures,
        target_met=target_met,
        message=message,
        maximize=problem.maximize,
    )


class _Front(NamedTuple):
    """k points, and their `k x objectives` estimates in the user's signs and with larger better."""

    rows: list[Row]
    values: Tensor
    turned: Tensor


def _feasible_front(
    trials: list[Trial], space: Space, strategy: Strategy, problem: Problem
) -> _Front:
    successes = [trial for trial in trials if trial.y is not None]
    X = space.encode([trial.x for trial in successes]).cpu()
    Y = outcomes(successes, problem.num_outcomes)
    # The estimates may be of other quantities than the outcomes, such as their deviation.
    indices, estimates, signs = strategy.estimates(X, Y, problem.signs)
    num_objectives = len(signs) - problem.num_constraints

    is_feasible = (estimates[:, num_objectives:] <= 0).all(1)
    indices = indices[is_feasible]
    values = estimates[is_feasible, :num_objectives]
    turned = values * signs[:num_objectives]
    if len(indices):
        on_front = torch.from_numpy(non_dominated(turned.numpy()))
        indices = indices[on_front]
        values = values[on_front]
        turned = turned[on_front]
    return _Front([successes[i].x for i in indices.tolist()], values, turned)
