"""One exact GP with its Cholesky factor, and its predictions as differentiable functions.

The leading axis, M, runs over the GP's own batch: its outputs, or the members of its ensemble. With
L the factor of the noisy kernel matrix, a prediction at x needs only v = L⁻¹k(x):

    mean = prior mean + v · whitened        variance = k(x, x) − ‖v‖²
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from botorch.models import SingleTaskGP
from torch import Tensor

from botorch_ext._botorch import keeps_forward
from botorch_ext.models.frozen.cached.terms import Term, active_columns
from botorch_ext.models.frozen.projection import Block, Projection
from botorch_ext.models.gaussian_posterior import largest_variance
from botorch_ext.models.settings import lazy_kernels
from botorch_ext.numerics.gp.linalg import cholesky, extend_factor, noise_floor


@dataclass(frozen=True, kw_only=True)
class Process:
    """Takes `N x d` points in the user's units, with the task column if the GP has one."""

    gp: Any  # an exact GP in eval mode, of which only the prior is used
    kernel: Term
    batch_shape: torch.Size  # () or (M,)
    features: Tensor  # M x n x f, the training inputs as the kernel sees them
    factor: Tensor  # M x n x n, L
    whitened: Tensor  # M x n x S, L⁻¹(y − prior mean) for S sets of observed values
    shift: Tensor  # M x 1 x 1; with the next, from the GP's targets to the outcomes
    scale: Tensor  # M x 1 x 1

    @property
    def num_members(self) -> int:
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
        mean = self._in_outcome_units(mean).view(self.num_members, b, q)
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
        """What broadcasts to `M x N x 1`."""
        if self.batch_shape:
            return self.kernel.variance(features)
        return self.kernel.variance(features.squeeze(0))

    def _by_batch(self, left: Tensor, right: Tensor) -> Tensor:
        """The prior covariance, `M x b x q x k`, of `M x b x q x f` and `M x b x k x f`."""
        # A kernel wants its own batch axis last.
        return self._covariance(left.transpose(0, 1), right.transpose(0, 1)).transpose(0, 1)

    def _covariance(self, left: Tensor, right: Tensor) -> Tensor:
        """Between `... x M x N x f` and `... x M x n x f` features."""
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
    members = batch_shape.numel()
    num_points, f = features.shape[-2:]
    return mean.reshape(members, num_points, 1), features.reshape(members, num_points, f)
