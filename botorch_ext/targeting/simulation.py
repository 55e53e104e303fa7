"""Pareto fronts drawn from the joint posterior."""

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from botorch.posteriors import Posterior
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext._botorch import training_inputs
from botorch_ext.acquisition.arguments import Directions
from botorch_ext.models.gaussian.moments import as_gaussian, mixture_moments
from botorch_ext.models.gaussian.views import with_signs
from botorch_ext.numerics.autodiff import no_grad_allowing_autograd
from botorch_ext.numerics.box import Box
from botorch_ext.numerics.outcomes.dominance import host_ranks, non_dominated
from botorch_ext.numerics.sampling import (
    Seed,
    draw_seed,
    generator,
    seeded_globals,
    torch_generator,
)
from botorch_ext.optim.search import refine


def simulate_fronts(
    model: Model,
    bounds: Tensor | Box,
    *,
    maximize: Directions = True,
    constraints: int = 0,
    num_fronts: int = 64,
    num_points: int = 200,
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
        seed: Makes the fronts repeatable. By default they follow `torch.manual_seed`.
    """
    box, rng = Box.of(bounds), generator(seed)
    m = model.num_outputs - check.count("constraints", constraints, 0, model.num_outputs - 1)
    signs = check.signs(maximize, m).cpu()
    model = with_signs(model, box.tensor(torch.cat([signs, signs.new_ones(constraints)])))
    shape = torch.Size([check.count("num_fronts", num_fronts)])
    size = check.count("num_points", num_points, high=check.MAX_OBSERVATIONS)
    draws_seed = draw_seed(rng)
    with no_grad_allowing_autograd():
        points = _simulation_points(model, box, m, size, rng)
        draws = _sample(model.posterior(points), shape, draws_seed)
    table = draws.reshape(-1, len(points), model.num_outputs).double().cpu().numpy()
    fronts = [values for draw in table if len(values := draw[(draw[:, m:] <= 0).all(1), :m])]
    fronts = [values[non_dominated(values)] for values in fronts]
    noise = np.median(table.std(0), 0)[:m]
    return [box.tensor(front * signs.numpy()) for front in _trim(fronts, noise)]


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


def _trim(fronts: list[np.ndarray], noise: np.ndarray) -> list[np.ndarray]:
    """Drop the points that pay very much of one objective for very little of another.

    Along an edge where an objective is constant, a draw's wiggles would otherwise set the Nadir.
    Bounding the trade-off at α leaves an error of about noise / α there, and cuts about α / 2 off
    the end of a convex front, so α is chosen to balance the two.
    """
    if not fronts:
        return fronts
    unit = np.maximum(np.median([np.ptp(front, axis=0) for front in fronts], 0), noise) + 1e-300
    alpha = np.clip(np.sqrt(2 * (noise / unit).max()), 0.01, 0.12)
    scaled = ((front - front.max(0)) / unit for front in fronts)
    return [
        front[non_dominated(z + alpha * z.sum(1, keepdims=True))]
        for front, z in zip(fronts, scaled, strict=True)
    ]


class _WeightedBound(AcquisitionFunction):
    """For each row of X its own weighted sum of μ + σ over the objectives."""

    def __init__(self, model: Model, weights: Tensor) -> None:
        super().__init__(model)
        self.weights = weights

    def forward(self, X: Tensor) -> Tensor:
        mean, sigma = mixture_moments(self.model, X)
        return ((mean + sigma)[..., : self.weights.shape[1]] * self.weights).sum(-1)


def _simulation_points(
    model: Model, box: Box, m: int, size: int, rng: np.random.Generator
) -> Tensor:
    def predict(X: Tensor) -> list[np.ndarray]:
        return [t.cpu().numpy() for t in mixture_moments(model, X.unsqueeze(1))]

    def most_promising(X: Tensor, count: int) -> Tensor:
        mean, sigma = predict(X)
        ranks = np.minimum(*(host_ranks(values[:, :m]) for values in (mean, mean + sigma)))
        violation = (mean - sigma)[:, m:].clip(min=0).sum(1)
        if violation.any():
            hopeful = violation == 0
            ranks[hopeful] = host_ranks((mean + sigma)[hopeful, :m]) if hopeful.any() else 0
        return X[np.lexsort((rng.random(len(X)), ranks, violation))[:count].tolist()]

    # Stretching the sample puts a fifth of its coordinates on the boundary.
    pool = box.from_unit((1.25 * box.to_unit(box.sample(512, rng)) - 0.125).clamp(0, 1))
    inputs = training_inputs(model)
    pool = box.points(pool, None if inputs is None else box.snap(inputs[-512:, : box.d]))
    mean, sigma = predict(pool)
    unit = np.sqrt(mean.var(0) + np.square(sigma).mean(0))[:m].clip(min=1e-300)

    directions = np.eye(m) if m < 3 else np.vstack([np.eye(m), 1 - np.eye(m)])
    weights = (directions + 0.02) / unit
    starts = pool[((mean + sigma)[:, :m] @ weights.T).argmax(0).tolist()]
    bound = _WeightedBound(model, torch.from_numpy(weights).to(pool.device))
    ends = refine(bound, box, starts, max_iter=20, tolerance=1e-4)[0]

    pairs = box.to_unit(ends)[rng.integers(len(ends), size=128).tolist()].view(2, 64, -1)
    between = box.from_unit(torch.lerp(pairs[0], pairs[1], box.tensor(rng.random((64, 1)))))
    best = most_promising(box.points(ends, between, pool), size)
    for _ in range(2):
        best = most_promising(box.points(best, box.around(best[: size // 2 + 1], 256, rng)), size)
    return box.points(ends, best)[:size]
