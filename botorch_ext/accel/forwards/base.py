"""Fast forwards: the values of one of BoTorch's acquisition functions, in fewer operations."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models.model import Model
from botorch.sampling import IIDNormalSampler, SobolQMCNormalSampler
from torch import Tensor

from botorch_ext._botorch import is_log, training_inputs, variance_of
from botorch_ext.accel.closed_forms import ReadClosedForm, closed_form_by
from botorch_ext.accel.fallback import FallBack
from botorch_ext.acquisition.outcomes import Probes
from botorch_ext.acquisition.parameters import as_batch
from botorch_ext.models.frozen.contract import FrozenPosterior
from botorch_ext.models.frozen.fused import Projection
from botorch_ext.models.frozen.tiers import frozen_posterior
from botorch_ext.models.gaussian_posterior import GaussianPosterior
from botorch_ext.numerics.gp.linalg import cholesky

# The base class, and what all fast forwards read from an acquisition function and its model.

# At so many training points the noise is compared.
_NOISE_PROBES = 16


class FastForward(ABC):
    """The values of one of BoTorch's acquisition functions, from the same base samples, for less.

    The constructor raises `FallBack` unless it understands the acquisition function's state.
    Pending points are read at each call.

    Attributes:
        acqf: The frozen copy, or an acquisition function within it.
        least_raw_samples: So many cost little beside the search, whatever the call asks for.
    """

    least_raw_samples: ClassVar[int] = 0

    def __init__(self, acqf: Any, original: Any) -> None:
        self.acqf = acqf

    @abstractmethod
    def score(self, X: Tensor) -> Tensor:
        """The b values of `b x q x d` points."""

    def rough(self, X: Tensor) -> Tensor:
        """Cheaper values of `b x q x d` points, which are good enough to choose starts by."""
        return self.score(X)

    def forward(self, X: Tensor) -> Tensor:
        """`score` for any batch shape."""
        X = as_batch(X)
        return self.score(X) if X.dim() == 3 else self.score(X.flatten(0, -3)).view(X.shape[:-2])

    @property
    def methods(self) -> dict[str, Callable[..., Any]]:
        """The methods that take the place of the acquisition function's own, by name."""
        return {"forward": self.forward}

    def with_pending(self, X: Tensor) -> Tensor:
        """Each batch followed by the pending points."""
        pending = self.acqf.X_pending
        if pending is None:
            return X
        return torch.cat([X, pending.expand(len(X), -1, -1)], -2)


def independent_posterior(model: Model) -> FrozenPosterior:
    """The posterior of a frozen model whose outputs are independent Gaussians."""
    frozen = frozen_posterior(model)
    if frozen is None or frozen.axes.batch_shape:
        raise FallBack("the model is not frozen into one Gaussian for each output")
    return frozen


def check_transform(acqf: Any, allows_linear: bool = False) -> None:
    """Raise `FallBack` if the posterior transform is not one that the fast forward applies."""
    transform = acqf.posterior_transform
    if transform is not None and not (
        allows_linear and type(transform) is ScalarizedPosteriorTransform
    ):
        raise FallBack(f"the acquisition function has a {type(transform).__name__}")


def check_sampler(sampler: Any) -> None:
    """Raise `FallBack` unless it is one of BoTorch's two normal samplers, of a plain shape."""
    if type(sampler) not in (IIDNormalSampler, SobolQMCNormalSampler):
        raise FallBack("the sampler is not one of BoTorch's normal ones")
    if len(sampler.sample_shape) != 1:
        raise FallBack("the samples have several axes")


def standard_normal(batch_dims: int, q: int, m: int, like: Tensor) -> GaussianPosterior:
    """A posterior whose samples are a sampler's base samples, for so many batch dimensions."""
    mean = like.new_zeros(m, *[1] * batch_dims, q)
    identity = torch.eye(q, dtype=like.dtype, device=like.device)
    return GaussianPosterior.from_root(mean, identity.expand(*mean.shape, q))


def base_samples(sampler: Any, batch_dims: int, q: int, m: int, like: Tensor) -> Tensor:
    """The base samples that a sampler would draw q points of m outputs with, `m x q x S`."""
    samples = sampler(standard_normal(batch_dims, q, m, like))
    return samples.reshape(-1, q, m).permute(2, 1, 0).contiguous()


@torch.no_grad()
def observation_noise(model: Model, X: Tensor | None = None) -> Tensor:
    """The variance of a new result's noise, `m x 1 x 1`, if that is the same everywhere."""
    if X is None:
        X = training_inputs(model)
        assert X is not None
        X = X[:: -(len(X) // -_NOISE_PROBES)]
    noisy = variance_of(model.posterior(X, observation_noise=True))
    noise = (noisy - variance_of(model.posterior(X))).flatten(0, -2)
    rounding = torch.finfo(noise.dtype).eps ** 0.5 * noisy.max()
    if (noise.amax(0) - noise.amin(0) > rounding).any():
        raise FallBack("the noise differs from point to point")
    return noise.mean(0).view(-1, 1, 1)


def noisy_root(points: Projection, noise: Tensor, cov: Tensor | None = None) -> Tensor:
    """The Cholesky factor, `M x b x q x q`, for noisy results. `cov` is the noise-free part."""
    if cov is None:
        cov = points.covariance(points)
    identity = torch.eye(cov.shape[-1], dtype=cov.dtype, device=cov.device)
    return cholesky(torch.addcmul(cov, noise.unsqueeze(1), identity), points.prior_variance)


# An analytic acquisition function inside another one, such as EI inside a user's EI per cost.


class Analytic(FastForward):
    """An analytic acquisition function, computed by its closed form."""

    def __init__(self, read: ReadClosedForm, acqf: Any, original: Any) -> None:
        super().__init__(acqf, original)
        model = acqf.model
        independent_posterior(model)
        check_transform(acqf)
        inputs = training_inputs(model)
        assert inputs is not None
        self.formula = closed_form_by(read, acqf, Probes(model, inputs)).acqf
        self.needs_exp = is_log(self.formula) and not is_log(acqf)

    def score(self, X: Tensor) -> Tensor:
        values = self.formula(X)
        return values.exp() if self.needs_exp else values
