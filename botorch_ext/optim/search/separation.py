"""Choosing good points that keep their distance from each other."""

import math

import torch
from torch import Tensor

from botorch_ext.numerics.regions.box import Box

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
