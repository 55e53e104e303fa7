"""What all Monte Carlo criteria share: pending points, chunks, ensembles and constraints."""

from collections.abc import Callable

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.objective import PosteriorTransform
from botorch.posteriors import Posterior
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.acquisition.base import as_batch, cast_result
from botorch_ext.models.frozen.model import as_frozen
from botorch_ext.models.gaussian.moments import (
    as_gaussian,
    rows_are_independent,
    unfrozen_chunk_size,
)
from botorch_ext.models.gaussian.posterior import GaussianPosterior
from botorch_ext.numerics.chunks import chunk_rows, map_rows
from botorch_ext.numerics.improvement.single_point import log_mean_exp
from botorch_ext.numerics.improvement.smoothing import log_step

Constraints = list[Callable[[Tensor], Tensor]]


def gaussian_if_possible(
    criterion: AcquisitionFunction, X: Tensor, transform: PosteriorTransform | None = None
) -> Posterior:
    """The posterior at X, with jitter that scales with the outcome where it is Gaussian."""
    posterior = criterion.model.posterior(X, posterior_transform=transform)
    return as_gaussian(posterior) or posterior


def mirror(posterior: Posterior, samples: Tensor, signs: Tensor | float) -> Tensor:
    """Reflect Gaussian samples of minimised outputs in their mean.

    Their distribution stays, and minimising Y becomes maximising −Y draw by draw.
    """
    if not isinstance(posterior, GaussianPosterior):
        return samples
    return samples + (1 - signs) * (posterior.mean - samples)


def log_feasibility(constraints: Constraints, samples: Tensor, eta: float, fat: bool) -> Tensor:
    """The log of a smooth indicator that every constraint is at most 0, `S x batch x q`."""
    slack = torch.stack([-constraint(samples) for constraint in constraints], -1).double()
    return log_step(slack, eta, fat).sum(-1)


def score_batches(
    criterion: AcquisitionFunction,
    X: Tensor,
    score: Callable[[Tensor], Tensor],
    width: Callable[[int], int],
    batched: bool,
) -> Tensor:
    """Append the pending points to X and `score` it in chunks.

    Args:
        criterion: Holds the model and the pending points.
        X: `batch x q x d`.
        score: Gives `batch x (members)` float64 values.
        width: The numbers that one batch of a given size takes up.
        batched: Whether the criterion has parameters that are tied to rows of X.
    """
    X, model, pending = as_batch(X), criterion.model, criterion.X_pending
    if pending is not None and pending.shape[-1] != X.shape[-1]:
        raise ValueError(f"`X_pending` must be k x {X.shape[-1]}; got {tuple(pending.shape)}.")
    q = check.batch_size(X.shape[-2]) + (0 if pending is None else pending.shape[-2])

    def score_rows(rows: Tensor) -> Tensor:
        if pending is not None:
            rows = torch.cat([rows, pending.to(rows).expand(*rows.shape[:-2], -1, -1)], -2)
        value = score(rows)
        if is_ensemble(model) and value.dim() > rows.dim() - 2:
            value = log_mean_exp(value, -1) if criterion._log else value.mean(-1)
        return cast_result(value, X.dtype, criterion._log)

    if batched or not rows_are_independent(model) or (pending is not None and pending.dim() > 2):
        return score_rows(X)
    # Chunks are recomputed in the backward pass, so up to 2 million numbers go in one piece.
    size = chunk_rows(width(q) // 16, X.device)
    if X.shape[:-2].numel() > size:
        size = chunk_rows(width(q) // 2, X.device, least=-(-size // 16))
    if not as_frozen(model):
        size = min(size, unfrozen_chunk_size(model, X.shape[-2], X))
    return map_rows(score_rows, X.flatten(0, -3), size).view(X.shape[:-2])
