"""Global search for one point: score raw samples, then search locally from the best of them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_ext.numerics.regions.box import Box
from botorch_ext.optim.search.local import maximize_locally
from botorch_ext.optim.search.scoring import Scorer, best_first, score

# A restart that trails the best by 10 times what it expects to gain will not be the one chosen.
RACE = 0.1
# Starts come from this top share of the raw samples.
_TOP_SHARE = 0.25
# The best candidate is nearly always new, and one of so many else. Each test costs distances.
_FIRST_FEW = 64
# Of a large pool, only so many raw samples are put in order.
_MOST_RANKED = 2**14


def multistart(
    criterion: Scorer,
    box: Box,
    raw_samples: Tensor,
    num_restarts: int,
    rng: np.random.Generator,
    raw_values: Tensor | None = None,
    **settings: Any,
) -> tuple[Tensor, Tensor]:
    """Local maxima and then the raw samples, each group best first, with their values.

    The raw samples are scored, unless their `raw_values` are given.
    """
    if raw_values is None:
        raw_values = score(criterion, raw_samples)
    raw_order = best_first(raw_values, _MOST_RANKED)
    starts = raw_samples[raw_order[ranks_of_starts(len(raw_order), num_restarts, rng)]]

    maxima, values = maximize_locally(criterion, box, starts, race=RACE, **settings)
    order = best_first(values)
    candidates = torch.cat([maxima[order], raw_samples[raw_order]])
    return candidates, torch.cat([values[order], raw_values[raw_order]])


def ranks_of_starts(num_samples: int, num_restarts: int, rng: np.random.Generator) -> list[int]:
    """Half the starts are the very best. The others come from further down, and other basins."""
    num_starts = min(num_restarts, num_samples)
    num_best = (num_starts + 1) // 2
    num_eligible = max(int(_TOP_SHARE * num_samples), num_starts)
    other_ranks = num_best + rng.permutation(num_eligible - num_best)[: num_starts - num_best]
    return [*range(num_best), *other_ranks.tolist()]


def first_new(box: Box, candidates: Tensor, taken: Tensor, rng: np.random.Generator) -> Tensor:
    """The first candidate that is not taken, `1 x d`; failing that, a space-filling point."""
    for group in (candidates[:1], candidates[1:_FIRST_FEW], candidates[_FIRST_FEW:]):
        if len(group) and (is_new := box.is_new(group, taken)).any():
            index = int(is_new.to(group.dtype).argmax())
            return group[index : index + 1]
    return box.farthest(taken, 1, rng)
