"""Posterior sample paths of a frozen model, for Thompson sampling and entropy search.

BoTorch draws the paths. For each output it is given an ordinary GP on the kernel's own features.
"""

from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.sampling.pathwise import SamplePath, draw_matheron_paths
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel
from gpytorch.means import ZeroMean
from torch import Tensor

from botorch_ext.models.frozen.fused_gp import FrozenGP
from botorch_ext.models.settings import data_taken_as_given
from botorch_ext.numerics.gp.kernels import KERNEL_SCALES, MATERN_ORDERS, embed


def _unit_gp(model: FrozenGP) -> SingleTaskGP:
    """A frozen model of one output as a GP of zero mean and unit variance on its features."""
    state = model.state
    targets = state.factor @ state.whitened / state.std
    # The factor is that of the kernel matrix, whose diagonal is 1, plus the noise.
    noise = state.factor.square().sum(-1, keepdim=True) - 1
    noise = noise.clamp_min(torch.finfo(noise.dtype).eps)
    data = [t.reshape(*model.batch_shape, *t.shape[1:]) for t in (state.points, targets, noise)]
    if state.present is not None:
        if (state.present % 1).any():
            raise UnsupportedError("Sample paths cannot be drawn from a model that uses sources.")
        data = [t[..., state.present[0, 0] > 0, :] for t in data]

    name = state.kernels[0]
    kernel: Kernel = RBFKernel(batch_shape=model.batch_shape)
    if name != "rbf":
        kernel = MaternKernel(MATERN_ORDERS[name], batch_shape=model.batch_shape)
    kernel = kernel.to(noise)
    kernel.lengthscale = noise.new_tensor(KERNEL_SCALES[name])
    mean = ZeroMean()
    with data_taken_as_given():
        gp = SingleTaskGP(
            data[0], data[1], data[2], covar_module=kernel, mean_module=mean, outcome_transform=None
        )
    return gp.requires_grad_(False).eval()


class _OutputPath(SamplePath):
    """Paths of one output, in the user's units."""

    def __init__(self, model: FrozenGP, **options: Any) -> None:
        super().__init__()
        self.model = model
        self.unit_path = draw_matheron_paths(_unit_gp(model), **options)

    def forward(self, X: Tensor) -> Tensor:
        state = self.model.state
        center, stretch, offset, std = (
            t.view(*self.model.batch_shape, 1, -1)
            for t in (state.center, state.stretch, state.offset, state.std)
        )
        features = embed(X - center, state.categories) * stretch
        return offset[..., 0] + std[..., 0] * self.unit_path(features)

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """A frozen model is no ensemble."""


class _StackedPaths(SamplePath):
    """Paths of several outputs, which as in `SingleTaskGP` are the last batch dimension."""

    def __init__(self, paths: list[_OutputPath]) -> None:
        super().__init__()
        self.paths = torch.nn.ModuleList(paths)

    def forward(self, X: Tensor) -> Tensor:
        each = X.expand(*X.shape[:-3], len(self.paths), *X.shape[-2:]).unbind(-3)
        return torch.stack([path(x) for path, x in zip(self.paths, each, strict=True)], -2)

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """A frozen model is no ensemble."""


@DrawMatheronPaths.register(FrozenGP)
def _draw_paths(model: FrozenGP, **options: Any) -> SamplePath:
    paths = [_OutputPath(model.subset_output([j]), **options) for j in range(model.num_outputs)]
    return paths[0] if len(paths) == 1 else _StackedPaths(paths)
