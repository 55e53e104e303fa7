"""The BoTorch model of the cached tier."""

import copy
from typing import Any, NoReturn, Self

import torch
from botorch.acquisition.cached_cholesky import supports_cache_root
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import Model
from botorch.models.transforms.input import AffineInputTransform, InputTransform
from botorch.posteriors import GPyTorchPosterior, Posterior, PosteriorList
from botorch.posteriors.fully_bayesian import GaussianMixturePosterior
from botorch.sampling import MCSampler
from botorch.sampling.pathwise import SamplePath, draw_matheron_paths
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from botorch.utils.transforms import is_ensemble
from gpytorch.distributions import MultitaskMultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor

from botorch_ext._botorch import (
    EvalOnlyModel,
    batch_shape,
    input_transform_of,
    predicts_as,
    training_inputs,
)
from botorch_ext.models.frozen.cached.part import Part, check_exact
from botorch_ext.models.frozen.cached.pullbacks import CachedPosterior
from botorch_ext.models.frozen.refusal import refuse
from botorch_ext.models.gaussian_posterior import GaussianPosterior
from botorch_ext.numerics.autodiff import apply_with_pullback


class CachedGP(EvalOnlyModel, GPyTorchModel):  # type: ignore[misc]
    """What `freeze` returns for an exact GP with no fused form.

    The noise-free posterior comes from the cached factors. All else, such as observation noise,
    fantasies and sample paths, is left to a private copy of the model, at BoTorch's own speed.

    Args:
        is_on_loan: Use the model itself and no copy. It must then stay as it is.

    Attributes:
        original: That copy.
        parts: Its GPs: one, or those of a list.
    """

    def __init__(self, model: Model, is_on_loan: bool = False) -> None:
        super().__init__()
        for gp in _gps_of(model):
            check_exact(gp)
        self.original: Any = model if is_on_loan else copy.deepcopy(model).requires_grad_(False)
        self.original.eval()
        self._is_list = predicts_as(model, ModelListGP)
        parts = [Part(gp) for gp in _gps_of(self.original)]
        self.parts: Any = torch.nn.ModuleList(parts)
        self._num_outputs = model.num_outputs
        self._is_ensemble = is_ensemble(model)
        self._supports_cache_root = supports_cache_root(model)
        self.training = False
        if self._is_list:
            _check_list(model, parts)

    @property
    def batch_shape(self) -> torch.Size:
        return batch_shape(self.original)

    @property
    def state(self) -> CachedPosterior | None:
        """The posterior with one member for each output, if those are independent Gaussians."""
        is_other = self._is_ensemble or any(
            part.has_correlated_outputs or part.final_transform is not None for part in self.parts
        )
        return None if is_other else CachedPosterior.of(*self.parts)

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The posterior at `batch x q x d` points, with the arguments of `Model.posterior`."""
        options: dict[str, Any] = {}
        if output_indices is not None:
            options["output_indices"] = output_indices
        if observation_noise is not False:
            options["observation_noise"] = observation_noise
        if options or (self._is_ensemble and posterior_transform is not None):
            return self.original.posterior(X, posterior_transform=posterior_transform, **options)

        for part in self.parts:
            part.check_points(X)
        if any(part.final_transform is not None for part in self.parts):
            each = [_transformed_posterior(part, X) for part in self.parts]
            posterior = PosteriorList(*each) if self._is_list else each[0]
        else:
            posterior = _gaussian_posterior(list(self.parts), X)
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    # What is left to the original

    def subset_output(self, idcs: list[int]) -> "CachedGP":
        """The model of the outputs `idcs` alone."""
        return CachedGP(self.original.subset_output(idcs))

    def condition_on_observations(self, X: Any, Y: Tensor, *args: Any, **options: Any) -> Model:
        """The original with further observations. It is not frozen."""
        return self.original.condition_on_observations(X, Y, *args, **options)

    def fantasize(self, X: Tensor, sampler: MCSampler, *args: Any, **options: Any) -> Model:
        """The original's fantasies. They are not frozen."""
        return self.original.fantasize(X, sampler, *args, **options)

    # As an `EvalOnlyModel`

    def original_inputs(self) -> Tensor:
        """The first GP's training inputs."""
        inputs = training_inputs(self.original)
        assert inputs is not None
        return inputs

    @property
    def input_transform(self) -> InputTransform:
        """That of the first GP."""
        part = self.parts[0]
        transform = input_transform_of(part.gp)
        if transform is not None:
            return transform
        ones = part.factor.new_ones(part.d)
        return AffineInputTransform(part.d, ones, torch.zeros_like(ones))

    def train(self, mode: bool = True) -> Self:
        """Nothing: the copy must stay in eval mode."""
        return self

    def load_state_dict(self, *args: Any, **options: Any) -> NoReturn:
        """Refuse, since a state dict lacks the training data."""
        self._load_from_state_dict()

    def _load_from_state_dict(self, *args: Any, **options: Any) -> NoReturn:
        raise UnsupportedError(
            "This frozen model cannot load a state dict. Load it into the original model, and "
            "freeze that again."
        )


