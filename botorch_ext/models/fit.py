"""Fitting an ordinary BoTorch GP, fast."""

import math
from collections.abc import Sequence
from typing import Any

import gpytorch
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from botorch.models.transforms import Normalize, Standardize
from botorch.settings import validate_input_scaling
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.priors import LogNormalPrior
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.models.hyperparameters import LogNormal, Training
from botorch_ext.models.mixed_kernel import MixedKernel
from botorch_ext.models.snapshot import freeze
from botorch_ext.numerics.box import Box
from botorch_ext.numerics.gp.kernels import KERNEL_SCALES, MATERN_ORDERS


def fit_gp(
    X: Tensor,
    Y: Tensor,
    bounds: Tensor | Box,
    *,
    Yvar: Tensor | None = None,
    warm_start: Model | None = None,
    kernel: str = "matern52",
    categories: Sequence[int] = (),
) -> SingleTaskGP:
    """Fit a `SingleTaskGP` through a fused marginal likelihood and gradient.

    The model normalises its inputs, standardises its outcomes, and has a constant mean and a scaled
    kernel with one lengthscale for each input. It carries the priors and limits of the fit, so
    `fit_gpytorch_mll` maximises the same function. Learned noise can fall to 1e-6 of the variance
    of Y (1e-4 in float32), so a deterministic simulator is all but interpolated.

    Args:
        X: `n x d` inputs.
        Y: `n x m` outcomes. Each gets hyperparameters of its own.
        bounds: `2 x d`, or a `Box`, whose categories count as `categories`.
        Yvar: `n x m` known noise variances, in the units of Y squared. By default noise is learned.
        warm_start: An earlier model, frozen or not, whose hyperparameters start the search.
        kernel: "matern52", "matern32", "matern12" or "rbf".
        categories: Columns that hold the codes 0 to their upper bound, in no order.
    """
    box = Box.of(bounds)
    upper = box.upper.tolist()
    sizes = tuple(
        (check.count("categories", j, 0, len(upper) - 1), int(upper[j]) + 1)
        for j in sorted({*categories, *box.category_columns})
    )
    training = Training(X, Y, box.bounds, Yvar, kernel, sizes)
    start = None if warm_start is None else _read_start(warm_start, training)
    return _build_model(training, training.fit(start)[0])


def _read_start(model: Model, training: Training) -> Tensor:
    try:
        state = freeze(model).state
    except UnsupportedError as error:
        raise ValueError(f"`warm_start` must be a model that `freeze` accepts. {error}") from error
    found, wanted = (len(state.std), state.center.shape[-1]), (training.m, training.d)
    if found != wanted or state.categories != training.categories:
        raise ValueError(
            f"`warm_start` has (outputs, inputs) = {found} and categories {state.categories}; the "
            f"data have {wanted} and {training.categories}."
        )
    spread = training.spread
    stretch = state.stretch[:, 0].to(spread) @ (spread / spread.sum(1, keepdim=True)).T
    scales = spread.new_tensor([[KERNEL_SCALES[name]] for name in state.kernels])
    rest = torch.cat([state.outputscale, state.noise], -1)[:, 0].to(spread)
    return torch.cat([scales / (stretch.abs() * training.width), rest], -1).log()


def _with_prior(
    name: str, prior: LogNormal, like: Tensor, shift: Tensor | float = 0.0
) -> dict[str, Any]:
    # Each needs memory of its own, or `load_state_dict` cannot write to it.
    location = like.new_tensor(math.log(prior.mode) + prior.width**2) + shift
    width = torch.full_like(location, prior.width)
    limits = Interval(like.new_tensor(prior.low), like.new_tensor(prior.high), transform=None)
    limits.lower_bound, limits.upper_bound = like.new_tensor(prior.low), like.new_tensor(prior.high)
    return {
        f"{name}_prior": LogNormalPrior(location, width, validate_args=False),
        f"{name}_constraint": limits,
    }


def _build_model(training: Training, logs: Tensor) -> SingleTaskGP:
    m, d, dtype = training.m, training.d, training.dtype
    X, Y = training.X.to(dtype, copy=True), training.Y.to(dtype)
    length, scale, noise = training.priors
    batch = torch.Size([m] if m > 1 else [])

    options = {
        "ard_num_dims": d,
        "batch_shape": batch,
        **_with_prior("lengthscale", length, X, training.log_reach.to(dtype)),
    }
    base: Kernel
    if training.categories:
        base = MixedKernel(training.kernel, training.categories, **options)
    elif training.kernel == "rbf":
        base = RBFKernel(**options)
    else:
        base = MaternKernel(MATERN_ORDERS[training.kernel], **options)
    kernel = ScaleKernel(base, batch_shape=batch, **_with_prior("outputscale", scale, X))

    likelihood, Yvar = None, None
    if training.fixed_noise is None:
        likelihood = GaussianLikelihood(batch_shape=batch, **_with_prior("noise", noise, X))
    else:
        Yvar = (training.fixed_noise[:, 0].T * training.unit**2).to(dtype)
    cube = torch.stack([training.lower, training.lower + training.width]).to(dtype)
    # Standardize's own floor, 1e-8, is in the outcome's units.
    floor = float(training.unit.min()) / 2
    with validate_input_scaling(False), gpytorch.settings.min_fixed_noise(0.0, 0.0):
        model = SingleTaskGP(
            X,
            Y,
            Yvar,
            likelihood=likelihood,
            covar_module=kernel,
            input_transform=Normalize(d, bounds=cube),
            outcome_transform=Standardize(m, min_stdv=floor),
        )

    values = logs.exp()
    means = (training.snapshot(logs).state.offset.view(-1) - training.level) / training.unit
    fitted = [
        (base.raw_lengthscale, values[:, :d].clamp(length.low, length.high)),
        (kernel.raw_outputscale, values[:, d].clamp(scale.low, scale.high)),
        (model.mean_module.raw_constant, means),
    ]
    if likelihood is not None:
        fitted.append((likelihood.raw_noise, values[:, -1].clamp(noise.low, noise.high)))
    for parameter, value in fitted:
        parameter.data = value.reshape(parameter.shape).to(dtype, copy=True)
    return model.eval()
