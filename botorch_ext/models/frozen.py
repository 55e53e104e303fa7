"""The BoTorch model around a `GPState`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.transforms.input import AffineInputTransform
from botorch.posteriors import Posterior
from botorch.sampling import MCSampler
from torch import Tensor

from botorch_ext.models.posterior import GaussianPosterior
from botorch_ext.models.state import GPState
from botorch_ext.numerics.autodiff import apply_with_pullback


class FrozenGP(GPyTorchModel):
    """What `freeze` returns: a GP with fixed data and hyperparameters.

    It is a `GPyTorchModel` because BoTorch's noisy criteria cache their Cholesky factor only for
    those. As in BoTorch, a noise tensor is in the units left by the outcome transform.
    """

    present: Tensor | None

    def __init__(self, state: GPState, num_outputs: int, batch_shape: tuple[int, ...] = ()) -> None:
        super().__init__()
        self._num_outputs, self._batch_shape = num_outputs, torch.Size(batch_shape)
        self._kernels, self._categories = state.kernels, state.categories
        # Members are ordered output first, then by batch.
        for name, tensor in {"present": None, **state.tensors()}.items():
            self.register_buffer(name, tensor)
        self.training = False

    @property
    def state(self) -> GPState:
        """The buffers, as they are now."""
        return GPState(self._kernels, self._categories, **self._buffers)  # type: ignore[arg-type]

    @property
    def batch_shape(self) -> torch.Size:
        return self._batch_shape

    # As in a BoTorch model in eval mode, `train_inputs` have been through `input_transform`.
    # BoTorch's initialisers and its proximal wrapper read them. All are those of the first output.
    _has_transformed_inputs = True

    @property
    def _original_train_inputs(self) -> Tensor:  # type: ignore[override]
        inputs = self._first_output(self.state.train_X)
        return inputs if self.present is None else inputs[..., self.present[0, 0] > 0, :]

    @property
    def input_transform(self) -> AffineInputTransform:
        """That of the original model. `posterior` takes untransformed points, as ever."""
        offset = self._first_output(self.state.input_offset)
        scale = self._first_output(self.state.input_scale)
        return AffineInputTransform(offset.shape[-1], scale, offset, batch_shape=self.batch_shape)

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The training inputs, transformed."""
        return (self.input_transform.transform(self._original_train_inputs),)

    def _first_output(self, members: Tensor) -> Tensor:
        return members.unflatten(0, (self.num_outputs, *self.batch_shape))[0]

    def _set_transformed_inputs(self) -> None:
        """There is no training mode."""

    def _revert_to_original_inputs(self) -> None:
        """There is no training mode."""

    def load_state_dict(  # type: ignore[override]
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        """Load the snapshot of a GP with the same kernels and shapes."""
        return torch.nn.Module.load_state_dict(self, state_dict, strict=strict, assign=assign)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        # The first release did not store the input transform, on which no prediction depends.
        for name in ("input_offset", "input_scale"):
            state_dict.setdefault(prefix + name, self.get_buffer(name))
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def check_inputs(self, X: Tensor) -> None:
        """Refuse points of the wrong dimension, which would otherwise broadcast."""
        d = self.get_buffer("center").shape[-1]
        if X.dim() < 2 or X.shape[-1] != d:
            raise ValueError(f"`X` must be batch x q x {d}; got shape {tuple(X.shape)}.")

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
        self.check_inputs(X)
        state, m, (q, d) = self.state, self.num_outputs, X.shape[-2:]
        batch, own = X.shape[:-2], self.batch_shape
        # The posterior is lazy, so it needs its own copy of the points and of the grad mode.
        points, grad_mode = X.to(state.std.dtype, copy=True), torch.is_grad_enabled()
        if own:
            batch = torch.broadcast_shapes(batch, own)
            state, own = self._expand(batch[-len(own) :]), batch[-len(own) :]
            points = points.expand(*batch, q, d).reshape(-1, own.numel(), q, d).transpose(0, 1)
            points = points.repeat(m, 1, 1, 1)
        else:
            points = points.reshape(1, batch.numel(), q, d)

        def arrange(t: Tensor) -> Tensor:
            """From `members x rows x ...` to `m x batch x ...`."""
            rows = t.unflatten(0, (m, -1)).transpose(1, 2) if own else t
            return rows.reshape(m, *batch, *t.shape[2:])

        def per_member(t: Tensor) -> Tensor:
            return t.view(m, *[1] * (len(batch) - len(own)), *own, 1)

        noise = None
        if observation_noise is not False:
            level = per_member(state.noise)
            if isinstance(observation_noise, Tensor):
                level = observation_noise.expand(*batch, q, m).movedim(-1, 0)
            noise = level * per_member(state.std.square() / state.outputscale)

        def marginals() -> tuple[Tensor, Tensor]:
            moments = apply_with_pullback(state.marginals, points.flatten(1, 2), state.rows())
            mean, sigma = (arrange(t.view(len(t), points.shape[1], q)) for t in moments)
            return mean, sigma.square() if noise is None else sigma.square() + noise

        def joint() -> tuple[Tensor, Tensor]:
            mean, cov = map(arrange, apply_with_pullback(state.joint, points, state.rows(q)))
            return mean, cov if noise is None else cov + torch.diag_embed(noise.expand(mean.shape))

        def in_mode(moments: Callable[[], Any]) -> Callable[[], Any]:
            def run() -> Any:
                with torch.set_grad_enabled(grad_mode):
                    return moments()

            return run

        scale = per_member(state.std.square()).unsqueeze(-1)
        shape = torch.Size((*batch, q, m))
        posterior = GaussianPosterior(shape, scale, in_mode(joint), in_mode(marginals))
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    def _members(self) -> Tensor:
        members = torch.arange(self.num_outputs * self.batch_shape.numel(), device="cpu")
        return members.view(self.num_outputs, *self.batch_shape)

    def _expand(self, batch: torch.Size) -> GPState:
        if batch == self.batch_shape:
            return self.state
        members = self._members().movedim(0, -1).expand(*batch, -1).movedim(-1, 0)
        return self.state.select(members.flatten().tolist())

    def subset_output(self, idcs: list[int]) -> "FrozenGP":
        """The model of the outputs `idcs` alone."""
        state = self.state.select(self._members()[list(idcs)].flatten().tolist())
        return FrozenGP(state, len(idcs), self.batch_shape)

    def condition_on_observations(  # type: ignore[override]
        self, X: Tensor | list[Tensor], Y: Tensor, noise: Tensor | None = None
    ) -> "FrozenGP":
        """A new snapshot with k more observations, by a rank-k update.

        Args:
            X: `batch x k x d`, or one such tensor per output as `ModelListGP` takes them.
            Y: `batch x k x m`. Batch dimensions give a batch of models.
            noise: Their noise variances; by default the learned noise, or the mean fixed noise.
        """
        m, each = self.num_outputs, X if isinstance(X, list) else [X] * self.num_outputs
        if torch.is_grad_enabled() and any(t.requires_grad for t in (*each, Y)):
            raise UnsupportedError(
                "A frozen model passes no gradient to the points it is conditioned on. Detach "
                "them, or use the original model for look-ahead criteria."
            )
        for points in each:
            self.check_inputs(points)
        if len(each) != m or any(Y.shape[-2:] != (x.shape[-2], m) for x in each):
            raise ValueError(
                f"`Y` must be batch x k x {m} for k points; got {tuple(Y.shape)} for points of "
                f"shape {[tuple(x.shape) for x in each]}."
            )
        if not Y.isfinite().all():
            raise ValueError("`Y` holds NaN or inf; leave those rows out.")
        batch = torch.broadcast_shapes(each[0].shape[:-2], Y.shape[:-2], self.batch_shape)
        state, (k, d) = self._expand(batch), each[0].shape[-2:]

        def by_member(t: Tensor) -> Tensor:
            return t.expand(*batch, k, m).movedim(-1, 0).reshape(-1, k, 1).to(state.std)

        inputs = torch.stack([x.expand(*batch, k, d) for x in each]).view(-1, k, d).to(state.std)
        levels = state.noise if noise is None else by_member(noise)
        state = state.condition(inputs, by_member(Y), levels)
        added = k * state.noise_count.sign()
        share = added / (state.noise_count + k)
        mean_noise = state.noise + share * (levels.mean(1, keepdim=True) - state.noise)
        state = replace(state, noise=mean_noise, noise_count=state.noise_count + added)
        return FrozenGP(state, m, batch)

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None
    ) -> "FrozenGP":
        """A batch of snapshots, each conditioned on one noisy sample at X."""
        noise = True if observation_noise is None else observation_noise
        Y = sampler(self.posterior(X, observation_noise=noise))
        return self.condition_on_observations(X, Y, observation_noise)
