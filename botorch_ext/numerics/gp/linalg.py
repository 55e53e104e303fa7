"""A Cholesky factor that always exists, whatever the units of the matrix."""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

# Above this size a factorisation costs more than waiting for the device to say whether it worked.
_LARGE = 64
_NOISE_FLOOR_POWER = 0.8


def _jitters(matrix: Tensor, scale: Tensor) -> Iterator[Tensor]:
    """Ever larger amounts to add to the diagonal, each `batch x 1 x 1`."""
    finfo = torch.finfo(matrix.dtype)
    scale = scale.detach().clamp_min(finfo.tiny**0.5)
    least = 4 * finfo.eps * scale
    yield least
    yield finfo.eps**0.75 * scale
    yield finfo.eps**0.4 * scale
    # This one makes any symmetric matrix diagonally dominant.
    yield 2 * matrix.shape[-1] * matrix.detach().abs().amax((-2, -1), keepdim=True) + least


def jittered(matrix: Tensor, scale: Tensor) -> Tensor:
    """Add to each matrix of a batch the least of a few jitters that makes it positive definite.

    `scale`, `batch x 1 x 1`, is the size of the numbers whose rounding errors the matrix carries.
    GPyTorch's jitter is in outcome units instead, and its search waits for the device.
    """
    eye = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    plain = matrix.detach()
    jitter, *larger = _jitters(matrix, scale)
    for next_jitter in larger:
        failed = torch.linalg.cholesky_ex(torch.addcmul(plain, jitter, eye)).info > 0
        jitter = torch.where(failed[..., None, None], next_jitter, jitter)
    return torch.addcmul(matrix, jitter, eye)


def cholesky(matrix: Tensor, scale: Tensor) -> Tensor:
    """The lower Cholesky factor with as little jitter as it needs. Small matrices cause no wait."""
    if matrix.shape[-1] == 1:
        return matrix.clamp_min(torch.finfo(matrix.dtype).tiny).sqrt()
    if matrix.shape[-1] <= _LARGE:
        return torch.linalg.cholesky_ex(jittered(matrix, scale)).L
    # The least jitter is below the rounding errors of so large a matrix.
    jitters = itertools.islice(_jitters(matrix, scale), 1, None)
    jitter = next(jitters)
    while True:
        trial = matrix.clone()
        trial.diagonal(0, -2, -1).add_(jitter.squeeze(-1))
        # LAPACK is column-major, so it can overwrite the transpose of a symmetric matrix.
        in_place = None
        if not trial.requires_grad:
            in_place = trial.mT, trial.new_empty(trial.shape[:-2], dtype=torch.int32)
        factor, info = torch.linalg.cholesky_ex(trial.mT, out=in_place)
        if not info.any() or (next_jitter := next(jitters, None)) is None:
            return factor
        jitter = torch.where(info[..., None, None] > 0, next_jitter, jitter)


def cholesky_once(matrix: Tensor, scale: Tensor) -> Tensor:
    """The Cholesky factors of large matrices, with jitter only for those that need it."""
    factor, info = torch.linalg.cholesky_ex(matrix)
    if not info.any():
        return factor
    return torch.where(info[..., None, None] > 0, cholesky(matrix, scale), factor)


def noise_floor(dtype: torch.dtype) -> float:
    """A new point's least noise, as a share of its prior variance.

    With less, a point given twice would divide by rounding error.
    """
    return torch.finfo(dtype).eps ** _NOISE_FLOOR_POWER


def extend_factor(factor: Tensor, rows: Tensor, corner: Tensor) -> Tensor:
    """The factor of k more points, from `M x n x n`, `M x k x n` and `M x k x k` blocks."""
    num_gps, k, n = rows.shape
    extended = rows.new_zeros(num_gps, n + k, n + k)
    extended[:, :n, :n] = factor
    extended[:, n:, :n] = rows
    extended[:, n:, n:] = corner
    return extended


def multiplies_in_tf32(device: torch.device) -> bool:
    """Whether the device's float32 matrix products may keep only three digits."""
    if device.type == "cpu":
        return False
    settings = torch.backends.cuda.matmul
    # Where torch has the newer setting, reading the older one may raise.
    precision = getattr(settings, "fp32_precision", None)
    return settings.allow_tf32 if precision is None else precision == "tf32"
