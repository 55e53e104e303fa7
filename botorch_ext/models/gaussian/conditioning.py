"""Conditioning a model on points without results: on joint samples, or on one assumed value."""

import copy

import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.posteriors import Posterior
from torch import Tensor

from botorch_ext.models.frozen.fused_gp import as_frozen
from botorch_ext.models.frozen.tiers import frozen_posterior
from botorch_ext.models.gaussian.predictions import (
    as_gaussian,
    floored_sigma,
    frozen_marginals,
    gaussian_posterior,
    mean_and_sigma,
    posterior_mean,
    problem_shape,
)
from botorch_ext.models.gaussian.views import View
from botorch_ext.models.gaussian_posterior import GaussianPosterior, largest_variance
from botorch_ext.numerics.axes import select_problems
from botorch_ext.numerics.gp.linalg import cholesky
from botorch_ext.numerics.sampling import sobol_normal

# A model conditioned on several joint draws at once, for building a batch point by point.


def normal_draws(
    m: int, num_points: int, num_draws: int, signs: Tensor, rng: np.random.Generator
) -> Tensor:
    """Quasi-random base samples for `Draws`, on the CPU. `signs` are those of the first outputs."""
    normal = sobol_normal(num_draws, num_points * m, rng)
    normal = normal.unflatten(-1, (num_points, m)).transpose(0, -1)
    # Flipping those of minimised outputs makes minimising Y the same as maximising −Y.
    signs = torch.nn.functional.pad(signs.cpu(), (0, m - len(signs)), value=1.0)
    return normal * signs.view(-1, *[1] * (normal.dim() - 1))


