"""SMBO+EA (Rehbach et al., "Comparison of Parallel Surrogate-Assisted Optimization Approaches")."""

from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.acquisition.formulas import ConfidenceBound
from botorch_ext.strategies.base import Strategy
from botorch_ext.strategies.model_free import Evolution, LatinHypercube, RandomSearch
from botorch_ext.strategies.single import SingleCriterion
from botorch_ext.strategies.step import Step

_FILLERS = {"ea": Evolution, "random": RandomSearch, "lhs": LatinHypercube}


class SMBOEA(Strategy):
    """One point of best prediction, one of best EI, and the rest from a method without a model.

    At q = 1 the first two take turns. In an asynchronous run the model is fitted while evaluations
    go on, and the filler takes any slot for which no model point is ready.

    Args:
        filler: "ea", "random" or "lhs" (a maximin Latin hypercube).
        space_filling: From q = 4 up, give one slot to the point farthest from all others.
    """

    standby: Strategy

    def __init__(self, filler: str = "ea", *, space_filling: bool = False) -> None:
        check.choice("filler", filler, _FILLERS)
        self.standby, self.space_filling = _FILLERS[filler](), space_filling
        self.points_per_fit = 4 if space_filling else 2

    def _propose(self, step: Step, q: int) -> Tensor:
        points: list[Tensor] = []
        if q > 1 or step.iteration % 2:
            zero = step.Y.new_zeros(())
            points.append(step.maximize(ConfidenceBound(step.model, weight=zero)))
        if len(points) < q:
            points.append(SingleCriterion("ei").run(step.after(*points), 1))
        if self.space_filling and q > 3:
            points.append(step.box.farthest(step.after(*points).taken, 1, step.rng))
        if len(points) < q:
            points.append(self.standby.run(step.after(*points), q - len(points)))
        return step.box.points(*points)
