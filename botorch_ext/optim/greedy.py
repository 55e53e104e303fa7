"""Batches built one point at a time, each step in closed form."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.acquisition.contracts import FusedCriterion, GreedyCriterion
from botorch_ext.models.gaussian.draws import Draws
from botorch_ext.models.gaussian.moments import as_gaussian, rows_are_independent
from botorch_ext.numerics.box import Box
from botorch_ext.numerics.gp.kernels import distances
from botorch_ext.numerics.sampling import Seed, draw_seed, generator, seeded_globals, sobol_normal
from botorch_ext.optim.generators.arguments import (
    FixedFeatures,
    refuse_constraints,
    refuse_one_shot,
)
from botorch_ext.optim.search.multistart import first_new, multistart
from botorch_ext.optim.search.pending import also_pending, pending_points

# The default number of joint draws: for a batch of up to `_SMALL_BATCH` points, and for more.
_SMALL_BATCH = 8
_DRAWS_IF_SMALL = 64
_DRAWS_IF_LARGE = 128
# Local maxima closer than this in the unit cube are the same one.
_SAME_MAXIMUM = 0.02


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

    Given a joint draw at those points, the next one is Gaussian and has that draw's best to beat.
    So its gain is a closed form, averaged over the draws, for `qLogMGFI`,
    `qLogGeneralizedExpectedImprovement` and `qLogMultipliedExpectedImprovement`. Other criteria
    that take pending points, and these three with an objective, outcome constraints or a model
    whose outputs are not independent Gaussians, are given the chosen points as pending ones.

    Args:
        acq_function: The criterion. Its `X_pending` is honoured and left as it is.
        bounds: `2 x d`, or a `Box` with discrete columns.
        q: How many points.
        num_restarts: Local searches for each point.
        raw_samples: Quasi-random points from which their starts are chosen.
        num_draws: Joint draws. By default 64, or 128 for more than 8 points.
        extra_starts: Further `k x d` points to choose starts from.
        X_avoid: Points that must not be returned, besides the pending ones.
        fixed_features: Columns to hold at a value, as in `optimize_acqf`.
        seed: Makes the batch repeatable. By default it follows `torch.manual_seed`.
        **constraints: BoTorch's constraints on the inputs, which are refused.

    Returns:
        The `q x d` points, and the criterion's value for the whole batch.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_ext.acquisition import qLogMGFI
        >>> from botorch_ext.models import freeze
        >>> from botorch_ext.optim import optimize_acqf_greedy
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X.sin().sum(-1, keepdim=True)
        >>> bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
        >>> criterion = qLogMGFI(freeze(SingleTaskGP(X, Y)), Y.max(), t=1.0)
        >>> optimize_acqf_greedy(criterion, bounds, q=4)[0].shape
        torch.Size([4, 2])

    Source:
        This package's. The rule is that of `optimize_acqf(sequential=True)`.
    """
    refuse_constraints("optimize_acqf_greedy", constraints)
    box = Box.of(bounds).fix(fixed_features)
    rng = generator(seed)
    q = check.batch_size(q)
    check.count("num_restarts", num_restarts)
    check.count("raw_samples", raw_samples, low=num_restarts)

    samples = box.points(box.sample(raw_samples, rng), box.snap(box.points(extra_starts)))
    search = GreedySearch(box, samples, num_restarts, box.points(X_avoid), rng, num_draws)
    batch = search.batch(acq_function, q)
    with torch.no_grad(), search.seeding(acq_function):
        return batch, acq_function(batch).squeeze(0)


