"""Means, variances and covariances of any BoTorch model, in whatever units its outcomes have."""

from typing import cast

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior, Posterior, PosteriorList
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from botorch_ext._botorch import (
    batch_shape,
    is_by_output,
    mean_of,
    outcome_transform_of,
    training_inputs,
    training_outcomes,
    variance_of,
)
from botorch_ext.models.frozen.cached.cached_gp import CachedGP
from botorch_ext.models.frozen.contract import FrozenPosterior
from botorch_ext.models.frozen.fused import FusedPosterior
from botorch_ext.models.frozen.fused_gp import FrozenGP
from botorch_ext.models.frozen.screening import may_screen_in_float32, screened_moments
from botorch_ext.models.frozen.tiers import freeze, frozen_posterior
from botorch_ext.models.gaussian_posterior import GaussianPosterior
from botorch_ext.numerics.autodiff import apply_with_pullback
from botorch_ext.numerics.chunks import chunk_rows, map_rows
from botorch_ext.numerics.improvement.single_point import MIN_SIGMA

# The number of observations assumed of a model that does not show them.
_TYPICAL_OBSERVATIONS = 256
# A call of GPyTorch costs so much that its chunks are this many times larger than the cache.
_GPYTORCH_CHUNKS = 32


def problem_shape(model: Model) -> torch.Size:
    """The model's batch shape without its ensemble: (R,), or () for a single problem."""
    return batch_shape(model)[:-1] if is_ensemble(model) else batch_shape(model)


def rows_are_independent(model: Model) -> bool:
    """Whether the rows of X may be scored in separate calls: no model is tied to a row."""
    return not problem_shape(model)


def inputs_of_each_problem(model: Model) -> Tensor:
    """The `n x R x d` training inputs of a batch of GPs that `freeze` takes."""
    return freeze(model).original_inputs().movedim(-2, 0)


def observed_outcomes(model: Model) -> Tensor | None:
    """The `(R) x n` training outcomes of a model of one output, if it shows them."""
    if model.num_outputs != 1:
        return None
    if isinstance(model, FrozenGP):
        state = model.state
        outcomes = torch.baddbmm(state.offset, state.factor, state.whitened)
        outcomes = outcomes.view(*model.batch_shape, -1)
        return outcomes if state.present is None else outcomes[..., state.present[0, 0] == 1]
    if isinstance(model, CachedGP):
        return observed_outcomes(model.original)
    if not problem_shape(model):
        return training_outcomes(model)
    targets = getattr(model, "train_targets", None)
    transform = outcome_transform_of(model)
    if targets is None or transform is None:
        return targets
    return transform.untransform(targets.unsqueeze(-1))[0].squeeze(-1).detach()


def unfrozen_chunk_size(model: Model, q: int, X: Tensor) -> int:
    """How many q-batches to give an unfrozen model at once; GPyTorch copies its data for each."""
    inputs = training_inputs(model)
    n = _TYPICAL_OBSERVATIONS if inputs is None else len(inputs)
    copies = model.num_outputs * batch_shape(model).numel()
    numbers_per_batch = copies * (n + q) * (X.shape[-1] + q)
    return chunk_rows(numbers_per_batch, X.device, caches=_GPYTORCH_CHUNKS)


def floored_sigma(variance: Tensor) -> Tensor:
    """σ in float64, with a floor that keeps the gradient finite at zero variance."""
    return variance.double().clamp_min(MIN_SIGMA**2).sqrt()


def frozen_marginals(frozen: FrozenPosterior, X: Tensor) -> tuple[Tensor, Tensor]:
    """Means, `N x (R) x (E) x S x m`, and σ, with 1 for S, through autograd.

    X is `batch x (R) x 1 x d`, and `batch` is flattened to N.
    """
    axes = frozen.axes
    points = X.reshape(-1, axes.num_problems, X.shape[-1]).to(frozen.dtype)
    flat = axes.flatten_points(points)
    is_one_kernel = isinstance(frozen, FusedPosterior) and len(frozen.kernels) == 1
    fused = cast(FusedPosterior, frozen) if is_one_kernel and not flat.requires_grad else None
    if fused is not None and may_screen_in_float32(fused):
        mean, sigma = screened_moments(fused, flat)
    elif fused is not None and axes.num_problems > 1:
        mean, sigma = fused.moments_by_problem(flat)
    else:
        mean, sigma = apply_with_pullback(frozen.marginals, flat, frozen.chunk_size())
    return axes.unflatten(mean), axes.unflatten(sigma)


