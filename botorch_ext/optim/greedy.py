"""Batches built one point at a time, each step in closed form."""

import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.acquisition.contracts import FusedCriterion, GreedyCriterion
from botorch_ext.acquisition.parameters import point_set
from botorch_ext.models.frozen.fused_gp import as_frozen
from botorch_ext.models.frozen.screening import screening
from botorch_ext.models.gaussian.predictions import (
    count_independent_outputs,
    problem_shape,
)
from botorch_ext.numerics.gp.kernels import distances
from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.sampling import Seed, draw_seed, generator, seeded_globals
from botorch_ext.optim.evolutionary import evolve_maximum
from botorch_ext.optim.generators.arguments import (
    FixedFeatures,
    refuse_constraints,
    refuse_one_shot,
)
from botorch_ext.optim.search.greedy_batch import (
    Gains,
    LazyScores,
    PendingPoints,
    greedy_batch,
    pending_points,
)
from botorch_ext.optim.search.multistart import first_new, multistart
from botorch_ext.optim.search.scoring import score, screen

# Local maxima closer than this in the unit cube are the same one.
_SAME_MAXIMUM = 0.02
# At so many raw samples the objective and the constraints are probed.
_PROBED_POINTS = 64
# So few draws are enough to tell which raw samples are worth scoring with all of them.
_SCREENING_DRAWS = 8
# An average over draws is off by about a hundredth, so its search need not go far beyond that.
SETTINGS_FOR_DRAWS = {"tolerance": 1e-3}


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
    `qLogGeneralizedExpectedImprovement`, `qLogMultipliedExpectedImprovement` and
    `qLogHypervolumeGain`. That needs independent Gaussian outputs, and any objective and outcome
    constraints must be affine and share no output. Otherwise, and for any other acquisition
    function that takes pending points, the chosen points are passed as pending ones.

    Args:
        acq_function: The acquisition function. Its `X_pending` is honoured and left as it is.
        bounds: `2 x d`, or a `Box` with discrete columns.
        q: How many points.
        num_restarts: Local searches for each point.
        raw_samples: Quasi-random points from which their starts are chosen.
        num_draws: Joint draws. By default 64, or 128 for more than 8 points, the baseline and the
            pending ones included. `qLogHypervolumeGain` has its own number.
        extra_starts: Further `k x d` points to choose starts from.
        X_avoid: Points that must not be returned, besides the pending ones.
        fixed_features: Columns to hold at a value, as in `optimize_acqf`.
        seed: Makes the batch repeatable. By default it follows `torch.manual_seed`.
        **constraints: BoTorch's constraints on the inputs, which are refused.

    Returns:
        The `q x d` points, and the acquisition function's value for the whole batch.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_ext.acquisition import qLogMGFI
        >>> from botorch_ext.models import freeze
        >>> from botorch_ext.optim import optimize_acqf_greedy
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X.sin().sum(-1, keepdim=True)
        >>> bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
        >>> acqf = qLogMGFI(freeze(SingleTaskGP(X, Y)), Y.max(), t=1.0)
        >>> optimize_acqf_greedy(acqf, bounds, q=4)[0].shape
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
    # For `maximize_locally`.
    settings: dict[str, Any] = field(default_factory=dict)
    # Whether each point comes from `evolve_maximum`, in place of the multistart.
    by_evolution: bool = False

    def batch(self, acqf: AcquisitionFunction, q: int) -> Tensor:
        """The `q x (R) x d` points."""
        refuse_one_shot("optimize_acqf_greedy", acqf)
        pending = pending_points(acqf)
        if pending is not None:
            pending = point_set(pending, self.box.problems)
        taken = self.box.points(pending, self.X_avoid)
        if isinstance(acqf, GreedyCriterion) and _gain_holds(acqf, self.raw_samples):
            batch = self._by_closed_gain(acqf, q, taken)
            if acqf.gain_holds_at(batch):
                return batch
        with self.seeding(acqf), PendingPoints(acqf) as chosen:
            return greedy_batch(chosen.given, _NewPoints(self, taken), q)

    def seeding(self, acqf: AcquisitionFunction) -> AbstractContextManager:
        """Seed torch's generator, from which a default Monte Carlo sampler takes its own seed."""
        seed = draw_seed(self.rng)
        if isinstance(acqf, FusedCriterion):
            return nullcontext()
        return seeded_globals(seed, self.box.bounds.device)

    def _by_closed_gain(self, acqf: GreedyCriterion, q: int, taken: Tensor) -> Tensor:
        gains = Gains(acqf, q, self.num_draws, self.rng, self.raw_samples)
        raw_scores = LazyScores(self.raw_samples)
        if gains.draws.points is not None:
            rough = Gains(acqf, 1, _SCREENING_DRAWS, self.rng, self.raw_samples).given(None)
            with screening():
                raw_scores.update(rough, num_best=0)
        return greedy_batch(gains.given, _NewPoints(self, taken, raw_scores), q)


