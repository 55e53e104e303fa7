"""Single-point criteria as formulas of (delta, σ). Arguments broadcast against each other."""

import math

import torch
from torch import Tensor

from botorch_ext.numerics.autodiff import Partials, chunk_rows, map_rows
from botorch_ext.numerics.moments import LOG_SQRT_2PI, first_ratio, hazard, log_moments

# Far below any real uncertainty, yet large enough that (delta / σ)⁴ is finite, so σ = 0 gives
# the limit value and BoTorch's initialiser can still standardise the log-values.
MIN_SIGMA = 1e-30


def exponentiate(partials: Partials) -> Partials:
    """The plain form of a log formula."""
    value = partials[0].exp()
    return value, *(value * partial for partial in partials[1:])


def log_pi(delta: Tensor, sigma: Tensor) -> Partials:
    """log P(I > 0)."""
    u = delta / sigma
    by_delta = hazard(u) / sigma
    return torch.special.log_ndtr(u), by_delta, -u * by_delta


def log_ei(delta: Tensor, sigma: Tensor) -> Partials:
    """log E[I]. The inner loop of most optimizers, hence the fewest tensor operations."""
    u = delta / sigma
    # Φ(12) is 1 to 32 digits; the cap keeps a_0 from underflowing, so log Φ = log φ − log a_0.
    capped = u.clamp_max(12.0)
    a_0 = hazard(capped)
    by_delta = first_ratio(u, a_0).mul_(sigma).reciprocal_()
    by_sigma = by_delta * a_0
    value = torch.rsub(by_sigma.log(), -LOG_SQRT_2PI).addcmul_(capped, capped, value=-0.5)
    return value, by_delta, by_sigma


def log_gei(delta: Tensor, sigma: Tensor, g: Tensor, g_max: int) -> Partials:
    """log E[I^g; I > 0], for whole g. `g_max` is g's largest entry, known on the host."""
    if g.dim() == 0 and g_max < 2:
        return log_ei(delta, sigma) if g_max else log_pi(delta, sigma)

    def select_order(rows: Tensor) -> Tensor:
        u, scale, order = (rows[:, i].contiguous() for i in range(3))
        index = order.long().unsqueeze(0)
        return torch.cat([t.gather(0, index) for t in log_moments(u, scale, g_max)]).T

    table = torch.stack(torch.broadcast_tensors(delta / sigma, sigma, g), -1)
    rows = chunk_rows(g_max, delta.device, least=4096)
    table = map_rows(select_order, table.view(-1, 3), rows).reshape(table.shape)
    return table[..., 0], table[..., 1], table[..., 2]


def log_mgfi(delta: Tensor, sigma: Tensor, t: Tensor, scale: Tensor) -> Partials:
    """log(e^{−t} E[e^{t I / scale}; I > 0])."""
    rate = t / scale
    u, shift = delta / sigma, sigma * rate
    v = u + shift
    slope = hazard(v) / sigma
    exponent = torch.addcmul(delta, sigma, shift, value=0.5).mul(rate).sub(t)
    by_sigma = torch.addcmul(shift * rate, slope, shift - u)
    return torch.special.log_ndtr(v) + exponent, slope + rate, by_sigma


def _log_spread(delta: Tensor, sigma: Tensor) -> Partials:
    """log(σ φ(u)), the exploring half of EI."""
    u = delta / sigma
    square = u * u
    return sigma.log() - 0.5 * square - LOG_SQRT_2PI, -u / sigma, (1 + square) / sigma


def wei(delta: Tensor, sigma: Tensor, w: Tensor) -> Partials:
    """w delta Φ(u) + (1 − w) σ φ(u), taken as w EI + (1 − 2w) σ φ(u), which does not cancel."""
    pairs = zip(
        exponentiate(log_ei(delta, sigma)), exponentiate(_log_spread(delta, sigma)), strict=True
    )
    return tuple(w * ei + (1 - 2 * w) * spread for ei, spread in pairs)


def log_wei(delta: Tensor, sigma: Tensor, w: Tensor) -> Partials:
    """The log of `wei`, for w ≤ ½, where both of its terms are positive."""
    ei, spread = log_ei(delta, sigma), _log_spread(delta, sigma)
    first, second = ei[0] + w.log(), spread[0] + (1 - 2 * w).log()
    share, rest = torch.sigmoid(first - second), torch.sigmoid(second - first)
    return torch.logaddexp(first, second), *(share * ei[i] + rest * spread[i] for i in (1, 2))


def log_mei(delta: Tensor, sigma: Tensor) -> Partials:
    """The log of the product of EIs along the last axis, which is kept with size 1."""
    value, by_delta, by_sigma = log_ei(delta, sigma)
    return value.sum(-1, keepdim=True), by_delta, by_sigma


def log_mean_exp(values: Tensor, dim: int) -> Tensor:
    """BoTorch's `logmeanexp` without its check for infinities, which waits for the device."""
    return values.logsumexp(dim) - math.log(values.shape[dim])
