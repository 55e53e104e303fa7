"""What is read once from a marginal likelihood, whichever way it is then evaluated."""

from typing import Any

import gpytorch
import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import GridKernel, InducingPointKernel, RFFKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import (
    FixedNoiseGaussianLikelihood,
    GaussianLikelihood,
    MultitaskGaussianLikelihood,
)
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from gpytorch.means import ConstantMean
from gpytorch.mlls import ExactMarginalLogLikelihood, LeaveOneOutPseudoLikelihood
from gpytorch.models import ExactGP
from torch import Tensor

from botorch_ext.accel.fallback import FallBack
from botorch_ext.accel.fitting.coordinates import Coordinates, Hyperparameter, as_array
from botorch_ext.accel.fitting.priors import LogPrior
from botorch_ext.accel.internals import behaves_as, has_any_hooks, has_own_fit
from botorch_ext.models.settings import lazy_kernels

# GPyTorch does not build the whole matrix of these.
_STRUCTURED_KERNELS = (GridKernel, InducingPointKernel, RFFKernel)
# Newton's step costs the cube of this.
_MOST_PARAMETERS = 500
# How far the model is moved from its start while it is read.
_NUDGE = 0.01
# On exact data the likelihood keeps rising towards models whose posterior covariances are rounding
# error, and on which BoTorch's sampling fails. So a target's variance given the others must stay
# above this many roundings of its n terms. Searches still failed at 4, and none did at 40.
_LEAST_ROUNDINGS = 100


def check_exact(mll: Any) -> None:
    """Raise `FallBack` unless the objective is an exact GP's likelihood or pseudo-likelihood."""
    if not any(
        behaves_as(mll, kind) for kind in (ExactMarginalLogLikelihood, LeaveOneOutPseudoLikelihood)
    ):
        raise FallBack(f"{type(mll).__name__} is not `ExactMarginalLogLikelihood` as it comes")
    model = mll.model
    if has_own_fit(mll):
        raise FallBack("the model has a fit or a loss of its own")
    if not isinstance(model, ExactGP) or not model.train_inputs or not model.train_targets.numel():
        raise FallBack("the model is no `ExactGP` with data")
    if isinstance(mll.likelihood, MultitaskGaussianLikelihood):
        raise FallBack("the outputs are correlated")
    if model.train_targets.device.type == "mps":
        raise FallBack("the device has no float64")
    for module in mll.modules():
        if has_any_hooks(module):
            raise FallBack("the model has hooks")
        if isinstance(module, _STRUCTURED_KERNELS):
            raise FallBack(f"{type(module).__name__} has a structure that GPyTorch makes use of")
    settings = gpytorch.settings
    is_large = model.train_targets.shape[-1] > settings.max_cholesky_size.value()
    if is_large and settings.fast_computations.log_prob.on():
        raise FallBack("GPyTorch is set to approximate the likelihood")
    if not torch.is_grad_enabled():
        raise FallBack("autograd is off")


def _newton_costs_too_much(members: int, parameters: int, n: int) -> bool:
    """Whether Newton's steps would cost more than they save on BoTorch's evaluations.

    A step costs the cube of the parameters for each member of the batch. An evaluation in GPyTorch
    has a fixed cost, and one of n² for each parameter. The factors are fitted to measured times.
    """
    return members * parameters**3 > 1e7 + 50 * members * parameters * n**2


