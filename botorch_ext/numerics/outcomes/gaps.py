"""Tables of outcomes with gaps, which are NaN."""

import math

import torch
from torch import Tensor

from botorch_ext.numerics.gp.kernels import distances

# Gaps are put down to their place once chance would gather so many less often than this.
_BY_CHANCE = 0.01


def filled_with_worst(Y: Tensor, num_objectives: int) -> Tensor:
    """Turned `n x m` outcomes with the worst objective, or a broken constraint, in each gap.

    A column that has no value is filled with 0.
    """
    is_gap = Y.isnan()
    if not is_gap.any():
        return Y
    lowest = Y.masked_fill(is_gap, math.inf).amin(0)
    largest = Y.nan_to_num(0.0).abs().amax(0)
    worst = torch.cat([lowest[:num_objectives], largest[num_objectives:]])
    return torch.where(is_gap, worst.nan_to_num(posinf=0.0), Y)


def is_due_to_place(features: Tensor, is_gap: Tensor) -> Tensor:
    """Which of n points lack a value among more such neighbours than chance would give.

    A gap's neighbours are the gaps that are nearer than any value. Chance is the share of gaps
    among all other points.
    """
    found = torch.zeros_like(is_gap)
    if is_gap.all() or not is_gap.any():
        return found
    at_gaps = features[is_gap]
    reach = distances(at_gaps, features[~is_gap]).amin(1, keepdim=True)
    # Each gap counts itself, unless the same point has a value too.
    together = (distances(at_gaps, at_gaps) < reach).sum(1)
    chance = (len(at_gaps) - together + 1) / (len(features) - together + 2)
    found[is_gap] = chance ** (together - 1) < _BY_CHANCE
    return found
