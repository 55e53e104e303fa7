"""Multistart searches: for one acquisition function, for several, and for separate maxima."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_ext.numerics.axes import take_rows
from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.sampling import only_for
from botorch_ext.optim.search.local import maximize_locally
from botorch_ext.optim.search.scoring import Scorer, best_first, screen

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
        raw_values = screen(acqf, raw_samples)
    raw_order = best_first(raw_values, _MOST_RANKED)
    ranked = take_rows(raw_samples, raw_order)
    starts = take_rows(ranked, box.indices(ranks_of_starts(len(ranked), num_restarts, rng)))
    maxima, values = maximize_locally(
        acqf, box, starts, pruning_threshold=PRUNING_THRESHOLD, **settings
    )
    order = best_first(values)
    candidates = torch.cat([take_rows(maxima, order), ranked])
    return candidates, torch.cat([take_rows(values, order), take_rows(raw_values, raw_order)])


def ranks_of_starts(num_samples: int, num_restarts: int, rng: np.random.Generator) -> np.ndarray:
    """Half the starts are the very best. The others come from further down, and other basins."""
    num_starts = min(num_restarts, num_samples)
    num_best = (num_starts + 1) // 2
    num_eligible = max(int(_TOP_SHARE * num_samples), num_starts)
    other_ranks = num_best + rng.permutation(num_eligible - num_best)[: num_starts - num_best]
    best_ranks = np.indices((num_best, *other_ranks.shape[1:]))[0]
    return np.concatenate([best_ranks, other_ranks])


def first_new(box: Box, candidates: Tensor, taken: Tensor, rng: np.random.Generator) -> Tensor:
    """The first candidate that is not taken, `1 x (R) x d`; failing that, a space-filling point."""
    point = candidates[:1] if len(candidates) else box.missing(1)
    is_found = box.is_new(point, taken) & point.isfinite().all(-1)
    for group in (candidates[1:_FIRST_FEW], candidates[_FIRST_FEW:]):
        if is_found.all():
            return point
        if len(group):
            is_new = box.is_new(group, taken)
            first = take_rows(group, is_new.to(group.dtype).argmax(0, keepdim=True))
            point = torch.where(is_found.unsqueeze(-1), point, first)
            is_found = is_found | is_new.any(0)
    if is_found.all():
        return point
    space_filling = box.farthest(taken, 1, only_for(~is_found[0], rng))
    return torch.where(is_found.unsqueeze(-1), point, space_filling)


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
    """`k x num_restarts x (R) x d` local maxima and their values, each instance's best first.

    Each parameter has `k x (R)` values, one for each instance.
    """
    num_restarts = min(num_restarts, len(raw_samples))
    as_columns = {name: values.unsqueeze(1) for name, values in parameters.items()}
    raw_values = screen(build(**as_columns), raw_samples.unsqueeze(0))  # k x raw samples
    best_raw = raw_values.topk(num_restarts, 1).indices
    starts = take_rows(raw_samples, best_raw.flatten(0, 1))  # (k num_restarts) x (R) x d

    by_start = {
        name: values.repeat_interleave(num_restarts, 0) for name, values in parameters.items()
    }
    maxima, values = maximize_locally(build(**by_start), box, starts)
    values, order = values.unflatten(0, (-1, num_restarts)).sort(
        dim=1, descending=True, stable=True
    )
    maxima = maxima.unflatten(0, (-1, num_restarts))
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
        distance = torch.linalg.vector_norm(features - take_rows(features, index), dim=-1)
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

    While too few fit, the radius shrinks as far as `least_radius`. Points that are still lacking
    then are NaN, as some of `chosen` may be.
    """
    rows = list(box.points(chosen, box.missing(size - len(chosen))).split(1))
    features = box.features(candidates)
    gaps = box.gaps(candidates, chosen).double().masked_fill(values == -math.inf, 0.0)
    radii = torch.full_like(gaps[:1], radius)
    for i, row in enumerate(rows):
        is_open = row.isnan().any(-1)
        shrinkings = ((gaps.amax(0) / radii).log() / math.log(_SHRINKAGE)).ceil().clamp_min(0)
        radii = torch.where(is_open, radii * _SHRINKAGE**shrinkings, radii)
        best = values.masked_fill(gaps < radii, -math.inf).argmax(0, keepdim=True)
        is_added = is_open & (radii >= least_radius)
        rows[i] = torch.where(is_added.unsqueeze(-1), take_rows(candidates, best), row)
        to_added = torch.linalg.vector_norm(features - take_rows(features, best), dim=-1)
        gaps = torch.where(is_added, torch.minimum(gaps, to_added), gaps)
    return box.points(*rows)
