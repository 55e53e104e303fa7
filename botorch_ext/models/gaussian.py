"""Means, variances and covariances of any BoTorch model, in whatever units its outcomes have."""

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model, ModelList
from botorch.posteriors import GPyTorchPosterior, Posterior, PosteriorList
from botorch.utils.transforms import is_ensemble
from gpytorch.distributions import MultitaskMultivariateNormal
from torch import Tensor

from botorch_ext.models.frozen import FrozenGP
from botorch_ext.models.posterior import GaussianPosterior
from botorch_ext.numerics.autodiff import apply_with_pullback
from botorch_ext.numerics.chunks import chunk_rows, map_rows
from botorch_ext.numerics.improvement.single_point import MIN_SIGMA


def is_plain_snapshot(model: Model) -> bool:
    """Whether `model` is frozen and unbatched, which is what the fused paths take."""
    return type(model) is FrozenGP and not model.batch_shape


def batch_shape(model: Model) -> torch.Size:
    """The model's batch shape, which BoTorch lets a model leave undefined."""
    try:
        return model.batch_shape or torch.Size()
    except NotImplementedError:
        return torch.Size()


def splits_freely(model: Model) -> bool:
    """Whether the rows of X may be scored in separate calls: no model is tied to a row."""
    return len(batch_shape(model)) <= is_ensemble(model)


def training_inputs(model: Model) -> Tensor | None:
    """The `n x d` training inputs of the model, or of the first of a list, if it shows them."""
    if isinstance(model, ModelList):
        return training_inputs(model.models[0])  # type: ignore[arg-type]
    if getattr(model, "_has_transformed_inputs", False):
        inputs = model._original_train_inputs
    else:
        inputs = (getattr(model, "train_inputs", None) or [None])[0]
    return None if inputs is None else inputs.detach()[(0,) * (inputs.dim() - 2)]


def model_rows(model: Model, X: Tensor) -> int:
    """How many q-batches to give an unfrozen model at once; GPyTorch copies its data for each."""
    inputs = training_inputs(model)
    n = 256 if inputs is None else len(inputs)
    copies = model.num_outputs * batch_shape(model).numel()
    width = copies * (n + X.shape[-2]) * (X.shape[-1] + X.shape[-2])
    return chunk_rows(width // 32, X.device)


def _check_rows(model: Model, X: Tensor, rows: int) -> None:
    """Refuse a model that turns a point into several, as `InputPerturbation` does."""
    if rows != X.shape[-2]:
        raise UnsupportedError(
            f"This {type(model).__name__} predicts {rows // X.shape[-2]} rows for each point, and "
            "this method needs one. Use a q-criterion, such as `qLogMGFI`, with a risk measure as "
            "its `objective`."
        )


def _variance(posterior: Posterior) -> Tensor:
    # GPyTorch's own `variance` is clamped at 1e-10 in outcome units.
    if isinstance(posterior, PosteriorList):
        parts = [_variance(part) for part in posterior.posteriors]
        same = len({part.shape[:-1] for part in parts}) == 1
        return torch.cat(parts, -1) if same else posterior.variance
    if isinstance(posterior, GaussianPosterior) or not isinstance(posterior, GPyTorchPosterior):
        return posterior.variance  # type: ignore[attr-defined]
    mvn = posterior.distribution
    diagonal = mvn.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)
    if isinstance(mvn, MultitaskMultivariateNormal) and not mvn._interleaved:
        return diagonal.unflatten(-1, (mvn.num_tasks, -1)).mT
    return diagonal.unflatten(-1, (mvn.event_shape[0], -1))


def root(variance: Tensor) -> Tensor:
    """σ in float64, with a floor that keeps the gradient finite at zero variance."""
    return variance.double().clamp_min(MIN_SIGMA**2).sqrt()


def mean_and_sigma(
    model: Model, X: Tensor, transform: PosteriorTransform | None = None
) -> tuple[Tensor, Tensor]:
    """μ and σ in float64, `batch x (members) x 1 x m`, at `batch x 1 x d` points."""
    if is_plain_snapshot(model) and transform is None:
        assert isinstance(model, FrozenGP)
        model.check_inputs(X)
        state, shape = model.state, (*X.shape[:-1], model.num_outputs)
        flat = X.reshape(1, -1, X.shape[-1]).to(state.std.dtype)
        mean, sigma = apply_with_pullback(state.marginals, flat, state.rows())
        return mean.permute(1, 2, 0).view(shape).double(), sigma.permute(1, 2, 0).view(
            shape
        ).double()

    def moments(rows: Tensor) -> Tensor:
        posterior = model.posterior(rows, posterior_transform=transform)
        mean = posterior.mean.double()  # type: ignore[attr-defined]
        _check_rows(model, rows, mean.shape[-2])
        return torch.stack([mean, root(_variance(posterior)).expand_as(mean)], -1)

    if not splits_freely(model):
        both = moments(X)
    else:
        both = map_rows(moments, X.flatten(0, -3), model_rows(model, X)).unflatten(0, X.shape[:-2])
    return both[..., 0], both[..., 1]


def pooled_moments(model: Model, X: Tensor) -> tuple[Tensor, Tensor]:
    """μ and σ, `batch x m`, at `batch x 1 x d` points. An ensemble's are those of its mixture."""
    mean, sigma = (t.reshape(*X.shape[:-2], -1, t.shape[-1]) for t in mean_and_sigma(model, X))
    if mean.shape[-2] == 1:
        return mean.squeeze(-2), sigma.squeeze(-2)
    return mean.mean(-2), (sigma.square().mean(-2) + mean.var(-2, correction=0)).sqrt()


def pooled_mean(model: Model, X: Tensor) -> Tensor:
    """The prediction, `k x m`, at `k x d` points."""
    return pooled_moments(model, X.unsqueeze(1))[0].to(X.dtype)


def as_gaussian(posterior: Posterior) -> GaussianPosterior | None:
    """The posterior with unit-free jitter; None unless it is Gaussian with independent outputs."""
    if isinstance(posterior, GaussianPosterior):
        return posterior
    if not isinstance(posterior, GPyTorchPosterior):
        return None
    mvn, mean = posterior.distribution, posterior.mean.movedim(-1, 0)
    cov, (m, *_, q) = mvn.lazy_covariance_matrix.to_dense(), mean.shape
    if m == 1:
        return GaussianPosterior.from_moments(mean, cov.unsqueeze(0))
    if mvn._interleaved:  # type: ignore[attr-defined]
        return None
    # BoTorch stacks independent outputs block by block; multi-task models interleave theirs.
    cov = cov.unflatten(-1, (m, q)).unflatten(-3, (m, q))
    blocks = cov.diagonal(0, -4, -2).movedim(-1, 0)
    if (cov != 0).sum() != (blocks != 0).sum():
        return None
    return GaussianPosterior.from_moments(mean, blocks)


def joint(
    model: Model, X: Tensor, transform: PosteriorTransform | None = None
) -> GaussianPosterior:
    """The joint posterior at X, for methods that cannot do without a Gaussian one."""
    posterior = model.posterior(X, posterior_transform=transform)
    if (gaussian := as_gaussian(posterior)) is None:
        raise UnsupportedError(
            "This method needs a Gaussian posterior with independent outputs, and that of "
            f"{type(model).__name__} is not. Use a GP for each output, or a Monte Carlo criterion."
        )
    _check_rows(model, X, gaussian.joint[0].shape[-1])
    return gaussian
