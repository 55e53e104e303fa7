"""Pareto fronts sampled from a model's posterior, to estimate the Ideal and the Nadir."""

from typing import cast

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from botorch.posteriors import Posterior
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext._botorch import training_inputs
from botorch_ext.acquisition.parameters import Directions
from botorch_ext.models.frozen.fused_gp import FrozenGP
from botorch_ext.models.gaussian.predictions import (
    as_gaussian,
    inputs_of_each_problem,
    mixture_moments,
)
from botorch_ext.models.gaussian.views import with_signs
from botorch_ext.numerics.autodiff import no_grad_allowing_autograd
from botorch_ext.numerics.axes import host_tables, take_host_rows, take_rows
from botorch_ext.numerics.outcomes.dominance import feasible_front, host_ranks
from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.sampling import (
    Seed,
    generator,
    seeded_globals,
    torch_generator,
)
from botorch_ext.optim.search.local import maximize_locally

# Dropping the points of a front that pay very much of one objective for very little of another.
#
# Where an objective is constant along an edge of the space, the least variation there would
# otherwise put a poor point on the front, and that point would set the Nadir. Larger is better.

# A point is dropped if it pays more than about 1 / α of one objective for a unit of another. The
# Nadir is then off by about σ / α on a flat edge, and by α / 2 on a convex front. α = √(2σ)
# balances the two, within these limits.
_ALPHA_LIMITS = (0.01, 0.12)
# With more than two objectives, α is then multiplied by this.
_MORE_OBJECTIVES = 2.5
# What a point gains by more than so many σ is no variation of the draw, and keeps it on the front.
_REAL_GAIN = 4
# A front that would shrink to this share in every objective has a sharp knee, and is kept whole.
_COLLAPSE = 0.25


def trim_simulated(fronts: list[np.ndarray], sigma: np.ndarray) -> list[np.ndarray]:
    """Fronts of draws whose objectives have the typical standard deviations `sigma`."""
    if not fronts:
        return fronts
    extent = np.median([np.ptp(front, axis=0) for front in fronts], 0)
    unit = np.maximum(extent, sigma) + 1e-300
    relative_sigma = sigma / unit
    alpha = np.clip(np.sqrt(2 * relative_sigma.max()), *_ALPHA_LIMITS)
    if len(sigma) > 2:
        # At an end of the front two objectives are flat, and a point can gain in both by chance.
        alpha *= _MORE_OBJECTIVES
    return [_trim(front, unit, alpha, _REAL_GAIN * relative_sigma) for front in fronts]


def _trim(front: np.ndarray, unit: np.ndarray, alpha: float, real_gain: np.ndarray) -> np.ndarray:
    # lead[i, k] is by how much point i beats point k in each objective.
    lead = (front[:, None] - front[None]) / unit
    is_better_trade = lead + alpha * lead.sum(-1, keepdims=True) > 0
    displaces = (is_better_trade & (lead >= -real_gain)).all(-1)
    trimmed = front[~displaces.any(0)]
    has_collapsed = (np.ptp(trimmed, axis=0) <= _COLLAPSE * np.ptp(front, axis=0)).all()
    return front if has_collapsed else trimmed


# The points at which a draw from the posterior can move the Pareto front or its ends.

# How many quasi-random points, and at most how many of the latest training inputs, are considered.
_RAW_SAMPLES = 512
# Stretching those samples by this share on each side puts a fifth of their coordinates on a bound.
_STRETCH = 0.125
# The search for an end of the front gives this weight to the other objectives, to break ties.
_TIE_BREAK = 0.02
_END_SEARCH = {"max_iter": 20, "tolerance": 1e-4}
# Points on the lines between the ends.
_BETWEEN_ENDS = 64
# The best points are improved in so many rounds, each with so many random neighbours.
_ROUNDS = 2
_NEIGHBOURS = 256
# Predictions are ranked by so many digits of their range.
_DIGITS = 8


