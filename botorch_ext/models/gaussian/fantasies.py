"""Any Gaussian model conditioned on values that have not been observed, without a refit."""

import torch
from botorch.models.model import Model
from botorch.posteriors import Posterior
from torch import Tensor

from botorch_ext.models.frozen.fused_gp import as_frozen
from botorch_ext.models.gaussian.predictions import as_gaussian, gaussian_posterior, posterior_mean
from botorch_ext.models.gaussian.views import View
from botorch_ext.models.gaussian_posterior import GaussianPosterior, largest_variance
from botorch_ext.numerics.gp.linalg import cholesky

# A fantasy has next to no noise, as a share of the prior variance. With more, a noisy model would
# go back to the same place.
_FANTASY_NOISE = 1e-6


@torch.no_grad()
def fantasize(model: Model, X: Tensor, Y: Tensor | None = None) -> Model:
    """The model given the noise-free values Y, `k x m`, at X; by default its own predictions."""
    if not len(X):
        return model
    if Y is None:
        Y = posterior_mean(model, X)
    frozen = as_frozen(model)
    if frozen is None:
        return _Conditioned(model, X, Y)
    state = frozen.state
    noise = torch.minimum(state.noise, _FANTASY_NOISE * state.outputscale)
    return frozen.condition_on_observations(X, Y, noise.view(1, -1))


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
