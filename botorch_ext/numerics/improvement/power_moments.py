"""The partial moments M_k(u) of a standard normal, in logs and exact in both tails."""

import math

import torch
from torch import Tensor

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
_SQRT_HALF = math.sqrt(0.5)
_SQRT_2_OVER_PI = math.sqrt(2 / math.pi)
# Below this, u + a_0 has lost more digits than the continued fraction's first terms leave out.
FAR_TAIL = -500.0


def hazard(u: Tensor) -> Tensor:
    """a_0 = φ(u) / Φ(u)."""
    return torch.special.erfcx(u * -_SQRT_HALF).reciprocal_().mul_(_SQRT_2_OVER_PI)


def first_ratio(u: Tensor, a_0: Tensor) -> Tensor:
    """M_1 / M_0 = u + a_0, or its continued fraction where that sum cancels."""
    return torch.where(u < FAR_TAIL, u / torch.rsub(u * u, -2.0), u + a_0)


def orders_to(g: int, like: Tensor) -> Tensor:
    """1 to g on a new first axis. `torch.arange` does not reach every device."""
    return like.new_ones(g, *[1] * like.dim()).cumsum(0)


def switch_point(g: int) -> float:
    """The u below which the upward recurrence to order g would lose more than four digits."""
    return -4.5 / math.sqrt(g) - 8.0 / g**1.5


def slopes(u: Tensor, g: int) -> Tensor:
    """a_0 to a_g, stacked on a new first axis.

    They obey a_k (u + a_{k−1}) = k. That is stable upward for u above `switch_point`, and downward
    below it, where any error in the starting order dies out on the way down.
    """
    a_0 = hazard(u)
    if g < 2:
        a_1 = first_ratio(u, a_0).reciprocal_()
        return torch.stack([a_0, a_1][: g + 1])
    switch = switch_point(g)
    upward = _slopes_upward(u.clamp_min(switch), a_0, g)
    downward = _slopes_downward(u.clamp_max(switch), g)
    return torch.cat([a_0.unsqueeze(0), torch.where(u < switch, downward, upward)])


def _slopes_upward(u: Tensor, a_0: Tensor, g: int) -> Tensor:
    """a_1 to a_g from the ratios M_k / M_{k−1} = k / a_k."""
    one = torch.ones_like(u)
    ratios = [u + a_0]
    for k in range(1, g):
        ratios.append(torch.addcdiv(u, one, ratios[-1], value=k))
    return orders_to(g, u) / torch.stack(ratios)


def _slopes_downward(u: Tensor, g: int) -> Tensor:
    """a_1 to a_g as a continued fraction, begun so far above g that its error has died out."""
    one = u.new_ones(())
    depth = -u
    start = 4 * g + 14
    # Solve the recurrence at the starting order with a_{k−1} ≈ a_k − 1 / √(u² + 4k).
    shifted = depth + (depth * depth + 4 * start).rsqrt()
    slope = (shifted + (shifted * shifted + 4 * start).sqrt()) / 2
    found = []
    for k in range(start, 1, -1):
        slope = torch.addcdiv(depth, one, slope, value=k)
        if k <= g + 1:
            found.append(slope)
    return torch.stack(found[::-1])


def log_moments(u: Tensor, sigma: Tensor, g: int) -> tuple[Tensor, Tensor, Tensor]:
    """log(σ^k M_k(u)) for k = 0 to g on a new first axis, and its partials by delta and σ."""
    a = slopes(u, g)
    orders = orders_to(g, u)
    by_delta = a / sigma
    # Each moment is the one before times σ k / a_k.
    log_ratios = (orders / by_delta[1:]).log()
    logs = torch.cat([torch.special.log_ndtr(u).unsqueeze(0), log_ratios]).cumsum(0)
    # The partial by σ is (k − u a_k) / σ, which cancels; a_k a_{k−1} / σ is the same number.
    by_sigma = by_delta * torch.cat([-u.unsqueeze(0), a[:-1]])
    return logs, by_delta, by_sigma
