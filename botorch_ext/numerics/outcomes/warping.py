"""A logarithm that compresses the bad tail of an outcome, as far as the likelihood favours that."""

import torch
from torch import Tensor

# Candidate offsets, in units of the median gap. The last is as good as no warp.
_OFFSETS = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 100.0, 1e6)


def log_warp(gaps: Tensor, offset: Tensor) -> Tensor:
    """The warped outcome, from its gap below the best. Larger stays better, and the best is 0."""
    return -torch.log1p(gaps / offset)


def likeliest_offset(gaps: Tensor, factor: Tensor) -> Tensor:
    """The m offsets under which `n x m` gaps best fit GPs with the given `m x n x n` factors.

    The likelihood is that of the unwarped data, at the best mean and variance for each candidate.
    """
    middle = len(gaps) // 2
    gaps = gaps.T.unsqueeze(-1)  # m x n x 1
    median = gaps.sort(1).values[:, middle : middle + 1]
    typical = torch.where(median > 0, median, gaps.amax(1, keepdim=True)).clamp_min(1e-300)
    offsets = typical * gaps.new_tensor(_OFFSETS)  # m x 1 x candidates
    warped = log_warp(gaps, offsets)

    columns = torch.cat([torch.ones_like(gaps), warped], -1)
    whitened = torch.linalg.solve_triangular(factor, columns, upper=False)
    ones = whitened[..., :1]
    values = whitened[..., 1:]
    projection = ones * (ones * values).sum(1, keepdim=True) / ones.square().sum(1, keepdim=True)
    residuals = values - projection

    offsets = offsets.squeeze(1)
    mean_log_jacobian = warped.mean(1) - offsets.log()
    log_likelihood = mean_log_jacobian - 0.5 * residuals.square().sum(1).log()
    best = log_likelihood.nan_to_num(0).argmax(1, keepdim=True)
    return offsets.gather(1, best).squeeze(1)