@DrawMatheronPaths.register(CachedGP)
def _draw_paths(model: CachedGP, **options: Any) -> SamplePath:
    return draw_matheron_paths(model.original, **options)


def _gps_of(model: Any) -> list[Model]:
    return list(model.models) if predicts_as(model, ModelListGP) else [model]


def _check_list(model: Model, parts: list[Part]) -> None:
    """Refuse lists whose posterior BoTorch puts together in some other way."""
    ensembles = {part.batch_shape if is_ensemble(part.gp) else None for part in parts}
    dtypes = {part.factor.dtype for part in parts}
    if len(ensembles) > 1 or len(dtypes) > 1:
        refuse("mix of ensemble sizes or dtypes in this", model)
    if any(part.has_correlated_outputs for part in parts):
        refuse("multi-task model with several outputs in this", model)


def _joint(parts: list[Part], X: Tensor) -> tuple[Tensor, Tensor]:
    """Means, `M x batch x rows`, and covariances, `M x batch x rows x rows`, at `batch x q x d`."""
    state = CachedPosterior.of(*parts)
    batch = X.shape[:-2]
    q, d = X.shape[-2:]
    points = X.to(state.dtype).reshape(1, batch.numel(), q, d)
    mean, cov = apply_with_pullback(state.joint, points, state.chunk_size(q))
    members, _, rows = mean.shape
    return mean.view(members, *batch, rows), cov.view(members, *batch, rows, rows)


def _gaussian_posterior(parts: list[Part], X: Tensor) -> GPyTorchPosterior:
    """The posterior before any final transform, of the class that BoTorch would give."""
    first = parts[0]
    if first.has_correlated_outputs and first.lacks_task_column(X):
        # The rows are the q points of each task in turn.
        mean, cov = _joint(parts, X)
        by_task = mean[0].unflatten(-1, (-1, X.shape[-2])).mT
        normal = MultitaskMultivariateNormal(by_task, to_linear_operator(cov[0]), interleaved=False)
        return GPyTorchPosterior(normal)
    if is_ensemble(first.gp):
        # The ensemble becomes the last batch axis.
        mean, cov = (moment.unflatten(0, (len(parts), -1)) for moment in _joint(parts, X))
        gaussian = GaussianPosterior.from_moments(mean.movedim(1, -2), cov.movedim(1, -3))
        return GaussianMixturePosterior(gaussian.distribution)
    return _independent_posterior(parts, X)


def _independent_posterior(parts: list[Part], X: Tensor) -> GaussianPosterior:
    """Its moments are computed only when they are asked for."""
    state = CachedPosterior.of(*parts)
    # The caller may change its points, or leave its grad mode, before the moments are read.
    points = X.to(state.dtype, copy=True)
    grad_enabled = torch.is_grad_enabled()
    outputs_first = state.num_members, *X.shape[:-1]

    def joint() -> tuple[Tensor, Tensor]:
        with torch.set_grad_enabled(grad_enabled):
            return _joint(parts, points)

    def marginals() -> tuple[Tensor, Tensor]:
        with torch.set_grad_enabled(grad_enabled):
            flat = points.reshape(1, -1, points.shape[-1])
            mean, sigma = apply_with_pullback(state.marginals, flat, state.chunk_size())
            return mean.view(outputs_first), sigma.view(outputs_first).square()

    # The first entry of a factor, squared, is a prior variance with noise.
    prior_variance = torch.cat([(part.factor[:, :1, :1] * part.scale).square() for part in parts])
    scale = prior_variance.view(-1, *[1] * X.dim())
    shape = torch.Size((*X.shape[:-1], state.num_members))
    return GaussianPosterior(shape, scale, joint, marginals)


def _transformed_posterior(part: Part, X: Tensor) -> Posterior:
    gaussian = _gaussian_posterior([part], X)
    if part.final_transform is None:
        return gaussian
    # BoTorch's transforms ask for the exact class.
    return part.final_transform.untransform_posterior(GPyTorchPosterior(gaussian.distribution))
