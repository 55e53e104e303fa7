"""What a run has found."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from botorch_ext.loop.history import Trial, outcomes
from botorch_ext.numerics.outcomes.dominance import non_dominated
from botorch_ext.space.conversion import Space
from botorch_ext.strategies.base import Strategy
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
    trials: list[Trial],
    space: Space,
    strategy: Strategy,
    signs: Tensor,
    goal: Tensor | None,
    message: str,
) -> Result:
    """The result of the given trials. `goal` is the target, multiplied by the signs."""
    Y, good = outcomes(trials, len(signs)), [trial for trial in trials if trial.y is not None]
    maximize = (signs > 0).tolist()[: len(signs) - strategy.constraints]
    X = space.encode([trial.x for trial in good]).cpu()
    rows, values, signs = strategy.estimates(X, outcomes(good, len(signs)), signs)
    m = len(signs) - strategy.constraints
    feasible = (values[:, m:] <= 0).all(1)
    rows, values, signs = rows[feasible], values[feasible, :m], signs[:m]

    x = fun = None
    if len(rows):
        on_front = torch.from_numpy(non_dominated((values * signs).numpy()))
        rows, values = rows[on_front], values[on_front]
        best = int(
            worst_margin((values * signs).numpy(), None if goal is None else goal.numpy()).argmax()
        )
        x, fun = (
            space.point(good[int(rows[best])].x),
            values[best].numpy() if m > 1 else values[best].item(),
        )
    met = None if goal is None else bool((values * signs >= goal).all(1).any())
    return Result(
        x,
        fun,
        space.points([trial.x for trial in trials]),
        Y.to(space.device),
        space.points([good[i].x for i in rows.tolist()]),
        values.to(space.device),
        [Failure(i, space.point(t.x), t.reason or "") for i, t in enumerate(trials) if t.y is None],
        met,
        message + {None: "", True: " The target was met.", False: " The target was not met."}[met],
        maximize,
    )
