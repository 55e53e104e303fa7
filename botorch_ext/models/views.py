"""Any model with some outputs negated, or told of further values, without a refit."""

from dataclasses import replace
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.posteriors import Posterior, TransformedPosterior
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from botorch_ext.models.frozen import FrozenGP
from botorch_ext.models.gaussian import (
    as_gaussian,
    batch_shape,
    is_plain_snapshot,
    joint,
    pooled_mean,
)
from botorch_ext.models.posterior import GaussianPosterior
from botorch_ext.numerics.gp.linalg import cholesky


class View(Model):
    """A model whose posterior is derived from another model's."""

    def __init__(self, base: Model, num_outputs: int) -> None:
        super().__init__()
        self.base, self._num_outputs, self._is_ensemble = base, num_outputs, is_ensemble(base)

    @property
    def num_outputs(self) -> int:
        return self._num_outputs

    @property
    def batch_shape(self) -> torch.Size:
        return batch_shape(self.base)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
        **unused: Any,
    ) -> Posterior:
        """The posterior at `batch x q x d` points, with the arguments of `Model.posterior`."""
        # The first release took the transform as the second argument.
        if isinstance(output_indices, PosteriorTransform):
            return self.posterior(X, posterior_transform=output_indices)
        posterior = self._derive(X, observation_noise)
        if output_indices is not None:
            posterior = _select(posterior, X.new_ones(len(output_indices)), list(output_indices))
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    def _derive(self, X: Tensor, observation_noise: bool | Tensor) -> Posterior:
        raise NotImplementedError


class _Oriented(View):
    def __init__(self, base: Model, signs: Tensor, outputs: list[int]) -> None:
        super().__init__(base, len(outputs))
        self.signs, self.outputs = signs, outputs

    def _derive(self, X: Tensor, observation_noise: bool | Tensor) -> Posterior:
        options: dict[str, Any] = {}
        if isinstance(observation_noise, Tensor):
            every_output = X.new_zeros(*observation_noise.shape[:-1], self.base.num_outputs)
            every_output[..., self.outputs] = observation_noise.to(X)
            options["observation_noise"] = every_output
        elif observation_noise:
            options["observation_noise"] = True
        return _select(self.base.posterior(X, **options), self.signs.to(X), self.outputs)


def _select(posterior: Posterior, signs: Tensor, outputs: list[int]) -> Posterior:
    """The posterior of some outputs, each multiplied by its sign."""
    if (gaussian := as_gaussian(posterior)) is None:
        return _Selected(posterior, signs, outputs)
    mean, cov = (t[outputs] for t in gaussian.joint)
    return GaussianPosterior.from_moments(mean * signs.view(-1, *[1] * (mean.dim() - 1)), cov)


class _Selected(TransformedPosterior):
    def __init__(self, posterior: Posterior, signs: Tensor, outputs: list[int]) -> None:
        super().__init__(
            posterior,
            lambda samples: samples[..., outputs] * signs,
            lambda mean, variance: mean[..., outputs] * signs,
            lambda mean, variance: variance[..., outputs],
        )
        self._m = len(outputs)

    def _extended_shape(self, sample_shape: torch.Size = torch.Size()) -> torch.Size:  # noqa: B008
        return torch.Size([*super()._extended_shape(sample_shape)[:-1], self._m])


def orient(model: Model, signs: Tensor, outputs: list[int] | None = None) -> Model:
    """The model of the chosen outputs, by default all, each multiplied by its sign."""
    everything = list(range(model.num_outputs))
    outputs = everything if outputs is None else outputs
    if outputs == everything and (signs > 0).all():
        return model
    if not is_plain_snapshot(model):
        return _Oriented(model, signs, outputs)
    assert isinstance(model, FrozenGP)
    state = model.state if outputs == everything else model.state.select(outputs)
    flip = signs.to(state.std).view(-1, 1, 1)
    state = replace(state, offset=state.offset * flip, whitened=state.whitened * flip)
    return FrozenGP(state, len(outputs))


class _Told(View):
    X: Tensor
    Y: Tensor

    def __init__(self, base: Model, X: Tensor, Y: Tensor) -> None:
        if isinstance(base, _Told):
            X, Y = torch.cat([base.X, X]), torch.cat([base.Y, Y])
            base = base.base
        super().__init__(base, base.num_outputs)
        self.X, self.Y = X, Y

    def _derive(self, X: Tensor, observation_noise: bool | Tensor) -> Posterior:
        k = len(self.X)
        posterior = joint(self.base, torch.cat([self.X.expand(*X.shape[:-2], -1, -1), X], -2))
        mean, cov = posterior.joint
        factor = given_factor(cov[..., :k, :k])
        surprise = (self.Y - mean[..., :k].movedim(0, -1)).movedim(-1, 0).unsqueeze(-1)
        loadings, scores = (
            torch.linalg.solve_triangular(factor, t, upper=False)
            for t in (cov[..., :k, k:], surprise)
        )
        mean = mean[..., k:] + (loadings * scores).sum(-2)
        cov = cov[..., k:, k:] - loadings.mT @ loadings
        if observation_noise is not False:
            noisy = as_gaussian(self.base.posterior(X, observation_noise=observation_noise))
            assert noisy is not None
            cov = cov + noisy.joint[1] - posterior.joint[1][..., k:, k:]
        return GaussianPosterior(mean.movedim(0, -1).shape, posterior.scale, lambda: (mean, cov))


def given_factor(cov: Tensor) -> Tensor:
    """The Cholesky factor for conditioning on points of an unfrozen model.

    Its covariance carries rounding errors the size of its prior's, so a small ridge is added.
    """
    scale = cov.detach().diagonal(0, -2, -1).amax(-1)[..., None, None]
    eye = torch.eye(cov.shape[-1], dtype=cov.dtype, device=cov.device)
    return cholesky(cov + torch.finfo(cov.dtype).eps ** 0.5 * scale * eye, scale)


def tell(model: Model, X: Tensor, Y: Tensor | None = None) -> Model:
    """The model once it believes the values Y, `k x m`, at X; by default its own predictions."""
    if not len(X):
        return model
    with torch.no_grad():
        if Y is None:
            Y = pooled_mean(model, X)
        if not is_plain_snapshot(model):
            return _Told(model, X, Y)
        assert isinstance(model, FrozenGP)
        # A lie has no noise, or a noisy model would go back to the same place.
        noise = torch.minimum(model.state.noise, 1e-6 * model.state.outputscale).view(1, -1)
        return model.condition_on_observations(X, Y, noise)
