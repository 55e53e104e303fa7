"""Separate local maxima of a single-point criterion: niching DR2, and a gradient polish."""

import math
import time
from functools import partial

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.acquisition.niching import niche_radius
from botorch_ext.numerics.gp.kernels import distances, distances_within
from botorch_ext.numerics.regions.box import Box
from botorch_ext.optim.niching.dr2 import evolve_niches
from botorch_ext.optim.search.local import maximize_continuous, maximize_locally
from botorch_ext.optim.search.scoring import best_first, score
from botorch_ext.optim.search.separation import LEAST_RADIUS, add_separated

_RAW_SAMPLES = 1024
# Besides two for each niche, so many raw samples start a local search.
_SPARE_STARTS = 8
# Random corners of the box, which are farthest from any point and so the last to be a radius away.
_CORNERS = 256
# Searches that end at one maximum must get close enough to be seen to.
_PEAK_TOLERANCE = 1e-10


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
    polish: bool = True,
) -> Tensor:
    """The points of `optimize_acqf_niching`, best first."""
    niches = q + len(pending)
    if radius is None:
        radius = niche_radius(box.bounds, niches)
    radius = float(check.positive("radius", radius))
    check.count("generations", generations)
    check.choice("polish", polish, (False, True))

    def score_outside_pending(X: Tensor) -> Tensor:
        values = score(criterion, X)
        return values.masked_fill(box.gaps(X, pending) < radius, -math.inf)

    def uniform(n: int) -> Tensor:
        return box.from_unit(box.tensor(rng.random((n, box.d))))

    raw_samples = box.points(extra_starts, box.sample(_RAW_SAMPLES, rng))
    if polish:
        raw_values = score(criterion, raw_samples)
        starts = _nearest_better_seeds(box, raw_samples, raw_values, 2 * niches + _SPARE_STARTS)
    else:
        starts = box.points(extra_starts, uniform(q))
    population = box.points(starts.repeat(q, 1)[:q], uniform(max(2, q // 2)))
    scorer = score_outside_pending if len(pending) else partial(score, criterion)
    evolved = evolve_niches(scorer, box, population, q, radius, generations, rng, deadline)
    add = partial(add_separated, box, size=niches, radius=radius)

    may_polish = polish and time.monotonic() < deadline
    if may_polish:
        # A free ascent tells peaks from slopes: from a slope it ends at a peak already taken.
        starts = box.points(evolved, starts)
        peaks, values = maximize_locally(criterion, box, starts, tolerance=_PEAK_TOLERANCE)
        # Where the criterion is flat, every point is a local maximum and none is a peak.
        values = values.masked_fill(values <= raw_values.min(), -math.inf)
    else:
        peaks = evolved[:q]
        values = score(criterion, peaks)
    chosen = add(pending, peaks, values, least_radius=radius)

    num_peaks = len(chosen)
    if num_peaks < niches:
        corners = box.from_unit(box.tensor(rng.integers(2, size=(_CORNERS, box.d))))
        others = box.points(evolved, raw_samples, corners)
        others = others[box.contains(others)]
        chosen = add(chosen, others, score(criterion, others), least_radius=LEAST_RADIUS)
        if may_polish and len(chosen) > num_peaks and not box.discrete and not box.is_constrained:
            polished = _polish(criterion, box, chosen, num_peaks, radius)
            chosen = box.points(chosen[:num_peaks], polished)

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


def _polish(
    criterion: AcquisitionFunction, box: Box, chosen: Tensor, first: int, radius: float
) -> Tensor:
    """Ascend from the points after `first`, each within a box too small to break the radius."""
    unit = box.to_unit(chosen)
    to_nearest = distances_within(unit, diagonal=math.inf).amin(-1, keepdim=True)
    half_width = (to_nearest - radius).clamp(0, 1) / (2 * math.sqrt(box.d))
    lower = box.limits_at(unit - half_width)
    upper = box.limits_at(unit + half_width)
    starts, lower, upper = (t[first:].unsqueeze(1) for t in (chosen, lower, upper))
    polished, _ = maximize_continuous(criterion, starts, lower, upper)
    return polished.squeeze(1)
