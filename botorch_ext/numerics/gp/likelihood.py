"""The log marginal likelihood of a GP, and its gradient, in one pass."""

import math

import torch
from torch import Tensor

from botorch_ext.numerics.gp.kernels import correlate, pull_points


def marginal_likelihood(
    kernel: str,
    points: Tensor,
    y: Tensor,
    outputscale: Tensor,
    noise: Tensor,
    is_learned: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The likelihood of M GPs, each at the constant mean that maximises it.

    Args:
        kernel: Its name.
        points: `M x n x f` features, divided by their lengthscales.
        y: `M x n x 1`.
        outputscale: `M x 1 x 1`.
        noise: `M x 1 x (n or 1)` variances.
        is_learned: `M x 1 x n`. If given, the derivative by the noise is by these entries alone.

    Returns:
        The log-likelihood up to a constant, `M x 1 x 1`, or −inf where the matrix cannot be
        factorised; and its derivatives by the logs of the features' lengthscales, of the
        outputscale and of the noise.
    """
    n = y.shape[1]
    k, decay = correlate(kernel, points, points)
    relative_noise = noise / outputscale
    # The RBF kernel is its own decay, but the decay's diagonal only ever multiplies zero.
    k.diagonal(0, 1, 2).add_(relative_noise.squeeze(1))
    # LAPACK is column-major; transposing these symmetric matrices keeps every pass contiguous.
    factor, info = torch.linalg.cholesky_ex(k.mT)
    failed = (info > 0).view(-1, 1, 1)
    factor.diagonal(0, 1, 2).masked_fill_(failed.squeeze(1), 1.0)
    inverse = torch.cholesky_inverse(factor).mT

    # The generalised least-squares mean.
    row_sums = inverse.sum(-1, keepdim=True)
    mean = torch.bmm(y.mT, row_sums) / row_sums.sum(1, keepdim=True)
    # Triangular solves, since the inverse is too coarse for the value when the noise is tiny.
    whitened = torch.linalg.solve_triangular(factor, y - mean, upper=False)
    alpha = torch.linalg.solve_triangular(factor.mT, whitened, upper=True)
    mahalanobis = torch.bmm(whitened.mT, whitened) / outputscale
    half_log_det = factor.diagonal(0, 1, 2).log().sum(1).view(-1, 1, 1)
    value = (mahalanobis + n * outputscale.log()).mul_(-0.5).sub_(half_log_det)

    # Twice the gradient by the entries of the kernel matrix.
    by_matrix = inverse.baddbmm_(alpha / outputscale, alpha.mT, beta=-1)
    by_each_noise = by_matrix.diagonal(0, 1, 2).unsqueeze(1) * relative_noise
    by_noise = by_each_noise.sum(-1, keepdim=True).mul_(0.5)
    by_outputscale = 0.5 * (mahalanobis - n) - by_noise
    if is_learned is not None:
        by_noise = (by_each_noise * is_learned).sum(-1, keepdim=True).mul_(0.5)
    by_points = pull_points(by_matrix.mul_(decay), points, points)
    by_lengthscale = (by_points * points).sum(1, keepdim=True).neg_()
    return value.masked_fill(failed, -math.inf), by_lengthscale, by_outputscale, by_noise
