"""What a reader gives: BoTorch's criterion in the terms of this package's contracts."""

from dataclasses import dataclass

import numpy as np
from botorch.models.model import Model
from torch import Tensor

from botorch_ext.acquisition.base import ClosedFormCriterion
from botorch_ext.acquisition.contracts import FusedCriterion, GreedyCriterion
from botorch_ext.acquisition.outcomes import Outcomes
from botorch_ext.numerics.autodiff import Formula, Partials
from botorch_ext.optim.search.greedy_batch import Gains, NextCriterion


@dataclass(frozen=True, kw_only=True)
class Reading:
    """A criterion in closed form.

    Attributes:
        criterion: That of one point, or one that knows the gain of each further point.
        outcomes: The objective and the constraints, if they were found by probing.
        is_incremental: Whether the original's value leaves out what its pending points gain.
        num_draws: How many joint draws suit the gain, if not the default.
    """

    criterion: FusedCriterion | GreedyCriterion
    outcomes: Outcomes | None = None
    is_incremental: bool = False
    num_draws: int | None = None

    def successive(self, q: int, rng: np.random.Generator, like: Tensor) -> NextCriterion:
        """The criteria of q points in turn. `like` is as in `Gains`."""
        criterion = self.criterion
        if isinstance(criterion, GreedyCriterion):
            return Gains(criterion, q, self.num_draws, rng, like).given
        return lambda newest: criterion

    @classmethod
    def of(cls, criterion: GreedyCriterion, outcomes: Outcomes | None = None) -> "Reading":
        """That of one of this package's batch criteria."""
        return cls(
            criterion=criterion,
            outcomes=outcomes,
            is_incremental=criterion.is_incremental,
            num_draws=criterion.num_draws,
        )


class GivenFormula(ClosedFormCriterion):
    """The criterion of a formula of all the model's outputs."""

    def __init__(self, model: Model, formula: Formula, *, log: bool) -> None:
        super().__init__(model, allow_multi_output=True)
        self._given = formula
        self._log = log

    def formula(self, mean: Tensor, sigma: Tensor) -> Partials:
        return self._given(mean, sigma)

    log_formula = formula
