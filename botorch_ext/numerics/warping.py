"""A logarithm that squeezes the bad tail of an outcome, as far as the likelihood favours that."""

import torch
from torch import Tensor

# Candidate offsets, in units of the median gap. The last is as good as no warp.
_OFFSETS = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 100.0, 1e6)


def squeeze(gaps: Tensor, offset: Tensor) -> Tensor:
    """The warped outcome, from its gap below the top. Larger stays better, and the top is 0."""
    return -torch.log1p(gaps / offset)


def likeliest_offset(gaps: Tensor, factor: Tensor) -> Tensor:
    """The m offsets under which `n x m` gaps best fit GPs with the given `m x n x n` factors.

    The likelihood is that of the unwarped data, at the best mean and variance for each candidate.
    """
    gaps = gaps.T.unsqueeze(-1)
    typical = gaps.sort(1).values[:, len(factor[0]) // 2 :][:, :1]
    typical = torch.where(typical > 0, typical, gaps.amax(1, keepdim=True)).clamp_min(1e-300)
    offsets = typical * gaps.new_tensor(_OFFSETS)
    warped = squeeze(gaps, offsets)
    columns = torch.cat([torch.ones_like(gaps), warped], -1)
    whitened = torch.linalg.solve_triangular(factor, columns, upper=False)
    ones, rest = whitened[..., :1], whitened[..., 1:]
    rest = rest - ones * (ones * rest).sum(1, keepdim=True) / ones.square().sum(1, keepdim=True)
    fit = warped.mean(1) - offsets[:, 0].log() - 0.5 * rest.square().sum(1).log()
    return offsets[:, 0].gather(1, fit.nan_to_num(0).argmax(1, keepdim=True)).squeeze(1)
