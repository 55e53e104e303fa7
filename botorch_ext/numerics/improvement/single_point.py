"""The improvement at one point: its moments, and the logs of PI, EI and their relatives."""

import math

import torch
from torch import Tensor

from botorch_ext.numerics.autodiff import Formula, Partials
from botorch_ext.numerics.chunks import chunk_rows, map_rows

# The partial moments M_k(u) of a standard normal, in logs and exact in both tails.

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
    grad_delta = a / sigma
    # Each moment is the one before times σ k / a_k.
    log_ratios = (orders / grad_delta[1:]).log()
    logs = torch.cat([torch.special.log_ndtr(u).unsqueeze(0), log_ratios]).cumsum(0)
    # The partial by σ is (k − u a_k) / σ, which cancels; a_k a_{k−1} / σ is the same number.
    grad_sigma = grad_delta * torch.cat([-u.unsqueeze(0), a[:-1]])
    return logs, grad_delta, grad_sigma


# Single-point acquisition functions as formulas of (delta, σ). Arguments broadcast against each
# other.

# Far below any real uncertainty, yet large enough that (delta / σ)⁴ is finite, so σ = 0 gives
# the limit value and BoTorch's initialiser can still standardise the log-values.
MIN_SIGMA = 1e-30
# Φ(12) is 1 to 32 digits.
_CERTAIN = 12.0
# Smaller chunks would spend their time on the recurrence's many small operations.
_LEAST_CHUNK = 4096


def exponentiate(partials: Partials) -> Partials:
    """The plain form of a log formula."""
    value = partials[0].exp()
    return value, *(value * partial for partial in partials[1:])


def of_excess(formula: Formula, threshold: Tensor, sign: Tensor | float) -> Formula:
    """A formula of (delta, σ) as one of (μ, σ), with delta = sign · (μ − threshold)."""
    if isinstance(sign, float) and sign > 0:
        return lambda mean, sigma: formula(mean - threshold, sigma)

    def signed(mean: Tensor, sigma: Tensor) -> Partials:
        value, grad_delta, grad_sigma = formula((mean - threshold) * sign, sigma)
        return value, grad_delta * sign, grad_sigma

    return signed


def log_pi(delta: Tensor, sigma: Tensor) -> Partials:
    """log P(I > 0)."""
    u = delta / sigma
    grad_delta = hazard(u) / sigma
    return torch.special.log_ndtr(u), grad_delta, -u * grad_delta


def log_ei(delta: Tensor, sigma: Tensor) -> Partials:
    """log E[I]. The inner loop of most optimizers, hence the fewest tensor operations."""
    u = delta / sigma
    # The cap keeps a_0 from underflowing, so that log Φ = log φ − log a_0.
    capped = u.clamp_max(_CERTAIN)
    a_0 = hazard(capped)
    grad_delta = first_ratio(u, a_0).mul_(sigma).reciprocal_()
    grad_sigma = grad_delta * a_0
    value = torch.rsub(grad_sigma.log(), -LOG_SQRT_2PI).addcmul_(capped, capped, value=-0.5)
    return value, grad_delta, grad_sigma


def log_gei(delta: Tensor, sigma: Tensor, g: Tensor, g_max: int) -> Partials:
    """log E[I^g; I > 0], for whole g. `g_max` is g's largest entry, known on the host."""
    if g.dim() == 0 and g_max < 2:
        return log_ei(delta, sigma) if g_max else log_pi(delta, sigma)

    def partials_at_own_order(rows: Tensor) -> Tensor:
        """Map rows of (u, σ, g) to rows of the value and its derivatives by delta and σ."""
        u, row_sigma, order = (column.contiguous() for column in rows.unbind(1))
        index = order.long().unsqueeze(0)
        every_order = log_moments(u, row_sigma, g_max)
        return torch.cat([partial.gather(0, index) for partial in every_order]).T

    arguments = torch.stack(torch.broadcast_tensors(delta / sigma, sigma, g), -1)
    rows = chunk_rows(g_max, delta.device, least=_LEAST_CHUNK)
    partials = map_rows(partials_at_own_order, arguments.view(-1, 3), rows)
    return partials.reshape(arguments.shape).unbind(-1)


def log_mgfi(delta: Tensor, sigma: Tensor, t: Tensor, scale: Tensor) -> Partials:
    """log(e^{−t} E[e^{t I / scale}; I > 0])."""
    rate = t / scale
    u = delta / sigma
    shift = sigma * rate
    v = u + shift
    slope = hazard(v) / sigma
    exponent = torch.addcmul(delta, sigma, shift, value=0.5).mul(rate).sub(t)
    grad_sigma = torch.addcmul(shift * rate, slope, shift - u)
    return torch.special.log_ndtr(v) + exponent, slope + rate, grad_sigma


def _log_exploration(delta: Tensor, sigma: Tensor) -> Partials:
    """log(σ φ(u)), the exploring half of EI."""
    u = delta / sigma
    square = u * u
    return sigma.log() - 0.5 * square - LOG_SQRT_2PI, -u / sigma, (1 + square) / sigma


def wei(delta: Tensor, sigma: Tensor, w: Tensor) -> Partials:
    """w delta Φ(u) + (1 − w) σ φ(u), taken as w EI + (1 − 2w) σ φ(u), which does not cancel."""
    ei = exponentiate(log_ei(delta, sigma))
    exploration = exponentiate(_log_exploration(delta, sigma))
    return tuple(w * a + (1 - 2 * w) * b for a, b in zip(ei, exploration, strict=True))


def log_wei(delta: Tensor, sigma: Tensor, w: Tensor) -> Partials:
    """The log of `wei`, for w ≤ ½, where both of its terms are positive."""
    ei = log_ei(delta, sigma)
    exploration = _log_exploration(delta, sigma)
    ei_term = ei[0] + w.log()
    exploration_term = exploration[0] + (1 - 2 * w).log()
    ei_share = torch.sigmoid(ei_term - exploration_term)
    exploration_share = torch.sigmoid(exploration_term - ei_term)
    grad_delta = ei_share * ei[1] + exploration_share * exploration[1]
    grad_sigma = ei_share * ei[2] + exploration_share * exploration[2]
    return torch.logaddexp(ei_term, exploration_term), grad_delta, grad_sigma


def log_mei(delta: Tensor, sigma: Tensor) -> Partials:
    """The log of the product of EIs along the last axis, which is kept with size 1."""
    value, grad_delta, grad_sigma = log_ei(delta, sigma)
    return value.sum(-1, keepdim=True), grad_delta, grad_sigma


def log_mean_exp(values: Tensor, dim: int) -> Tensor:
    """BoTorch's `logmeanexp` without its check for infinities, which waits for the device."""
    return values.logsumexp(dim) - math.log(values.shape[dim])