class Problem:
    """The parts of a marginal likelihood in training mode. Reading them moves its parameters.

    Attributes:
        leaves_one_out: Whether the objective is the leave-one-out pseudo-likelihood.
        prior: The model's at its training inputs.
        covariance: The prior's, if it is one of the model's kernels that is yet to be evaluated.
        constant: The trainable parameter that is the whole prior mean, if there is one.
        finds_mean: Whether that is free. Its best value then has a closed form.
    """

    def __init__(self, mll: Any) -> None:
        self.model = mll.model
        self.likelihood = mll.likelihood
        self.leaves_one_out = isinstance(mll, LeaveOneOutPseudoLikelihood)
        self.targets: Tensor = self.model.train_targets
        self.coordinates = Coordinates(mll, self.targets.shape[:-1])
        start = self.coordinates.start
        if start.shape[1] > _MOST_PARAMETERS:
            raise FallBack(f"the model has more than {_MOST_PARAMETERS} parameters")
        if _newton_costs_too_much(len(start), start.shape[1], self.targets.shape[-1]):
            raise FallBack("the parameters are too many for so few observations")

        # Parameters often start at one value, and could then not be told apart by it.
        nudged = start + _NUDGE * np.sqrt(np.arange(2, 2 + start.shape[1]))
        nudged = nudged.clip(self.coordinates.lower, self.coordinates.upper)
        self.coordinates.assign(nudged)
        with lazy_kernels():
            self.prior = self.model(*self.model.train_inputs)
        if (
            type(self.prior) is not MultivariateNormal
            or self.prior.mean.shape != self.targets.shape
        ):
            raise FallBack("the prior is not one Gaussian over the targets")
        if next(self.model.added_loss_terms(), None) is not None:
            raise FallBack("the model adds a term to the likelihood")
        with torch.no_grad():
            self.log_prior = LogPrior(self.model, self.coordinates, nudged)
            self.covariance = self.lazy_covariance(self.prior)
            self.constant = self._constant_mean()
        self.finds_mean = (
            self.constant is not None
            and self.constant.constraint is None
            and self.constant not in self.log_prior.parameters
            and not self.log_prior.derived
        )

    def lazy_covariance(self, prior: MultivariateNormal) -> Any | None:
        """A prior's covariance, if it is one of the model's kernels that is yet to be evaluated."""
        covariance = prior.lazy_covariance_matrix
        if not isinstance(covariance, LazyEvaluatedKernelTensor) or covariance.params:
            return None
        is_plain = covariance.x1 is covariance.x2 and not covariance.last_dim_is_batch
        return covariance if is_plain and covariance.kernel in self.model.children() else None

    def _constant_mean(self) -> Hyperparameter | None:
        for module in self.model.children():
            if (
                type(module) is ConstantMean
                and (self.prior.mean == module.constant[..., None]).all()
            ):
                return self.coordinates.find(module.raw_constant)
        return None

    @property
    def least_share(self) -> float:
        """The `least_share` of `log_density` that keeps the fitted model usable."""
        return _LEAST_ROUNDINGS * self.targets.shape[-1] * torch.finfo(torch.float64).eps

    @property
    def variances(self) -> np.ndarray:
        """The variance of each member's targets, `M x 1`; or 1 if they are all the same."""
        variances = as_array(self.targets).reshape(len(self.coordinates.start), -1).var(1)
        return np.where(variances > 0, variances, 1.0)[:, None]

    @property
    def has_plain_noise(self) -> bool:
        """Whether `likelihood.noise` is all that the likelihood adds, to the diagonal."""
        likelihood = self.likelihood
        if type(likelihood) is FixedNoiseGaussianLikelihood:
            return likelihood.noise_covar.noise.shape[-1] == self.targets.shape[-1]
        return (
            type(likelihood) is GaussianLikelihood
            and type(likelihood.noise_covar) is HomoskedasticNoise
        )

    def by_member(self, tensor: Tensor, rows: int, columns: int) -> Tensor:
        """Reshape a tensor that broadcasts to `batch x rows x columns` to `M x rows x columns`."""
        expanded = tensor.detach().expand(*self.coordinates.batch_shape, rows, columns)
        return expanded.reshape(-1, rows, columns).double()

    def with_mean(self, x: np.ndarray, means: np.ndarray) -> np.ndarray:
        """The points with these `b x 1` values for the constant mean, if it is found so."""
        if self.constant is None or not self.finds_mean:
            return x
        x = x.copy()
        x[:, self.constant.columns] = means
        return x
