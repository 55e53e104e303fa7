"""Expected hypervolume improvement as a sum of mEI-like terms over boxes, for maximisation."""

import numpy as np
import torch
from torch import Tensor

from botorch_ext.numerics.autodiff import Partials
from botorch_ext.numerics.improvement import log_ei


def free_cells(front: np.ndarray, corner: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Lower and upper corners of disjoint boxes above `corner` that no point of `front` dominates.

    They fill that region while `most` boxes are enough. The count grows exponentially with the
    objectives, so beyond it the smallest are left out, which makes the improvement a lower bound.
    """
    front, m = front[(front > corner).all(1)], len(corner)
    lower, upper = corner[None], np.full((1, m), np.inf)
    reach = 1.2 * (front.max(0, initial=-np.inf) - corner)
    before, itself = np.tri(m, k=-1, dtype=bool)[:, None], np.eye(m, dtype=bool)[:, None]
    # In this order two objectives need only one box for each point.
    for point in front[np.argsort(-front[:, 0])]:
        hit = (lower < point).all(1)
        # Piece j of a box lies above the point in objective j, and below it in those before j.
        low = np.where(itself, point, lower[hit]).reshape(-1, m)
        high = np.where(before, np.minimum(point, upper[hit]), upper[hit]).reshape(-1, m)
        solid = (low < high).all(1)
        lower, upper = np.vstack([lower[~hit], low[solid]]), np.vstack([upper[~hit], high[solid]])
        if len(lower) > most:
            sides = (np.minimum(upper - corner, reach) - (lower - corner)) / reach
            kept = np.argsort(-sides.prod(1), kind="stable")[:most]
            lower, upper = lower[kept], upper[kept]
    return lower, upper


def log_cell_improvement(mean: Tensor, sigma: Tensor, lower: Tensor, upper: Tensor) -> Partials:
    """The log of the expected volume that Y, `... x 1 x m`, dominates in `cells x m` boxes.

    Along one objective a box is covered for EI(lower) − EI(upper) on average.
    """
    closed = upper.isfinite()
    low, high = log_ei(mean - lower, sigma), log_ei(mean - torch.where(closed, upper, lower), sigma)
    ratio = (high[0] - low[0]).clamp(-70, -1e-12).exp() * closed
    rest = 1 - ratio
    cells = (low[0] + rest.log()).sum(-1, keepdim=True)
    weights = cells.softmax(-2) / rest
    partials = (((low[i] - ratio * high[i]) * weights).sum(-2, keepdim=True) for i in (1, 2))
    return cells.logsumexp(-2, keepdim=True), *partials
