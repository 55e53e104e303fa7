"""Pareto fronts drawn from the joint posterior."""

import numpy as np
import torch
from botorch.models.model import Model
from botorch.posteriors import Posterior
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.acquisition.core.parameters import Directions
from botorch_ext.models.gaussian.predictions import as_gaussian
from botorch_ext.models.gaussian.views import with_signs
from botorch_ext.numerics.autodiff import no_grad_allowing_autograd
from botorch_ext.numerics.outcomes.dominance import feasible_front
from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.sampling import (
    Seed,
    draw_seed,
    generator,
    seeded_globals,
    torch_generator,
)
from botorch_ext.targeting.simulation_points import simulation_points
from botorch_ext.targeting.trimming import trim_simulated


def simulate_fronts(
    model: Model,
    bounds: Tensor | Box,
    *,
    maximize: Directions = True,
    constraints: int = 0,
    num_fronts: int = 64,
    num_points: int = 200,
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
    sample_shape = torch.Size([check.count("num_fronts", num_fronts)])
    num_points = check.count("num_points", num_points, high=check.MAX_OBSERVATIONS)

    draws_seed = draw_seed(rng)
    with no_grad_allowing_autograd():
        points = simulation_points(model, box, m, num_points, rng)
        samples = _sample(model.posterior(points), sample_shape, draws_seed)
    draws = samples.reshape(-1, len(points), model.num_outputs).double().cpu().numpy()
    fronts = [front for draw in draws if len(front := feasible_front(draw, m))]
    if trim:
        typical_sigma = np.median(draws.std(0), 0)[:m]
        fronts = trim_simulated(fronts, typical_sigma)
    return [box.tensor(front * signs.numpy()) for front in fronts]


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