class Draws:
    """S noise-free draws at a growing set of k points, and predictions given each draw.

    On a frozen model a point is a rank-one update. Any other Gaussian model gives the joint
    posterior of each candidate with the k points, and must be that of a single problem.

    Args:
        base_samples: Standard normal numbers, `m x (R) x (most points) x S`.

    Attributes:
        values: The draws in float64, `(R) x (E) x S x k x m`.
        frozen: The frozen posterior given the draws, if the model has one.
    """

    def __init__(
        self, model: Model, transform: PosteriorTransform | None, base_samples: Tensor
    ) -> None:
        self.model = model
        self.transform = transform
        self.base_samples = base_samples
        self.points: Tensor | None = None
        self.problems = tuple(problem_shape(model))
        self.values = base_samples.new_zeros(*self.problems, 1, 0, len(base_samples)).double()
        self.frozen = frozen_posterior(model) if transform is None else None

    @torch.no_grad()
    def add(self, X: Tensor) -> None:
        """Draw at further points, `j x (R) x d`."""
        before = 0 if self.points is None else len(self.points)
        self.points = X if self.points is None else torch.cat([self.points, X])
        base_samples = self.base_samples[..., : len(self.points), :]

        if self.frozen is not None:
            axes = self.frozen.axes
            points = X.reshape(len(X), axes.num_problems, -1).to(
                self.frozen.device, self.frozen.dtype
            )
            # The members of an ensemble take the same standard normal numbers.
            base_samples = base_samples[..., before:, :].to(points)
            base_samples = base_samples.reshape(axes.outputs, -1, *base_samples.shape[-2:])
            base_samples = base_samples.expand(-1, axes.num_gps // axes.outputs, -1, -1)
            self.frozen, new = self.frozen.fantasize(
                axes.flatten_points(points), base_samples.flatten(0, 1)
            )
            new = axes.unflatten(new).movedim(0, -2).double()
            self.values = torch.cat([self.values, new], -2) if before else new
            return

        mean, cov = gaussian_posterior(self.model, self.points, self.transform).joint
        self._factor = conditioning_factor(cov).movedim(0, -3).double()  # (E) x m x k x k
        values = mean.movedim(0, -2).unsqueeze(-1) + self._factor @ base_samples
        self.values = values.transpose(-1, -3)

    def select_problems(self, which: list[int]) -> "Draws":
        """The draws of some of the R problems of a frozen model, to predict from."""
        assert self.frozen is not None
        some = copy.copy(self)
        some.problems = (len(which),)
        some.frozen = self.frozen.select_problems(which)
        some.values = select_problems(self.values, which, -4)
        return some

    def predict(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Means, `N x (R) x (E) x S x m`, and σ with 1 for S, at `N x (R) x 1 x d` points."""
        if self.frozen is not None:
            return frozen_marginals(self.frozen, X)
        if self.points is None:
            return mean_and_sigma(self.model, X, self.transform)

        together = torch.cat([self.points.expand(len(X), -1, -1), X], 1)
        mean, cov = gaussian_posterior(self.model, together, self.transform).joint
        own_mean = mean[..., -1].movedim(0, -1).double()  # N x (E) x m
        own_column = cov[..., -1:].movedim(0, -3).double()  # N x (E) x m x (k + 1) x 1
        loadings = torch.linalg.solve_triangular(self._factor, own_column[..., :-1, :], upper=False)
        shift = (loadings * self.base_samples[..., : len(self.points), :]).sum(-2)
        variance = own_column[..., -1, 0] - loadings.square().sum((-2, -1))
        return (own_mean.unsqueeze(-1) + shift).mT, floored_sigma(variance).unsqueeze(-2)


# Any Gaussian model conditioned on values that have not been observed, without a refit.

# A fantasy has next to no noise, as a share of the prior variance. With more, a noisy model would
# go back to the same place.
_FANTASY_NOISE = 1e-6


@torch.no_grad()
def fantasize(model: Model, X: Tensor, Y: Tensor | None = None) -> Model:
    """The model given the noise-free values Y, `k x (R) x m`, at X; by default its predictions."""
    if not len(X):
        return model
    if Y is None:
        Y = posterior_mean(model, X)
    frozen = as_frozen(model, X.shape[1:-1])
    if frozen is None:
        return _Conditioned(model, X, Y)
    state = frozen.state
    noise = torch.minimum(state.noise, _FANTASY_NOISE * state.outputscale)
    by_problem = X.movedim(0, -2), Y.movedim(0, -2), state.axes.unflatten(noise)[0]
    return frozen.condition_on_observations(*by_problem)


def conditioning_factor(cov: Tensor) -> Tensor:
    """The Cholesky factor for conditioning on points of an unfrozen model.

    Its covariance carries rounding errors the size of its prior's, so a small ridge is added.
    """
    scale = largest_variance(cov)
    eye = torch.eye(cov.shape[-1], dtype=cov.dtype, device=cov.device)
    ridge = torch.finfo(cov.dtype).eps ** 0.5 * scale
    return cholesky(cov + ridge * eye, scale)


class _Conditioned(View):
    """Conditions the joint posterior of the k given points and the new ones."""

    X: Tensor
    Y: Tensor

    def __init__(self, base: Model, X: Tensor, Y: Tensor) -> None:
        if isinstance(base, _Conditioned):
            X = torch.cat([base.X, X])
            Y = torch.cat([base.Y, Y])
            base = base.base
        super().__init__(base, base.num_outputs)
        self.X = X
        self.Y = Y

    def _derive(self, X: Tensor, observation_noise: bool | Tensor) -> Posterior:
        k = len(self.X)
        together = torch.cat([self.X.expand(*X.shape[:-2], -1, -1), X], -2)
        posterior = gaussian_posterior(self.base, together)
        joint_mean, joint_cov = posterior.joint

        factor = conditioning_factor(joint_cov[..., :k, :k])
        residuals = (self.Y - joint_mean[..., :k].movedim(0, -1)).movedim(-1, 0).unsqueeze(-1)
        whitened = torch.linalg.solve_triangular(factor, residuals, upper=False)
        loadings = torch.linalg.solve_triangular(factor, joint_cov[..., :k, k:], upper=False)
        mean = joint_mean[..., k:] + (loadings * whitened).sum(-2)
        cov = joint_cov[..., k:, k:] - loadings.mT @ loadings

        if observation_noise is not False:
            noisy = as_gaussian(self.base.posterior(X, observation_noise=observation_noise))
            assert noisy is not None
            cov = cov + noisy.joint[1] - joint_cov[..., k:, k:]
        return GaussianPosterior(mean.movedim(0, -1).shape, posterior.scale, lambda: (mean, cov))
