"""Multistart searches: for one acquisition function, for several, and for separate maxima."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_ext.numerics.regions.box import Box
from botorch_ext.optim.search.local import maximize_locally
from botorch_ext.optim.search.scoring import Scorer, best_first, score

# Global search for one point: score raw samples, then search locally from the best of them.

# A restart that trails the best by 10 times what it expects to gain will not be the one chosen.
PRUNING_THRESHOLD = 0.1
# Starts come from this top share of the raw samples.
_TOP_SHARE = 0.25
# The best candidate is nearly always new, and one of so many else. Each test costs distances.
_FIRST_FEW = 64
# Of a large pool, only so many raw samples are put in order.
_MOST_RANKED = 2**14


def multistart(
    acqf: Scorer,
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
        raw_values = score(acqf, raw_samples)
    raw_order = best_first(raw_values, _MOST_RANKED)
    starts = raw_samples[raw_order[ranks_of_starts(len(raw_order), num_restarts, rng)]]

    maxima, values = maximize_locally(
        acqf, box, starts, pruning_threshold=PRUNING_THRESHOLD, **settings
    )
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


# One search for k instances of an acquisition function, which differ in their parameters.

# Takes each parameter by name, as a tensor that broadcasts against the batch of points.
AcqfBuilder = Callable[..., AcquisitionFunction]


def local_maxima_of_each(
    build: AcqfBuilder,
    parameters: dict[str, Tensor],
    box: Box,
    raw_samples: Tensor,
    num_restarts: int,
) -> tuple[Tensor, Tensor]:
    """`k x num_restarts x d` local maxima and their values, each instance's best first.

    Each parameter has k values, one for each instance.
    """
    num_restarts = min(num_restarts, len(raw_samples))
    as_columns = {name: values.unsqueeze(1) for name, values in parameters.items()}
    raw_values = score(build(**as_columns), raw_samples.unsqueeze(0))  # k x raw samples
    best_raw = raw_values.topk(num_restarts, 1).indices
    starts = raw_samples[best_raw.flatten()]  # (k num_restarts) x d

    by_start = {name: values.repeat_interleave(num_restarts) for name, values in parameters.items()}
    maxima, values = maximize_locally(build(**by_start), box, starts)

    values, order = torch.sort(values.view(-1, num_restarts), dim=1, descending=True, stable=True)
    maxima = maxima.view(-1, num_restarts, box.d)
    return maxima.gather(1, order.unsqueeze(-1).expand_as(maxima)), values


# Choosing good points that keep their distance from each other.

# What the radius is multiplied by when too few points fit.
_SHRINKAGE = 0.8
# A radius at which points are merely distinct.
LEAST_RADIUS = 1e-5


def identify_peaks(
    features: Tensor, values: Tensor, radius: float, q: int
) -> tuple[Tensor, Tensor]:
    """Dynamic peak identification: take points best first, each `radius` from those before.

    Returns q indices and, since fewer points may qualify, whether each is a peak.
    """
    indices = []
    peak_values = []
    for _ in range(q):
        value, index = values.max(0, keepdim=True)
        distance = torch.linalg.vector_norm(features - features.index_select(0, index), dim=-1)
        values = values.masked_fill(distance < radius, -math.inf)
        indices.append(index)
        peak_values.append(value)
    return torch.cat(indices), torch.cat(peak_values) > -math.inf


def add_separated(
    box: Box,
    chosen: Tensor,
    candidates: Tensor,
    values: Tensor,
    *,
    size: int,
    radius: float,
    least_radius: float,
) -> Tensor:
    """Add candidates to `chosen`, best first and `radius` apart, until there are `size` points.

    While too few fit, the radius shrinks as far as `least_radius`.
    """
    while len(chosen) < size and radius >= least_radius:
        eligible = values.masked_fill(box.gaps(candidates, chosen) < radius, -math.inf)
        indices, is_peak = identify_peaks(
            box.features(candidates), eligible, radius, size - len(chosen)
        )
        chosen = box.points(chosen, candidates[indices[: int(is_peak.sum())]])
        radius = _SHRINKAGE * radius
    return chosen
