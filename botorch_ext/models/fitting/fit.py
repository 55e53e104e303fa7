"""Fitting the default GP: once with `fit_gp`, or at each step of a run from a warm start."""

import math
from collections.abc import Sequence
from typing import Any, TypedDict

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from botorch.models.transforms import Normalize, Standardize
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.priors import LogNormalPrior
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.models.fitting.estimator import (
    NO_EXPECTATIONS,
    Expectations,
    LogNormal,
    MAPEstimator,
)
from botorch_ext.models.frozen.fused_gp import FrozenGP
from botorch_ext.models.frozen.reader import read_fused
from botorch_ext.models.mixed_kernel import MixedKernel
from botorch_ext.models.settings import data_taken_as_given
from botorch_ext.numerics.gp.kernels import KERNEL_SCALES, MATERN_ORDERS, Categories
from botorch_ext.numerics.regions.box import Box

# Fitting an ordinary BoTorch GP, fast.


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

    Example:
        >>> import torch
        >>> from botorch_ext.models import fit_gp
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
        >>> fit_gp(X, X.sin().sum(-1, keepdim=True), bounds).posterior(X).mean.shape
        torch.Size([10, 1])
    """
    box = Box.of(bounds)
    upper = box.upper.tolist()
    columns = sorted({*categories, *box.category_columns})
    sizes = tuple((check.count("categories", j, 0, box.d - 1), int(upper[j]) + 1) for j in columns)
    if Yvar is not None:
        check.parameter("Yvar", Yvar, 0)
    check.data(X, Y, box.d)
    # The model that is returned keeps every row.
    check.observations(len(X))
    estimator = MAPEstimator(X, Y, box.bounds, Yvar, kernel, sizes)
    start = None if warm_start is None else _read_start(warm_start, estimator)
    logs, _ = estimator.fit(start)
    return _build_model(estimator, logs)


def _read_start(model: Model, estimator: MAPEstimator) -> Tensor:
    """The log-hyperparameters of an earlier model."""
    try:
        state = read_fused(model).state
    except UnsupportedError as error:
        raise ValueError(f"`warm_start` must be a model that `freeze` accepts. {error}") from error
    found = state.axes.num_gps, state.d
    wanted = estimator.axes.num_gps, estimator.d
    if found != wanted or state.categories != estimator.categories:
        raise ValueError(
            f"`warm_start` has (outputs, inputs) = {found} and categories {state.categories}; the "
            f"data have {wanted} and {estimator.categories}."
        )
    to_features = estimator.to_features
    to_columns = (to_features / to_features.sum(1, keepdim=True)).T
    stretch = state.stretch[:, 0].to(to_features) @ to_columns
    kernel_scales = to_features.new_tensor([[KERNEL_SCALES[name]] for name in state.kernels])
    lengthscale = kernel_scales / (stretch.abs() * estimator.input_scale)
    others = torch.cat([state.outputscale, state.noise], -1)[:, 0].to(to_features)
    return torch.cat([lengthscale, others], -1).log()


def _prior_arguments(
    name: str, prior: LogNormal, like: Tensor, shift: Tensor | float = 0.0
) -> dict[str, Any]:
    """The keywords that give a GPyTorch module's parameter this prior and its limits."""
    # Each needs memory of its own, or `load_state_dict` cannot write to it.
    location = like.new_tensor(math.log(prior.mode) + prior.log_std**2) + shift
    log_std = torch.full_like(location, prior.log_std)
    limits = Interval(like.new_tensor(prior.low), like.new_tensor(prior.high), transform=None)
    # `Interval` rounds its limits to the default dtype.
    limits.lower_bound = like.new_tensor(prior.low)
    limits.upper_bound = like.new_tensor(prior.high)
    return {
        f"{name}_prior": LogNormalPrior(location, log_std, validate_args=False),
        f"{name}_constraint": limits,
    }


def _build_kernel(estimator: MAPEstimator, batch: torch.Size, like: Tensor) -> ScaleKernel:
    priors = estimator.priors
    shift = estimator.log_lengthscale_shift.to(like.dtype)
    options = {
        "ard_num_dims": estimator.d,
        "batch_shape": batch,
        **_prior_arguments("lengthscale", priors.lengthscale, like, shift),
    }
    base: Kernel
    if estimator.categories:
        base = MixedKernel(estimator.kernel, estimator.categories, **options)
    elif estimator.kernel == "rbf":
        base = RBFKernel(**options)
    else:
        base = MaternKernel(MATERN_ORDERS[estimator.kernel], **options)
    outputscale = _prior_arguments("outputscale", priors.outputscale, like)
    return ScaleKernel(base, batch_shape=batch, **outputscale)


