"""Expected hypervolume improvement, over the boxes that a Pareto front leaves undominated."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from botorch_ext.numerics.autodiff import Partials
from botorch_ext.numerics.improvement.given_a_draw import NEGLIGIBLE_LOG
from botorch_ext.numerics.improvement.single_point import log_ei
from botorch_ext.numerics.outcomes.dominance import non_dominated

# Expected hypervolume improvement as a sum of mEI-like terms over boxes, for maximisation.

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


def log_ehvi(
    mean: Tensor, sigma: Tensor, lower: Tensor, upper: Tensor, is_padding: Tensor
) -> Partials:
    """The log of the expected volume that Y, `... x 1 x m`, dominates in `(R) x boxes x m` boxes.

    Along one objective a box is covered for EI(lower) − EI(upper) on average. The boxes that
    `is_padding`, `(R) x boxes x 1`, marks count for nothing.
    """
    is_bounded = upper.isfinite()
    at_lower = log_ei(mean - lower, sigma)
    at_upper = log_ei(mean - torch.where(is_bounded, upper, lower), sigma)
    log_ratio = (at_upper[0] - at_lower[0]).clamp(NEGLIGIBLE_LOG, -_LEAST_LOG_GAP)
    share_beyond = log_ratio.exp() * is_bounded
    share_inside = 1 - share_beyond
    log_volumes = (at_lower[0] + share_inside.log()).sum(-1, keepdim=True)
    log_volumes.masked_fill_(is_padding, -torch.inf)

    weights = log_volumes.softmax(-2) / share_inside
    grad_mean = ((at_lower[1] - share_beyond * at_upper[1]) * weights).sum(-2, keepdim=True)
    grad_sigma = ((at_lower[2] - share_beyond * at_upper[2]) * weights).sum(-2, keepdim=True)
    return log_volumes.logsumexp(-2, keepdim=True), grad_mean, grad_sigma


# The expected hypervolume improvement over a front that differs from draw to draw.

# Limits that keep products of many ratios, and their quotients, within the normal floats.
_LEAST_LOG_RATIO = -150.0
_LEAST_VOLUME = 1e-290


@dataclass(frozen=True)
class BoxTable:
    """The boxes of S draws. Corners take few distinct values, so EI is computed once for each.

    Attributes:
        levels: `S x m x L`, the distinct finite values in each objective, the lowest first.
        lower: `S x m x B`, each box's lower corner as an index into `levels`.
        upper: Likewise, with L for infinity. Boxes that pad a draw have `lower` equal to `upper`.
    """

    levels: Tensor
    lower: Tensor
    upper: Tensor

    def by_member(self, shape: torch.Size) -> "BoxTable":
        """The table with its samples in the shape `(ensemble) x S`."""
        return BoxTable(*(t.unflatten(0, shape) for t in (self.levels, self.lower, self.upper)))


def log_hypervolume_gain(mean: Tensor, sigma: Tensor, table: BoxTable) -> Partials:
    """log Σ_boxes ∏_j (EI_j(lower_j) − EI_j(upper_j)), for means `N x S x m` and σ `N x 1 x m`."""
    logs, *log_partials = log_ei(mean.unsqueeze(-1) - table.levels, sigma.unsqueeze(-1))
    # In units of the EI at the lowest level, so that nothing underflows far from the front.
    unit = logs[..., :1]
    ei = (logs - unit).clamp_min_(_LEAST_LOG_RATIO).exp_()  # N x S x m x L

    lower = table.lower.expand(*ei.shape[:-1], -1)
    upper = table.upper.expand(*ei.shape[:-1], -1)
    with_infinity = torch.nn.functional.pad(ei, (0, 1))
    sides = with_infinity.gather(-1, lower) - with_infinity.gather(-1, upper)  # N x S x m x B
    sides = sides.clamp_min_(_LEAST_VOLUME)
    volumes = sides.prod(-2, keepdim=True)
    total = volumes.sum(-1, keepdim=True).clamp_min_(_LEAST_VOLUME)

    # A padding box has one index twice, so it adds and takes away the same.
    grad_side = (volumes / total) / sides
    grad_ei = torch.zeros_like(with_infinity).scatter_add_(-1, lower, grad_side)
    grad_ei.scatter_add_(-1, upper, grad_side.neg_())
    grad_log_ei = grad_ei[..., :-1] * ei
    grad_mean, grad_sigma = ((grad_log_ei * partial).sum(-1) for partial in log_partials)
    return total.log().squeeze(-1) + unit.sum(-2), grad_mean, grad_sigma


# The region that a front leaves undominated, as boxes, for many draws of the front at once.


@dataclass(frozen=True, kw_only=True)
class DrawBoxes:
    """The boxes of S draws in one list, so that one array operation cuts them all.

    Attributes:
        lower: The lower corners, `boxes x m`.
        upper: The upper ones, which may be infinite.
        draw: Which draw each box belongs to. Every draw has at least one.
        num_draws: S.
        most: How many boxes a draw may have. Beyond that its smallest are left out.
        is_exact: Whether none has been left out.
    """

    lower: np.ndarray
    upper: np.ndarray
    draw: np.ndarray
    num_draws: int
    most: int
    is_exact: bool = True

    @classmethod
    def shared(cls, lower: np.ndarray, upper: np.ndarray, num_draws: int, most: int) -> Self:
        """The same boxes for every draw."""
        boxes = cls(
            lower=np.tile(lower, (num_draws, 1)),
            upper=np.tile(upper, (num_draws, 1)),
            draw=np.repeat(np.arange(num_draws), len(lower)),
            num_draws=num_draws,
            most=most,
        )
        return boxes._largest() if len(lower) > most else boxes

    def without(self, Y: np.ndarray, is_feasible: np.ndarray) -> Self:
        """The part of the boxes that the feasible ones of `S x k x m` points leave undominated."""
        boxes = self
        for points in _fronts(Y, is_feasible).swapaxes(0, 1):
            lower, upper, source = cut_boxes(boxes.lower, boxes.upper, points[boxes.draw])
            boxes = replace(boxes, lower=lower, upper=upper, draw=boxes.draw[source])
            if np.bincount(boxes.draw).max() > self.most:
                boxes = boxes._largest()
        return boxes

    def _largest(self) -> Self:
        origin = self.lower.min(0)
        horizon = origin + _HORIZON * (self.lower.max(0) - origin)
        sizes = (np.minimum(self.upper, horizon) - self.lower).prod(1)
        order = np.lexsort((-sizes, self.draw))
        kept = order[_places(self.draw[order]) < self.most]
        return replace(
            self,
            lower=self.lower[kept],
            upper=self.upper[kept],
            draw=self.draw[kept],
            is_exact=False,
        )

    def padded(self) -> np.ndarray:
        """Both corners, `2 x S x boxes x m`. As in BoTorch, empty boxes at 0 fill up a draw."""
        order = np.argsort(self.draw, kind="stable")
        draw = self.draw[order]
        place = _places(draw)
        corners = np.zeros((2, self.num_draws, place.max() + 1, self.lower.shape[1]))
        corners[:, draw, place] = np.stack([self.lower[order], self.upper[order]])
        return corners

    def table(self, device: torch.device) -> BoxTable:
        """The boxes as indices into each draw's distinct values."""
        order = np.argsort(self.draw, kind="stable")
        draw = self.draw[order]
        place = _places(draw)
        corners = np.stack([self.lower[order], self.upper[order]])  # 2 x boxes x m
        is_finite = np.isfinite(corners)
        ranks = np.stack([_ranks(column, draw) for column in np.moveaxis(corners, -1, 0)], -1)
        num_levels = ranks[is_finite].max() + 1

        m = corners.shape[-1]
        levels = np.full((self.num_draws, m, num_levels), -np.inf)
        _, box, objective = np.nonzero(is_finite)
        levels[draw[box], objective, ranks[is_finite]] = corners[is_finite]
        # Where a draw has fewer levels, its last is repeated.
        levels = np.maximum.accumulate(levels, -1)

        indices = np.zeros((2, self.num_draws, place.max() + 1, m), dtype=np.int64)
        indices[:, draw, place] = np.where(is_finite, ranks, num_levels)
        lower, upper = torch.from_numpy(indices).mT.contiguous().to(device)
        return BoxTable(torch.from_numpy(levels).to(device), lower, upper)


