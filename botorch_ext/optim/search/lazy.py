"""Scoring the same points at each step of a greedy batch, without scoring them all again."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from botorch_ext.optim.search.scoring import best_first

# How many points are scored again at first. The number doubles for as long as it is not enough.
_FIRST_ROUND = 128


class LazyScores:
    """The gains of `N x d` points, of which only the best are kept up to date.

    What a point adds can only fall as the batch grows, up to the error of the draws. So an old gain
    is an upper bound, and a point whose old gain is below the best new ones need not be scored.
    """

    def __init__(self, points: Tensor) -> None:
        self.points = points
        self._values: Tensor | None = None

    def update(self, score: Callable[[Tensor], Tensor], num_best: int) -> Tensor:
        """N values, of which at least the `num_best` largest come from this `score`."""
        if self._values is None:
            self._values = score(self.points)
            return self._values
        values = self._values
        is_old = torch.ones_like(values, dtype=torch.bool)
        num_old = len(values)
        size = _FIRST_ROUND
        while is_old[best_first(values, num_best)].any():
            # Old points of no gain still go before the new ones.
            priority = values.clamp_min(torch.finfo(values.dtype).min)
            rows = best_first(priority.masked_fill(~is_old, -math.inf), min(size, num_old))
            values = values.index_copy(0, rows, score(self.points[rows]))
            is_old = is_old.index_fill(0, rows, False)
            num_old -= len(rows)
            size *= 2
        self._values = values
        return values