def _build_model(estimator: MAPEstimator, logs: Tensor) -> SingleTaskGP:
    """The BoTorch model with the given log-hyperparameters."""
    dtype = estimator.dtype
    priors = estimator.priors
    X = estimator.X.to(dtype, copy=True)
    m = estimator.axes.outputs
    batch = torch.Size([m]) if m > 1 else torch.Size()
    kernel = _build_kernel(estimator, batch, X)

    likelihood = None
    Yvar = None
    if estimator.fixed_noise is None:
        noise = _prior_arguments("noise", priors.noise, X)
        likelihood = GaussianLikelihood(batch_shape=batch, **noise)
    else:
        Yvar = (estimator.fixed_noise * estimator.Y_scale**2).to(dtype)
    lower = estimator.input_offset
    bounds = torch.stack([lower, lower + estimator.input_scale]).to(dtype)
    # Standardize's own floor, 1e-8, is in the outcome's units.
    least_scale = float(estimator.Y_scale.min()) / 2
    with data_taken_as_given():
        model = SingleTaskGP(
            X,
            estimator.Y.to(dtype),
            Yvar,
            likelihood=likelihood,
            covar_module=kernel,
            input_transform=Normalize(estimator.d, bounds=bounds),
            outcome_transform=Standardize(m, min_stdv=least_scale),
        )

    def assign(parameter: Any, value: Tensor, prior: LogNormal | None = None) -> None:
        if prior is not None:
            value = value.clamp(prior.low, prior.high)
        parameter.data = value.reshape(parameter.shape).to(dtype, copy=True)

    values = logs.exp()
    assign(kernel.base_kernel.raw_lengthscale, values[:, :-2], priors.lengthscale)
    assign(kernel.raw_outputscale, values[:, -2], priors.outputscale)
    if likelihood is not None:
        assign(likelihood.raw_noise, values[:, -1], priors.noise)
    prior_mean = estimator.frozen(logs).state.offset.view(-1)
    assign(model.mean_module.raw_constant, (prior_mean - estimator.Y_mean) / estimator.Y_scale)
    return model.eval()


# The default surrogate of a run, refitted as the data grow.

# A strategy's GP gets no more distinct points than this.
MODELLED_POINTS = 512
# With more columns than this, as a fingerprint has, the numbers among them share one lengthscale.
_MOST_LENGTHSCALES = 128
# One more point in a hundred hardly moves the hyperparameters, and fitting is costly.
_REFIT_AT_GROWTH = 1.05
# Of a subset, so many new points are a good part.
_REFIT_AFTER = 64
# A warm start alone would stay in a mode that early, scarce data happened to favour.
_RESTART_AT_GROWTH = 1.5
# In the log posterior. A search needs no more exact a fit.
_TOLERANCE = 1e-2


class WarmStart(TypedDict):
    """All that one fit hands to the next, in plain lists and numbers so that a journal can hold it.

    Attributes:
        logs: The log-hyperparameters of each GP: each output of each problem.
        fitted_at: How many observations there were at the last fit.
        restarted_at: How many there were at the last fit from cold.
    """

    logs: list[list[float]]
    fitted_at: int
    restarted_at: int


class RefittedGP:
    """A model factory for the GP of `fit_gp`, frozen, that starts each fit from the one before.

    Attributes:
        shortening: What the fitted lengthscales are divided by.
        num_results: How many there are, if it is given a subset of them.
    """

    def __init__(
        self,
        categories: Categories,
        warm_start: WarmStart | None = None,
        expected: Expectations = NO_EXPECTATIONS,
        kernel: str = "matern52",
        shortening: float = 1.0,
    ) -> None:
        self.categories = categories
        self.warm_start = warm_start
        self.expected = expected
        self.kernel = kernel
        self.shortening = shortening
        self.num_results = 0

    def __call__(
        self, X: Tensor, Y: Tensor, bounds: Tensor, Yvar: Tensor | None = None
    ) -> FrozenGP:
        estimator = self._estimator(X, Y, bounds, Yvar, self.expected)
        previous = self._previous(estimator)
        n = max(estimator.n, self.num_results)
        if n >= min(_REFIT_AT_GROWTH * previous["fitted_at"], previous["fitted_at"] + _REFIT_AFTER):
            self.warm_start = _refit(estimator, previous, n)
        else:
            self.warm_start = previous
        logs = estimator.X.new_tensor(self.warm_start["logs"])
        logs[:, : estimator.num_lengthscales] -= math.log(self.shortening)
        return estimator.frozen(logs)

    def whiten(self, X: Tensor, Y: Tensor, bounds: Tensor, columns: Tensor) -> Tensor:
        """`MAPEstimator.whiten` under the last fit, or with none under the prior's mode."""
        estimator = self._estimator(X, Y, bounds, None, NO_EXPECTATIONS)
        if previous_logs := self._previous(estimator)["logs"]:
            logs = estimator.X.new_tensor(previous_logs)
        else:
            logs = estimator.prior_mode.expand(estimator.axes.num_gps, -1)
        return estimator.whiten(logs, columns)

    def _estimator(
        self, X: Tensor, Y: Tensor, bounds: Tensor, Yvar: Tensor | None, expected: Expectations
    ) -> MAPEstimator:
        is_wide = X.shape[-1] > _MOST_LENGTHSCALES
        return MAPEstimator(
            X, Y, bounds, Yvar, self.kernel, self.categories, expected, shares_lengthscale=is_wide
        )

    def _previous(self, estimator: MAPEstimator) -> WarmStart:
        """The warm start, or an empty one unless it has the estimator's hyperparameters."""
        shape = estimator.axes.num_gps, estimator.num_lengthscales + 2
        if self.warm_start is not None and np.shape(self.warm_start["logs"]) == shape:
            return self.warm_start
        return WarmStart(logs=[], fitted_at=0, restarted_at=0)


def _refit(estimator: MAPEstimator, previous: WarmStart, n: int) -> WarmStart:
    """Fit from the previous hyperparameters, now and then from cold too, and keep the better."""
    restarted_at = previous["restarted_at"]
    fits = []
    if previous["logs"]:
        fits.append(estimator.fit(estimator.X.new_tensor(previous["logs"]), _TOLERANCE))
    if n >= _RESTART_AT_GROWTH * restarted_at:
        fits.append(estimator.fit(None, _TOLERANCE))
        restarted_at = n
    first_logs, first_values = fits[0]
    last_logs, last_values = fits[-1]
    logs = first_logs.where((first_values >= last_values).unsqueeze(1), last_logs)
    return WarmStart(logs=logs.tolist(), fitted_at=n, restarted_at=restarted_at)
