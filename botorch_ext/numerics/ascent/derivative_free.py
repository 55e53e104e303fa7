"""Many bounded ascents at once, for functions that have no usable gradient."""

import time
from collections.abc import Callable

import torch
from torch import Tensor

from botorch_ext.numerics.ascent.quasi_newton import ValueAndGradient

# Maps `trials x b x R x D` points to `trials x b x R` float64 values, with NaN as −inf.
Values = Callable[[Tensor], Tensor]

# The first and the last step of a compass search, as shares of the box.
_FIRST_STEP = 0.25
_LAST_STEP = 1e-3


def _widths(lower: Tensor, upper: Tensor) -> Tensor:
    return (upper - lower).nan_to_num(posinf=1.0)


def _axis_neighbours(x: Tensor, steps: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """x moved up along each axis in turn and then down, `2D x b x R x D`, within the bounds."""
    axes = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)[:, None, None]
    return (x + torch.cat([axes, -axes]) * steps).clamp(lower, upper)


def compass_search(
    function: Values, x: Tensor, lower: Tensor, upper: Tensor, max_iter: int, deadline: float
) -> Tensor:
    """Move each of `b x R x D` points to its best neighbour along an axis, or else halve its step.

    The steps begin long, so it also climbs functions that are flat between jumps.
    """
    widths = _widths(lower, upper)
    value = function(x.unsqueeze(0))[0]
    step = torch.full_like(x[..., :1], _FIRST_STEP)
    for _ in range(max_iter):
        if not (step > _LAST_STEP).any() or time.monotonic() > deadline:
            break
        trials = _axis_neighbours(x, step * widths, lower, upper)
        best_value, index = function(trials).max(0)
        best = trials.gather(0, index[None, ..., None].expand(1, *x.shape))[0]
        better = (best_value > value).unsqueeze(-1)
        x = torch.where(better, best, x)
        step = torch.where(better, step, step / 2)
        value = torch.maximum(value, best_value)
    return x


def central_differences(
    function: Values, lower: Tensor, upper: Tensor, share: Tensor | None = None
) -> ValueAndGradient:
    """The function with a gradient from differences over a `share` of the box."""
    if share is None:
        share = lower.new_full((), torch.finfo(lower.dtype).eps ** (1 / 3))
    steps = share * _widths(lower, upper)

    def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
        trials = _axis_neighbours(x, steps, lower, upper)
        values = function(torch.cat([x.unsqueeze(0), trials]))
        above, below = values[1:].chunk(2)
        spans = (x + steps).clamp(lower, upper) - (x - steps).clamp(lower, upper)
        gradient = (above - below).movedim(0, -1) / spans
        return values[0].unsqueeze(-1), gradient.nan_to_num(0.0, 0.0, 0.0)

    return evaluate
