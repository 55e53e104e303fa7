"""Making a `FusedPosterior`: from data and hyperparameters, or from several others."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_ext.models.frozen.fused import FusedPosterior
from botorch_ext.numerics.chunks import chunk_rows, slices
from botorch_ext.numerics.gp.kernels import KERNEL_SCALES, Categories, correlate, embed, feature_map
from botorch_ext.numerics.gp.linalg import cholesky_once


def factorize(
    kernel: str,
    categories: Categories,
    *,
    X: Tensor,
    Y: Tensor,
    input_offset: Tensor,
    input_scale: Tensor,
    lengthscale: Tensor,
    outputscale: Tensor,
    noise: Tensor,
    fixed_noise: bool,
    prior_mean: Tensor,
    outcome_scale: Tensor,
    dtype: torch.dtype,
) -> FusedPosterior:
    """Factorise a GP given in float64, and store it in `dtype`.

    X (`M x n x d`), Y (`M x n x 1`), `lengthscale` (`M x 1 x d`) and `prior_mean` are in the user's
    units; `outputscale` and `noise` (`M x (n or 1) x 1`) are in units of `outcome_scale`².
    """
    members, n, d = X.shape
    to_features = feature_map(d, categories, X)
    # Centring keeps the expanded square of the distance accurate. Category codes stay as they are.
    center = (X.mean(1, keepdim=True) * to_features.diagonal()).to(dtype)
    stretch = ((KERNEL_SCALES[kernel] / lengthscale) @ to_features).to(dtype)
    points = embed(X - center, categories) * stretch
    norms = (points * points).sum(-1).unsqueeze(-2)

    factor = torch.empty(members, n, n, dtype=dtype, device=X.device)
    whitened = []
    for part in slices(members, chunk_rows(n * n, X.device)):
        matrix, _ = correlate(kernel, points[part], points[part], norms[part])
        diagonal = 1 + noise[part] / outputscale[part]
        matrix.diagonal(0, 1, 2).copy_(diagonal.squeeze(-1))
        root = cholesky_once(matrix, matrix.new_ones(1, 1))
        factor[part] = root
        residuals = Y[part] - prior_mean[part]
        whitened.append(torch.linalg.solve_triangular(root, residuals, upper=False))

    def stored(tensor: Tensor) -> Tensor:
        return tensor.to(dtype, copy=True).contiguous()

    num_fixed = n if fixed_noise else 0
    return FusedPosterior(
        kernels=(kernel,),
        categories=categories,
        train_X=stored(X),
        input_offset=stored(input_offset),
        input_scale=stored(input_scale),
        center=center,
        stretch=stretch,
        points=stored(points),
        norms=stored(norms),
        present=None,
        factor=factor,
        whitened=stored(torch.cat(whitened)),
        offset=stored(prior_mean),
        std=stored(outputscale.sqrt() * outcome_scale),
        outputscale=stored(outputscale),
        noise=stored(noise.mean(1, keepdim=True)),
        noise_count=stored(torch.full_like(prior_mean, num_fixed)),
    )


def concatenate(parts: list[FusedPosterior]) -> FusedPosterior:
    """One posterior for the members of several, padding those with fewer observations."""
    n = max(part.points.shape[1] for part in parts)
    if any(part.points.shape[1] < n or part.present is not None for part in parts):
        parts = [_padded(part, n) for part in parts]

    kernels: tuple[str, ...] = ()
    for part in parts:
        kernels += part.kernels * (part.num_members // len(part.kernels))
    if len(set(kernels)) == 1:
        kernels = kernels[:1]

    each = [part.tensors() for part in parts]
    merged: dict[str, Any] = {name: torch.cat([t[name] for t in each]) for name in each[0]}
    return replace(parts[0], kernels=kernels, **merged)


def _padded(part: FusedPosterior, n: int) -> FusedPosterior:
    """The same posterior with n observations, of which the new ones correlate with nothing."""
    extra = n - part.points.shape[1]
    present = torch.ones_like(part.norms) if part.present is None else part.present
    is_padding = pad(torch.zeros_like(present), (0, extra), value=1.0).squeeze(1)
    return replace(
        part,
        train_X=torch.cat([part.train_X, part.train_X[:, :1].expand(-1, extra, -1)], 1),
        points=pad(part.points, (0, 0, 0, extra)),
        norms=pad(part.norms, (0, extra)),
        present=pad(present, (0, extra)),
        factor=pad(part.factor, (0, extra, 0, extra)) + torch.diag_embed(is_padding),
        whitened=pad(part.whitened, (0, 0, 0, extra)),
    )
