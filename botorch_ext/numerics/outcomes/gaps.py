"""Tables of outcomes with gaps, which are NaN."""

import math

import torch
from torch import Tensor

from botorch_ext.numerics.gp.kernels import distances

# Gaps are put down to their place once chance would gather so many less often than this.
_BY_CHANCE = 0.01
# Once this share of the failures gather, their places explain them all.
_GATHERED_SHARE = 0.2
# In the unit cube, for each feature: a success so near says that a failure's place is sound.
_NEAR = 0.1
# A failure's surroundings reach this many times as far as the nearest success.
_SURROUNDINGS = 2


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


def is_due_to_chance(features: Tensor, has_failed: Tensor) -> Tensor:
    """Which of n points failed beside a success, in a run whose failures do not gather.

    Failures at the edge of a region also have a success beside them, but others of that run gather.
    """
    found = torch.zeros_like(has_failed)
    is_gathered = is_due_to_place(features, has_failed)
    if has_failed.all() or is_gathered.sum() >= _GATHERED_SHARE * has_failed.sum():
        return found
    reach = distances(features[has_failed], features[~has_failed]).amin(1)
    found[has_failed] = reach <= _NEAR * math.sqrt(features.shape[1])
    return found & ~is_gathered


def worst_nearby(at_failures: Tensor, at_successes: Tensor, Y: Tensor) -> Tensor:
    """For each failure, the worst of the successes' turned `n x m` objectives around it.

    The worst of all would put a cliff beside every failure, and keep the search far from it.
    """
    gaps = distances(at_failures, at_successes)
    least_count = min(at_successes.shape[1] + 1, len(at_successes))
    radius = torch.maximum(_SURROUNDINGS * gaps.amin(1), gaps.kthvalue(least_count, 1).values)
    is_near = gaps <= radius.unsqueeze(1)
    return torch.stack([torch.where(is_near, y, math.inf).amin(1) for y in Y.T], 1)
