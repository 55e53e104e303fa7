"""Batches built one point at a time, each step in closed form."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.acquisition.base import ClosedFormCriterion
from botorch_ext.acquisition.batch.gain import ConditionalGain
from botorch_ext.models.gaussian.draws import Draws
from botorch_ext.models.gaussian.moments import as_gaussian, rows_are_independent
from botorch_ext.numerics.box import Box
from botorch_ext.numerics.gp.kernels import distances
from botorch_ext.numerics.sampling import Seed, draw_seed, generator, seeded_globals, sobol_normal
from botorch_ext.optim.generators import FixedFeatures, refuse_constraints, refuse_one_shot
from botorch_ext.optim.pending import also_pending, pending_points
from botorch_ext.optim.search import first_new, search


def optimize_acqf_greedy(
    acq_function: AcquisitionFunction,
    bounds: Tensor | Box,
    q: int,
    num_restarts: int = 20,
    raw_samples: int = 1024,
    *,
    num_draws: int | None = None,
    extra_starts: Tensor | None = None,
    X_avoid: Tensor | None = None,
    fixed_features: FixedFeatures = None,
    seed: Seed = None,
    **constraints: Any,
) -> tuple[Tensor, Tensor]:
    """Choose q points, each the best addition to those chosen or pending.

    Given joint draws at those points, the gain from one more has a closed form for `qLogMGFI`,
    `qLogGeneralizedExpectedImprovement` and `qLogMultipliedExpectedImprovement`. Other criteria
    that take pending points, and these three with an objective, outcome constraints or a model
    whose outputs are not independent Gaussians, are given the chosen points as pending ones.

    Args:
        acq_function: The criterion. Its `X_pending` is honoured and left as it is.
        bounds: `2 x d`.
        q: How many points.
        num_restarts: Local searches for each point.
        raw_samples: Quasi-random points from which their starts are chosen.
        num_draws: Joint draws. By default 64, or 128 for more than 8 points.
        extra_starts: Further `k x d` points to choose starts from.
        X_avoid: Points that must not be returned, besides the pending ones.
        fixed_features: Columns to hold at a value, as in `optimize_acqf`.
        seed: Makes the batch repeatable. By default it follows `torch.manual_seed`.

    Returns:
        The `q x d` points, and the criterion's value for the whole batch.
    """
    refuse_constraints("optimize_acqf_greedy", constraints)
    box = Box.of(bounds).fix(fixed_features)
    rng = generator(seed)
    q = check.batch_size(q)
    check.count("raw_samples", raw_samples, check.count("num_restarts", num_restarts))
    sample = box.points(box.sample(raw_samples, rng), box.snap(box.points(extra_starts)))
    batch = greedy_batch(
        acq_function, box, q, sample, num_restarts, box.points(X_avoid), rng, num_draws
    )
    with torch.no_grad(), _seeded(acq_function, box, rng):
        return batch, acq_function(batch).squeeze(0)


def _seeded(criterion: Any, box: Box, rng: np.random.Generator) -> AbstractContextManager:
    """A Monte Carlo criterion takes the seed of its default sampler from torch's own generator."""
    seed = draw_seed(rng)
    if isinstance(criterion, ClosedFormCriterion | ConditionalGain):
        return nullcontext()
    return seeded_globals(seed, box.bounds.device)


def greedy_batch(
    criterion: Any,
    box: Box,
    q: int,
    sample: Tensor,
    num_restarts: int,
    avoid: Tensor,
    rng: np.random.Generator,
    num_draws: int | None = None,
) -> Tensor:
    """The points of `optimize_acqf_greedy`, with starts chosen from `sample`."""
    refuse_one_shot("optimize_acqf_greedy", criterion)
    pending = box.points(pending_points(criterion))
    taken = box.points(pending, avoid)
    m = _independent_outputs(criterion, sample[:2])
    if m is None:
        with _seeded(criterion, box, rng):
            return _through_pending_points(criterion, box, q, sample, num_restarts, taken, rng)

    given = len(pending) + q - 1
    size = (64 if given < 8 else 128) if num_draws is None else check.count("num_draws", num_draws)
    scores = sobol_normal(size, given * m, rng).view(size, given, m).permute(2, 1, 0)
    # Flipping the scores of minimised outputs makes minimising Y the same as maximising −Y.
    signs = torch.nn.functional.pad(criterion.signs, (0, m - len(criterion.signs)), value=1.0)
    scores = scores.to(box.bounds.device) * signs.to(box.bounds.device).view(-1, 1, 1)
    draws = Draws(criterion.model, getattr(criterion, "posterior_transform", None), scores)
    newest, peaks, batch = pending, None, []
    for _ in range(q):
        if len(newest):
            draws.add(newest)
        gain = criterion.conditional_gain(draws, rng)
        ranked, _ = search(gain, box, box.points(peaks, sample), num_restarts, rng)
        newest = first_new(box, ranked, taken, rng)
        # The peaks that lost this round are the best guesses for the next.
        peaks, taken = _thin(box, ranked[:num_restarts]), box.points(taken, newest)
        batch.append(newest)
    return torch.cat(batch)


def _thin(box: Box, X: Tensor) -> Tensor:
    """One point of each cluster."""
    features = box.features(X)
    repeated = (distances(features, features) < 0.02).to(X.dtype).tril(-1).amax(-1)
    return X[repeated == 0]


def _independent_outputs(criterion: Any, probe: Tensor) -> int | None:
    """How many outputs the closed form sees, or None if it does not apply."""
    if not (getattr(criterion, "has_closed_gain", False) and rows_are_independent(criterion.model)):
        return None
    transform = getattr(criterion, "posterior_transform", None)
    with torch.no_grad():
        posterior = as_gaussian(criterion.model.posterior(probe, posterior_transform=transform))
    if posterior is None or posterior.mean.shape[-2] != len(probe):
        return None
    return posterior.mean.shape[-1]


def _through_pending_points(
    criterion: AcquisitionFunction,
    box: Box,
    q: int,
    sample: Tensor,
    num_restarts: int,
    taken: Tensor,
    rng: np.random.Generator,
) -> Tensor:
    """Maximise the criterion itself q times, with the points chosen so far as pending ones."""
    batch = box.points()
    for _ in range(q):
        with also_pending(criterion, batch):
            ranked, _ = search(criterion, box, sample, num_restarts, rng)
        newest = first_new(box, ranked, box.points(taken, batch), rng)
        batch = box.points(batch, newest)
    return batch
