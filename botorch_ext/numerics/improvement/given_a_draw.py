"""Formulas of a point's improvement, given one joint sample at the rest of its batch.

They are extended here to outcome constraints, and to affine functions of a model's outputs.
"""

import math

import torch
from torch import Tensor

from botorch_ext.numerics.autodiff import Formula, Partials
from botorch_ext.numerics.improvement.single_point import (
    log_ei,
    log_mean_exp,
    log_mei,
    log_mgfi,
    log_moments,
    log_pi,
    orders_to,
)

# What one more point adds to a batch, given a draw of the points already in it.
#
# A draw sets a threshold a ≥ b. Here delta is μ − a, and `excess` is a − b.

# Once a draw has improved, PI cannot gain. Crediting this share keeps the search from going flat.
_PI_FLOOR = 1e-12
# Stands for an excess of 0, whose log would turn 0⁰ into NaN.
_LEAST_EXCESS = 1e-100
# A sample cannot resolve a σ below this share of delta.
_LEAST_RELATIVE_SIGMA = 1e-9
# Limits on exponents: above the first the results overflow, and below the second they are nothing.
_LARGEST_LOG = 120
NEGLIGIBLE_LOG = -70


def log_gei_above(
    delta: Tensor,
    sigma: Tensor,
    excess: Tensor,
    g: int,
    first: int = 0,
    orders: Tensor | None = None,
) -> Partials:
    """log E[(Y − b)^g; Y > a], by the binomial sum over the moments of Y − a from order `first`.

    Every term is positive. `first=1` leaves out excess^g, which the draw already has. Given
    `orders`, each entry has its own g, and the argument g is their largest.
    """
    u = delta / sigma
    logs, grad_delta, grad_sigma = (partial[first:] for partial in log_moments(u, sigma, g))
    # Made on the device, since a table copied from the host would wait for it.
    k_plus_1 = orders_to(g + 1, u)[first:]
    power = ((g if orders is None else orders) + 1) - k_plus_1
    excess = excess.clamp_min(_LEAST_EXCESS)
    log_factorial = math.lgamma(g + 1) if orders is None else (orders + 1).lgamma()
    # Beyond an entry's own order the last of these is infinite, and the term vanishes.
    log_binomials = log_factorial - k_plus_1.lgamma() - (power + 1).lgamma()
    terms = logs + torch.addcmul(log_binomials, power, excess.log())
    shares = terms.softmax(0)
    partials = [(shares * partial).sum(0) for partial in (grad_delta, grad_sigma, power / excess)]
    return terms.logsumexp(0), *partials


def log_gei_gain(
    delta: Tensor, sigma: Tensor, excess: Tensor, g: int, orders: Tensor | None = None
) -> Partials:
    """The log of the gain in E[I^g; I > 0]. `orders` are as in `log_gei_above`."""
    if orders is not None and g:
        of_pi = log_gei_gain(delta, sigma, excess, 0)
        of_moment = log_gei_above(delta, sigma, excess, g, 1, orders.clamp_min(1))[:3]
        return tuple(torch.where(orders > 0, a, b) for a, b in zip(of_moment, of_pi, strict=True))
    if g == 1:
        return log_ei(delta, sigma)
    if g == 0:
        return log_mgfi_gain(delta, sigma, excess, sigma.new_zeros(()), sigma.new_ones(()))
    return log_gei_above(delta, sigma, excess, g, first=1)[:3]


def log_mgfi_gain(
    delta: Tensor, sigma: Tensor, excess: Tensor, t: Tensor, scale: Tensor
) -> Partials:
    """The log of the gain in e^{−t} E[e^{tI / scale}; I > 0]."""
    earned = log_mgfi(delta, sigma, t, scale)
    beats_threshold = log_pi(delta, sigma)
    # A draw that has improved already earns e^{t excess} wherever the new point beats it.
    old_share = (beats_threshold[0] - t - earned[0]).clamp_max(0).exp() * (excess > 0)
    old_share.mul_(1 - _PI_FLOOR)
    new_share = 1 - old_share
    value = earned[0] + new_share.log() + excess * (t / scale)
    grad_delta = (earned[1] - old_share * beats_threshold[1]) / new_share
    grad_sigma = (earned[2] - old_share * beats_threshold[2]) / new_share
    return value, grad_delta, grad_sigma


def log_mei_gain(delta: Tensor, sigma: Tensor, log_threshold: Tensor, noise: Tensor) -> Partials:
    """The log of an unbiased estimate of E[(∏_j (Y_j − R_j)₊ − threshold)₊], with delta = μ − R.

    Where the threshold is 0 this is mEI. Elsewhere the last objective is integrated exactly, given
    importance samples of the others that all beat R, made from the standard normal `noise`.
    """
    exact = log_mei(delta, sigma)
    scale = torch.maximum(sigma[..., :-1], _LEAST_RELATIVE_SIGMA * delta[..., :-1].abs())
    u = delta[..., :-1] / scale

    # z = (Y − R) / σ is drawn from the log-normal that fits z φ(z − u) at its mode.
    log_mode = torch.asinh(u * math.sqrt(0.125)) + math.log(2) / 2
    mode_squared = (2 * log_mode).exp()
    width = (mode_squared + 2).rsqrt()
    log_z = torch.addcmul(log_mode, width, noise)
    z = log_z.exp()
    residual = z - u
    log_weight = log_z + width.log() + 0.5 * (noise * noise - residual * residual)

    # Given the others, the last objective must exceed R by this much to pass the threshold.
    log_product = (log_z + scale.log()).sum(-1, keepdim=True)
    needed = (log_threshold - log_product).clamp_max(_LARGEST_LOG).exp()
    value, grad_last, grad_last_sigma = log_ei(delta[..., -1:] - needed, sigma[..., -1:])
    value = value + log_product + log_weight.sum(-1, keepdim=True)

    grad_log_product = 1 + grad_last * needed
    log_mode_by_u = (u * u + 8).rsqrt()
    # Minus the derivative of log(width) by u.
    narrowing = width * width * mode_squared * log_mode_by_u
    log_z_by_u = log_mode_by_u - noise * width * narrowing
    grad_u = log_z_by_u * (1 + grad_log_product - residual * z) + residual - narrowing
    grad_delta = torch.cat([grad_u / scale, grad_last], -1)
    grad_sigma = torch.cat([(grad_log_product - u * grad_u) / scale, grad_last_sigma], -1)

    has_threshold = log_threshold > -math.inf
    pairs = zip((value, grad_delta, grad_sigma), exact, strict=True)
    return tuple(torch.where(has_threshold, estimate, known) for estimate, known in pairs)


