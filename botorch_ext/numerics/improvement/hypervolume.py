"""Expected hypervolume improvement as a sum of mEI-like terms over boxes, for maximisation."""

import numpy as np
import torch
from torch import Tensor

from botorch_ext.numerics.autodiff import Partials
from botorch_ext.numerics.improvement.given_a_draw import NEGLIGIBLE_LOG
from botorch_ext.numerics.improvement.single_point import log_ei

# To rank boxes by size, an unbounded side is cut at this multiple of the front's extent.
_HORIZON = 1.2
# EI(upper) is taken to fall short of EI(lower) by at least this, in logs.
_LEAST_LOG_GAP = 1e-12


def cut_boxes(
    lower: np.ndarray, upper: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Disjoint boxes that hold what a point does not dominate of the given ones.

    `points` is one point, or one for each box. Returns the corners, and the box each comes from.
    """
    is_cut = (lower < points).all(1)
    whole = np.flatnonzero(~is_cut)
    cut = np.flatnonzero(is_cut)
    points = np.broadcast_to(points, lower.shape)[cut]
    # Piece j of a box lies above the point in objective j, and below it in those before j.
    m = lower.shape[1]
    is_above = np.eye(m, dtype=bool)[:, None]
    is_below = np.tri(m, k=-1, dtype=bool)[:, None]
    piece_lower = np.where(is_above, points, lower[cut]).reshape(-1, m)
    piece_upper = np.where(is_below, np.minimum(points, upper[cut]), upper[cut]).reshape(-1, m)
    has_volume = (piece_lower < piece_upper).all(1)
    return (
        np.concatenate([lower[whole], piece_lower[has_volume]]),
        np.concatenate([upper[whole], piece_upper[has_volume]]),
        np.concatenate([whole, np.tile(cut, m)[has_volume]]),
    )


def non_dominated_boxes(
    front: np.ndarray, ref_point: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Lower and upper corners of disjoint boxes above `ref_point` that `front` does not dominate.

    They fill that region while `most` boxes are enough. The count grows exponentially with the
    objectives, so beyond it the smallest are left out, which makes the improvement a lower bound.
    """
    front = front[(front > ref_point).all(1)]
    m = len(ref_point)
    lower = ref_point[None]
    upper = np.full((1, m), np.inf)
    horizon = _HORIZON * (front.max(0, initial=-np.inf) - ref_point)

    # In this order two objectives need only one box for each point.
    for point in front[np.argsort(-front[:, 0])]:
        lower, upper, _ = cut_boxes(lower, upper, point)
        if len(lower) > most:
            sides = (np.minimum(upper - ref_point, horizon) - (lower - ref_point)) / horizon
            largest = np.argsort(-sides.prod(1), kind="stable")[:most]
            lower = lower[largest]
            upper = upper[largest]
    return lower, upper


def log_ehvi(mean: Tensor, sigma: Tensor, lower: Tensor, upper: Tensor) -> Partials:
    """The log of the expected volume that Y, `... x 1 x m`, dominates in `boxes x m` boxes.

    Along one objective a box is covered for EI(lower) − EI(upper) on average.
    """
    is_bounded = upper.isfinite()
    at_lower = log_ei(mean - lower, sigma)
    at_upper = log_ei(mean - torch.where(is_bounded, upper, lower), sigma)
    log_ratio = (at_upper[0] - at_lower[0]).clamp(NEGLIGIBLE_LOG, -_LEAST_LOG_GAP)
    share_beyond = log_ratio.exp() * is_bounded
    share_inside = 1 - share_beyond
    log_volumes = (at_lower[0] + share_inside.log()).sum(-1, keepdim=True)

    weights = log_volumes.softmax(-2) / share_inside
    by_mean = ((at_lower[1] - share_beyond * at_upper[1]) * weights).sum(-2, keepdim=True)
    by_sigma = ((at_lower[2] - share_beyond * at_upper[2]) * weights).sum(-2, keepdim=True)
    return log_volumes.logsumexp(-2, keepdim=True), by_mean, by_sigma
