"""Finding several separate peaks of an acquisition function with a niching evolution strategy."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext._botorch import is_log
from botorch_ext.acquisition.niching import niche_radius
from botorch_ext.numerics.axes import take_rows
from botorch_ext.numerics.chunks import chunk_rows, slices
from botorch_ext.numerics.gp.kernels import distances_within
from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.sampling import Seed, generator, only_for
from botorch_ext.optim.generators.arguments import (
    Bound,
    FixedFeatures,
    refuse_constraints,
    refuse_one_shot,
)
from botorch_ext.optim.generators.evolution import run_as_generator
from botorch_ext.optim.search.greedy_batch import pending_points
from botorch_ext.optim.search.local import maximize_continuous, maximize_locally
from botorch_ext.optim.search.multistart import LEAST_RADIUS, add_separated, identify_peaks
from botorch_ext.optim.search.scoring import best_first, evaluate, score, screen

# Separate local maxima of a single-point acquisition function: niching DR2, and a gradient polish.

_RAW_SAMPLES = 1024
# Besides two for each niche, so many raw samples start a local search.
_SPARE_STARTS = 8
# Random corners of the box, which are farthest from any point and so the last to be a radius away.
_CORNERS = 256
# Searches that end at one maximum must get close enough to be seen to.
_PEAK_TOLERANCE = 1e-10
# The fewest raw samples that are compared with the others at once.
_LEAST_ROWS = 16


def find_peaks(
    acqf: AcquisitionFunction,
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
        values = score(acqf, X)
        return values.masked_fill(box.gaps(X, pending) < radius, -math.inf)

    def uniform(n: int) -> Tensor:
        return box.from_unit(box.tensor(rng.random((n, box.d))))

    raw_samples = box.points(extra_starts, box.sample(_RAW_SAMPLES, rng))
    if polish:
        raw_values = score(acqf, raw_samples)
        starts = _nearest_better_seeds(box, raw_samples, raw_values, 2 * niches + _SPARE_STARTS)
    else:
        starts = box.points(extra_starts, uniform(q))
    population = box.points(torch.cat([starts] * q)[:q], uniform(max(2, q // 2)))
    scorer = score_outside_pending if len(pending) else partial(score, acqf)
    evolved = evolve_niches(scorer, box, population, q, radius, generations, rng, deadline)
    add = partial(add_separated, box, size=niches, radius=radius)

    may_polish = polish and time.monotonic() < deadline
    if may_polish:
        # A free ascent tells peaks from slopes: from a slope it ends at a peak already taken.
        starts = box.points(evolved, starts)
        peaks, values = maximize_locally(acqf, box, starts, tolerance=_PEAK_TOLERANCE)
        # Where the acquisition function is flat, every point is a local maximum and none is a peak.
        values = values.masked_fill(values <= raw_values.amin(0), -math.inf)
    else:
        peaks = evolved[:q]
        values = score(acqf, peaks)
    chosen = add(pending, peaks, values, least_radius=radius)

    is_lacking = chosen.isnan().any(-1)
    if is_lacking.any():
        corner_rng = only_for(is_lacking.any(0), rng)
        corners = box.from_unit(box.tensor(corner_rng.integers(2, size=(_CORNERS, box.d))))
        others = box.points(evolved, raw_samples, corners)
        values = score(acqf, others).masked_fill(~box.contains(others), -math.inf)
        chosen = add(chosen, others, values, least_radius=LEAST_RADIUS)
        if may_polish and not box.discrete and not box.is_constrained:
            chosen = _polish(acqf, box, chosen, is_lacking, radius)

    X = box.distinct(chosen[len(pending) :], pending, rng)
    return take_rows(X, best_first(score(acqf, X)))


def worthwhile_peaks(
    acqf: AcquisitionFunction,
    box: Box,
    q: int,
    pending: Tensor,
    raw_samples: Tensor,
    radius: float,
    least_share: float,
) -> Tensor:
    """Up to q separate local maxima that are worth a share of the highest, by gradient alone.

    They come best first, and those that are lacking are NaN. The worth of a plain acquisition
    function is measured from its lowest value among the raw samples.
    """
    niches = q + len(pending)
    raw_values = screen(acqf, raw_samples)
    starts = _nearest_better_seeds(box, raw_samples, raw_values, 2 * niches + _SPARE_STARTS)
    peaks, values = maximize_locally(acqf, box, starts)
    highest = values.amax(0)
    if is_log(acqf):
        least = highest + math.log(least_share)
    else:
        least = torch.lerp(raw_values.amin(0), highest, least_share)
    values = values.masked_fill(values < least, -math.inf)
    chosen = add_separated(
        box, pending, peaks, values, size=niches, radius=radius, least_radius=radius
    )
    return chosen[len(pending) :]


def _nearest_better_seeds(box: Box, X: Tensor, values: Tensor, count: int) -> Tensor:
    """The points that are farthest from any better one, however low their own values are."""
    X = take_rows(X, best_first(values))
    features = box.features(X).movedim(0, -2)
    to_nearest_better = []
    for rows in slices(len(X), chunk_rows(X.shape[:-1].numel(), X.device, least=_LEAST_ROWS)):
        # A point is compared with those before it alone. The distances need not be exact.
        gaps = torch.cdist(features[..., rows, :], features[..., : rows.stop, :])
        own = gaps[..., rows.start :]
        own.masked_fill_(torch.ones_like(own[(0,) * len(box.problems)]).triu() > 0, math.inf)
        to_nearest_better.append(gaps.amin(-1))
    farthest = torch.cat(to_nearest_better, -1).topk(min(count, len(X))).indices
    return take_rows(X, farthest.movedim(-1, 0))


def _polish(
    acqf: AcquisitionFunction, box: Box, chosen: Tensor, may_move: Tensor, radius: float
) -> Tensor:
    """Ascend from some of the points, each within a box too small to break the radius."""
    is_missing = chosen.isnan()
    unit = box.to_unit(chosen)
    to_nearest = distances_within(unit, math.inf).nan_to_num(math.inf).amin(-1, keepdim=True)
    half_width = (to_nearest - radius).clamp(0, 1) / (2 * math.sqrt(box.d))
    is_held = is_missing | ~may_move.unsqueeze(-1)
    starts = torch.where(is_missing, box.lower, chosen)
    lower = torch.where(is_held, starts, box.limits_at(unit - half_width))
    upper = torch.where(is_held, starts, box.limits_at(unit + half_width))
    polished, _ = maximize_continuous(acqf, *(t.unsqueeze(-2) for t in (starts, lower, upper)))
    return torch.where(is_held, chosen, polished.squeeze(-2))


# The niching DR2 evolution strategy (Wang, 2018, Algorithm 9), in the unit cube.

# λ, the offspring of each search point, and κ, the generations after which an explorer restarts.
OFFSPRING = 10
RESTART_PERIOD = 10
# DR2's constant in the update of the scales.
_SCALE_BIAS = 0.35
# Limits that keep δ and s from collapsing or exploding.
_STEP_SIZE_LIMITS = (1e-9, 0.5)
_SCALE_LIMITS = (1e-3, 10)


def _split(state: Tensor) -> tuple[Tensor, ...]:
    """Each point's step size δ, its scales s and its path Z, from `... x (1 + 2d)` states."""
    d = state.shape[-1] // 2
    return state.split([1, d, d], dim=-1)


