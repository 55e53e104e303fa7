"""SMBO+EA: a few points from the model, and the rest from a method that needs none."""

import math

from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.acquisition import LogGeneralizedExpectedImprovement
from botorch_ext.acquisition.formulas import ConfidenceBound
from botorch_ext.numerics.axes import take_rows
from botorch_ext.optim.search.scoring import best_first, score
from botorch_ext.strategies.base import Strategy, always
from botorch_ext.strategies.model_free import Evolution, LatinHypercube, RandomSearch
from botorch_ext.strategies.single import SingleCriterion
from botorch_ext.strategies.step import Step

_FILLERS = {"ea": Evolution, "random": RandomSearch, "lhs": LatinHypercube}
# The smallest batch that has a slot for a space-filling point.
_SPACE_FILLING_FROM = 4
_BRED_PER_POINT = 10


class SMBOEA(Strategy):
    """One point of best prediction, one of best EI, and the rest from a method without a model.

    At q = 1 the first two take turns. In an asynchronous run the model is fitted while evaluations
    go on, and the filler takes any slot for which no model point is ready.

    Args:
        filler: "ea", "random" or "lhs" (a maximin Latin hypercube).
        space_filling: From q = 4 up, give one slot to the point farthest from all others.
        conditioned: Whether the EI point allows for the first point and the pending ones, and so
            keeps away from them. In the paper it does not.
        screened: Whether the model picks the offspring, as the paper suggests in closing: ten times
            as many are bred, and those with the highest EI are kept. Offspring that fill a
            slot while the model is busy are not screened.

    Example:
        >>> from botorch_ext import minimize
        >>> from botorch_ext.strategies import SMBOEA
        >>> def f(x):
        ...     return ((x - 0.3) ** 2).sum()
        >>> strategy = SMBOEA()
        >>> minimize(f, [(0, 1)] * 2, 9, q=3, strategy=strategy).Y.shape
        torch.Size([9, 1])

    Source:
        Rehbach et al. (2018), "Comparison of Parallel Surrogate-Assisted Optimization Approaches"
    """

    standby: Strategy
    conditioned = False
    screened = False
    runs_in_lockstep = always

    def __init__(
        self,
        filler: str = "ea",
        *,
        space_filling: bool = False,
        conditioned: bool = False,
        screened: bool = False,
    ) -> None:
        check.choice("conditioned", conditioned, (False, True))
        self.conditioned = conditioned
        check.choice("filler", filler, _FILLERS)
        check.choice("screened", screened, (False, True))
        if screened and filler != "ea":
            raise ValueError(f"Only offspring can be `screened`; got the filler {filler!r}.")
        self.screened = screened
        self.standby = _FILLERS[filler]()
        self.space_filling = space_filling
        self.points_per_fit = _SPACE_FILLING_FROM if space_filling else 2

    def choose(self, step: Step, q: int) -> Tensor:
        """The points in that order."""
        batch = step.box.points()
        if q > 1 or step.iteration % 2:
            batch = step.maximize(ConfidenceBound(step.model, weight=step.Y.new_zeros(())))
        if len(batch) < q:
            rest = step.after(batch) if self.conditioned else step.avoiding(batch)
            best_ei = SingleCriterion("ei").run(rest, 1)
            batch = step.box.points(batch, best_ei)
        if self.space_filling and q >= _SPACE_FILLING_FROM:
            batch = step.top_up(batch, len(batch) + 1)
        if len(batch) < q:
            fill = _screened_offspring if self.screened else self.standby.run
            batch = step.box.points(batch, fill(step.after(batch), q - len(batch)))
        return batch


def _screened_offspring(step: Step, q: int) -> Tensor:
    """The q new children with the highest EI, of ten times as many. The mean does worse."""
    children = step.box.project(Evolution().offspring(step, _BRED_PER_POINT * q))
    log_ei = score(LogGeneralizedExpectedImprovement(step.model, step.best, 1), children)
    is_eligible = step.box.is_new(children, step.taken) & step.box.contains(children)
    return take_rows(children, best_first(log_ei.masked_fill(~is_eligible, -math.inf), q))
