"""One exact GP with any kernel, mean and transforms, factorised once."""

from dataclasses import dataclass, replace
from typing import Any, Self

import gpytorch
import torch
from botorch.models import SingleTaskGP
from botorch.models.gpytorch import BatchedMultiOutputGPyTorchModel, GPyTorchModel
from botorch.models.multitask import MultiTaskGP
from botorch.models.transforms import Bilog, ChainedOutcomeTransform, Log, Power, Standardize
from botorch.utils.transforms import is_ensemble
from gpytorch.kernels import GridKernel, InducingPointKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.models import ExactGP
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext._botorch import (
    input_transform_of,
    keeps_forward,
    outcome_transform_of,
    standardizes_every_output,
    task_layout,
    training_inputs,
)
from botorch_ext._versions import EnsembleMapSaasSingleTaskGP
from botorch_ext.models.frozen.cached.terms import Term, active_columns, read_kernel
from botorch_ext.models.frozen.contract import refuse
from botorch_ext.models.frozen.fused import Block, Projection
from botorch_ext.models.gaussian_posterior import largest_variance
from botorch_ext.models.settings import lazy_kernels
from botorch_ext.numerics.gp.linalg import cholesky, cholesky_once, extend_factor, noise_floor

# One exact GP with its Cholesky factor, and its predictions as differentiable functions.
#
# The leading axis, M, runs over the GP's own batch: its outputs, or the members of its ensemble.
# With L the factor of the noisy kernel matrix, a prediction at x needs only v = L⁻¹k(x):
#
#     mean = prior mean + v · whitened
#     variance = k(x, x) − ‖v‖²


