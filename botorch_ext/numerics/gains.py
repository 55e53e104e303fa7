"""What one more point adds to a batch, given a draw of the points already in it.

A draw sets a bar a ≥ b. Here delta is μ − a, and `excess` is a − b.
"""

import math

import torch
from torch import Tensor

from botorch_ext.numerics.autodiff import Formula, Partials
from botorch_ext.numerics.improvement import log_ei, log_mei, log_mgfi, log_pi
from botorch_ext.numerics.moments import log_moments, orders_to

# Once a draw has improved, PI cannot gain. This share of it keeps the search from going flat.
_LEAK = 1e-12


def log_gei_beyond(
    delta: Tensor, sigma: Tensor, excess: Tensor, g: int, first: int = 0
) -> Partials:
    """log E[(Y − b)^g; Y > a], by the binomial sum over the moments of Y − a from order `first`.

    Every term is positive. `first=1` leaves out excess^g, which the draw already has.
    """
    u = delta / sigma
    logs, by_delta, by_sigma = (t[first:] for t in log_moments(u, sigma, g))
    # k + 1, made on the device: a table copied from the host would wait for it.
    counts = orders_to(g + 1, u)[first:]
    power, excess = (g + 1) - counts, excess.clamp_min(1e-100)
    log_binomials = math.lgamma(g + 1) - counts.lgamma() - (power + 1).lgamma()
    terms = logs + torch.addcmul(log_binomials, power, excess.log())
    shares = terms.softmax(0)
    return terms.logsumexp(0), *((shares * t).sum(0) for t in (by_delta, by_sigma, power / excess))


def log_gei_gain(delta: Tensor, sigma: Tensor, excess: Tensor, g: int) -> Partials:
    """The log of the gain in E[I^g; I > 0]."""
    if g == 1:
        return log_ei(delta, sigma)
    if g == 0:
        return log_mgfi_gain(delta, sigma, excess, sigma.new_zeros(()), sigma.new_ones(()))
    return log_gei_beyond(delta, sigma, excess, g, first=1)[:3]


def log_mgfi_gain(
    delta: Tensor, sigma: Tensor, excess: Tensor, t: Tensor, scale: Tensor
) -> Partials:
    """The log of the gain in e^{−t} E[e^{tI / scale}; I > 0]."""
    new, old = log_mgfi(delta, sigma, t, scale), log_pi(delta, sigma)
    # A draw that has improved already earns e^{t excess} wherever the new point beats it.
    kept = ((old[0] - t - new[0]).clamp_max(0).exp() * (excess > 0)).mul_(1 - _LEAK)
    rest = 1 - kept
    value = new[0] + rest.log() + excess * (t / scale)
    return value, *((new[i] - kept * old[i]) / rest for i in (1, 2))


def log_mei_gain(delta: Tensor, sigma: Tensor, log_bar: Tensor, noise: Tensor) -> Partials:
    """The log of an unbiased estimate of E[(∏_j (Y_j − R_j)₊ − bar)₊], with delta = μ − R.

    Where the bar is 0 this is mEI. Elsewhere the last objective is integrated exactly, given
    importance samples of the others that all beat R, made from the standard normal `noise`.
    """
    exact = log_mei(delta, sigma)
    # Past 1e9 the sample below could not resolve σ beside delta.
    scale = torch.maximum(sigma[..., :-1], 1e-9 * delta[..., :-1].abs())
    u = delta[..., :-1] / scale
    # z = (Y − R) / σ is drawn from the log-normal that fits z φ(z − u) at its mode.
    slope = (u * u + 8).rsqrt()
    log_mode = torch.asinh(u * math.sqrt(0.125)) + math.log(2) / 2
    square = (2 * log_mode).exp()
    width = (square + 2).rsqrt()
    log_z = torch.addcmul(log_mode, width, noise)
    z = log_z.exp()
    miss = z - u
    log_weight = log_z + width.log() + 0.5 * (noise * noise - miss * miss)
    log_product = (log_z + scale.log()).sum(-1, keepdim=True)
    needed = (log_bar - log_product).clamp_max(120).exp()
    value, by_last, by_last_sigma = log_ei(delta[..., -1:] - needed, sigma[..., -1:])
    value = value + log_product + log_weight.sum(-1, keepdim=True)

    by_product = 1 + by_last * needed
    narrowing = width * width * square * slope
    log_z_by_u = slope - noise * width * narrowing
    by_u = log_z_by_u * (1 + by_product - miss * z) + miss - narrowing
    by_delta = torch.cat([by_u / scale, by_last], -1)
    by_sigma = torch.cat([(by_product - u * by_u) / scale, by_last_sigma], -1)
    sampled = log_bar > -math.inf
    pairs = zip((value, by_delta, by_sigma), exact, strict=True)
    return tuple(torch.where(sampled, estimate, known) for estimate, known in pairs)


def weigh_by_feasibility(formula: Formula, count: int) -> Formula:
    """Multiply a log formula of (μ, σ) by the chance that `count` further outputs are at most 0."""
    if not count:
        return formula

    def weighted(mean: Tensor, sigma: Tensor) -> Partials:
        value, by_mean, by_sigma = formula(mean[..., :-count], sigma[..., :-count])
        chance, by_slack, by_spread = log_pi(-mean[..., -count:], sigma[..., -count:])
        return (
            value + chance.sum(-1, keepdim=True),
            torch.cat([by_mean, -by_slack], -1),
            torch.cat([by_sigma, by_spread], -1),
        )

    return weighted


def average_draws(formula: Formula) -> Formula:
    """Average a log formula of (μ, σ) over the draws on axis −2, which σ does not vary along."""

    def averaged(mean: Tensor, sigma: Tensor) -> Partials:
        logs, by_mean, by_sigma = formula(mean, sigma)
        if logs.shape[-2] == 1:
            return logs, by_mean, by_sigma
        top = logs.amax(-2, keepdim=True)
        shares = (logs - top).clamp_min_(-70).exp_()
        total = shares.sum(-2, keepdim=True)
        shares.div_(total)
        value = total.div_(logs.shape[-2]).log_().add_(top)
        return value, shares * by_mean, (shares * by_sigma).sum(-2, keepdim=True)

    return averaged
