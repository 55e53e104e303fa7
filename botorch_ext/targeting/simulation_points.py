"""The points at which a draw from the posterior can move the Pareto front or its ends."""

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from botorch_ext._botorch import training_inputs
from botorch_ext.models.gaussian.predictions import mixture_moments
from botorch_ext.numerics.outcomes.dominance import host_ranks
from botorch_ext.numerics.regions.box import Box
from botorch_ext.optim.search.local import maximize_locally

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


def simulation_points(
    model: Model, box: Box, m: int, size: int, rng: np.random.Generator
) -> Tensor:
    """`size` points for a model whose first m outputs are maximised, and the rest constraints."""
    pool = box.sample(_RAW_SAMPLES, rng)
    stretched = ((1 + 2 * _STRETCH) * box.to_unit(pool) - _STRETCH).clamp(0, 1)
    pool = _where_allowed(box, box.from_unit(stretched), pool)
    if (inputs := training_inputs(model)) is not None:
        known = box.snap(inputs[-_RAW_SAMPLES:, : box.d])
        pool = box.points(pool, known[box.contains(known)])
    ends = _ends_of_front(model, box, m, pool)

    pairs = rng.integers(len(ends), size=2 * _BETWEEN_ENDS).tolist()
    first, second = box.to_unit(ends)[pairs].view(2, _BETWEEN_ENDS, -1)
    between = box.from_unit(torch.lerp(first, second, box.tensor(rng.random((_BETWEEN_ENDS, 1)))))
    between = between[box.contains(between)]

    best = _most_promising(model, m, box.points(ends, between, pool), size, rng)
    for _ in range(_ROUNDS):
        neighbours = box.around(best[: size // 2 + 1], _NEIGHBOURS, rng)
        best = _most_promising(model, m, box.points(best, neighbours), size, rng)
    return box.points(ends, best)[:size]


def _where_allowed(box: Box, X: Tensor, otherwise: Tensor) -> Tensor:
    return torch.where(box.contains(X).unsqueeze(1), X, otherwise)


def _predict(model: Model, X: Tensor) -> tuple[np.ndarray, np.ndarray]:
    mean, sigma = mixture_moments(model, X.unsqueeze(1))
    return mean.cpu().numpy(), sigma.cpu().numpy()


def _ends_of_front(model: Model, box: Box, m: int, pool: Tensor) -> Tensor:
    """The maximisers of μ + σ in each objective and, from three up, in all but each."""
    mean, sigma = _predict(model, pool)
    spread = np.sqrt(mean.var(0) + np.square(sigma).mean(0))[:m].clip(min=1e-300)
    directions = np.eye(m) if m < 3 else np.vstack([np.eye(m), 1 - np.eye(m)])
    weights = (directions + _TIE_BREAK) / spread
    starts = pool[((mean + sigma)[:, :m] @ weights.T).argmax(0).tolist()]
    criterion = _WeightedBound(model, torch.from_numpy(weights).to(pool.device))
    ends, _ = maximize_locally(criterion, box, starts, **_END_SEARCH)
    return ends


def _most_promising(
    model: Model, m: int, X: Tensor, count: int, rng: np.random.Generator
) -> Tensor:
    """The points that may be feasible, by their Pareto rank in μ or in μ + σ."""
    mean, sigma = _predict(model, X)
    optimistic = (mean + sigma)[:, :m]
    ranks = np.minimum(host_ranks(mean[:, :m]), host_ranks(optimistic))
    violation = (mean - sigma)[:, m:].clip(min=0).sum(1)
    may_be_feasible = violation == 0
    if violation.any() and may_be_feasible.any():
        # Infeasible points must not push these down the ranks.
        ranks[may_be_feasible] = host_ranks(optimistic[may_be_feasible])
    order = np.lexsort((rng.random(len(X)), ranks, violation))
    return X[order[:count].tolist()]


class _WeightedBound(AcquisitionFunction):
    """For each row of X its own weighted sum of μ + σ over the objectives."""

    def __init__(self, model: Model, weights: Tensor) -> None:
        super().__init__(model)
        self.weights = weights

    def forward(self, X: Tensor) -> Tensor:
        mean, sigma = mixture_moments(self.model, X)
        return ((mean + sigma)[..., : self.weights.shape[1]] * self.weights).sum(-1)