@dataclass(frozen=True, kw_only=True)
class Process:
    """A factorised GP. It takes `N x d` points in the user's units, with any task column."""

    gp: Any  # an exact GP in eval mode, of which only the prior is used
    kernel: Term
    batch_shape: torch.Size  # () or (M,)
    features: Tensor  # M x n x f, the training inputs as the kernel sees them
    factor: Tensor  # M x n x n, L
    whitened: Tensor  # M x n x S, L⁻¹(y − prior mean) for S sets of observed values
    shift: Tensor  # M x 1 x 1; with the next, from the GP's targets to the outcomes
    scale: Tensor  # M x 1 x 1

    @property
    def num_gps(self) -> int:
        return len(self.factor)

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Means, `M x N x S`, and σ, `M x N x 1`."""
        features, mean, v = self._whiten(X)
        prior_variance = self._prior_variance(features)
        variance = prior_variance - v.square().sum(-1, keepdim=True)
        # Less than this is rounding error.
        finfo = torch.finfo(v.dtype)
        least = (finfo.eps * prior_variance.detach()).clamp_min(finfo.tiny)
        return self._in_outcome_units(mean), self.scale * torch.maximum(variance, least).sqrt()

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Means, `M x b x q`, and covariances, `M x b x q x q`, at `b x q x d` points."""
        b, q, d = X.shape
        features, mean, v = self._whiten(X.reshape(b * q, d))
        v = v.unflatten(1, (b, q))
        features = features.unflatten(1, (b, q))
        cov = self._by_batch(features, features) - v @ v.mT
        mean = self._in_outcome_units(mean).view(self.num_gps, b, q)
        return mean, cov * self.scale.square().unsqueeze(-1)

    def project(self, X: Tensor) -> Projection:
        """`b x q x d` points, for their covariance with others."""
        batches = X.shape[:2]
        prior_mean, features = self._prior(X.flatten(0, 1))
        cross = self._covariance(features, self.features)
        alpha = torch.linalg.solve_triangular(self.factor.mT, self.whitened, upper=True)
        mean = self._in_outcome_units(torch.baddbmm(prior_mean, cross, alpha))
        block = Block(
            features=features.unflatten(1, batches),
            with_data=cross.unflatten(1, batches),
            factor=self.factor,
            kernel=self._by_batch,
            unit=self.scale.square(),
        )
        return Projection(mean.view(-1, *batches), (block,))

    def fantasize(self, X: Tensor, base_samples: Tensor) -> tuple[Self, Tensor]:
        """Draw the noise-free function at k points, and condition on each draw, in O(k n²).

        `base_samples` are standard normal, `M x k x S`. Also returns the draws, in that shape.
        """
        features, mean, v = self._whiten(X)
        prior = self._by_batch(features.unsqueeze(1), features.unsqueeze(1)).squeeze(1)
        prior_variance = largest_variance(prior)
        noise = noise_floor(v.dtype) * prior_variance
        eye = torch.eye(len(X), dtype=v.dtype, device=v.device)
        root = cholesky(prior - v @ v.mT + noise * eye, prior_variance)

        whitened = self.whitened.expand(-1, -1, base_samples.shape[-1])
        extended = replace(
            self,
            features=torch.cat([self.features, features], 1),
            factor=extend_factor(self.factor, v, root),
            whitened=torch.cat([whitened, base_samples], 1),
        )
        return extended, self._in_outcome_units(mean + root @ base_samples)

    def _whiten(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The features, `M x N x f`; the mean of the targets, `M x N x S`; and v, `M x N x n`."""
        prior_mean, features = self._prior(X)
        cross = self._covariance(features, self.features)
        v = torch.linalg.solve_triangular(self.factor.mT, cross, upper=True, left=False)
        return features, torch.baddbmm(prior_mean, v, self.whitened), v

    def _prior(self, X: Tensor) -> tuple[Tensor, Tensor]:
        return prior_at(self.gp, self.gp.transform_inputs(X), self.batch_shape)

    def _prior_variance(self, features: Tensor) -> Tensor:
        """The prior variance at the features, which broadcasts to `M x N x 1`."""
        if self.batch_shape:
            return self.kernel.variance(features)
        return self.kernel.variance(features.squeeze(0))

    def _by_batch(self, left: Tensor, right: Tensor) -> Tensor:
        """The prior covariance, `M x b x q x k`, of `M x b x q x f` and `M x b x k x f`."""
        # A kernel wants its own batch axis last.
        return self._covariance(left.transpose(0, 1), right.transpose(0, 1)).transpose(0, 1)

    def _covariance(self, left: Tensor, right: Tensor) -> Tensor:
        """The prior covariance of `... x M x N x f` with `... x M x n x f` features."""
        if self.batch_shape:
            return self.kernel.between(left, right)
        return self.kernel.between(left.squeeze(-3), right.squeeze(-3)).unsqueeze(-3)

    def _in_outcome_units(self, targets: Tensor) -> Tensor:
        return torch.addcmul(self.shift, self.scale, targets)


def prior_at(gp: Any, inputs: Tensor, batch_shape: torch.Size) -> tuple[Tensor, Tensor]:
    """The prior mean, `M x N x 1`, and the features, `M x N x f`, at transformed inputs."""
    inputs = inputs.expand(*batch_shape, -1, -1)
    if keeps_forward(gp, SingleTaskGP):
        mean = gp.mean_module(inputs)
        features = active_columns(gp.covar_module, inputs)
    else:
        # Its kernel is not evaluated yet, and holds the features that `forward` has made.
        with lazy_kernels():
            prior = gp.forward(inputs)
        mean = prior.mean
        features = prior.lazy_covariance_matrix.x1
    num_gps = batch_shape.numel()
    num_points, f = features.shape[-2:]
    return mean.reshape(num_gps, num_points, 1), features.reshape(num_gps, num_points, f)


# One GP of a cached model: what is read from it once, and the points and outcomes it deals in.

# The `posterior` methods whose steps a cached model follows.
_KNOWN_POSTERIORS = (
    GPyTorchModel.posterior,
    BatchedMultiOutputGPyTorchModel.posterior,
    MultiTaskGP.posterior,
    EnsembleMapSaasSingleTaskGP.posterior,
)
# GPyTorch predicts with these by an approximation of their own.
_APPROXIMATE_KERNELS = (GridKernel, InducingPointKernel)
# Outcome transforms that do not depend on the inputs.
_POINTWISE_TRANSFORMS = (Standardize, Log, Power, Bilog)


class Part(torch.nn.Module):
    """An exact GP in eval mode, factorised.

    Attributes:
        gp: The GP.
        d: The number of its input columns, a task column included.
        tasks: For a multi-task GP, its task column and the tasks that are its outputs.
        final_transform: The outcome transform, unless it is folded into the process.
    """

    features: Tensor
    factor: Tensor
    whitened: Tensor
    shift: Tensor
    scale: Tensor

    def __init__(self, gp: Any) -> None:
        super().__init__()
        self.gp = gp
        self.tasks = task_layout(gp)
        inputs = training_inputs(gp)
        assert inputs is not None
        self.d = inputs.shape[-1]

        (train_inputs,) = gp.train_inputs
        with lazy_kernels():
            prior = gp.forward(train_inputs)
        self.batch_shape = _gps_shape(gp, prior.batch_shape, self.tasks is not None)
        self.kernel = read_kernel(_kernel_of(gp, prior.lazy_covariance_matrix))

        num_gps = self.batch_shape.numel()
        n = train_inputs.shape[-2]
        prior_mean, features = prior_at(gp, train_inputs, self.batch_shape)
        matrix = gp.likelihood(prior, [train_inputs]).covariance_matrix.reshape(num_gps, n, n)
        factor = cholesky_once(matrix, largest_variance(matrix))
        residuals = gp.train_targets.reshape(-1, n, 1) - prior_mean
        whitened = torch.linalg.solve_triangular(factor, residuals, upper=False)
        self.register_buffer("features", features.contiguous())
        self.register_buffer("factor", factor)
        self.register_buffer("whitened", whitened)

        shift = factor.new_zeros(num_gps, 1, 1)
        scale = factor.new_ones(num_gps, 1, 1)
        self.final_transform = outcome_transform_of(gp)
        _check_outcome_transform(self.final_transform)
        if type(self.final_transform) is Standardize:
            shift = shift + self.final_transform.means.reshape(-1, 1, 1)
            scale = scale * self.final_transform.stdvs.reshape(-1, 1, 1)
            self.final_transform = None
        self.register_buffer("shift", shift)
        self.register_buffer("scale", scale)

    @property
    def process(self) -> Process:
        """The GP with the buffers as they are now."""
        return Process(
            gp=self.gp,
            kernel=self.kernel,
            batch_shape=self.batch_shape,
            features=self.features,
            factor=self.factor,
            whitened=self.whitened,
            shift=self.shift,
            scale=self.scale,
        )

    @property
    def has_correlated_outputs(self) -> bool:
        """Whether its outputs are several tasks."""
        return self.tasks is not None and len(self.tasks.outputs) > 1

    def lacks_task_column(self, X: Tensor) -> bool:
        """Whether X stands for the same points in each of the output tasks."""
        return self.tasks is not None and X.shape[-1] == self.d - 1

    def check_points(self, X: Tensor) -> None:
        """Refuse points of the wrong dimension, which would otherwise broadcast."""
        if X.dim() < 2 or not self.lacks_task_column(X):
            check.points_of(X, self.d)

    def with_tasks(self, X: Tensor) -> Tensor:
        """`... x q x d` points as the process takes them: once for each task, if they name none."""
        if self.tasks is None or not self.lacks_task_column(X):
            return X
        before = X[..., : self.tasks.column]
        after = X[..., self.tasks.column :]
        by_task = [
            torch.cat([before, torch.full_like(X[..., :1], task), after], -1)
            for task in self.tasks.outputs
        ]
        return torch.cat(by_task, -2)


def check_exact(gp: Any) -> None:
    """Refuse what no `Part` can be made of, before the work of copying it."""
    if not isinstance(gp, ExactGP) or type(gp).__call__ is not ExactGP.__call__:
        refuse("model", gp)
    if type(gp).posterior not in _KNOWN_POSTERIORS:
        refuse("own `posterior` of the model", gp)
    if not gp.train_inputs or len(gp.train_inputs) > 1 or not gp.train_targets.numel():
        refuse("training set of this", gp)
    check.device(gp.train_targets.device)
    if gp.train_inputs[0].shape[-2] > check.MAX_OBSERVATIONS:
        refuse(f"more than {check.MAX_OBSERVATIONS} observations of this", gp)
    transform = input_transform_of(gp)
    if transform is not None and transform.is_one_to_many:
        refuse("one-to-many input transform", transform)


def _check_outcome_transform(transform: torch.nn.Module | None) -> None:
    if transform is None:
        return
    if type(transform) is ChainedOutcomeTransform:
        for link in transform.values():
            _check_outcome_transform(link)
        return
    is_partial = type(transform) is Standardize and not standardizes_every_output(transform)
    if is_partial or type(transform) not in _POINTWISE_TRANSFORMS:
        refuse("outcome transform", transform)


def _gps_shape(gp: Any, batch_shape: torch.Size, has_tasks: bool) -> torch.Size:
    """The GP's batch shape, which must be that of its outputs or of its ensemble."""
    is_batched = is_ensemble(gp) or (gp.num_outputs > 1 and not has_tasks)
    if len(batch_shape) != int(is_batched):
        refuse("batch shape of this", gp)
    return batch_shape


def _kernel_of(gp: Any, prior_covariance: object) -> gpytorch.kernels.Kernel:
    if not isinstance(prior_covariance, LazyEvaluatedKernelTensor) or prior_covariance.params:
        refuse("prior covariance of this", gp)
    kernel = prior_covariance.kernel
    for module in kernel.modules():
        if isinstance(module, _APPROXIMATE_KERNELS):
            refuse("kernel", module)
    if kernel.num_outputs_per_input(prior_covariance.x1, prior_covariance.x2) != 1:
        refuse("kernel", kernel)
    return kernel
