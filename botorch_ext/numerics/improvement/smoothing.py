"""Smooth stand-ins for max(x, 0), x > 0 and max, for Monte Carlo draws on the first axis.

Widths are shares of the draws' own spread, so the outcome's units do not matter. The tails fall
as 1 / x², as in BoTorch's log criteria, so that no draw is without a gradient.
"""

import torch
from botorch.utils.safe_math import log_fatmoid
from torch import Tensor

from botorch_ext.numerics.improvement.single_point import MIN_SIGMA

_RAMP_WIDTH = 1e-4
_MAXIMUM_WIDTH = 1e-3
# Beyond this a bar takes nothing from a value, to the last digit.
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


def log_difference(logs: Tensor, log_bar: Tensor) -> Tensor:
    """log max(x − bar, 0) from the logs of both, smoothed. The bar may be 0."""
    log_ratio = (logs - log_bar).clamp_max(_LARGEST_LOG_RATIO)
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
