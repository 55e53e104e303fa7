"""A logarithm that compresses the bad tail of an outcome, as far as the likelihood favours that."""

from collections.abc import Callable

import torch
from torch import Tensor

# Candidate offsets, in units of the median gap. The last is as good as no warp.
_OFFSETS = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 100.0, 1e6)


def log_warp(gaps: Tensor, offset: Tensor) -> Tensor:
    """The warped outcome, from its gap below the best. Larger stays better, and the best is 0."""
    return -torch.log1p(gaps / offset)


def likeliest_offset(gaps: Tensor, whiten: Callable[[Tensor], Tensor]) -> Tensor:
    """The offset under which `n x 1` gaps best fit a GP, given the map that whitens its columns.

    The likelihood is that of the unwarped data, at the best mean and variance for each candidate.
    """
    median = gaps.sort(0).values[len(gaps) // 2]
    typical = torch.where(median > 0, median, gaps.amax(0)).clamp_min(1e-300)
    offsets = typical * gaps.new_tensor(_OFFSETS)
    warped = log_warp(gaps, offsets)  # n x candidates

    whitened = whiten(torch.cat([torch.ones_like(gaps), warped], 1))
    ones = whitened[:, :1]
    values = whitened[:, 1:]
    residuals = values - ones * (ones * values).sum(0) / ones.square().sum()

    mean_log_jacobian = warped.mean(0) - offsets.log()
    log_likelihood = mean_log_jacobian - 0.5 * residuals.square().sum(0).log()
    return offsets.gather(0, log_likelihood.nan_to_num(0).argmax(0, keepdim=True))
