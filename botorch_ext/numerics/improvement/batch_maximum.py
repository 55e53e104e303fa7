"""E[h(max_i Y_i); max_i Y_i > 0] for jointly Gaussian Y, with an error that no tail can inflate.

It is the sum over i of E[h(Y_i); Y_i is the largest and above 0]. Through each draw runs a line on
which Y_i varies and the other Y_j follow their regression on it. On that line Y_i is the largest
over one interval, and h is integrated over it in closed form. Each term lies between 0 and the
single-point value of point i, so one point is exact, and so is the order of magnitude of any batch.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_ext.numerics.improvement.single_point import MIN_SIGMA, log_mean_exp

# Two points whose values differ in slope by less than this move in parallel.
_LEAST_SLOPE = 1e-16
# The least share of a point's upper tail that an interval is taken to hold.
_LEAST_SHARE = 1e-200


class Feasibility(NamedTuple):
    """The constraints in each draw, `S x batch x q`.

    Attributes:
        violation: 0 where a point is feasible, and above 1 where it is clearly not.
        log_probability: That of a point being feasible, given the draws at all the others.
    """

    violation: Tensor
    log_probability: Tensor


def log_expected_maximum(
    draws: Tensor,
    mean: Tensor,
    cov: Tensor,
    log_above: Callable[[Tensor, Tensor, Tensor], Tensor],
    feasibility: Feasibility | None = None,
) -> Tensor:
    """The log of the estimate.

    Args:
        draws: `S x batch x q` draws of Y.
        mean: `batch x q`, or one for each draw.
        cov: `batch x q x q`.
        log_above: Maps (μ − a, σ, a) to log E[h(Y); Y > a].
        feasibility: Given this, only feasible points count. It must be independent of Y.
    """
    variance = cov.diagonal(0, -2, -1).clamp_min(MIN_SIGMA**2)
    sigma = variance.sqrt()
    is_self = torch.eye(mean.shape[-1], dtype=cov.dtype, device=cov.device) > 0

    rivals = draws
    if feasibility is not None:
        # An infeasible point falls smoothly to far below 0, where it is in nobody's way.
        rivals = draws - feasibility.violation.square() * (sigma + draws.abs())

    # How fast Y_i − Y_j grows along the line of point i, and how far along it they cross.
    slope = 1 - cov / variance.unsqueeze(-1)
    slope = torch.where(slope.abs() < _LEAST_SLOPE, _LEAST_SLOPE, slope)
    crossing = (rivals.unsqueeze(-2) - draws.unsqueeze(-1)) / slope

    # Y_i is the largest, and above 0, from `low` to `high`.
    low = draws + crossing.masked_fill(is_self | (slope < 0), -math.inf).amax(-1)
    low = low.clamp_min(0)
    high = draws + crossing.masked_fill(is_self | (slope > 0), math.inf).amin(-1)
    is_bounded = high < math.inf
    high = torch.where(is_bounded, torch.maximum(low, high), low)

    ends = torch.stack([low, high])
    log_tails = log_above(mean - ends, sigma, ends)
    share_inside = -torch.expm1((log_tails[1] - log_tails[0]).clamp_max(0))
    share_inside = torch.where(is_bounded, share_inside, 1.0)
    log_terms = log_tails[0] + share_inside.clamp_min(_LEAST_SHARE).log()
    if feasibility is not None:
        log_terms = log_terms + feasibility.log_probability
    return log_mean_exp(log_terms.logsumexp(-1), 0)
