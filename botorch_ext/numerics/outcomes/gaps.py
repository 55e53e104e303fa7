"""Tables of outcomes with gaps, which are NaN."""

import math

import torch
from torch import Tensor

from botorch_ext.numerics.gp.kernels import distances

# Gaps are put down to their place once chance would gather so many less often than this.
_BY_CHANCE = 0.01
# The same for a few failures in a run whose failures look scattered. Each retry costs one more.
_BY_CHANCE_IF_SCATTERED = 0.02
# If place matters, a point has its nearest neighbour's fate with this chance, or else a random one.
_LIKE_ITS_NEIGHBOUR = 0.5
# Once this share of the failures gather, their places explain them all.
_GATHERED_SHARE = 0.2
# In the unit cube, for each feature: a success so near says that a failure's place is sound.
_NEAR = 0.1
# A failure's surroundings reach this many times as far as the nearest success.
_SURROUNDINGS = 2


def filled_with_worst(Y: Tensor, num_objectives: int) -> Tensor:
    """`n x m` outcomes, larger better, with the worst objective or a broken constraint in each gap.

    A column that has no value is filled with 0.
    """
    is_gap = Y.isnan()
    if not is_gap.any():
        return Y
    lowest = Y.masked_fill(is_gap, math.inf).amin(0)
    largest = Y.nan_to_num(0.0).abs().amax(0)
    worst = torch.cat([lowest[:num_objectives], largest[num_objectives:]])
    return torch.where(is_gap, worst.nan_to_num(posinf=0.0), Y)


def is_due_to_place(features: Tensor, is_gap: Tensor, level: float = _BY_CHANCE) -> Tensor:
    """Which of n points lack a value among more such neighbours than chance would give.

    A gap's neighbours are the gaps that are nearer than any value. Chance is the share of gaps
    among all other points, and must give so many with a probability below `level`.
    """
    found = torch.zeros_like(is_gap)
    if is_gap.all() or not is_gap.any():
        return found
    at_gaps = features[is_gap]
    reach = distances(at_gaps, features[~is_gap]).amin(1, keepdim=True)
    # Each gap counts itself, unless the same point has a value too.
    together = (distances(at_gaps, at_gaps) < reach).sum(1)
    chance = (len(at_gaps) - together + 1) / (len(features) - together + 2)
    found[is_gap] = chance ** (together - 1) < level
    return found


def is_due_to_chance(features: Tensor, has_failed: Tensor) -> Tensor:
    """Which of n points failed for no reason that has to do with their place.

    Where the run's failures look scattered, those are all but the ones that keep failing together.
    Otherwise they are those beside a success, unless many gather: failures at the edge of a region
    also have a success beside them.
    """
    found = torch.zeros_like(has_failed)
    if has_failed.all() or not has_failed.any():
        return found
    is_gathered = is_due_to_place(features, has_failed)
    if is_gathered.sum() < _GATHERED_SHARE * has_failed.sum():
        reach = distances(features[has_failed], features[~has_failed]).amin(1)
        found[has_failed] = reach <= _NEAR * math.sqrt(features.shape[1])
        found &= ~is_gathered
    if _look_scattered(features, has_failed):
        found |= has_failed & ~is_due_to_place(features, has_failed, _BY_CHANCE_IF_SCATTERED)
    return found


def _look_scattered(features: Tensor, has_failed: Tensor) -> bool:
    """Whether one rate of failure explains each point's fate as well as its nearest neighbour's."""
    nearest = distances(features, features).fill_diagonal_(math.inf).argmin(1)
    rate = has_failed.double().mean()
    by_rate = torch.where(has_failed, rate, 1 - rate)
    is_alike = has_failed[nearest] == has_failed
    by_neighbour = torch.lerp(by_rate, is_alike.double(), _LIKE_ITS_NEIGHBOUR)
    return bool((by_neighbour / by_rate).log().sum() <= 0)


def worst_nearby(at_failures: Tensor, at_successes: Tensor, Y: Tensor) -> Tensor:
    """For each failure, the lowest of the successes' `n x m` objectives around it.

    The worst of all would put a cliff beside every failure, and keep the search far from it.
    """
    gaps = distances(at_failures, at_successes)
    least_count = min(at_successes.shape[1] + 1, len(at_successes))
    radius = torch.maximum(_SURROUNDINGS * gaps.amin(1), gaps.kthvalue(least_count, 1).values)
    is_near = gaps <= radius.unsqueeze(1)
    return torch.stack([torch.where(is_near, y, math.inf).amin(1) for y in Y.T], 1)