def weigh_by_feasibility(formula: Formula, count: int) -> Formula:
    """Multiply a log formula of (μ, σ) by the chance that `count` more outputs are at most 0."""
    if not count:
        return formula

    def weighted(mean: Tensor, sigma: Tensor) -> Partials:
        value, grad_mean, grad_sigma = formula(mean[..., :-count], sigma[..., :-count])
        log_feasible, grad_slack, grad_slack_sigma = log_pi(
            -mean[..., -count:], sigma[..., -count:]
        )
        return (
            value + log_feasible.sum(-1, keepdim=True),
            torch.cat([grad_mean, -grad_slack], -1),
            torch.cat([grad_sigma, grad_slack_sigma], -1),
        )

    return weighted


def average_draws(formula: Formula) -> Formula:
    """Average a log formula of (μ, σ) over the draws on axis −2, which σ does not vary along."""

    def averaged(mean: Tensor, sigma: Tensor) -> Partials:
        logs, grad_mean, grad_sigma = formula(mean, sigma)
        if logs.shape[-2] == 1:
            return logs, grad_mean, grad_sigma
        top = logs.amax(-2, keepdim=True)
        shares = (logs - top).clamp_min_(NEGLIGIBLE_LOG).exp_()
        total = shares.sum(-2, keepdim=True)
        shares.div_(total)
        value = total.div_(logs.shape[-2]).log_().add_(top)
        return value, shares * grad_mean, (shares * grad_sigma).sum(-2, keepdim=True)

    return averaged


def average_members(formula: Formula, is_log: bool) -> Formula:
    """Average a formula of (μ, σ) over the members of an ensemble, on axis −3."""

    def averaged(mean: Tensor, sigma: Tensor) -> Partials:
        values, *partials = formula(mean, sigma)
        if not is_log:
            return values.mean(-3), *(partial / values.shape[-3] for partial in partials)
        shares = values.softmax(-3)
        return log_mean_exp(values, -3), *(shares * partial for partial in partials)

    return averaged


# Formulas of affine functions of independent Gaussian outputs, and of intervals on them.

# An interval keeps at least this share of the probability below its upper end.
_LEAST_SHARE = 1e-15


def of_affine_outputs(formula: Formula, weights: Tensor, offsets: Tensor) -> Formula:
    """A formula of the k Gaussians `weights @ Y + offsets`, as one of the m outputs Y.

    No two rows of `weights`, `k x m`, may use the same output, or the k would be correlated.
    """
    squares = weights.square()

    def projected(mean: Tensor, sigma: Tensor) -> Partials:
        own_sigma = (sigma.square() @ squares.T).sqrt()
        value, grad_mean, grad_sigma = formula(mean @ weights.T + offsets, own_sigma)
        return value, grad_mean @ weights, ((grad_sigma / own_sigma) @ squares) * sigma

    return projected


def log_interval_probability(mean: Tensor, sigma: Tensor, width: Tensor) -> Partials:
    """log P(−width ≤ Y ≤ 0), exact in either tail."""
    # Mirror the interval where needed, so that μ lies above its centre and nothing cancels.
    from_centre = mean + width / 2
    side = torch.where(from_centre < 0, -1.0, 1.0)
    below_upper = log_pi(width / 2 - side * from_centre, sigma)
    below_lower = log_pi(-width / 2 - side * from_centre, sigma)
    share_outside = (below_lower[0] - below_upper[0]).clamp_min(NEGLIGIBLE_LOG).exp()
    share_inside = (1 - share_outside).clamp_min(_LEAST_SHARE)
    grad_mean = -side * (below_upper[1] - share_outside * below_lower[1]) / share_inside
    grad_sigma = (below_upper[2] - share_outside * below_lower[2]) / share_inside
    return below_upper[0] + share_inside.log(), grad_mean, grad_sigma


def weigh_by_intervals(formula: Formula, widths: Tensor) -> Formula:
    """Multiply a log formula by the chance that further outputs each lie in [−width, 0]."""
    count = len(widths)
    if not count:
        return formula

    def weighted(mean: Tensor, sigma: Tensor) -> Partials:
        value, grad_mean, grad_sigma = formula(mean[..., :-count], sigma[..., :-count])
        inside = log_interval_probability(mean[..., -count:], sigma[..., -count:], widths)
        return (
            value + inside[0].sum(-1, keepdim=True),
            torch.cat([grad_mean, inside[1]], -1),
            torch.cat([grad_sigma, inside[2]], -1),
        )

    return weighted