def _adapt(state: Tensor, z: Tensor) -> Tensor:
    """DR2's update, given the `n x d` standard normal steps that were selected."""
    d = z.shape[-1]
    c = 1 / math.sqrt(d)
    k = math.sqrt(c / (2 - c))
    step_size, scales, path = _split(state)
    path = (1 - c) * path + c * z
    length = torch.linalg.vector_norm(path, dim=-1, keepdim=True)
    step_size = step_size * ((length / (k * math.sqrt(d)) - 1 + 1 / (5 * d)) * c).exp()
    scales = scales * (path.abs() / k + _SCALE_BIAS) ** (1 / d)
    return torch.cat([step_size.clamp(*_STEP_SIZE_LIMITS), scales.clamp(*_SCALE_LIMITS), path], -1)


def evolve_niches(
    score: Callable[[Tensor], Tensor],
    box: Box,
    starts: Tensor,
    q: int,
    radius: float,
    generations: int,
    rng: np.random.Generator,
    deadline: float,
) -> Tensor:
    """Follow q peaks with the first q of the starts, and explore for others with the rest.

    Returns the peaks, followed by the points that the explorers had reached at their last restart.
    """
    size, *problems, d = starts.shape
    x = box.to_unit(starts)
    first_step_size = x.new_full((1, 1), radius / 2 / math.sqrt(d))
    first_state = torch.cat([first_step_size, x.new_ones(1, d), x.new_zeros(1, d)], 1)
    state = first_state[0].expand(size, *problems, -1)
    first_child = box.indices(np.arange(size) * OFFSPRING).view(size, *[1] * len(problems))
    explorers = x[q:]

    for generation in range(generations):
        phase = generation % RESTART_PERIOD
        if phase == 0:
            # One transfer of random numbers serves a whole period.
            noise = box.tensor(rng.standard_normal((RESTART_PERIOD, size, OFFSPRING, d)))
            restart_points = box.tensor(rng.random((RESTART_PERIOD, size, d)))

        step_size, scales, _ = _split(state)
        z = noise[phase]
        offspring = torch.addcmul(x.unsqueeze(1), (step_size * scales).unsqueeze(1), z)
        offspring = offspring.clamp(0, 1).flatten(0, 1)
        points = box.from_unit(offspring)
        values = score(points)

        # A peak inherits the state of its parent. An explorer goes on with its own best child.
        peaks, is_peak = identify_peaks(box.features(points), values, radius, q)
        best_child = first_child + values.unflatten(0, (size, OFFSPRING)).argmax(1)
        selected = torch.cat([peaks, best_child[q:]])
        x = take_rows(offspring, selected)
        parents = take_rows(state, selected // OFFSPRING)
        state = _adapt(parents, take_rows(z.flatten(0, 1), selected))
        if generation == generations - 1 or time.monotonic() > deadline:
            break

        period_ends = phase == RESTART_PERIOD - 1
        if period_ends:
            explorers = x[q:]
        explorers_go_on = is_peak.new_full((size - q, *problems), not period_ends)
        goes_on = torch.cat([is_peak, explorers_go_on]).unsqueeze(-1)
        x = torch.where(goes_on, x, restart_points[phase])
        state = torch.where(goes_on, state, first_state)
    return box.from_unit(torch.cat([x, explorers]))


# Niching, as a batch optimizer and as a generator for `optimize_acqf`.


def optimize_acqf_niching(
    acq_function: AcquisitionFunction,
    bounds: Tensor | Box,
    q: int,
    *,
    radius: float | None = None,
    generations: int = 100,
    polish: bool = True,
    X_pending: Tensor | None = None,
    fixed_features: FixedFeatures = None,
    seed: Seed = None,
    **constraints: Any,
) -> tuple[Tensor, Tensor]:
    """Find q separate local maxima by the niching DR2 evolution strategy and a gradient polish.

    Maxima are taken best first, each `radius` from the others and from pending points. If that
    leaves too few, the rest are the best points that keep this distance. The radius shrinks only
    when no such point is found.

    Args:
        acq_function: A single-point acquisition function.
        bounds: `2 x d`, or a `Box` with discrete columns.
        q: How many points.
        radius: The niche radius in the unit cube. By default ½ √d / q^(1/d).
        generations: Each scores 10 offspring of every search point in one call.
        polish: False is the thesis's evolution strategy alone, from random starts, whose points may
            lie on the slope of a higher peak. True starts it from promising samples, climbs from
            its points by gradient, and prefers true local maxima.
        X_pending: `k x d` points whose niches are taken.
        fixed_features: Columns to hold at a value, as in `optimize_acqf`.
        seed: Makes the batch repeatable. By default it follows `torch.manual_seed`.
        **constraints: BoTorch's constraints on the inputs, which are refused.

    Returns:
        The `q x d` points, best first, and their q values.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_ext.acquisition import LogMGFI
        >>> from botorch_ext.optim import optimize_acqf_niching
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X.sin().sum(-1, keepdim=True)
        >>> bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
        >>> acqf = LogMGFI(SingleTaskGP(X, Y), Y.max(), t=1.0)
        >>> optimize_acqf_niching(acqf, bounds, q=3)[0].shape
        torch.Size([3, 2])

    Source:
        Wang (2018), "Stochastic and deterministic algorithms for continuous black-box
        optimization", section 4.5.4.
    """
    refuse_constraints("optimize_acqf_niching", constraints)
    refuse_one_shot("optimize_acqf_niching", acq_function)
    box = Box.of(bounds).fix(fixed_features)
    q = check.batch_size(q)
    pending = box.points(pending_points(acq_function), X_pending)
    X = find_peaks(
        acq_function,
        box,
        q,
        pending,
        box.points(),
        generator(seed),
        radius,
        generations,
        polish=polish,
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
    """Niching for `optimize_acqf(gen_candidates=...)`: each restart gets a maximum of its own.

    The rule is that of `optimize_acqf_niching`. Pass `return_best_only=False` to `optimize_acqf` to
    get them all.

    Args:
        initial_conditions: The `b x q x d` starts.
        acquisition_function: The acquisition function.
        lower_bounds: A number, or one for each of the d columns.
        upper_bounds: Likewise.
        options: `radius`, `generations`, `polish` and `seed`, as in `optimize_acqf_niching`. By
            default the seed follows from the starts. `callback` is given the best point of each
            population that is scored. `with_grad=False` polishes without the gradient. Unknown
            options are ignored.
        fixed_features: Columns to hold at a value, as in `optimize_acqf`.
        timeout_sec: When to return the best points so far.
        use_parallel_mode: Has no effect, since a population is always scored in one call.
        **constraints: BoTorch's constraints on the inputs, which are refused.

    Returns:
        The `b x q x d` candidates and their `b` values.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch.optim import optimize_acqf
        >>> from botorch_ext.acquisition import LogMGFI
        >>> from botorch_ext.optim import gen_candidates_niching
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X.sin().sum(-1, keepdim=True)
        >>> bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
        >>> acqf = LogMGFI(SingleTaskGP(X, Y), Y.max(), t=1.0)
        >>> options = {"gen_candidates": gen_candidates_niching}
        >>> optimize_acqf(acqf, bounds, 1, 4, 64, **options)[0].shape
        torch.Size([1, 2])

    Source:
        Wang (2018), "Stochastic and deterministic algorithms for continuous black-box
        optimization", section 4.5.4.
    """
    refuse_constraints("gen_candidates_niching", constraints)
    options = options or {}
    settings = {key: options[key] for key in ("radius", "generations", "polish") if key in options}

    def method(
        acqf: AcquisitionFunction,
        box: Box,
        starts: Tensor,
        *,
        rng: np.random.Generator,
        deadline: float,
    ) -> Tensor:
        no_pending = box.points()
        return find_peaks(
            acqf, box, len(starts), no_pending, starts, rng, deadline=deadline, **settings
        )

    return run_as_generator(
        method,
        initial_conditions,
        acquisition_function,
        lower_bounds,
        upper_bounds,
        options,
        fixed_features,
        timeout_sec,
    )
