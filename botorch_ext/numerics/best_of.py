"""E[h(max_i Y_i); max_i Y_i > 0] for jointly Gaussian Y, with an error that no tail can inflate.

It is the sum over i of E[h(Y_i); Y_i is the largest and above 0]. Through each draw runs a line on
which Y_i varies and the other Y_j follow their regression on it. On that line Y_i is the largest
over one interval, and h is integrated over it in closed form. Each term lies between 0 and the
single-point value of point i, so one point is exact, and so is the order of magnitude of any batch.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from botorch_ext.numerics.improvement import MIN_SIGMA, log_mean_exp


def log_expected_best(
    draws: Tensor, mean: Tensor, cov: Tensor, log_beyond: Callable[[Tensor, Tensor, Tensor], Tensor]
) -> Tensor:
    """The log of the estimate.

    Args:
        draws: `S x batch x q` draws of Y.
        mean: `batch x q`.
        cov: `batch x q x q`.
        log_beyond: Maps (μ − a, σ, a) to log E[h(Y); Y > a].
    """
    variance = cov.diagonal(0, -2, -1).clamp_min(MIN_SIGMA**2)
    sigma, q = variance.sqrt(), mean.shape[-1]
    # How fast Y_i gains on Y_j along the line of point i.
    pace = 1 - cov / variance.unsqueeze(-1)
    pace = torch.where(pace.abs() < 1e-16, 1e-16, pace)
    itself = torch.eye(q, dtype=cov.dtype, device=cov.device) > 0
    crossing = (draws.unsqueeze(-2) - draws.unsqueeze(-1)) / pace
    low = (draws + crossing.masked_fill(itself | (pace < 0), -math.inf).amax(-1)).clamp_min(0)
    high = draws + crossing.masked_fill(itself | (pace > 0), math.inf).amin(-1)
    bounded = high < math.inf
    ends = torch.stack([low, torch.where(bounded, torch.maximum(low, high), low)])
    logs = log_beyond(mean - ends, sigma, ends)
    inside = torch.where(bounded, -torch.expm1((logs[1] - logs[0]).clamp_max(0)), 1.0)
    return log_mean_exp((logs[0] + inside.clamp_min(1e-200).log()).logsumexp(-1), 0)
