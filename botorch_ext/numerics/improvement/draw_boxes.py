"""The region that a front leaves undominated, as boxes, for many draws of the front at once."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch

from botorch_ext.numerics.improvement.hypervolume import cut_boxes
from botorch_ext.numerics.improvement.hypervolume_gain import BoxTable
from botorch_ext.numerics.outcomes.dominance import non_dominated

# To rank boxes by size, an unbounded side is cut at this multiple of the corners' extent.
_HORIZON = 1.2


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
        """What the feasible ones of `S x k x m` points leave undominated."""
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
