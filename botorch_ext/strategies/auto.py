"""The default for one objective."""

from torch import Tensor

from botorch_ext.strategies.base import Strategy
from botorch_ext.strategies.single import SingleCriterion
from botorch_ext.strategies.step import Step


class Auto(Strategy):
    """Greedy q-EI."""

    def _propose(self, step: Step, q: int) -> Tensor:
        return SingleCriterion("ei").run(step, q)
