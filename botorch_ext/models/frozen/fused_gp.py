"""The BoTorch model of the fused tier."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import Model
from botorch.models.transforms.input import AffineInputTransform
from botorch.posteriors import Posterior
from botorch.sampling import MCSampler
from torch import Tensor

from botorch_ext._botorch import EvalOnlyModel, transformed
from botorch_ext.models.frozen.batching import Prediction
from botorch_ext.models.frozen.fused import FusedPosterior
from botorch_ext.numerics.axes import Axes, Selection


class FrozenGP(EvalOnlyModel, GPyTorchModel):  # type: ignore[misc]
    """What `freeze` returns for a GP with a fused form: fixed data and hyperparameters.

    It is a `GPyTorchModel` because BoTorch's noisy acquisition functions cache their Cholesky
    factor only for those. As in BoTorch, a noise tensor is in the units left by the outcome
    transform.
    """

    def __init__(self, state: FusedPosterior) -> None:
        super().__init__()
        self._num_outputs = state.axes.outputs
        self._batch_shape = torch.Size(state.axes.problems)
        self._kernels = state.kernels
        self._categories = state.categories
        for name, tensor in {"present": None, **state.tensors()}.items():
            self.register_buffer(name, tensor)
        self.training = False

    @property
    def state(self) -> FusedPosterior:
        """The buffers, as they are now."""
        buffers: dict[str, Any] = self._buffers
        axes = Axes(self._num_outputs, tuple(self._batch_shape))
        # Earlier releases pickled a kernel for each GP, where one for each output is enough.
        kernels = self._kernels[:: max(len(self._kernels) // axes.outputs, 1)]
        return FusedPosterior(axes, kernels, self._categories, **buffers)

    @property
    def batch_shape(self) -> torch.Size:
        return self._batch_shape

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The posterior at `batch x q x d` points, with the arguments of `Model.posterior`."""
        if output_indices is not None:
            if isinstance(observation_noise, Tensor) and observation_noise.shape[-1] > 1:
                observation_noise = observation_noise[..., output_indices]
            subset = self.subset_output(output_indices)
            return subset.posterior(X, None, observation_noise, posterior_transform)
        state = self.state
        state.check_points(X)
        posterior = Prediction(state, X, observation_noise).posterior()
        return transformed(posterior, posterior_transform, X)

    def subset_output(self, idcs: list[int]) -> "FrozenGP":
        """The model of the outputs `idcs` alone."""
        return FrozenGP(self.state.select_outputs(list(idcs)))

    def select_problems(self, which: Selection) -> "FrozenGP":
        """The model of some of its R problems, or of one."""
        return FrozenGP(self.state.select_problems(which))

    def condition_on_observations(  # type: ignore[override]
        self, X: Tensor | list[Tensor], Y: Tensor, noise: Tensor | None = None
    ) -> "FrozenGP":
        """A new frozen model with k more observations, by a rank-k update.

        Args:
            X: `batch x k x d`, or one such tensor per output as `ModelListGP` takes them.
            Y: `batch x k x m`. Batch dimensions give a batch of models.
            noise: Their noise variances; by default the learned noise, or the mean fixed noise.
        """
        m = self.num_outputs
        X_by_output = X if isinstance(X, list) else [X] * m
        self._check_observations(X_by_output, Y)
        k, d = X_by_output[0].shape[-2:]
        batch = torch.broadcast_shapes(X_by_output[0].shape[:-2], Y.shape[:-2], self.batch_shape)
        state = self.state.broadcast(batch)

        def by_gp(values: Tensor) -> Tensor:
            """From `batch x k x m` to `M x k x 1`."""
            return values.expand(*batch, k, m).movedim(-1, 0).reshape(-1, k, 1).to(state.std)

        points = torch.stack([x.expand(*batch, k, d) for x in X_by_output])
        points = points.view(-1, k, d).to(state.std)
        new_noise = state.noise if noise is None else by_gp(noise)
        state = state.condition(points, by_gp(Y), new_noise)

        # As in BoTorch, the mean of the fixed noise levels serves for a new observation.
        num_added = k * state.noise_count.sign()
        share = num_added / (state.noise_count + k)
        mean_noise = state.noise + share * (new_noise.mean(1, keepdim=True) - state.noise)
        state = replace(state, noise=mean_noise, noise_count=state.noise_count + num_added)
        return FrozenGP(state)

    def _check_observations(self, X_by_output: list[Tensor], Y: Tensor) -> None:
        m = self.num_outputs
        if torch.is_grad_enabled() and any(t.requires_grad for t in (*X_by_output, Y)):
            raise UnsupportedError(
                "A frozen model passes no gradient to the points it is conditioned on. Detach "
                "them, or use the original model for look-ahead methods."
            )
        for X in X_by_output:
            self.state.check_points(X)
        if len(X_by_output) != m or any(Y.shape[-2:] != (X.shape[-2], m) for X in X_by_output):
            raise ValueError(
                f"`Y` must be batch x k x {m} for k points; got {tuple(Y.shape)} for points of "
                f"shape {[tuple(X.shape) for X in X_by_output]}."
            )
        if not Y.isfinite().all():
            raise ValueError("`Y` holds NaN or inf; leave those rows out.")

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None
    ) -> "FrozenGP":
        """A batch of frozen models, each conditioned on one noisy sample at X."""
        noise = True if observation_noise is None else observation_noise
        Y = sampler(self.posterior(X, observation_noise=noise))
        return self.condition_on_observations(X, Y, observation_noise)

    def original_inputs(self) -> Tensor:
        """The first output's training inputs."""
        state = self.state
        inputs = self._first_output(state.train_X)
        return inputs if state.present is None else inputs[..., state.present[0, 0] == 1, :]

    @property
    def input_transform(self) -> AffineInputTransform:
        """The input transform of the original model's first output."""
        offset = self._first_output(self.state.input_offset)
        scale = self._first_output(self.state.input_scale)
        return AffineInputTransform(offset.shape[-1], scale, offset, batch_shape=self.batch_shape)

    def _first_output(self, by_gp: Tensor) -> Tensor:
        return by_gp.unflatten(0, (self.num_outputs, *self.batch_shape))[0]

    def load_state_dict(  # type: ignore[override]
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        """Load the state of a frozen GP with the same kernels and shapes."""
        return torch.nn.Module.load_state_dict(self, state_dict, strict=strict, assign=assign)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        # The first release did not store the input transform, on which no prediction depends.
        for name in ("input_offset", "input_scale"):
            state_dict.setdefault(prefix + name, self.get_buffer(name))
        super()._load_from_state_dict(state_dict, prefix, *rest)


def as_frozen(model: Model, problems: tuple[int, ...] = ()) -> FrozenGP | None:
    """The model, if it is in the fused tier and has this problem axis: by default none."""
    return model if type(model) is FrozenGP and model.batch_shape == problems else None
