"""Separate local maxima of a single-point criterion: niching DR2, then a gradient polish."""

import math
import time
from functools import partial

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.acquisition.niching import niche_radius
from botorch_ext.numerics.box import Box
from botorch_ext.numerics.gp.kernels import distances, distances_within
from botorch_ext.optim.niching.dr2 import evolve_niches
from botorch_ext.optim.search.local import maximize_continuous, maximize_locally
from botorch_ext.optim.search.scoring import best_first, score
from botorch_ext.optim.search.separation import LEAST_RADIUS, add_separated

_RAW_SAMPLES = 1024
# Besides two for each niche, so many raw samples start a local search.
_SPARE_STARTS = 8
# Local maxima closer than this share of the niche radius count as one.
_SAME_PEAK = 1 / 16
# Searches that end at one maximum must get close enough to be seen to.
_PEAK_TOLERANCE = 1e-10
# A point that is no local maximum may move by this share of the distance to its neighbour.
_POLISH_SHARE = 0.1


def find_peaks(
    criterion: AcquisitionFunction,
    box: Box,
    q: int,
    pending: Tensor,
    extra_starts: Tensor,
    rng: np.random.Generator,
    radius: float | None = None,
    generations: int = 100,
    deadline: float = math.inf,
) -> Tensor:
    """The points of `optimize_acqf_niching`, best first."""
    niches = q + len(pending)
    if radius is None:
        radius = niche_radius(box.bounds, niches)
    radius = float(check.positive("radius", radius))
    check.count("generations", generations)

    raw_samples = box.points(extra_starts, box.sample(_RAW_SAMPLES, rng))
    raw_values = score(criterion, raw_samples)
    starts = _nearest_better_seeds(box, raw_samples, raw_values, 2 * niches + _SPARE_STARTS)
    explorers = box.from_unit(box.tensor(rng.random((max(2, niches // 2), box.d))))
    population = box.points(starts.repeat(niches, 1)[:niches], explorers)
    evolved = evolve_niches(
        partial(score, criterion), box, population, niches, radius, generations, rng, deadline
    )
    add = partial(add_separated, box, size=niches, radius=radius)

    chosen = pending
    if time.monotonic() < deadline:
        # A free ascent tells peaks from slopes: from a slope it ends at a peak already taken.
        starts = box.points(evolved, starts)
        maxima, values = maximize_locally(criterion, box, starts, tolerance=_PEAK_TOLERANCE)
        # Where the criterion is flat, every point is a local maximum and none is a peak.
        values = values.masked_fill(values <= raw_values.min(), -math.inf)
        chosen = add(chosen, maxima, values, least_radius=_SAME_PEAK * radius)

    num_peaks = len(chosen)
    if num_peaks < niches:
        others = box.points(evolved, raw_samples)
        chosen = add(chosen, others, score(criterion, others), least_radius=LEAST_RADIUS)
        if len(chosen) > num_peaks and time.monotonic() < deadline and not box.discrete:
            chosen = box.points(chosen[:num_peaks], _polish(criterion, box, chosen, num_peaks))

    X = box.top_up(chosen[len(pending) :], q, pending, rng)
    return X[best_first(score(criterion, X))]


def _nearest_better_seeds(box: Box, X: Tensor, values: Tensor, count: int) -> Tensor:
    """The points that are farthest from any better one, however low their own values are."""
    X = X[best_first(values)]
    features = box.features(X)
    gaps = distances(features, features)
    is_not_better = torch.ones_like(gaps).triu() > 0
    to_nearest_better = gaps.masked_fill(is_not_better, math.inf).amin(-1)
    return X[to_nearest_better.topk(min(count, len(X))).indices]


def _polish(criterion: AcquisitionFunction, box: Box, chosen: Tensor, first: int) -> Tensor:
    """Ascend from the points after `first`, each within a box too small to meet another."""
    unit = box.to_unit(chosen)
    to_nearest = distances_within(unit, diagonal=1.0).amin(-1, keepdim=True)
    half_width = _POLISH_SHARE * to_nearest / math.sqrt(box.d)
    lower = box.from_unit(unit - half_width)
    upper = box.from_unit(unit + half_width)
    starts, lower, upper = (t[first:].unsqueeze(1) for t in (chosen, lower, upper))
    polished, _ = maximize_continuous(criterion, starts, lower, upper)
    return polished.squeeze(1)