def mean_and_sigma(
    model: Model, X: Tensor, transform: PosteriorTransform | None = None
) -> tuple[Tensor, Tensor]:
    """μ and σ in float64, `batch x (E) x 1 x m`, at `batch x 1 x d` points."""
    frozen = frozen_posterior(model)
    if frozen is not None and transform is None:
        frozen.check_points(X)
        if problems := frozen.axes.problems:
            batch = torch.broadcast_shapes(X.shape[:-2], problems)
            X = X.expand(*batch, *X.shape[-2:])
            if batch[-len(problems) :] != problems:
                # A batch of one model serves any number of rows.
                frozen = cast(FusedPosterior, frozen).broadcast(batch[-len(problems) :])
        mean, sigma = frozen_marginals(frozen, X)
        shape = *X.shape[:-2], *frozen.axes.ensemble, 1, model.num_outputs
        return mean.view(shape).double(), sigma.view(shape).double()

    def stacked_moments(points: Tensor) -> Tensor:
        posterior = model.posterior(points, posterior_transform=transform)
        mean = mean_of(posterior).double()
        _check_one_row_each(model, points, mean.shape[-2])
        sigma = floored_sigma(_unclamped_variance(posterior)).expand_as(mean)
        return torch.stack([mean, sigma], -1)

    if rows_are_independent(model):
        size = unfrozen_chunk_size(model, X.shape[-2], X)
        moments = map_rows(stacked_moments, X.flatten(0, -3), size).unflatten(0, X.shape[:-2])
    else:
        moments = stacked_moments(X)
    return moments[..., 0], moments[..., 1]


def mixture_moments(
    model: Model, X: Tensor, transform: PosteriorTransform | None = None
) -> tuple[Tensor, Tensor]:
    """μ and σ, `batch x m`, at `batch x 1 x d` points. An ensemble's are those of its mixture."""
    mean, sigma = mean_and_sigma(model, X, transform)
    by_member = *X.shape[:-2], -1, mean.shape[-1]
    mean = mean.reshape(by_member)
    sigma = sigma.reshape(by_member)
    if mean.shape[-2] == 1:
        return mean.squeeze(-2), sigma.squeeze(-2)
    variance = sigma.square().mean(-2) + mean.var(-2, correction=0)
    return mean.mean(-2), variance.sqrt()


def posterior_mean(model: Model, X: Tensor) -> Tensor:
    """The prediction, `k x (R) x m`, at `k x (R) x d` points."""
    mean, _ = mixture_moments(model, X.unsqueeze(-2))
    return mean.to(X.dtype)


def as_gaussian(posterior: Posterior) -> GaussianPosterior | None:
    """The posterior with unit-free jitter; None unless it is Gaussian with independent outputs."""
    if isinstance(posterior, GaussianPosterior):
        return posterior
    if not isinstance(posterior, GPyTorchPosterior):
        return None
    mean = posterior.mean.movedim(-1, 0)
    cov = posterior.distribution.lazy_covariance_matrix.to_dense()
    m, *_, q = mean.shape
    if m == 1:
        return GaussianPosterior.from_moments(mean, cov.unsqueeze(0))
    # BoTorch stacks independent outputs block by block; multi-task models interleave theirs.
    if not is_by_output(posterior.distribution):
        return None
    cov = cov.unflatten(-1, (m, q)).unflatten(-3, (m, q))
    blocks = cov.diagonal(0, -4, -2).movedim(-1, 0)
    if (cov != 0).sum() != (blocks != 0).sum():
        return None
    return GaussianPosterior.from_moments(mean, blocks)


@torch.no_grad()
def count_independent_outputs(
    model: Model, X: Tensor, transform: PosteriorTransform | None = None
) -> int | None:
    """How many outputs there are at `k x d` points, if they are independent Gaussians of k rows."""
    frozen = frozen_posterior(model)
    if frozen is not None and transform is None:
        frozen.check_points(X)
        return model.num_outputs
    gaussian = as_gaussian(model.posterior(X, posterior_transform=transform))
    if gaussian is None:
        return None
    rows, num_outputs = gaussian.mean.shape[-2:]
    return num_outputs if rows == len(X) else None


def gaussian_posterior(
    model: Model, X: Tensor, transform: PosteriorTransform | None = None
) -> GaussianPosterior:
    """The joint posterior at X, for methods that cannot do without a Gaussian one."""
    gaussian = as_gaussian(model.posterior(X, posterior_transform=transform))
    if gaussian is None:
        raise UnsupportedError(
            "This method needs a Gaussian posterior with independent outputs, and that of "
            f"{type(model).__name__} is not. Use a GP for each output, or a Monte Carlo "
            "acquisition function."
        )
    _check_one_row_each(model, X, gaussian.joint[0].shape[-1])
    return gaussian


def _check_one_row_each(model: Model, X: Tensor, rows: int) -> None:
    """Refuse a model that turns a point into several, as `InputPerturbation` does."""
    if rows != X.shape[-2]:
        raise UnsupportedError(
            f"This {type(model).__name__} predicts {rows // X.shape[-2]} rows for each point, and "
            "this method needs one. Use a batch form, such as `qLogMGFI`, with a risk measure as "
            "its `objective`."
        )


def _unclamped_variance(posterior: Posterior) -> Tensor:
    """GPyTorch's own `variance` is clamped at 1e-10 in outcome units."""
    if isinstance(posterior, PosteriorList):
        parts = [_unclamped_variance(part) for part in posterior.posteriors]
        same_shapes = len({part.shape[:-1] for part in parts}) == 1
        return torch.cat(parts, -1) if same_shapes else posterior.variance
    if isinstance(posterior, GaussianPosterior) or not isinstance(posterior, GPyTorchPosterior):
        return variance_of(posterior)
    distribution = posterior.distribution
    diagonal = distribution.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)
    q = distribution.event_shape[0]
    if is_by_output(distribution):
        return diagonal.unflatten(-1, (-1, q)).mT
    return diagonal.unflatten(-1, (q, -1))
