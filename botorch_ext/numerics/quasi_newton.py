"""Many bounded quasi-Newton ascents at once, each with its own curvature and step length.

One iteration is one batched evaluation. A search whose step failed tries a shorter one while the
others move on, so nobody waits for a line search, and the host reads one number per iteration.
"""

import math
import time
from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from botorch_ext.numerics.autodiff import low_overhead
from botorch_ext.numerics.curvature import DenseInverse, LimitedInverse, dot

ValueAndGradient = Callable[[Tensor], tuple[Tensor, Tensor]]

_DENSE_LIMIT = 64


def ascend(
    function: ValueAndGradient,
    x: Tensor,
    lower: Tensor,
    upper: Tensor,
    *,
    max_iter: int = 300,
    tolerance: float = 1e-7,
    relative: bool = False,
    race: float = 0.0,
    first_step: float = 0.2,
    timeout_sec: float | None = None,
    separable: Callable[[], bool] = lambda: False,
) -> tuple[Tensor, Tensor]:
    """Maximise from each of the `b x 1 x D` starts, and return the points and their values.

    Args:
        function: Maps `b x 1 x D` points to float64 values, `b x 1 x 1`, and gradients.
            It is called in inference mode.
        x: The starts.
        lower: Broadcasts to x, and may be infinite. Where it equals `upper`, x is fixed.
        upper: Likewise.
        max_iter: The most evaluations after the first.
        tolerance: A search ends when it expects to gain less than this.
        relative: Measure `tolerance` against the gain so far, for values that have units.
        race: A search also ends when it expects less than this share of its gap to the leader.
        first_step: The length of the first step, as a share of the box.
        timeout_sec: When to return the best points so far.
        separable: Whether `function` takes any subset of the rows, so that searches which have
            ended can be left out. Asked at most once.
    """
    deadline = math.inf if timeout_sec is None else time.monotonic() + timeout_sec
    dtype, separable = x.dtype, cache(separable)
    with low_overhead(x.device):
        # Search z in the unit cube, in float64. `lerp` maps 0 and 1 to the bounds exactly.
        x, low, high = (t.double() for t in (x.clamp(lower, upper), lower, upper))
        zero = torch.where(low.isfinite(), low, torch.where(high.isfinite(), high - 1, x))
        one = torch.where(high.isfinite(), high, zero + 1)
        width = one - zero
        z, floor, ceiling = (
            ((t - zero) / width).nan_to_num(0, math.inf, -math.inf) for t in (x, low, high)
        )

        def evaluate(points: Tensor) -> tuple[Tensor, Tensor]:
            x = torch.lerp(zero, one, points)
            value, gradient = function(x if dtype == torch.float64 else x.to(dtype))
            return value, (gradient * width).nan_to_num_(0.0, 0.0, 0.0)

        f, g = evaluate(z)
        f = f.nan_to_num(-math.inf, math.inf, -math.inf)
        steepest = g.abs().amax(-1, keepdim=True).clamp_min(1e-300)
        kind = DenseInverse if x.shape[-1] <= _DENSE_LIMIT else LimitedInverse
        inverse = kind(first_step / steepest, x.shape[-1])
        radius, base = torch.full_like(f, first_step), f - first_step * steepest
        nil, unity, quarter, leader = (f.new_full((), v) for v in (0, 1, 0.25, -math.inf))
        least = f.new_full((), max(tolerance, 30 * torch.finfo(dtype).eps))
        rows, best_x, best_f = torch.arange(len(x)).to(x.device), x, f

        for _ in range(max_iter):
            free = torch.where(g > nil, ceiling, floor).ne_(z)
            step = inverse.times(g * free).mul_(free)
            length = torch.linalg.vector_norm(step, dim=-1, keepdim=True)
            reach = torch.minimum(length, radius)
            step.mul_(reach / length).nan_to_num_(0.0)

            enough = (f - base).mul_(least) if relative else least
            if race:
                leader = torch.maximum(leader, f.max())
                enough = torch.add(enough, leader - f, alpha=race)
            active = dot(g, step).gt_(enough)
            remaining = int(active.sum())
            if not remaining or time.monotonic() > deadline:
                break
            if remaining <= 0.6 * len(z) and separable():
                best_x = best_x.index_copy(0, rows, torch.lerp(zero, one, z))
                best_f = best_f.index_copy(0, rows, f)
                keep = active.view(-1).topk(remaining).indices
                inverse.keep(keep)
                state = rows, z, f, g, step, free, base, reach, radius, active
                rows, z, f, g, step, free, base, reach, radius, active = _take(keep, *state)
                zero, one, width, floor, ceiling = _take(keep, zero, one, width, floor, ceiling)

            trial = torch.addcmul(z, step, active).clamp_(floor, ceiling)
            f_trial, g_trial = evaluate(trial)
            better = f_trial > f
            success = better.double()
            s, y = trial - z, (g - g_trial).mul_(free)
            rho = (success / dot(s, y)).nan_to_num_(0.0, 0.0, 0.0).clamp_min_(0.0)
            inverse.update(s, y, rho, torch.add(unity, success, alpha=3))
            # Twice the step after a success, if that is more than before; else a quarter of it.
            allowed = torch.add(quarter, success, alpha=1.75).mul_(reach)
            radius = torch.maximum(radius.mul_(success), allowed)
            z, g = torch.where(better, trial, z), torch.where(better, g_trial, g)
            f = torch.fmax(f, f_trial)

        best_x = best_x.index_copy(0, rows, torch.lerp(zero, one, z))
        best_f = best_f.index_copy(0, rows, f)
    return best_x.to(dtype).clamp(lower, upper), best_f.view(-1).clone()


def _take(rows: Tensor, *tensors: Tensor) -> list[Tensor]:
    return [t.index_select(0, rows) for t in tensors]
