"""Reading a fitted BoTorch model into the fused tier."""

from dataclasses import dataclass
from typing import Any

import torch
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import Model
from botorch.models.transforms import Normalize, Standardize
from botorch.models.transforms.input import (
    AffineInputTransform,
    ChainedInputTransform,
    InputStandardize,
)
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from gpytorch.means import ConstantMean, ZeroMean
from gpytorch.models import ExactGP
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext._botorch import (
    has_transformed_inputs,
    input_transform_of,
    outcome_transform_of,
    predicts_as,
    standardizes_every_output,
    transformed_columns,
    version_of,
)
from botorch_ext.models.frozen.contract import refuse
from botorch_ext.models.frozen.fused import concatenate, factorize
from botorch_ext.models.frozen.fused_gp import FrozenGP
from botorch_ext.models.kernel_parser import parse_kernel
from botorch_ext.models.mixed_kernel import MixedKernel
from botorch_ext.models.settings import lazy_kernels
from botorch_ext.numerics.axes import Axes
from botorch_ext.numerics.gp.kernels import Categories


def read_fused(model: Model) -> FrozenGP:
    """The model in the fused tier, or `UnsupportedError`."""
    if isinstance(model, FrozenGP):
        return model
    with torch.no_grad():
        if predicts_as(model, SingleTaskGP) or _is_plain_gp(model):
            return _freeze_single(model)
        if predicts_as(model, ModelListGP):
            return _freeze_list(model)
    refuse("model", model)


def _is_plain_gp(model: Any) -> bool:
    """Whether a model is a user's GP whose `forward` hands the points to its kernel unchanged."""
    is_exact = isinstance(model, ExactGP) and type(model).__call__ is ExactGP.__call__
    if not is_exact or type(model).posterior is not GPyTorchModel.posterior:
        return False
    parts = dict(model.named_children())
    if parts.keys() != {"likelihood", "mean_module", "covar_module"} or model.num_outputs != 1:
        return False
    if model.train_inputs is None or len(model.train_inputs) != 1 or model.train_targets.dim() != 1:
        return False
    X = model.train_inputs[0].clone()
    with lazy_kernels():
        prior = model.forward(X)
    covariance = prior.lazy_covariance_matrix
    return (
        type(covariance) is LazyEvaluatedKernelTensor
        and covariance.kernel is model.covar_module
        and covariance.x1 is covariance.x2 is X
        and not (covariance.params or version_of(X))
        # One number stands for all the points.
        and prior.mean.stride() == (0,)
        and bool(prior.mean[0] == _read_mean(model.mean_module, X))
    )


def _freeze_list(model: Any) -> FrozenGP:
    parts = [read_fused(part) for part in model.models]
    layouts = {(p.batch_shape, p.state.categories, p.state.d, p.state.dtype) for p in parts}
    if len(layouts) > 1:
        refuse("mix of batch shapes, dtypes or input columns in this", model)
    return FrozenGP(concatenate([part.state for part in parts]))


def _freeze_single(model: Any) -> FrozenGP:
    check.device(model.train_targets.device)
    train_X = model.train_inputs[0].double()
    n, d = train_X.shape[-2:]
    check.observations(n)
    if n == 0:
        refuse("empty training set of this", model)
    flat = _Flattener(model.num_outputs, _batch_shape(model))

    transform = input_transform_of(model)
    input_offset, input_scale = map(flat.of_inputs, _read_inputs(transform, train_X))
    kernel, categories, lengthscale, outputscale = _read_kernel(model.covar_module, train_X)
    for column, _ in categories:
        if input_offset[..., column].any() or (input_scale[..., column] != 1).any():
            refuse("scaling of categorical columns by", transform)
    noise, is_fixed = _read_noise(model.likelihood)
    constant = flat.of_scalars(_read_mean(model.mean_module, train_X))
    outcome_mean, outcome_scale = _read_outcomes(outcome_transform_of(model), flat, constant)

    X = flat.of_matrices(train_X, n, d)
    if has_transformed_inputs(model):
        X = input_offset + input_scale * X
    targets = flat.of_matrices(model.train_targets.unsqueeze(-1), n, 1)
    state = factorize(
        Axes(flat.m, tuple(flat.batch)),
        kernel,
        categories,
        X=X,
        Y=outcome_mean + outcome_scale * targets,
        input_offset=input_offset,
        input_scale=input_scale,
        lengthscale=flat.of_matrices(lengthscale, 1, d) * input_scale,
        outputscale=flat.of_scalars(outputscale),
        noise=flat.of_matrices(noise.unsqueeze(-1), noise.shape[-1], 1),
        fixed_noise=is_fixed,
        prior_mean=outcome_mean + outcome_scale * constant,
        outcome_scale=outcome_scale,
        dtype=model.train_targets.dtype,
    )
    return FrozenGP(state)


