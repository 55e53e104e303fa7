"""Reading a fitted BoTorch model into a `FrozenGP`."""

from typing import Any, NoReturn

import torch
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.model import Model
from botorch.models.transforms import Normalize, Standardize
from botorch.models.transforms.input import (
    AffineInputTransform,
    ChainedInputTransform,
    InputStandardize,
)
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from gpytorch.means import ConstantMean, ZeroMean
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.models.frozen import FrozenGP
from botorch_ext.models.mixed_kernel import MixedKernel
from botorch_ext.models.state import build_state, merge_states
from botorch_ext.numerics.gp.kernels import MATERN_ORDERS, Categories

_MATERN_NAMES = {nu: name for name, nu in MATERN_ORDERS.items()}


def freeze(model: Model) -> FrozenGP:
    """Take a snapshot of a fitted exact GP: a BoTorch model with the same posterior, much faster.

    Covers `SingleTaskGP` with any number of outputs and `ModelListGP`; RBF and Matérn kernels with
    or without `ScaleKernel`; learned or fixed noise; constant or zero mean; `Normalize` and
    `Standardize`. The model is left as it is, and later changes to it do not reach the snapshot.
    The snapshot has first derivatives by the inputs, and no others.

    Raises:
        UnsupportedError: Naming the part of the model that cannot be reproduced exactly.
    """
    if isinstance(model, FrozenGP):
        return model
    with torch.no_grad():
        if _acts_as(model, SingleTaskGP):
            return _freeze_single(model)
        if not _acts_as(model, ModelListGP):
            _refuse("model", model)
        parts = [freeze(part) for part in model.models]  # type: ignore[union-attr,arg-type]
        layouts = {
            (p.batch_shape, p.state.categories, p.state.center.shape[-1], p.state.std.dtype)
            for p in parts
        }
        if len(layouts) > 1:
            _refuse("mix of batch shapes, dtypes or input columns in this", model)
        state = merge_states([part.state for part in parts])
        return FrozenGP(state, model.num_outputs, parts[0].batch_shape)


def freeze_if_possible(model: Model) -> Model:
    """The snapshot, or else the model as it is."""
    try:
        return freeze(model)
    except UnsupportedError:
        return model


def _refuse(part: str, found: object) -> NoReturn:
    raise UnsupportedError(
        f"`freeze` cannot reproduce the {part} {type(found).__name__}. Use the model unfrozen: "
        "every criterion and optimizer accepts it."
    )


def _acts_as(model: Model, base: type) -> bool:
    """Whether `model` is a `base`, or a subclass that predicts in the same way."""
    methods = ("forward", "posterior", "transform_inputs", "__call__")
    return isinstance(model, base) and all(
        getattr(type(model), name) is getattr(base, name) for name in methods
    )


def _read_inputs(transform: Any, like: Tensor) -> tuple[Tensor, Tensor]:
    """The offset and the coefficient of x ↦ (x − offset) / coefficient, `batch x 1 x d`."""
    offset, coefficient = like.new_zeros(1, like.shape[-1]), like.new_ones(1, like.shape[-1])
    if transform is None:
        return offset, coefficient
    if type(transform) is ChainedInputTransform:
        for part in transform.values():
            shift, scale = _read_inputs(part, like)
            offset, coefficient = offset + coefficient * shift, coefficient * scale
        return offset, coefficient
    if type(transform) not in (Normalize, InputStandardize, AffineInputTransform):
        _refuse("input transform", transform)
    if transform.reverse or not (transform.transform_on_train and transform.transform_on_eval):
        _refuse("reversed or one-sided input transform", transform)
    shift, scale = (torch.atleast_2d(t).to(like) for t in (transform.offset, transform.coefficient))
    if not hasattr(transform, "indices"):
        return offset + shift, coefficient * scale
    chosen = torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)[transform.indices]
    return shift @ chosen, scale @ chosen + (1 - chosen.sum(0))


