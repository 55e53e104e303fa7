"""The cached tier of `freeze`: a BoTorch model over factorised GPs, with gradients by autograd."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NoReturn, Self

import gpytorch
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
    mean_of,
    predicts_as,
    training_inputs,
    transformed,
    variance_of,
)
from botorch_ext.models.frozen.cached.process import Part, Process, check_exact
from botorch_ext.models.frozen.contract import refuse
from botorch_ext.models.frozen.fused import Projection
from botorch_ext.models.gaussian_posterior import GaussianPosterior
from botorch_ext.numerics.autodiff import (
    WithPullback,
    apply_with_pullback,
    no_grad_allowing_autograd,
    savable,
)
from botorch_ext.numerics.axes import Axes, Selection
from botorch_ext.numerics.chunks import chunk_rows
from botorch_ext.numerics.gp.kernels import KERNEL_TEMPORARIES

# The `FrozenPosterior` of the cached tier, whose pullbacks are autograd's.

# A call of a GPyTorch kernel costs so much that fewer points than this are not worth one.
_LEAST_POINTS = 256

# From a process and its points to two moments, each with the process's GPs first.
_Moments = Callable[[Process, Tensor], tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class CachedPosterior:
    """The GPs of one or several processes, in order. They are one problem, and see its points."""

    axes: Axes
    parts: tuple[Part, ...]
    processes: tuple[Process, ...]

    @classmethod
    def of(cls, *parts: Part) -> Self:
        """The posterior of the parts, without their final transforms."""
        if is_ensemble(parts[0].gp):
            axes = Axes(len(parts), ensemble=tuple(parts[0].batch_shape))
        else:
            axes = Axes(sum(part.batch_shape.numel() for part in parts))
        return cls(axes, parts, tuple(part.process for part in parts))

    @property
    def dtype(self) -> torch.dtype:
        return self.processes[0].factor.dtype

    @property
    def device(self) -> torch.device:
        return self.processes[0].factor.device

    @property
    def outcome_scale(self) -> Tensor:
        return torch.cat([process.scale for process in self.processes])

    def check_points(self, X: Tensor) -> None:
        """Refuse points of the wrong dimension."""
        for part in self.parts:
            part.check_points(X)

    def chunk_size(self, q: int = 1) -> int:
        """How many q-batches to predict at once."""
        n = max(process.factor.shape[-1] for process in self.processes)
        numbers_per_batch = KERNEL_TEMPORARIES * self.axes.num_gps * q * (n + q)
        return chunk_rows(numbers_per_batch, self.device, least=max(1, _LEAST_POINTS // q))

    def marginals(self, X: Tensor) -> WithPullback:
        """Means, `M x N x S`, and σ, `M x N x 1`, at `1 x N x d` points."""
        return self._with_pullback(Process.marginals, X)

    def joint(self, X: Tensor) -> WithPullback:
        """Means, `M x b x q`, and covariances, `M x b x q x q`, at `1 x b x q x d` points."""
        return self._with_pullback(Process.joint, X)

    def project(self, X: Tensor) -> Projection:
        """`b x q x d` points, for their covariance with others."""
        pairs = zip(self.parts, self.processes, strict=True)
        points = X.to(self.dtype)
        return Projection.of_all(
            [process.project(part.with_tasks(points)) for part, process in pairs]
        )

    def select_problems(self, which: Selection) -> Self:
        """The posterior itself, which has a single problem."""
        return self

    def fantasize(self, X: Tensor, base_samples: Tensor) -> tuple[Self, Tensor]:
        """Draw the noise-free function at `1 x k x d` points, and condition on each draw."""
        by_process = base_samples.split([process.num_gps for process in self.processes])
        processes = []
        draws = []
        with no_grad_allowing_autograd():
            for part, process, samples in zip(self.parts, self.processes, by_process, strict=True):
                extended, values = process.fantasize(part.with_tasks(X[0]), samples)
                processes.append(extended)
                draws.append(values)
        return replace(self, processes=tuple(processes)), torch.cat(draws)

    def _with_pullback(self, moments: _Moments, X: Tensor) -> WithPullback:
        with torch.inference_mode(False), torch.enable_grad():
            points = X.detach().clone().requires_grad_()
            by_process = [
                moments(process, part.with_tasks(points.squeeze(0)))
                for part, process in zip(self.parts, self.processes, strict=True)
            ]
            first, second = (torch.cat(tensors) for tensors in zip(*by_process, strict=True))

        def pullback(grad_first: Tensor, grad_second: Tensor) -> Tensor:
            # A categorical kernel, for one, passes no gradient.
            pairs = [(first, grad_first), (second, grad_second)]
            pairs = [(result, by) for result, by in pairs if result.requires_grad]
            if not pairs:
                return torch.zeros_like(points)
            results = [result for result, _ in pairs]
            weights = [savable(by).expand_as(result) for result, by in pairs]
            with torch.inference_mode(False):
                return torch.autograd.grad(
                    results, points, weights, retain_graph=True, materialize_grads=True
                )[0]

        return first.detach(), second.detach(), pullback


# The BoTorch model of the cached tier.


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
        """The frozen posterior, if the outputs are independent Gaussians."""
        is_other = any(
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
        return transformed(posterior, posterior_transform, X)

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
        """The input transform of the first GP."""
        part = self.parts[0]
        transform = input_transform_of(part.gp)
        if transform is not None:
            return transform
        ones = part.factor.new_ones(part.d)
        return AffineInputTransform(part.d, ones, torch.zeros_like(ones))

    def train(self, mode: bool = True) -> Self:
        """Do nothing, since the copy of the model must stay in eval mode."""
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
    num_gps, _, rows = mean.shape
    return mean.view(num_gps, *batch, rows), cov.view(num_gps, *batch, rows, rows)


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
    """A posterior of independent Gaussians, whose moments are computed when they are first read."""
    state = CachedPosterior.of(*parts)
    # The caller may change its points, or leave its grad mode, before the moments are read.
    points = X.to(state.dtype, copy=True)
    grad_enabled = torch.is_grad_enabled()
    outputs_first = state.axes.outputs, *X.shape[:-1]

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
    shape = torch.Size((*X.shape[:-1], state.axes.outputs))
    return GaussianPosterior(shape, scale, joint, marginals)


def _transformed_posterior(part: Part, X: Tensor) -> Posterior:
    gaussian = _gaussian_posterior([part], X)
    if part.final_transform is None:
        return gaussian
    # BoTorch's transforms ask for the exact class.
    return part.final_transform.untransform_posterior(GPyTorchPosterior(gaussian.distribution))


# A cached model calls code of the user's, so it is checked once against its original.

# The points of the comparison: so many batches of so many.
_BATCHES = 2
_Q = 3
# eps to this power, as a share of the prior's σ: far above the rounding of two different solves.
_TOLERANCE_POWER = 0.25


def verify(model: CachedGP) -> None:
    """Refuse a model that predicts otherwise, as with a transform that mixes the points' rows."""
    X = _test_points(model.parts[0], model.original_inputs())
    expected = _moments(model.original.posterior(X))
    actual = _moments(model.posterior(X))
    if expected.shape != actual.shape:
        refuse("posterior of this", model.original)

    prior_sigma = max(float((part.factor[:, :1, :1] * part.scale).max()) for part in model.parts)
    share = torch.finfo(actual.dtype).eps ** _TOLERANCE_POWER
    units = actual.new_tensor([prior_sigma, prior_sigma**2])
    tolerance = share * (units + expected.abs()) + _variance_floor(actual)
    if not ((actual - expected).abs() <= tolerance).all():
        refuse("posterior of this", model.original)


def _test_points(part: Part, inputs: Tensor) -> Tensor:
    """New points whose every coordinate is a training point's, and so a valid category or task."""
    rows = torch.arange(_BATCHES * _Q, device=inputs.device).unsqueeze(1)
    columns = torch.arange(part.d, device=inputs.device)
    X = inputs.gather(0, (rows * (columns + 1) + columns) % len(inputs))
    if part.tasks is not None:
        X = torch.cat([X[:, : part.tasks.column], X[:, part.tasks.column + 1 :]], 1)
    return X.view(_BATCHES, _Q, -1)


def _moments(posterior: Posterior) -> Tensor:
    return torch.stack([mean_of(posterior), variance_of(posterior)], -1)


def _variance_floor(like: Tensor) -> Tensor:
    """GPyTorch reports no variance below this."""
    return like.new_tensor([0.0, gpytorch.settings.min_variance.value(like.dtype)])