@dataclass(frozen=True)
class _Flattener:
    """Reshapes BoTorch's `batch x m x ...` (no m for one output) to float64 `M x ...`."""

    m: int
    batch: torch.Size

    def of_matrices(self, tensor: Tensor, rows: int, columns: int) -> Tensor:
        tensor = tensor.double()
        if self.m > 1:
            tensor = tensor.expand(*self.batch, self.m, rows, columns).movedim(-3, 0)
        return tensor.expand(self.m, *self.batch, rows, columns).reshape(-1, rows, columns)

    def of_scalars(self, tensor: Tensor) -> Tensor:
        return self.of_matrices(tensor[..., None, None], 1, 1)

    def of_inputs(self, tensor: Tensor) -> Tensor:
        """Flatten a `batch x 1 x d` tensor, which the outputs share."""
        if self.m > 1:
            tensor = tensor.unsqueeze(-3)
        return self.of_matrices(tensor, 1, tensor.shape[-1])

    def of_outcomes(self, tensor: Tensor) -> Tensor:
        """Flatten a `batch x 1 x m` tensor."""
        per_output = tensor[..., 0, :] if self.m > 1 else tensor[..., 0, 0]
        return self.of_scalars(per_output)


def _read_inputs(transform: Any, like: Tensor) -> tuple[Tensor, Tensor]:
    """The offset and the scale of x ↦ (x − offset) / scale, `batch x 1 x d`."""
    d = like.shape[-1]
    offset = like.new_zeros(1, d)
    scale = like.new_ones(1, d)
    if transform is None:
        return offset, scale
    if type(transform) is ChainedInputTransform:
        for part in transform.values():
            part_offset, part_scale = _read_inputs(part, like)
            offset = offset + scale * part_offset
            scale = scale * part_scale
        return offset, scale
    if type(transform) not in (Normalize, InputStandardize, AffineInputTransform):
        refuse("input transform", transform)
    if transform.reverse or not (transform.transform_on_train and transform.transform_on_eval):
        refuse("reversed or one-sided input transform", transform)

    own_offset = torch.atleast_2d(transform.offset).to(like)
    own_scale = torch.atleast_2d(transform.coefficient).to(like)
    columns = transformed_columns(transform)
    if columns is None:
        return offset + own_offset, scale * own_scale
    selector = _selector(columns, like)
    is_untouched = 1 - selector.sum(0)
    return own_offset @ selector, own_scale @ selector + is_untouched


def _selector(columns: Tensor, like: Tensor) -> Tensor:
    """A 0/1 matrix that puts values for the given columns in their places among all d."""
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)[columns]


def _read_kernel(outer: Any, like: Tensor) -> tuple[str, Categories, Tensor, Tensor]:
    """The kernel's name, its categories, its lengthscales and its variance."""
    parsed = parse_kernel(outer)
    kernel = parsed.base
    outputscale = like.new_ones(())
    for scale in parsed.scales:
        outputscale = outputscale * scale.outputscale.double()
    categories: Categories = ()
    if parsed.stationary_name is not None:
        name = parsed.stationary_name
    elif parsed.base_class is MixedKernel and outer.active_dims is None:
        name = kernel.kernel
        categories = kernel.categories
    else:
        refuse("kernel", kernel)
    lengthscale = kernel.lengthscale.double()
    if outer.active_dims is not None:
        # A column that is named twice counts twice in the distance, and one left out not at all.
        selector = _selector(outer.active_dims, like)
        precision = lengthscale.pow(-2).expand(*lengthscale.shape[:-1], len(selector))
        lengthscale = (precision @ selector).rsqrt()
    return name, categories, lengthscale, outputscale


def _read_noise(likelihood: Any) -> tuple[Tensor, bool]:
    """The noise variance, for all points or for each, and whether it is fixed."""
    fixed = type(likelihood) is FixedNoiseGaussianLikelihood
    if fixed and likelihood.second_noise_covar is not None:
        refuse("learned additional noise of", likelihood)
    if not fixed and type(likelihood) is not GaussianLikelihood:
        refuse("likelihood", likelihood)
    if not fixed and type(likelihood.noise_covar) is not HomoskedasticNoise:
        refuse("noise model", likelihood.noise_covar)
    return likelihood.noise, fixed


def _read_mean(mean: Any, like: Tensor) -> Tensor:
    if type(mean) is ZeroMean:
        return like.new_zeros(())
    if type(mean) is not ConstantMean:
        refuse("mean", mean)
    return mean.constant


def _read_outcomes(transform: Any, flat: _Flattener, like: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the scale by which the targets were standardised, `M x 1 x 1`."""
    if transform is None:
        return torch.zeros_like(like), torch.ones_like(like)
    if type(transform) is not Standardize or not standardizes_every_output(transform):
        refuse("outcome transform", transform)
    return flat.of_outcomes(transform.means), flat.of_outcomes(transform.stdvs)


def _batch_shape(model: Any) -> torch.Size:
    """The posterior's batch shape. Hyperparameters may have batch dimensions that the data lack."""
    shapes = [model.train_targets.shape[:-1], model.covar_module.batch_shape]
    if type(model.mean_module) is ConstantMean:
        shapes.append(model.mean_module.constant.shape)
    if type(model.likelihood) is GaussianLikelihood:
        shapes.append(model.likelihood.noise.shape[:-1])
    shape = torch.broadcast_shapes(*shapes)
    return shape[:-1] if model.num_outputs > 1 else shape
