"""A cached model calls code of the user's, so it is checked once against its original."""

import gpytorch
import torch
from botorch.posteriors import Posterior
from torch import Tensor

from botorch_ext._botorch import mean_of, variance_of
from botorch_ext.models.frozen.cached.cached_gp import CachedGP
from botorch_ext.models.frozen.cached.part import Part
from botorch_ext.models.frozen.refusal import refuse

# The points of the comparison: so many batches of so many.
_BATCHES = 2
_Q = 3
# eps to this power, as a share of the prior's σ: far above the rounding of two different solves.
_TOLERANCE_POWER = 0.25


def verify(model: CachedGP) -> None:
    """Refuse a model that predicts otherwise, as with a transform that mixes the points' rows."""
    X = _test_points(model.parts[0], model.original_inputs())
    expected = _moments(model.original.posterior(X))
    actual = _moments(model.posterior(X))
    if expected.shape != actual.shape:
        refuse("posterior of this", model.original)

    prior_sigma = max(float((part.factor[:, :1, :1] * part.scale).max()) for part in model.parts)
    share = torch.finfo(actual.dtype).eps ** _TOLERANCE_POWER
    units = actual.new_tensor([prior_sigma, prior_sigma**2])
    tolerance = share * (units + expected.abs()) + _variance_floor(actual)
    if not ((actual - expected).abs() <= tolerance).all():
        refuse("posterior of this", model.original)


def _test_points(part: Part, inputs: Tensor) -> Tensor:
    """New points whose every coordinate is a training point's, and so a valid category or task."""
    rows = torch.arange(_BATCHES * _Q, device=inputs.device).unsqueeze(1)
    columns = torch.arange(part.d, device=inputs.device)
    X = inputs.gather(0, (rows * (columns + 1) + columns) % len(inputs))
    if part.tasks is not None:
        X = torch.cat([X[:, : part.tasks.column], X[:, part.tasks.column + 1 :]], 1)
    return X.view(_BATCHES, _Q, -1)


def _moments(posterior: Posterior) -> Tensor:
    return torch.stack([mean_of(posterior), variance_of(posterior)], -1)


def _variance_floor(like: Tensor) -> Tensor:
    """GPyTorch reports no variance below this."""
    return like.new_tensor([0.0, gpytorch.settings.min_variance.value(like.dtype)])
