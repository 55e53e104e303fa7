"""What all Monte Carlo criteria share: pending points, chunks, ensembles and constraints."""

import math
from collections.abc import Callable

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.objective import PosteriorTransform
from botorch.posteriors import Posterior
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.acquisition.core.parameters import as_batch, average_ensemble, cast_result
from botorch_ext.models.frozen.fused_gp import as_frozen
from botorch_ext.models.gaussian.predictions import (
    as_gaussian,
    rows_are_independent,
    unfrozen_chunk_size,
)
from botorch_ext.models.gaussian_posterior import GaussianPosterior
from botorch_ext.numerics.chunks import chunk_rows, map_rows
from botorch_ext.numerics.improvement.smoothing import log_step

Constraints = list[Callable[[Tensor], Tensor]]

# Chunks are recomputed in the backward pass. So work of up to this many cache-sized chunks is done
# in one piece, and larger work in pieces of the second size.
_WHOLE_UP_TO = 16
_PIECE = 2
_TYPICAL_DRAWS = 256


def gaussian_if_possible(
    criterion: AcquisitionFunction, X: Tensor, transform: PosteriorTransform | None = None
) -> Posterior:
    """The posterior at X, with jitter that scales with the outcome where it is Gaussian."""
    posterior = criterion.model.posterior(X, posterior_transform=transform)
    return as_gaussian(posterior) or posterior


def after_baseline(X_baseline: Tensor | None, X: Tensor) -> Tensor:
    """Each batch of X with the baseline in front, so that all batches share its draws."""
    if X_baseline is None:
        return X
    if X_baseline.shape[-1] != X.shape[-1]:
        raise ValueError(f"`X_baseline` must be n x {X.shape[-1]}; got {tuple(X_baseline.shape)}.")
    return torch.cat([X_baseline.to(X).expand(*X.shape[:-2], -1, -1), X], -2)


def baseline_size(X_baseline: Tensor | None) -> int:
    """0 if there is none."""
    return 0 if X_baseline is None else len(X_baseline)


def is_feasible_in(constraints: Constraints | None, samples: Tensor) -> Tensor:
    """Whether every constraint is at most 0, `S x batch x q`."""
    is_feasible = torch.ones_like(samples[..., 0], dtype=torch.bool)
    for constraint in constraints or ():
        is_feasible = is_feasible & (constraint(samples) <= 0)
    return is_feasible


def reflect_minimised(posterior: Posterior, samples: Tensor, signs: Tensor | float) -> Tensor:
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
    numbers_per_batch: Callable[[int], int],
    batched: bool,
    num_baseline: int = 0,
) -> Tensor:
    """Append the pending points to X and `score` it in chunks.

    Args:
        criterion: Holds the model and the pending points.
        X: `batch x q x d`.
        score: Gives `batch x (ensemble)` float64 values.
        numbers_per_batch: The memory that one batch of a given size takes up.
        batched: Whether the criterion has parameters that are tied to rows of X.
        num_baseline: How many further points `score` draws along with each batch.
    """
    X = as_batch(X)
    model = criterion.model
    pending = criterion.X_pending
    q = check.batch_size(X.shape[-2])
    if pending is not None:
        if pending.shape[-1] != X.shape[-1]:
            raise ValueError(f"`X_pending` must be k x {X.shape[-1]}; got {tuple(pending.shape)}.")
        q += pending.shape[-2]
        batched = batched or pending.dim() > 2

    def score_chunk(points: Tensor) -> Tensor:
        if pending is not None:
            points = torch.cat([points, pending.to(points).expand(*points.shape[:-2], -1, -1)], -2)
        value = score(points)
        if is_ensemble(model) and value.dim() > points.dim() - 2:
            value = average_ensemble(criterion, value)
        return cast_result(criterion, value, X.dtype)

    if batched or not rows_are_independent(model):
        return score_chunk(X)
    # The baseline's covariance, factor and draws.
    for_baseline = model.num_outputs * num_baseline * (num_baseline + _TYPICAL_DRAWS)
    size = _chunk_size(numbers_per_batch(q) + for_baseline, X)
    if as_frozen(model) is None:
        size = min(size, unfrozen_chunk_size(model, X.shape[-2] + num_baseline, X))
    return map_rows(score_chunk, X.flatten(0, -3), size).view(X.shape[:-2])


def _chunk_size(numbers_per_batch: int, X: Tensor) -> int:
    whole = chunk_rows(numbers_per_batch // _WHOLE_UP_TO, X.device)
    if X.shape[:-2].numel() <= whole:
        return whole
    least = math.ceil(whole / _WHOLE_UP_TO)
    return chunk_rows(numbers_per_batch // _PIECE, X.device, least=least)