def _fronts(Y: np.ndarray, is_feasible: np.ndarray) -> np.ndarray:
    """Each draw's feasible front, padded with −inf, in the order that gives the fewest pieces."""
    Y = np.where(is_feasible[..., None], Y, -np.inf)
    if Y.shape[1] <= 1:
        return Y
    is_front = np.zeros_like(is_feasible)
    for points, feasible, front in zip(Y, is_feasible, is_front, strict=True):
        if feasible.any():
            front[feasible] = non_dominated(points[feasible])
    Y[~is_front] = -np.inf
    order = np.argsort(-Y[..., :1], 1)[:, : is_front.sum(1).max()]
    return np.take_along_axis(Y, order, 1)


def _places(groups: np.ndarray) -> np.ndarray:
    """The position of each entry within its group. `groups` is sorted."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)


def _ranks(values: np.ndarray, draw: np.ndarray) -> np.ndarray:
    """The rank of each of `2 x boxes` values among the distinct ones of its draw."""
    distinct, overall_rank = np.unique(values, return_inverse=True)
    keys = draw * len(distinct) + overall_rank.reshape(values.shape)
    distinct_keys, key_rank = np.unique(keys, return_inverse=True)
    return _places(distinct_keys // len(distinct))[key_rank].reshape(values.shape)