def simulation_points(
    model: Model, box: Box, m: int, size: int, rng: np.random.Generator
) -> Tensor:
    """`size x (R) x d` points for a model of m maximised objectives, followed by constraints."""
    pool = box.sample(_RAW_SAMPLES, rng)
    stretched = ((1 + 2 * _STRETCH) * box.to_unit(pool) - _STRETCH).clamp(0, 1)
    pool = _where_allowed(box, box.from_unit(stretched), pool)
    inputs = inputs_of_each_problem(model) if box.problems else training_inputs(model)
    if inputs is not None:
        pool = box.points(pool, _allowed_only(box, box.snap(inputs[-_RAW_SAMPLES:, ..., : box.d])))
    ends = _ends_of_front(model, box, m, pool)

    pairs = box.indices(rng.integers(len(ends), size=2 * _BETWEEN_ENDS))
    first, second = take_rows(box.to_unit(ends), pairs).chunk(2)
    between = box.from_unit(torch.lerp(first, second, box.tensor(rng.random((_BETWEEN_ENDS, 1)))))
    between = _allowed_only(box, between)

    best = _most_promising(model, m, box.points(ends, between, pool), size, rng)
    for _ in range(_ROUNDS):
        neighbours = box.around(best[: size // 2 + 1], _NEIGHBOURS, rng)
        best = _most_promising(model, m, box.points(best, neighbours), size, rng)
    return box.points(ends, best)[:size]


def _where_allowed(box: Box, X: Tensor, otherwise: Tensor) -> Tensor:
    return torch.where(box.contains(X).unsqueeze(-1), X, otherwise)


def _allowed_only(box: Box, X: Tensor) -> Tensor:
    return X[box.contains(X)] if box.is_constrained else X


def _predict(model: Model, X: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """μ and σ on the host, `R x N x outputs`."""
    mean, sigma = mixture_moments(model, X.unsqueeze(-2))
    return host_tables(mean), host_tables(sigma)


def _ends_of_front(model: Model, box: Box, m: int, pool: Tensor) -> Tensor:
    """The maximisers of μ + σ in each objective and, from three up, in all but each."""
    mean, sigma = _predict(model, pool)
    spread = np.sqrt(mean.var(1) + np.square(sigma).mean(1))[:, None, :m].clip(min=1e-300)
    directions = np.eye(m) if m < 3 else np.vstack([np.eye(m), 1 - np.eye(m)])
    weights = (directions + _TIE_BREAK) / spread  # R x directions x m
    upper_bounds = (mean + sigma)[..., :m] @ weights.swapaxes(-2, -1)
    starts = take_host_rows(pool, list(upper_bounds.argmax(1)))
    by_start = torch.from_numpy(weights).transpose(0, 1).reshape(*starts.shape[:-1], m)
    acqf = _WeightedBound(model, by_start.to(pool.device))
    ends, _ = maximize_locally(acqf, box, starts, **_END_SEARCH)
    return ends


def _most_promising(
    model: Model, m: int, X: Tensor, count: int, rng: np.random.Generator
) -> Tensor:
    """The points that may be feasible, by their Pareto rank in μ or in μ + σ."""
    tie_breaks = rng.random(len(X)).reshape(len(X), -1).T
    rows = []
    for mean, sigma, tie_break in zip(*_predict(model, X), tie_breaks, strict=True):
        optimistic = (mean + sigma)[:, :m]
        ranks = np.minimum(_ranks(mean[:, :m]), _ranks(optimistic))
        violation = (mean - sigma)[:, m:].clip(min=0).sum(1)
        may_be_feasible = violation == 0
        if violation.any() and may_be_feasible.any():
            # Infeasible points must not push these down the ranks.
            ranks[may_be_feasible] = _ranks(optimistic[may_be_feasible])
        rows.append(np.lexsort((tie_break, ranks, violation))[:count])
    return take_host_rows(X, rows)


def _ranks(Y: np.ndarray) -> np.ndarray:
    """Pareto ranks, in which rounding does not decide between two copies of one point."""
    return host_ranks(((Y - Y.min(0)) / (np.ptp(Y, axis=0) + 1e-300)).round(_DIGITS))


class _WeightedBound(AcquisitionFunction):
    """For each row of X its own weighted sum of μ + σ over the objectives."""

    def __init__(self, model: Model, weights: Tensor) -> None:
        super().__init__(model)
        self.weights = weights

    def forward(self, X: Tensor) -> Tensor:
        mean, sigma = mixture_moments(self.model, X)
        return ((mean + sigma)[..., : self.weights.shape[-1]] * self.weights).sum(-1)


# Pareto fronts drawn from the joint posterior.

_NUM_FRONTS = 64
_NUM_POINTS = 200


def simulate_fronts(
    model: Model,
    bounds: Tensor | Box,
    *,
    maximize: Directions = True,
    constraints: int = 0,
    num_fronts: int = _NUM_FRONTS,
    num_points: int = _NUM_POINTS,
    trim: bool = True,
    seed: Seed = None,
) -> list[Tensor]:
    """The non-dominated outcomes, `k x m`, of each of several joint draws.

    The draws are taken where they can move the front or its ends: at the maximisers of each
    objective and of all but each, which are often on the boundary, and along the predicted and the
    optimistic Pareto sets.

    Args:
        model: A fitted BoTorch model; `freeze` it first for speed.
        bounds: `2 x d`.
        constraints: How many of the outputs, counted from the last, are feasible up to 0. A draw
            with no feasible point gives no front.
        num_fronts: How many draws.
        num_points: How many points each is taken at.
        trim: Whether to drop points that a draw's own variation has put on its front, at an extreme
            trade-off. They would set the Nadir. The paper keeps them.
        seed: Makes the fronts repeatable. By default they follow `torch.manual_seed`.
    """
    box = Box.of(bounds)
    rng = generator(seed)
    m = model.num_outputs - check.count("constraints", constraints, 0, model.num_outputs - 1)
    signs = check.signs(maximize, m).cpu()
    model = with_signs(model, box.tensor(torch.cat([signs, signs.new_ones(constraints)])))
    num_fronts = check.count("num_fronts", num_fronts)
    num_points = check.count("num_points", num_points, high=check.MAX_OBSERVATIONS)
    (fronts,) = fronts_of_each_problem(model, box, m, rng, trim, num_fronts, num_points)
    return [box.tensor(front * signs.numpy()) for front in fronts]


def fronts_of_each_problem(
    model: Model,
    box: Box,
    m: int,
    rng: np.random.Generator,
    trim: bool,
    num_fronts: int = _NUM_FRONTS,
    num_points: int = _NUM_POINTS,
) -> list[list[np.ndarray]]:
    """`simulate_fronts` on the host, for each problem of a model with m maximised objectives."""
    seeds = np.ravel(rng.integers(2**31)).tolist()
    simulations = []
    with no_grad_allowing_autograd():
        points = simulation_points(model, box, m, num_points, rng)
        for r, seed in enumerate(seeds):
            if box.problems:
                posterior = cast(FrozenGP, model).select_problems(r).posterior(points[:, r])
            else:
                posterior = model.posterior(points)
            samples = _sample(posterior, torch.Size([num_fronts]), seed)
            draws = samples.reshape(-1, len(points), model.num_outputs).double().cpu().numpy()
            fronts = [front for draw in draws if len(front := feasible_front(draw, m))]
            if trim:
                typical_sigma = np.median(draws.std(0), 0)[:m]
                fronts = trim_simulated(fronts, typical_sigma)
            simulations.append(fronts)
    return simulations


def _sample(posterior: Posterior, shape: torch.Size, seed: int) -> Tensor:
    gaussian = as_gaussian(posterior)
    if gaussian is None:
        with seeded_globals(seed, posterior.device):
            return posterior.rsample(shape)
    scores = torch.randn(
        shape + gaussian.base_sample_shape,
        generator=torch_generator(seed),
        dtype=gaussian.dtype,
        device="cpu",
    )
    return gaussian.rsample_from_base_samples(shape, scores.to(gaussian.device))
