"""The improvement of the best point of a batch, and the smoothing that makes it differentiable."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from botorch.utils.safe_math import log_fatmoid
from torch import Tensor

from botorch_ext.numerics.improvement.single_point import MIN_SIGMA, log_mean_exp

# Smooth stand-ins for max(x, 0), x > 0 and max, for Monte Carlo draws on the first axis.
#
# Widths are shares of the draws' own spread, so the outcome's units do not matter. The tails fall
# as 1 / x², as in BoTorch's log acquisition functions, so that no draw is without a gradient.

_RAMP_WIDTH = 1e-4
_MAXIMUM_WIDTH = 1e-3
# Beyond this a threshold takes nothing from a value, to the last digit.
_LARGEST_LOG_RATIO = 50.0


def spread(draws: Tensor) -> Tensor:
    """The standard deviation over the first axis, never zero."""
    # Equal draws, as from a deterministic model, must not differ from their mean by rounding.
    draws = draws - draws[0].detach()
    return ((draws - draws.mean(0)).square().mean(0) + MIN_SIGMA**2).sqrt()


def log_positive_part(draws: Tensor) -> Tensor:
    """log max(x, 0), smoothed."""
    width = _RAMP_WIDTH * spread(draws)
    return _log_ramp(draws / width) + width.log()


def log_difference(logs: Tensor, log_threshold: Tensor) -> Tensor:
    """log max(x − threshold, 0) from the logs of both, smoothed. The threshold may be 0."""
    log_ratio = (logs - log_threshold).clamp_max(_LARGEST_LOG_RATIO)
    positive_part = _RAMP_WIDTH * _log_ramp(log_ratio / _RAMP_WIDTH).exp()
    return logs + (-torch.expm1(-positive_part)).log()


def _log_ramp(x: Tensor) -> Tensor:
    # 1 / (1 − x + x²) meets 1 + x at 0 with the same slope; it needs no exponential.
    above = x.clamp_min(0)
    below = x - above
    return ((1 + above) / (1 + below * (below - 1))).log()


def log_step(draws: Tensor, eta: float, fat: bool = True) -> Tensor:
    """The log of the indicator x > 0, smoothed."""
    x = draws / (eta * spread(draws))
    return log_fatmoid(x) if fat else torch.nn.functional.logsigmoid(x)


def soft_maximum(logs: Tensor, width: float = _MAXIMUM_WIDTH) -> Tensor:
    """The maximum over the last axis of logs, too high by at most its width · log(its size)."""
    if logs.shape[-1] == 1:
        return logs.squeeze(-1)
    top = logs.amax(-1, keepdim=True)
    gap = (top - logs) / width
    return top.squeeze(-1) + width * (1 + gap + 0.5 * gap * gap).reciprocal().sum(-1).log()


# E[h(max_i Y_i); max_i Y_i > 0] for jointly Gaussian Y, with an error that no tail can inflate.
#
# It is the sum over i of E[h(Y_i); Y_i is the largest and above 0]. Through each draw runs a line
# on which Y_i varies and the other Y_j follow their regression on it. On that line Y_i is the
# largest over one interval, and h is integrated over it in closed form. Each term lies between 0
# and the single-point value of point i, so one point is exact, and so is the order of magnitude of
# any batch.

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
