"""mEI, the product of the objectives' expected improvements, of one point."""

from botorch.acquisition.multi_objective import MultiObjectiveAnalyticAcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from botorch_ext.acquisition.base import ClosedFormCriterion
from botorch_ext.acquisition.parameters import (
    Directions,
    Point,
    read_ref_point,
    show_direction,
)
from botorch_ext.numerics.autodiff import Partials
from botorch_ext.numerics.improvement.single_point import log_mei, of_excess


# Ax passes the objectives' directions only to BoTorch's multi-objective classes.
class MultipliedExpectedImprovement(ClosedFormCriterion, MultiObjectiveAnalyticAcquisitionFunction):
    """mEI: the product over the objectives of the EI over a reference point.

        ∏_j E[max(Y_j − R_j, 0)]

    It rewards predictions that beat the reference point R in every objective, and maps `batch x 1 x
    d` points to `batch` values. With independent outputs, and no observation that dominates R, mEI
    is the expected hypervolume improvement at R, at a cost linear in the objectives. With
    correlated outputs the product is not the expectation; `qMultipliedExpectedImprovement` then is.

    Args:
        model: A fitted BoTorch model with one output for each objective.
        ref_point: R, the point to beat, in the objectives' own units and signs. Leading dimensions
            broadcast against `batch`.
        maximize: A bool, or one for each objective.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_ext.acquisition import MultipliedExpectedImprovement
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = torch.stack([X[:, 0], 1 - X.square().sum(-1)], -1)
        >>> acqf = MultipliedExpectedImprovement(SingleTaskGP(X, Y), ref_point=[0.5, 0.5])
        >>> acqf(torch.rand(5, 1, 2, dtype=torch.float64)).shape
        torch.Size([5])

    Source:
        Gaudrie et al. (2020), "Targeting Solutions in Bayesian Multi-Objective Optimization:
        Sequential and Batch Versions".
    """

    per_output = ("ref_point", "signs")
    batch_form = "`qLogMultipliedExpectedImprovement`"

    def __init__(self, model: Model, ref_point: Point, *, maximize: Directions = True) -> None:
        parameters = read_ref_point(ref_point, maximize, model.num_outputs)
        super().__init__(model, posterior_transform=None, allow_multi_output=True, **parameters)
        show_direction(self, parameters["signs"])

    def log_formula(
        self, mean: Tensor, sigma: Tensor, ref_point: Tensor, signs: Tensor
    ) -> Partials:
        return of_excess(log_mei, ref_point, signs)(mean, sigma)


class LogMultipliedExpectedImprovement(MultipliedExpectedImprovement, log=True):
    """The log of mEI, exact however far out of reach the reference point is.

        Σ_j log E[max(Y_j − R_j, 0)]

    It rewards predictions that beat the reference point R in every objective, and maps `batch x 1 x
    d` points to `batch` values. With independent outputs, and no observation that dominates R, mEI
    is the expected hypervolume improvement at R, at a cost linear in the objectives. With
    correlated outputs the product is not the expectation; `qMultipliedExpectedImprovement` then is.

    Args:
        model: A fitted BoTorch model with one output for each objective.
        ref_point: R, the point to beat, in the objectives' own units and signs. Leading dimensions
            broadcast against `batch`.
        maximize: A bool, or one for each objective.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_ext.acquisition import LogMultipliedExpectedImprovement
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = torch.stack([X[:, 0], 1 - X.square().sum(-1)], -1)
        >>> acqf = LogMultipliedExpectedImprovement(SingleTaskGP(X, Y), ref_point=[0.5, 0.5])
        >>> acqf(torch.rand(5, 1, 2, dtype=torch.float64)).shape
        torch.Size([5])

    Source:
        Gaudrie et al. (2020), "Targeting Solutions in Bayesian Multi-Objective Optimization:
        Sequential and Batch Versions".
    """
