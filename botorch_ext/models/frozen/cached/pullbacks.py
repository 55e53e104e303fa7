"""The `FrozenPosterior` of the cached tier, whose pullbacks are autograd's."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from botorch_ext.models.frozen.cached.part import Part
from botorch_ext.models.frozen.cached.process import Process
from botorch_ext.models.frozen.projection import Projection
from botorch_ext.numerics.autodiff import WithPullback, no_grad_allowing_autograd, savable
from botorch_ext.numerics.chunks import chunk_rows
from botorch_ext.numerics.gp.kernels import KERNEL_TEMPORARIES

# A call of a GPyTorch kernel costs so much that fewer points than this are not worth one.
_LEAST_POINTS = 256

# From a process and its points to two moments, each with the process's members first.
_Moments = Callable[[Process, Tensor], tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class CachedPosterior:
    """The members of one or several processes, in order. All of them see the same points."""

    parts: tuple[Part, ...]
    processes: tuple[Process, ...]

    @classmethod
    def of(cls, *parts: Part) -> Self:
        """The posterior of the parts, without their final transforms."""
        return cls(parts, tuple(part.process for part in parts))

    @property
    def num_members(self) -> int:
        return sum(process.num_members for process in self.processes)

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
        numbers_per_batch = KERNEL_TEMPORARIES * self.num_members * q * (n + q)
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

    def fantasize(self, X: Tensor, base_samples: Tensor) -> tuple[Self, Tensor]:
        """Draw the noise-free function at `1 x k x d` points, and condition on each draw."""
        by_process = base_samples.split([process.num_members for process in self.processes])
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

        def pullback(by_first: Tensor, by_second: Tensor) -> Tensor:
            # A categorical kernel, for one, passes no gradient.
            pairs = [(first, by_first), (second, by_second)]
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