def _read_kernel(outer: Any, like: Tensor) -> tuple[str, Categories, Tensor, Tensor]:
    """The kernel's name, its categories, its lengthscales and its variance."""
    kernel, outputscale = outer, like.new_ones(())
    while type(kernel) is ScaleKernel:
        kernel, outputscale = kernel.base_kernel, outputscale * kernel.outputscale.double()
    categories: Categories = ()
    if type(kernel) is RBFKernel:
        name = "rbf"
    elif type(kernel) is MaternKernel:
        name = _MATERN_NAMES[kernel.nu]
    elif type(kernel) is MixedKernel and outer.active_dims is None:
        name, categories = kernel.kernel, kernel.categories
    else:
        _refuse("kernel", kernel)
    lengthscale = kernel.lengthscale.double()
    if outer.active_dims is not None:
        # A column that is named twice counts twice in the distance, and one left out not at all.
        chosen = torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)[outer.active_dims]
        precision = lengthscale.pow(-2).expand(*lengthscale.shape[:-1], len(chosen))
        lengthscale = (precision @ chosen).rsqrt()
    return name, categories, lengthscale, outputscale


def _read_noise(likelihood: Any) -> tuple[Tensor, bool]:
    """The noise variance, for all points or for each, and whether it is fixed."""
    fixed = type(likelihood) is FixedNoiseGaussianLikelihood
    if fixed and likelihood.second_noise_covar is not None:
        _refuse("learned additional noise of", likelihood)
    if not fixed and type(likelihood) is not GaussianLikelihood:
        _refuse("likelihood", likelihood)
    if not fixed and type(likelihood.noise_covar) is not HomoskedasticNoise:
        _refuse("noise model", likelihood.noise_covar)
    return likelihood.noise, fixed


def _batch_shape(model: Any) -> torch.Size:
    """That of the posterior. Hyperparameters may have batch dimensions that the data lack."""
    shapes = [model.train_targets.shape[:-1], model.covar_module.batch_shape]
    shapes.append(getattr(model.mean_module, "batch_shape", ()))
    if type(model.likelihood) is GaussianLikelihood:
        shapes.append(model.likelihood.noise.shape[:-1])
    shape = torch.broadcast_shapes(*shapes)
    return shape[:-1] if model.num_outputs > 1 else shape


def _freeze_single(model: Any) -> FrozenGP:
    m, batch, dtype = model.num_outputs, _batch_shape(model), model.train_targets.dtype
    check.device(model.train_targets.device)
    X = model.train_inputs[0].double()
    n, d = X.shape[-2:]
    check.observations(n)
    if n == 0:
        _refuse("empty training set of this", model)

    def members(t: Tensor, rows: int, columns: int) -> Tensor:
        """From BoTorch's `batch x m x ...`, which has no axis for a lone output, to members."""
        t = t.double()
        if m > 1:
            t = t.expand(*batch, m, rows, columns).movedim(-3, 0)
        return t.expand(m, *batch, rows, columns).reshape(-1, rows, columns)

    def scalars(t: Tensor) -> Tensor:
        return members(t[..., None, None], 1, 1)

    transform = getattr(model, "input_transform", None)
    shift, scale = (
        members(t[..., None, :, :] if m > 1 else t, 1, d) for t in _read_inputs(transform, X)
    )
    name, categories, lengthscale, outputscale = _read_kernel(model.covar_module, X)
    if any(shift[..., j].any() or (scale[..., j] != 1).any() for j, _ in categories):
        _refuse("scaling of categorical columns by", transform)
    noise, fixed = _read_noise(model.likelihood)

    if type(model.mean_module) not in (ConstantMean, ZeroMean):
        _refuse("mean", model.mean_module)
    constant = scalars(getattr(model.mean_module, "constant", X.new_zeros(())))
    level, unit = torch.zeros_like(constant), torch.ones_like(constant)
    if (outcome := getattr(model, "outcome_transform", None)) is not None:
        if type(outcome) is not Standardize or outcome._outputs is not None:
            _refuse("outcome transform", outcome)
        level, unit = (
            scalars(t[..., 0, :] if m > 1 else t[..., 0, 0]) for t in (outcome.means, outcome.stdvs)
        )

    X = members(X, n, d)
    state = build_state(
        name,
        categories,
        # In eval mode BoTorch swaps the training inputs for their transforms.
        X=shift + scale * X if model._has_transformed_inputs else X,
        Y=level + unit * members(model.train_targets.unsqueeze(-1), n, 1),
        input_offset=shift,
        input_scale=scale,
        lengthscale=members(lengthscale, 1, d) * scale,
        outputscale=scalars(outputscale),
        noise=members(noise.unsqueeze(-1), noise.shape[-1], 1),
        fixed_noise=fixed,
        offset=level + unit * constant,
        unit=unit,
        dtype=dtype,
    )
    return FrozenGP(state, m, batch)