class _NewPoints:
    """The multistart at each step of one batch. It returns no point twice, and none that is taken.

    Args:
        raw_scores: Given for gains, which only fall from step to step. So their scores are kept,
            and the local maxima that lost one step are the best starts for the next.
    """

    def __init__(
        self, search: GreedySearch, taken: Tensor, raw_scores: LazyScores | None = None
    ) -> None:
        self.search = search
        self.taken = taken
        self.raw_scores = raw_scores
        self.runners_up = search.box.points()

    def __call__(self, acqf: AcquisitionFunction) -> Tensor:
        search = self.search
        if search.by_evolution:
            candidates, _ = evolve_maximum(acqf, search.box, search.rng)
        else:
            candidates = self._by_multistart(acqf)
        point = first_new(search.box, candidates, self.taken, search.rng)
        self.taken = search.box.points(self.taken, point)
        return point

    def _by_multistart(self, acqf: AcquisitionFunction) -> Tensor:
        search = self.search
        box = search.box
        samples = box.points(self.runners_up, search.raw_samples)
        settings = search.settings
        if self.raw_scores is None:
            values = screen(acqf, samples)
        else:
            num_best = (search.num_restarts + 1) // 2
            with screening():
                values = self.raw_scores.update(acqf, num_best)
            if len(self.runners_up):
                is_repeat = repeats_an_earlier(box, self.runners_up)
                of_runners_up = score(acqf, self.runners_up).masked_fill(is_repeat, -math.inf)
                values = torch.cat([of_runners_up, values])
        if isinstance(acqf, FusedCriterion) and acqf.is_sampled:
            settings = SETTINGS_FOR_DRAWS | settings

        candidates, _ = multistart(
            acqf, box, samples, search.num_restarts, search.rng, values, **settings
        )
        if self.raw_scores is not None:
            self.runners_up = candidates[: search.num_restarts]
        return candidates


def _gain_holds(acqf: GreedyCriterion, X: Tensor) -> bool:
    """Whether the gain has a closed form, and the model is Gaussian at the first of the points."""
    problems = X.shape[1:-1]
    if not acqf.has_closed_gain or problem_shape(acqf.model) != problems:
        return False
    if problems:
        return as_frozen(acqf.model, problems) is not None and acqf.posterior_transform is None
    if count_independent_outputs(acqf.model, X[:2], acqf.posterior_transform) is None:
        return False
    return acqf.gain_holds_at(X[:_PROBED_POINTS])


def repeats_an_earlier(box: Box, maxima: Tensor) -> Tensor:
    """Whether each of `b x (R) x d` local maxima is the same as one before it."""
    features = box.features(maxima).movedim(0, -2)
    is_close = (distances(features, features) < _SAME_MAXIMUM).to(maxima.dtype)
    return is_close.tril(-1).amax(-1).movedim(-1, 0) > 0
