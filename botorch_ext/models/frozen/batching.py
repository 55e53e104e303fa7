"""Between BoTorch's batch shapes and the flat GPs of a `FrozenPosterior`."""

import torch
from torch import Tensor

from botorch_ext.models.frozen.fused import FusedPosterior
from botorch_ext.models.gaussian_posterior import GaussianPosterior
from botorch_ext.numerics.autodiff import apply_with_pullback


class Prediction:
    """One call of `posterior`, whose moments are computed only when they are asked for.

    Attributes:
        batch: The batch shape of the posterior.
        model_batch: Its last dimensions, along which the models differ.
        points: `(M or 1) x b x q x d`, with b the remaining batch dimensions, flattened.
    """

    def __init__(self, state: FusedPosterior, X: Tensor, observation_noise: bool | Tensor) -> None:
        self.m = state.axes.outputs
        model_batch = state.axes.problems
        self.q, d = X.shape[-2:]
        self.observation_noise = observation_noise
        # The caller may change its points, or leave its grad mode, before the moments are read.
        points = X.to(state.dtype, copy=True)
        self.grad_enabled = torch.is_grad_enabled()

        if model_batch:
            self.batch = torch.broadcast_shapes(X.shape[:-2], model_batch)
            self.model_batch = self.batch[-len(model_batch) :]
            self.state = state.broadcast(self.model_batch)
            points = points.expand(*self.batch, self.q, d)
            points = points.reshape(-1, self.model_batch.numel(), self.q, d).transpose(0, 1)
            self.points = points.repeat(self.m, 1, 1, 1)
        else:
            self.batch = X.shape[:-2]
            self.model_batch = torch.Size()
            self.state = state
            self.points = points.reshape(1, self.batch.numel(), self.q, d)
        self.noise = self._noise()

    def posterior(self) -> GaussianPosterior:
        """The lazy posterior."""
        shape = torch.Size((*self.batch, self.q, self.m))
        prior_variance = self._per_gp(self.state.std.square()).unsqueeze(-1)
        return GaussianPosterior(shape, prior_variance, self._joint, self._marginals)

    def _marginals(self) -> tuple[Tensor, Tensor]:
        state = self.state
        with torch.set_grad_enabled(self.grad_enabled):
            flat = self.points.flatten(1, 2)
            mean, sigma = apply_with_pullback(state.marginals, flat, state.chunk_size())
            by_batch = state.axes.num_gps, self.points.shape[1], self.q
            variance = self._unflatten(sigma.view(by_batch)).square()
            if self.noise is not None:
                variance = variance + self.noise
            return self._unflatten(mean.view(by_batch)), variance

    def _joint(self) -> tuple[Tensor, Tensor]:
        state = self.state
        with torch.set_grad_enabled(self.grad_enabled):
            moments = apply_with_pullback(state.joint, self.points, state.chunk_size(self.q))
            mean, cov = map(self._unflatten, moments)
            if self.noise is not None:
                cov = cov + torch.diag_embed(self.noise.expand(mean.shape))
            return mean, cov

    def _noise(self) -> Tensor | None:
        """The noise variance in outcome units, which broadcasts to `m x batch x q`."""
        if self.observation_noise is False:
            return None
        if isinstance(self.observation_noise, Tensor):
            noise = self.observation_noise.expand(*self.batch, self.q, self.m).movedim(-1, 0)
        else:
            noise = self._per_gp(self.state.noise)
        return noise * self._per_gp(self.state.std.square() / self.state.outputscale)

    def _unflatten(self, tensor: Tensor) -> Tensor:
        """From `M x b x ...` to `m x batch x ...`."""
        trailing = tensor.shape[2:]
        if self.model_batch:
            tensor = tensor.unflatten(0, (self.m, -1)).transpose(1, 2)
        return tensor.reshape(self.m, *self.batch, *trailing)

    def _per_gp(self, tensor: Tensor) -> Tensor:
        """From `M x 1 x 1` to a shape that broadcasts to `m x batch x q`."""
        shared = [1] * (len(self.batch) - len(self.model_batch))
        return tensor.view(self.m, *shared, *self.model_batch, 1)
