"""What this package's optimizers need of an acquisition function, and the fused gradient."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.objective import PosteriorTransform
from torch import Tensor

from botorch_ext.acquisition.parameters import point_set
from botorch_ext.models.frozen.contract import FrozenPosterior
from botorch_ext.models.gaussian.conditioning import Draws
from botorch_ext.models.gaussian.predictions import problem_shape
from botorch_ext.numerics.ascent.quasi_newton import ValueAndGradient
from botorch_ext.numerics.autodiff import Formula, Partials, cast_finite
from botorch_ext.numerics.improvement.given_a_draw import average_members

# What the optimizers can ask of an acquisition function, beyond BoTorch's `forward`.


class Criterion(AcquisitionFunction):
    """An acquisition function of this package, which bounds its own memory on many points."""

    posterior_transform: PosteriorTransform | None

    @property
    @abstractmethod
    def batched(self) -> bool:
        """Whether a parameter has a value for each row of X, so that no row can be left out."""


class FusedCriterion(Criterion):
    """An acquisition function of one point that gives its value and gradient without autograd."""

    @abstractmethod
    def fused_objective(self) -> ValueAndGradient | None:
        """The value and gradient at `b x R x d` points; None if they cannot be fused."""

    def select_problems(self, which: list[int]) -> "FusedCriterion | None":
        """The acquisition function of some of its R problems; None if it takes only all at once."""
        return None

    @property
    def is_sampled(self) -> bool:
        """Whether the value is an average over draws."""
        return False


class GreedyCriterion(Criterion):
    """An acquisition function of a batch that knows in closed form what one more point adds to it.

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
        problems = problem_shape(self.model)
        given = [X for X in (self.X_baseline, self.X_pending) if X is not None and X.numel()]
        sets = [point_set(X.detach(), problems) for X in given]
        if not sets:
            return None
        return torch.cat([X.to(sets[-1].device) for X in sets])

    @property
    def has_callables(self) -> bool:
        """Whether the gain rests on an objective or constraints having been found affine."""
        return False

    def gain_holds_at(self, X: Tensor) -> bool:
        """Whether the objective and constraints are still affine at `N x d` further points."""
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


# Chaining a formula's derivatives to a frozen model's, so that no autograd graph is built.


def fuse(frozen: FrozenPosterior, formula: Formula, is_log: bool) -> ValueAndGradient:
    """The value, `b x R x 1`, and the gradient of a formula at `b x R x d` points.

    Args:
        frozen: The posterior.
        formula: Takes μ and σ, `b x (R) x (E) x S x m`, and reduces their last two axes to size 1.
        is_log: Whether the formula gives logs, so that an ensemble is averaged in logs.
    """
    dtype = frozen.dtype
    axes = frozen.axes
    if axes.ensemble:
        formula = average_members(formula, is_log)

    def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
        mean, sigma, pullback = frozen.marginals(axes.flatten_points(x).to(dtype))
        value, *partials = formula(axes.unflatten(mean).double(), axes.unflatten(sigma).double())
        gradient = pullback(*[cast_finite(axes.flatten(partial), dtype) for partial in partials])
        if axes.batch_shape:
            value = value.view(len(x), -1, 1)
        return value, axes.sum_gradients(gradient)

    return evaluate


def with_partials(function: Callable[[Tensor, Tensor], Tensor | Partials]) -> Formula:
    """A function of (μ, σ) as a formula. If it gives no derivatives, autograd takes them."""

    def formula(mean: Tensor, sigma: Tensor) -> Partials:
        result = function(mean, sigma)
        if not isinstance(result, Tensor):
            return result
        # Parameters may have added batch dimensions, and each entry needs derivatives of its own.
        shape = *result.shape[:-1], mean.shape[-1]
        with torch.inference_mode(False), torch.enable_grad():
            inputs = [t.detach().expand(shape).clone().requires_grad_() for t in (mean, sigma)]
            value = function(*inputs)
            assert isinstance(value, Tensor)
            if not value.requires_grad:
                raise ValueError(
                    "The formula's value has no gradient by μ or σ. Write it with torch's "
                    "functions, or return (value, derivative by μ, derivative by σ)."
                )
            partials = torch.autograd.grad(value.sum(), inputs, materialize_grads=True)
        return result, *partials

    return formula
