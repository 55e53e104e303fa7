"""A Gaussian posterior with independent outputs that computes only what it is asked for."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import torch
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import BlockDiagLinearOperator, DenseLinearOperator
from torch import Tensor

from botorch_ext.numerics.autodiff import savable
from botorch_ext.numerics.gp.linalg import cholesky

Moments = Callable[[], tuple[Tensor, Tensor]]


def largest_variance(cov: Tensor) -> Tensor:
    """The largest diagonal entry of each covariance, `batch x 1 x 1`, with no gradient."""
    return cov.detach().diagonal(0, -2, -1).amax(-1)[..., None, None]


class GaussianPosterior(GPyTorchPosterior):
    """A `GPyTorchPosterior` whose mean, variance and samples bypass GPyTorch's operators.

    Args:
        shape: `batch x q x m`.
        scale: The variance that rounding errors in the covariance are relative to; broadcasts to
            `m x batch x 1 x 1`.
        joint: Gives the mean, `m x batch x q`, and the covariance, `m x batch x q x q`.
        marginals: Gives the mean and the variance, both `m x batch x q`, for less.
    """

    def __init__(
        self, shape: torch.Size, scale: Tensor, joint: Moments, marginals: Moments | None = None
    ) -> None:
        # The base class would build `distribution`, which is the slow part.
        self._is_mt = shape[-1] > 1
        self._shape = shape
        self.scale = scale
        self._get_joint = joint
        self._get_marginals = marginals

    def __reduce__(self) -> tuple[Any, ...]:
        # The functions that compute the moments are closures, so a copy gets the moments.
        moments = tuple(moment.detach() for moment in self.joint)
        return type(self), (self._shape, self.scale, partial(tuple, moments))

    @classmethod
    def from_moments(cls, mean: Tensor, cov: Tensor) -> "GaussianPosterior":
        """Wrap a mean, `m x batch x q`, and a covariance, `m x batch x q x q`."""
        return cls(mean.movedim(0, -1).shape, largest_variance(cov), lambda: (mean, cov))

    @classmethod
    def from_root(cls, mean: Tensor, root: Tensor) -> "GaussianPosterior":
        """Wrap a mean and the lower Cholesky factor of a covariance."""
        posterior = cls.from_moments(mean, root @ root.mT)
        posterior.root = root
        return posterior

    @cached_property
    def root(self) -> Tensor:
        """The Cholesky factor that samples are drawn with, outputs first."""
        return cholesky(self.joint[1], self.scale)

    @cached_property
    def joint(self) -> tuple[Tensor, Tensor]:
        """The mean and the covariance of each output, outputs first."""
        if self._shape[-2] == 1 and self._get_marginals is not None:
            mean, variance = self._marginals
            return mean, variance.unsqueeze(-1)
        return self._get_joint()

    @cached_property
    def _marginals(self) -> tuple[Tensor, Tensor]:
        if self._get_marginals is not None:
            return self._get_marginals()
        return self.joint[0], self.joint[1].diagonal(0, -2, -1).clamp_min(0)

    @cached_property
    def distribution(self) -> MultivariateNormal:  # type: ignore[override]
        """The same posterior as GPyTorch holds it."""
        mean, cov = self.joint
        if not self._is_mt:
            return MultivariateNormal(mean[0], DenseLinearOperator(cov[0]))
        blocks = BlockDiagLinearOperator(DenseLinearOperator(cov.movedim(0, -3)))
        return MultitaskMultivariateNormal(mean.movedim(0, -1), blocks, interleaved=False)

    @property
    def mean(self) -> Tensor:
        moments = self.joint if "joint" in vars(self) else self._marginals
        return moments[0].movedim(0, -1).contiguous()

    @property
    def variance(self) -> Tensor:
        return self._marginals[1].movedim(0, -1).contiguous()

    @property
    def device(self) -> torch.device:
        return self.scale.device

    @property
    def dtype(self) -> torch.dtype:
        return self.scale.dtype

    @property
    def batch_shape(self) -> torch.Size:
        return self._shape[:-2]

    @property
    def base_sample_shape(self) -> torch.Size:
        return self._shape if self._is_mt else self._shape[:-1]

    def _extended_shape(self, sample_shape: torch.Size = torch.Size()) -> torch.Size:  # noqa: B008
        return torch.Size(sample_shape) + self._shape

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        """Turn standard normal draws, `sample_shape x base_sample_shape`, into samples."""
        if base_samples.shape[: len(sample_shape)] != sample_shape:
            raise RuntimeError(
                f"`base_samples` must start with the sample shape {tuple(sample_shape)}; got "
                f"{tuple(base_samples.shape)}."
            )
        shape = self._extended_shape(sample_shape)
        q, m = self._shape[-2:]
        b = self.batch_shape.numel()
        mean = self.joint[0]
        draws = savable(base_samples)
        if not self._is_mt:
            draws = draws.unsqueeze(-1)
        draws = draws.expand(shape).reshape(sample_shape.numel(), b, q, m)
        draws = draws.permute(3, 1, 2, 0)  # m x b x q x S

        # Samplers share their draws across the batch, and then one matrix product serves it all.
        is_shared = draws.stride(1) == 0
        if is_shared and m == 1:
            # Contiguous samples make the reductions of BoTorch's own acquisition functions a sixth
            # faster.
            samples = torch.addmm(mean.reshape(-1), draws[0, 0].T, self.root.reshape(b * q, q).T)
            return samples.view(shape)
        if is_shared:
            root = self.root.reshape(m, b * q, q)
            samples = torch.baddbmm(mean.reshape(m, b * q, 1), root, draws[:, 0].contiguous())
        else:
            samples = mean.reshape(m, b, q, 1) + self.root.reshape(m, b, q, q) @ draws.contiguous()
        return samples.view(m, b * q, -1).permute(2, 1, 0).view(shape)

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        """Draw independent samples, `sample_shape x batch x q x m`."""
        shape = torch.Size([1]) if sample_shape is None else torch.Size(sample_shape)
        draws = torch.randn(shape + self.base_sample_shape, dtype=self.dtype, device=self.device)
        return self.rsample_from_base_samples(shape, draws)
