"""A frozen model for a sampler, which has no criterion to confirm its result by."""

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from botorch_ext._botorch import has_hooks, mean_of, variance_of
from botorch_ext.accel.twins.shortcut import independent_posterior
from botorch_ext.acquisition.outcomes import Obstacle
from botorch_ext.models.frozen.contract import FrozenPosterior
from botorch_ext.models.frozen.tiers import freeze_on_loan

_COMPARED_POINTS = 4
# As a share of σ, by the dtype.
_ROUNDING = {torch.float64: 1e-3, torch.float32: 0.05}


@torch.no_grad()
def confirmed_posterior(model: Model, X: Tensor) -> tuple[Model, FrozenPosterior]:
    """The frozen model, if it predicts as the model does at some of `N x d` points."""
    if any(map(has_hooks, model.modules())):
        raise Obstacle("the model has hooks")
    try:
        frozen = freeze_on_loan(model)
    except (UnsupportedError, ValueError) as error:
        raise Obstacle(str(error).partition(". Use")[0]) from error
    state = independent_posterior(frozen)

    ours, theirs = (each.posterior(X[:_COMPARED_POINTS]) for each in (frozen, model))
    sigma = variance_of(theirs).sqrt()
    errors = (mean_of(ours) - mean_of(theirs)).abs() + (variance_of(ours).sqrt() - sigma).abs()
    if not (errors <= _ROUNDING[sigma.dtype] * sigma.amax(0)).all():
        raise Obstacle("the frozen model predicts otherwise, as where variances are at their floor")
    return frozen, state
