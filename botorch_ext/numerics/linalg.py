"""A Cholesky factor that always exists, whatever the units of the matrix."""

import torch
from torch import Tensor


def jittered(matrix: Tensor, scale: Tensor) -> Tensor:
    """Add to each matrix of a batch the least of a few jitters that makes it positive definite.

    `scale`, `batch x 1 x 1`, is the size of the numbers whose rounding errors the matrix carries.
    GPyTorch's jitter is in outcome units instead, and its search waits for the device.
    """
    size = matrix.shape[-1]
    eye = torch.eye(size, dtype=matrix.dtype, device=matrix.device)
    finfo = torch.finfo(matrix.dtype)
    plain, scale = matrix.detach(), scale.detach().clamp_min(finfo.tiny**0.5)
    jitter = 4 * finfo.eps * scale
    # The last rung makes any symmetric matrix diagonally dominant.
    dominant = 2 * size * plain.abs().amax((-2, -1), keepdim=True) + jitter
    for rung in (finfo.eps**0.75 * scale, finfo.eps**0.4 * scale, dominant):
        failed = torch.linalg.cholesky_ex(torch.addcmul(plain, jitter, eye)).info > 0
        jitter = torch.where(failed[..., None, None], rung, jitter)
    return torch.addcmul(matrix, jitter, eye)


def cholesky(matrix: Tensor, scale: Tensor) -> Tensor:
    """The lower Cholesky factor of `jittered(matrix, scale)`, for use inside inner loops."""
    if matrix.shape[-1] == 1:
        return matrix.clamp_min(torch.finfo(matrix.dtype).tiny).sqrt()
    return torch.linalg.cholesky_ex(jittered(matrix, scale)).L


def cholesky_once(matrix: Tensor) -> Tensor:
    """The lower Cholesky factor of a large correlation matrix, with jitter only if it needs it."""
    factor, info = torch.linalg.cholesky_ex(matrix)
    return cholesky(matrix, matrix.new_ones(1, 1)) if info.any() else factor
