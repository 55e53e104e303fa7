"""Global search for one point: score a sample, then climb from the best of it."""

from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_ext.numerics.box import Box
from botorch_ext.optim.scoring import climb, score

# A restart that trails the leader by 100 times what it expects to gain will not be the one chosen.
_RACE = 1e-2


def refine(
    criterion: AcquisitionFunction, box: Box, X: Tensor, **settings: Any
) -> tuple[Tensor, Tensor]:
    """Take `b x d` points to local maxima: by gradient, and by single moves in discrete columns.

    `settings` are those of `climb`.
    """

    def ascend(X: Tensor, fixed: Tensor) -> Tensor:
        X = X.unsqueeze(1)
        lower, upper = (torch.where(fixed, X, limit) for limit in (box.lower, box.upper))
        return box.snap(climb(criterion, X, lower, upper, **settings)[0].squeeze(1))

    if not box.discrete:
        X, values = climb(criterion, X.unsqueeze(1), box.lower, box.upper, **settings)
        return X.squeeze(1), values
    starts = X
    if len(box.categories) < box.d:
        X = ascend(X, box.is_category)
    values = score(criterion, X)
    if len(box.categories) < len(box.discrete):
        # Integers were climbed as if they were real, and rounding may have undone all the gain.
        before = score(criterion, starts)
        X = torch.where((before > values).unsqueeze(1), starts, X)
        values = torch.maximum(before, values)
    for _ in range(2 * len(box.discrete)):
        moves = box.neighbours(X)
        # Moves lead, so that a criterion with a parameter for each row still lines up.
        best, index = score(criterion, moves.transpose(0, 1)).max(0)
        if not (best > values).any():
            break
        moved = moves.gather(1, index.view(-1, 1, 1).expand(-1, 1, box.d)).squeeze(1)
        X, values = torch.where((best > values).unsqueeze(1), moved, X), torch.maximum(best, values)
    if len(box.discrete) < box.d:
        X = ascend(X, box.is_discrete)
    return X, score(criterion, X)


def search(
    criterion: AcquisitionFunction,
    box: Box,
    sample: Tensor,
    num_restarts: int,
    rng: np.random.Generator,
) -> tuple[Tensor, Tensor]:
    """Local maxima and then good points of the sample, each group best first, with their values."""
    values = score(criterion, sample)
    order = values.argsort(descending=True, stable=True)
    # Half the starts are the very best. The others come from further down, and so from other hills.
    size = min(num_restarts, len(sample))
    elite = (size + 1) // 2
    others = elite + rng.permutation(max(len(sample) // 4, size) - elite)[: size - elite]
    starts = sample[order[[*range(elite), *others.tolist()]]]
    peaks, heights = refine(criterion, box, starts, race=_RACE)
    ranking = heights.argsort(descending=True, stable=True)
    return torch.cat([peaks[ranking], sample[order]]), torch.cat([heights[ranking], values[order]])


def first_new(box: Box, ranked: Tensor, taken: Tensor, rng: np.random.Generator) -> Tensor:
    """The first of the ranked points that is not taken, `1 x d`."""
    for start, stop in ((0, 1), (1, 64), (64, len(ranked))):
        if start < len(ranked) and (new := box.is_new(ranked[start:stop], taken)).any():
            index = start + int(new.to(ranked.dtype).argmax())
            return ranked[index : index + 1]
    return box.farthest(taken, 1, rng)
