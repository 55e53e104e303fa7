"""Formulas of affine functions of independent Gaussian outputs, and of intervals on them."""

import torch
from torch import Tensor

from botorch_ext.numerics.autodiff import Formula, Partials
from botorch_ext.numerics.improvement.given_a_draw import NEGLIGIBLE_LOG
from botorch_ext.numerics.improvement.single_point import log_pi

# An interval keeps at least this share of the probability below its upper end.
_LEAST_SHARE = 1e-15


def of_affine_outputs(formula: Formula, weights: Tensor, offsets: Tensor) -> Formula:
    """A formula of the k Gaussians `weights @ Y + offsets`, as one of the m outputs Y.

    No two rows of `weights`, `k x m`, may use the same output, or the k would be correlated.
    """
    squares = weights.square()

    def projected(mean: Tensor, sigma: Tensor) -> Partials:
        own_sigma = (sigma.square() @ squares.T).sqrt()
        value, by_mean, by_sigma = formula(mean @ weights.T + offsets, own_sigma)
        return value, by_mean @ weights, ((by_sigma / own_sigma) @ squares) * sigma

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
    by_mean = -side * (below_upper[1] - share_outside * below_lower[1]) / share_inside
    by_sigma = (below_upper[2] - share_outside * below_lower[2]) / share_inside
    return below_upper[0] + share_inside.log(), by_mean, by_sigma


def weigh_by_intervals(formula: Formula, widths: Tensor) -> Formula:
    """Multiply a log formula by the chance that further outputs each lie in [−width, 0]."""
    count = len(widths)
    if not count:
        return formula

    def weighted(mean: Tensor, sigma: Tensor) -> Partials:
        value, by_mean, by_sigma = formula(mean[..., :-count], sigma[..., :-count])
        inside = log_interval_probability(mean[..., -count:], sigma[..., -count:], widths)
        return (
            value + inside[0].sum(-1, keepdim=True),
            torch.cat([by_mean, inside[1]], -1),
            torch.cat([by_sigma, inside[2]], -1),
        )

    return weighted
