"""BoTorch's posterior sample paths, and pathwise Thompson sampling."""

from functools import partial
from typing import Any

import torch
from botorch.sampling.pathwise import (
    MatheronPath,
    PathList,
    draw_kernel_feature_paths,
    draw_matheron_paths,
)
from botorch.utils.transforms import is_ensemble
from gpytorch.means import Mean
from torch import Tensor

from botorch_ext._botorch import points_for_transform
from botorch_ext._versions import MatheronPathModel, is_installed
from botorch_ext.accel import internals
from botorch_ext.accel.fallback import FallBack
from botorch_ext.accel.forwards.base import FastForward
from botorch_ext.models.frozen.cached.terms import active_columns, read_kernel


class _QuickPath(torch.nn.Module):
    """One GP's paths: its mean, a sum of sines, and a kernel's correction at the data."""

    def __init__(self, path: Any) -> None:
        super().__init__()
        self.prior = prior = path["prior_paths"]
        update = path["update_paths"]
        self.output_transform = path.output_transform
        self.kernel = update.feature_map.kernel
        self.term = read_kernel(self.kernel)
        points = update.feature_map.points.detach()
        self.points = active_columns(self.kernel, points)
        self.correction = update.weight.detach().unsqueeze(-1)

        # The features are a linear map, then a sine and a cosine of each result, then a scale.
        features = prior.feature_map
        identity = torch.eye(points.shape[-1], dtype=points.dtype, device=points.device)
        self.frequencies = features.forward(features.input_transform(identity))
        at_zero = features.output_transform(torch.zeros_like(self.frequencies[..., :1, :]))
        of_sines, of_cosines = (at_zero[..., -1:] * prior.weight.unsqueeze(-2)).chunk(2, -1)
        self.weights = torch.cat([of_sines, of_cosines], -1).mT
        self.amplitudes = torch.hypot(of_sines, of_cosines).mT
        self.phases = torch.atan2(of_cosines, of_sines)

    def forward(self, X: Tensor) -> Tensor:
        if self.prior.input_transform is not None:
            X = self.prior.input_transform(X)
        angles = X @ self.frequencies
        if angles.dim() < self.phases.dim() and len(self.phases) > 1:
            # All the paths share these points.
            waves = torch.cat([angles.sin(), angles.cos()], -1) @ self.weights
        else:
            waves = (angles + self.phases).sin() @ self.amplitudes
        values = (waves + self._with_data(X) @ self.correction).squeeze(
            -1
        ) + self.prior.bias_module(X)
        return values if self.output_transform is None else self.output_transform(values)

    def _with_data(self, X: Tensor) -> Tensor:
        X = active_columns(self.kernel, X)
        if self.points.dim() == 2:
            return self.term.between(X.flatten(0, -2), self.points).view(*X.shape[:-1], -1)
        batch = torch.broadcast_shapes(X.shape[:-2], self.points.shape[:-2])
        return self.term.between(X.expand(*batch, -1, -1), self.points.expand(*batch, -1, -1))


@torch.no_grad()
def quick_paths(paths: Any) -> MatheronPathModel:
    """Sample paths that give the same values in fewer operations. Other kinds raise `FallBack`."""
    if type(paths) is not MatheronPathModel or is_ensemble(paths.model):
        raise FallBack("the paths are not those of one exact GP or a list of them")
    return internals.path_model(paths.model, _quick(internals.path_of(paths)), paths.sample_shape)


def _quick(path: Any) -> Any:
    if type(path) is PathList:
        return PathList(map(_quick, path))
    if type(path) is not MatheronPath or not isinstance(path["prior_paths"].bias_module, Mean):
        raise FallBack("the paths are not BoTorch's own")
    return _QuickPath(path)


class Thompson(FastForward):
    """Pathwise Thompson sampling. Its paths are BoTorch's own objects, for the user to keep."""

    def __init__(self, acqf: Any, original: Any) -> None:
        super().__init__(acqf, original)
        self.model = original.model
        if is_ensemble(self.model):
            raise FallBack("the model is an ensemble")
        if not is_installed(MatheronPathModel):
            raise FallBack("this version of BoTorch does not show its paths")
        self.paths: MatheronPathModel | None = None

    def score(self, X: Tensor) -> Tensor:
        acqf = self.acqf
        q = X.shape[1]
        if acqf.samples is None:
            acqf.batch_size = q
            acqf.samples = self._draw(q)
        if acqf.batch_size != q:
            raise ValueError("The acquisition function has drawn another number of paths.")
        if self.paths is None:
            self.paths = quick_paths(acqf.samples)

        # Each point has a path of its own.
        X = X.unsqueeze(-2)
        values = self.paths(X).squeeze(-2)
        if acqf.posterior_transform:
            values = acqf.posterior_transform.evaluate(Y=values, **points_for_transform(X))
        return acqf.objective(values).sum(-1)

    @torch.no_grad()
    def _draw(self, count: int) -> MatheronPathModel:
        """Draw paths with independent weights. Scrambling Sobol's would cost more than a search."""
        independent = partial(draw_kernel_feature_paths, weight_generator=torch.randn)
        shape = torch.Size([count])
        return internals.path_model(
            self.model, draw_matheron_paths(self.model, shape, independent), shape
        )
