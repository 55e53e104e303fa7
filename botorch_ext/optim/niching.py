"""Several separate peaks of a single-point criterion."""

import math
import time
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.acquisition.niching import niche_radius
from botorch_ext.numerics.box import Box
from botorch_ext.numerics.gp.kernels import distances
from botorch_ext.numerics.sampling import Seed, generator
from botorch_ext.optim.generators import Bound, FixedFeatures, refuse_constraints, refuse_one_shot
from botorch_ext.optim.niching_es import evolve_niches, identify_peaks
from botorch_ext.optim.pending import pending_points
from botorch_ext.optim.population import run_generator
from botorch_ext.optim.scoring import climb, evaluate, score
from botorch_ext.optim.search import refine

# Local maxima closer than this share of the niche radius count as one.
_SAME_PEAK = 1 / 16


def optimize_acqf_niching(
    acq_function: AcquisitionFunction,
    bounds: Tensor | Box,
    q: int,
    *,
    radius: float | None = None,
    generations: int = 100,
    X_pending: Tensor | None = None,
    fixed_features: FixedFeatures = None,
    seed: Seed = None,
    **constraints: Any,
) -> tuple[Tensor, Tensor]:
    """Find q separate peaks by niching DR2 with a gradient polish (Wang's thesis).

    Peaks are taken best first, each `radius` from the others and from pending points. If that
    leaves too few the radius shrinks, and if the criterion has too few, the rest are the best
    points that keep their distance.

    Args:
        acq_function: A single-point criterion.
        bounds: `2 x d`.
        q: How many points.
        radius: The niche radius in the unit cube. By default ½ √d / q^(1/d).
        generations: Each scores 10 offspring of every search point in one call.
        X_pending: `k x d` points whose niches are taken.
        fixed_features: Columns to hold at a value, as in `optimize_acqf`.
        seed: Makes the batch repeatable. By default it follows `torch.manual_seed`.

    Returns:
        The `q x d` points, best first, and their q values.
    """
    refuse_constraints("optimize_acqf_niching", constraints)
    refuse_one_shot("optimize_acqf_niching", acq_function)
    box = Box.of(bounds).fix(fixed_features)
    q = check.batch_size(q)
    pending = box.points(pending_points(acq_function), X_pending)
    X = find_peaks(
        acq_function, box, q, pending, box.points(), generator(seed), radius, generations
    )
    return X, evaluate(acq_function, X)


def gen_candidates_niching(
    initial_conditions: Tensor,
    acquisition_function: AcquisitionFunction,
    lower_bounds: Bound = None,
    upper_bounds: Bound = None,
    *,
    options: dict[str, Any] | None = None,
    fixed_features: FixedFeatures = None,
    timeout_sec: float | None = None,
    use_parallel_mode: bool | None = None,
    **constraints: Any,
) -> tuple[Tensor, Tensor]:
    """Niching DR2 for `optimize_acqf(gen_candidates=...)`: each restart gets a peak of its own.

    Pass `return_best_only=False` to `optimize_acqf` to get them all.

    Args:
        options: `radius`, `generations` and `seed`, as in `optimize_acqf_niching`. By default the
            seed follows from the starts.
            `callback` is given the best point of each population that is scored.
            `with_grad=False` polishes without the gradient. Unknown options are ignored.
        use_parallel_mode: Has no effect, since a population is always scored in one call.
    """
    refuse_constraints("gen_candidates_niching", constraints)
    settings = {
        key: value for key, value in (options or {}).items() if key in ("radius", "generations")
    }

    def run(
        criterion: AcquisitionFunction,
        box: Box,
        starts: Tensor,
        rng: np.random.Generator,
        deadline: float,
    ) -> Tensor:
        return find_peaks(
            criterion, box, len(starts), box.points(), starts, rng, **settings, deadline=deadline
        )

    limits = lower_bounds, upper_bounds, fixed_features
    return run_generator(
        run, initial_conditions, acquisition_function, limits, options, timeout_sec
    )


def find_peaks(
    criterion: AcquisitionFunction,
    box: Box,
    q: int,
    pending: Tensor,
    starts: Tensor,
    rng: np.random.Generator,
    radius: float | None = None,
    generations: int = 100,
    deadline: float = math.inf,
) -> Tensor:
    """The points of `optimize_acqf_niching`; `starts` join its first sample."""
    niches = q + len(pending)
    radius = (
        niche_radius(box.bounds, niches)
        if radius is None
        else float(check.positive("radius", radius))
    )
    check.count("generations", generations)
    sample = box.points(starts, box.sample(1024, rng))
    values = score(criterion, sample)
    seeds = _hilltops(box, sample, values, 2 * niches + 8)
    explorers = box.from_unit(box.tensor(rng.random((max(2, niches // 2), box.d))))
    population = box.points(seeds.repeat(niches, 1)[:niches], explorers)
    evolved = evolve_niches(
        lambda X: score(criterion, X), box, population, niches, radius, generations, rng, deadline
    )

    chosen = pending
    if time.monotonic() < deadline:
        # Climbing freely tells peaks from flanks: a point on a flank ends on a peak already taken.
        peaks, heights = refine(criterion, box, box.points(evolved, seeds), tolerance=1e-10)
        heights = heights.masked_fill(heights <= values.min(), -math.inf)
        chosen = take_apart(box, peaks, heights, chosen, niches, radius, _SAME_PEAK * radius)
    if (found := len(chosen)) < niches:
        pool = box.points(evolved, sample)
        chosen = take_apart(box, pool, score(criterion, pool), chosen, niches, radius, 1e-5)
        if len(chosen) > found and time.monotonic() < deadline and not box.discrete:
            chosen = box.points(chosen[:found], _polish_in_place(criterion, box, chosen, found))
    X = box.points(chosen[len(pending) :], box.farthest(chosen, niches - len(chosen), rng))
    return X[score(criterion, X).argsort(descending=True, stable=True)]


def _hilltops(box: Box, X: Tensor, values: Tensor, count: int) -> Tensor:
    """The points that are farthest from any better one, however low they are."""
    X = X[values.argsort(descending=True, stable=True)]
    features = box.features(X)
    gaps = distances(features, features)
    worse = torch.ones_like(gaps).triu() > 0
    isolation = gaps.masked_fill(worse, math.inf).amin(-1)
    return X[isolation.topk(min(count, len(X))).indices]


def take_apart(
    box: Box, X: Tensor, values: Tensor, chosen: Tensor, size: int, radius: float, least: float
) -> Tensor:
    """Add points to `chosen`, best first and `radius` apart, shrinking it as far as `least`."""
    while len(chosen) < size and radius >= least:
        free = values.masked_fill(box.gaps(X, chosen) < radius, -math.inf)
        indices, found = identify_peaks(box.features(X), free, radius, size - len(chosen))
        chosen, radius = box.points(chosen, X[indices[: int(found.sum())]]), 0.8 * radius
    return chosen


def _polish_in_place(
    criterion: AcquisitionFunction, box: Box, chosen: Tensor, first: int
) -> Tensor:
    """Climb from the points after `first`, each within a box too small to meet another."""
    unit = box.to_unit(chosen)
    itself = torch.eye(len(unit), dtype=unit.dtype, device=unit.device) > 0
    gaps = distances(unit, unit).masked_fill(itself, 1.0).amin(-1, keepdim=True)
    reach = 0.1 * gaps / math.sqrt(box.d)
    limits = (box.from_unit(unit + sign * reach)[first:].unsqueeze(1) for sign in (-1, 1))
    return climb(criterion, chosen[first:].unsqueeze(1), *limits)[0].squeeze(1)
