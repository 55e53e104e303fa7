"""Models whose posterior is derived from another's, such as one of some of its outputs."""

from typing import Any, cast

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model, ModelList
from botorch.posteriors import Posterior, PosteriorList, TransformedPosterior
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from botorch_ext._botorch import batch_shape, transformed
from botorch_ext.models.frozen.fused import concatenate
from botorch_ext.models.frozen.fused_gp import FrozenGP, as_frozen
from botorch_ext.models.gaussian.predictions import as_gaussian
from botorch_ext.models.gaussian_posterior import GaussianPosterior


class View(Model):
    """A model whose posterior is derived from another model's."""

    def __init__(self, base: Model, num_outputs: int) -> None:
        super().__init__()
        self.base = base
        self._num_outputs = num_outputs
        self._is_ensemble = is_ensemble(base)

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
        return transformed(posterior, posterior_transform, X)

    def _derive(self, X: Tensor, observation_noise: bool | Tensor) -> Posterior:
        raise NotImplementedError


class _SelectedOutputs(View):
    def __init__(self, base: Model, outputs: list[int], signs: Tensor) -> None:
        super().__init__(base, len(outputs))
        self.signs = signs
        self.outputs = outputs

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
        return _SelectedPosterior(posterior, signs, outputs)
    mean, cov = (t[outputs] for t in gaussian.joint)
    per_output = signs.view(-1, *[1] * (mean.dim() - 1))
    return GaussianPosterior.from_moments(mean * per_output, cov)


class _SelectedPosterior(TransformedPosterior):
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


def select_outputs(model: Model, outputs: list[int], signs: Tensor) -> Model:
    """The model of the given outputs, each multiplied by its sign, +1 or −1."""
    is_whole = outputs == list(range(model.num_outputs))
    if is_whole and (signs > 0).all():
        return model
    frozen = as_frozen(model, batch_shape(model))
    if frozen is None:
        return _SelectedOutputs(model, outputs, signs)
    state = frozen.state if is_whole else frozen.state.select_outputs(outputs)
    return FrozenGP(state.multiplied(signs))


def with_signs(model: Model, signs: Tensor) -> Model:
    """The model with each output multiplied by its sign."""
    return select_outputs(model, list(range(model.num_outputs)), signs)


def side_by_side(models: list[Model]) -> Model:
    """One model whose outputs are those of several, which have one each."""
    states = [frozen.state for frozen in map(as_frozen, models) if frozen is not None]
    if len(states) == len(models):
        return FrozenGP(concatenate(states))
    return _SideBySide(ModelList(*models), len(models))


class _SideBySide(View):
    """A `ModelList` whose posterior is one Gaussian, if those of its members are."""

    def _derive(self, X: Tensor, observation_noise: bool | Tensor) -> Posterior:
        posterior = self.base.posterior(X, observation_noise=observation_noise)
        parts = map(as_gaussian, cast(PosteriorList, posterior).posteriors)
        moments = [part.joint for part in parts if part is not None]
        if len(moments) < self.num_outputs:
            return posterior
        means, covs = zip(*moments, strict=True)
        return GaussianPosterior.from_moments(torch.cat(means), torch.cat(covs))