@dataclass(frozen=True)
class GreedySearch:
    """The settings of `optimize_acqf_greedy`, with its raw samples already drawn."""

    box: Box
    raw_samples: Tensor
    num_restarts: int
    X_avoid: Tensor
    rng: np.random.Generator
    num_draws: int | None = None

    def batch(self, criterion: AcquisitionFunction, q: int) -> Tensor:
        """The `q x d` points."""
        refuse_one_shot("optimize_acqf_greedy", criterion)
        pending = self.box.points(pending_points(criterion))
        if isinstance(criterion, GreedyCriterion) and criterion.has_closed_gain:
            num_outputs = _independent_outputs(criterion, self.raw_samples[:2])
            if num_outputs is not None:
                return self._by_closed_gain(criterion, q, pending, num_outputs)
        with self.seeding(criterion):
            return self._by_pending_points(criterion, q, pending)

    def seeding(self, criterion: AcquisitionFunction) -> AbstractContextManager:
        """A Monte Carlo criterion takes the seed of its default sampler from torch's generator."""
        seed = draw_seed(self.rng)
        if isinstance(criterion, FusedCriterion):
            return nullcontext()
        return seeded_globals(seed, self.box.bounds.device)

    def _by_closed_gain(
        self, criterion: GreedyCriterion, q: int, pending: Tensor, num_outputs: int
    ) -> Tensor:
        """Maximise the gain q times, drawing at each chosen point in turn."""
        box = self.box
        # Nothing is drawn at the last point.
        base_samples = self._base_samples(criterion, len(pending) + q - 1, num_outputs)
        draws = Draws(criterion.model, criterion.posterior_transform, base_samples)
        batch = box.points()
        newest = pending
        runners_up = box.points()
        for _ in range(q):
            if len(newest):
                draws.add(newest)
            gain = criterion.conditional_gain(draws, self.rng)
            samples = box.points(runners_up, self.raw_samples)
            candidates, _ = multistart(gain, box, samples, self.num_restarts, self.rng)
            newest = first_new(box, candidates, box.points(pending, self.X_avoid, batch), self.rng)
            batch = box.points(batch, newest)
            # The local maxima that lost this round are the best starts for the next.
            runners_up = _without_repeats(box, candidates[: self.num_restarts])
        return batch

    def _base_samples(self, criterion: GreedyCriterion, num_points: int, m: int) -> Tensor:
        """Quasi-random standard normal numbers, `m x num_points x S`."""
        if self.num_draws is not None:
            num_draws = check.count("num_draws", self.num_draws)
        else:
            num_draws = _DRAWS_IF_SMALL if num_points < _SMALL_BATCH else _DRAWS_IF_LARGE
        device = self.box.bounds.device
        normal = sobol_normal(num_draws, num_points * m, self.rng)
        normal = normal.view(num_draws, num_points, m).permute(2, 1, 0).to(device)
        # Flipping those of minimised outputs makes minimising Y the same as maximising −Y.
        signs = criterion.output_signs
        signs = torch.nn.functional.pad(signs, (0, m - len(signs)), value=1.0)
        return normal * signs.to(device).view(-1, 1, 1)

    def _by_pending_points(self, criterion: AcquisitionFunction, q: int, pending: Tensor) -> Tensor:
        """Maximise the criterion itself q times, with the points chosen so far as pending ones."""
        box = self.box
        batch = box.points()
        for _ in range(q):
            with also_pending(criterion, batch):
                candidates, _ = multistart(
                    criterion, box, self.raw_samples, self.num_restarts, self.rng
                )
            newest = first_new(box, candidates, box.points(pending, self.X_avoid, batch), self.rng)
            batch = box.points(batch, newest)
        return batch


@torch.no_grad()
def _independent_outputs(criterion: GreedyCriterion, X: Tensor) -> int | None:
    """How many outputs the criterion sees at `k x d` points, if they are independent Gaussians."""
    if not rows_are_independent(criterion.model):
        return None
    posterior = criterion.model.posterior(X, posterior_transform=criterion.posterior_transform)
    gaussian = as_gaussian(posterior)
    if gaussian is None:
        return None
    rows, num_outputs = gaussian.mean.shape[-2:]
    return num_outputs if rows == len(X) else None


def _without_repeats(box: Box, maxima: Tensor) -> Tensor:
    """The first of each group of local maxima that are the same one."""
    features = box.features(maxima)
    is_close = (distances(features, features) < _SAME_MAXIMUM).to(maxima.dtype)
    repeats_an_earlier = is_close.tril(-1).amax(-1) > 0
    return maxima[~repeats_an_earlier]
