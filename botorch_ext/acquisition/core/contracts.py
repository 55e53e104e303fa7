"""What the optimizers can ask of a criterion, beyond BoTorch's `forward`."""

from abc import abstractmethod

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.objective import PosteriorTransform
from torch import Tensor

from botorch_ext.models.gaussian.draws import Draws
from botorch_ext.numerics.ascent.searches import ValueAndGradient


class Criterion(AcquisitionFunction):
    """A criterion of this package, which bounds its own memory however many points it is given."""

    posterior_transform: PosteriorTransform | None

    @property
    @abstractmethod
    def batched(self) -> bool:
        """Whether a parameter has a value for each row of X, so that no row can be left out."""


class FusedCriterion(Criterion):
    """A criterion of one point that can give its value and gradient without autograd."""

    @abstractmethod
    def fused_objective(self) -> ValueAndGradient | None:
        """That function of `b x 1 x d` points; None if the model or a subclass rules it out."""

    @property
    def is_sampled(self) -> bool:
        """Whether the value is an average over draws."""
        return False


class GreedyCriterion(Criterion):
    """A criterion of a batch that knows in closed form what one more point adds to it.

    Attributes:
        X_baseline: Evaluated points whose noise-free values are drawn, and set what is to beat.
        is_incremental: Whether the value leaves out what the pending points gain.
        num_draws: How many joint draws suit the gain, if not the default.
    """

    X_baseline: Tensor | None = None
    is_incremental: bool = False
    num_draws: int | None = None

    @property
    def drawn_points(self) -> Tensor | None:
        """The points that the draws start with: the baseline, and then the pending ones."""
        sets = [X.detach() for X in (self.X_baseline, self.X_pending) if X is not None and len(X)]
        if not sets:
            return None
        return torch.cat([X.to(sets[-1].device) for X in sets])

    @property
    def has_callables(self) -> bool:
        """Whether the gain rests on an objective or constraints having been found affine."""
        return False

    def gain_holds_at(self, X: Tensor) -> bool:
        """Whether they are affine around the predictions at `N x d` points too."""
        return True

    @property
    @abstractmethod
    def output_signs(self) -> Tensor:
        """−1 for each output that is minimised, else +1. Outputs beyond these count as +1."""

    @property
    @abstractmethod
    def has_closed_gain(self) -> bool:
        """Whether `conditional_gain` holds for the options that this instance was given."""

    @abstractmethod
    def conditional_gain(self, draws: Draws, rng: np.random.Generator) -> FusedCriterion:
        """The log of what a further point adds, given draws at `drawn_points` and the batch."""
