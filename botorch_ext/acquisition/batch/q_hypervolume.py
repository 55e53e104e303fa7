"""The noisy hypervolume gain as an acquisition function."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
import torch
from botorch.acquisition.multi_objective import MultiObjectiveMCAcquisitionFunction
from botorch.acquisition.multi_objective.objective import (
    MCMultiOutputObjective,
)
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext._botorch import keeps_forward
from botorch_ext.acquisition.batch.base import Constraints, OutcomeCriterion
from botorch_ext.acquisition.gains import FRONT_DRAWS, ConditionalGain, FrontGain
from botorch_ext.acquisition.parameters import (
    Directions,
    Point,
    as_batch,
    read_baseline,
    read_ref_point,
    store_parameters,
)
from botorch_ext.models.frozen.reader import read_fused
from botorch_ext.models.frozen.tiers import freeze_if_possible
from botorch_ext.models.gaussian.conditioning import Draws, normal_draws
from botorch_ext.models.gaussian.predictions import problem_shape
from botorch_ext.numerics.autodiff import no_grad_allowing_autograd
from botorch_ext.numerics.axes import select_problems
from botorch_ext.numerics.sampling import Seed, draw_seed, generator

# How many of the points that are scored serve to probe the callables again.
_PROBED_POINTS = 16


class qLogHypervolumeGain(MultiObjectiveMCAcquisitionFunction, OutcomeCriterion):
    """The log of the hypervolume that a batch adds to a front which is known only through noise.

        log E[HV(f(baseline) ∪ f(pending) ∪ f(batch)) − HV(f(baseline) ∪ f(pending))]

    That is the quantity of `qLogNoisyExpectedHypervolumeImprovement`. Here each point's part is a
    closed form, given draws at the points before it. So it needs no smoothing and few draws, and
    building it takes no time: the fronts are split into boxes when they are first needed.

    It maps `batch x q x d` points to `batch` values. With q > 1 it takes the batches one by one,
    so choose a batch with this package's `optimize_acqf`, or with `sequential=True` in BoTorch's.
    Beyond 2000 boxes for a draw the smallest are left out, and the value is a lower bound.

    Args:
        model: A fitted BoTorch model whose outputs are independent Gaussians.
        ref_point: The worst values that count, in the objectives' own units and signs.
        X_baseline: The `n x d` points evaluated so far.
        maximize: A bool, or one for each objective.
        objective: Maps the outputs to objectives; `ref_point` is then in its space.
        constraints: Functions of the outputs that are at most 0 where feasible. They and the
            objectives must be affine, and share no output.
        X_pending: `k x d` points that are being evaluated.
        num_draws: Joint draws at the baseline and the pending points.
        seed: Fixes the draws. By default it follows `torch.manual_seed`.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_ext.acquisition import qLogHypervolumeGain
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = torch.stack([X[:, 0], 1 - X.square().sum(-1)], -1)
        >>> acqf = qLogHypervolumeGain(SingleTaskGP(X, Y), [0.0, -1.0], X_baseline=X)
        >>> acqf(torch.rand(5, 3, 2, dtype=torch.float64)).shape
        torch.Size([5])

    Source:
        This package's closed form of BoTorch's noisy q-EHVI.
    """

    _log = True
    is_incremental = True
    ref_point: Tensor
    signs: Tensor
    num_draws: int
    # The pending points that the acquisition functions of the single problems were last given.
    _shared_pending: Tensor | None = None

    def __init__(
        self,
        model: Model,
        ref_point: Point,
        X_baseline: Tensor,
        *,
        maximize: Directions = True,
        objective: MCMultiOutputObjective | None = None,
        constraints: Constraints | None = None,
        X_pending: Tensor | None = None,
        num_draws: int = FRONT_DRAWS,
        seed: Seed = None,
    ) -> None:
        super().__init__(model, objective=objective, X_pending=X_pending)
        self.posterior_transform = None
        self.constraints = constraints
        self._has_objective = objective is not None
        num_objectives = model.num_outputs if objective is None else None
        store_parameters(self, **read_ref_point(ref_point, maximize, num_objectives))
        problems = problem_shape(model)
        if len(problems) > 1 or self.ref_point.shape[:-1] not in ((), problems):
            raise UnsupportedError(
                "qLogHypervolumeGain takes one `ref_point` and one model, or one for each problem."
            )
        self.X_baseline = read_baseline(X_baseline, model)
        self.num_draws = check.count("num_draws", num_draws)
        self.seed = draw_seed(generator(seed))
        self._start: _Start | None = None
        self._front_gain: FrontGain | None = None
        if problems:
            self._each = self._split_by_problem(objective, constraints)
        elif self.has_callables and self.outcomes is None:
            raise _no_closed_form(self.obstacle)

    def _split_by_problem(
        self, objective: MCMultiOutputObjective | None, constraints: Constraints | None
    ) -> torch.nn.ModuleList:
        """An acquisition function for each problem, as their boxes are cut apart on the host."""
        frozen = read_fused(self.model)
        assert self.X_baseline is not None
        return torch.nn.ModuleList(
            qLogHypervolumeGain(
                frozen.select_problems(r),
                select_problems(self.ref_point, r, -2),
                select_problems(self.X_baseline, r, -3),
                maximize=self.signs > 0,
                objective=objective,
                constraints=constraints,
                num_draws=self.num_draws,
                seed=self.seed,
            )
            for r in range(frozen.batch_shape[0])
        )

    def _forward_by_problem(self, X: Tensor) -> Tensor:
        values = []
        for r, acqf in enumerate(cast(list[qLogHypervolumeGain], self._each)):
            if self.X_pending is not self._shared_pending:
                own = None if self.X_pending is None else select_problems(self.X_pending, r, -3)
                acqf.set_X_pending(own)
            points = select_problems(X, r, -3)
            values.append(acqf(points).view(points.shape[:-2]))
        self._shared_pending = self.X_pending
        return torch.stack(values, -1)

    def __getstate__(self) -> dict[str, Any]:
        """A copy makes its own draws and boxes."""
        return super().__getstate__() | {"_start": None, "_front_gain": None}

    def forward(self, X: Tensor) -> Tensor:
        """Score `batch x q x d` points."""
        X = as_batch(X)
        check.batch_size(X.shape[-2])
        if problem_shape(self.model):
            return self._forward_by_problem(X)
        if not self.gain_holds_at(X.detach().flatten(0, -2)[:_PROBED_POINTS]):
            raise _no_closed_form(self.obstacle or "the objective or a constraint is not affine")
        start = self._start_for(X)
        if X.shape[-2] == 1:
            return start.first_gain(X)
        values = [start.value_of(batch) for batch in X.flatten(0, -3)]
        return torch.stack(values).view(X.shape[:-2])

    def _start_for(self, X: Tensor) -> "_Start":
        """The draws at the known points, which are kept for as long as those stay the same."""
        known = self.drawn_points
        assert known is not None
        if known.shape[-1] != X.shape[-1]:
            raise ValueError(f"`X` must be batch x q x {known.shape[-1]}; got {tuple(X.shape)}.")
        q = X.shape[-2]
        start = self._start
        if start and start.X_pending is self.X_pending and start.layout == (q, X.dtype, X.device):
            return start
        with no_grad_allowing_autograd():
            rng = np.random.default_rng(self.seed)
            m = self.model.num_outputs
            base_samples = normal_draws(m, len(known) + q - 1, self.num_draws, self.signs, rng)
            draws = Draws(freeze_if_possible(self.model), None, base_samples.to(X.device))
            draws.add(known.to(X))
            gain = self._new_front_gain(draws)
        self._start = _Start(self.X_pending, (q, X.dtype, X.device), draws, gain)
        return self._start

    def _new_front_gain(self, draws: Draws) -> FrontGain:
        outcomes = self._outcomes_for(draws.values).with_signs(self.signs)
        return FrontGain(outcomes, (self.ref_point * self.signs).unsqueeze(0))

    # As a `GreedyCriterion`

    @property
    def batched(self) -> bool:
        """False: no parameter has a value for each row of X."""
        return False

    @property
    def output_signs(self) -> Tensor:
        """+1 for each objective that is maximised, else −1."""
        return self.signs

    @property
    def has_closed_gain(self) -> bool:
        """Whether `conditional_gain` describes this acquisition function."""
        is_affine = not self.has_callables or self.outcomes is not None
        return (
            is_affine and not problem_shape(self.model) and keeps_forward(self, qLogHypervolumeGain)
        )

    def conditional_gain(self, draws: Draws, rng: np.random.Generator) -> ConditionalGain:
        """What a further point adds to the acquisition value, given samples at the batch so far."""
        if self._front_gain is None or not self._front_gain.knows(draws):
            self._front_gain = self._new_front_gain(draws)
        return self._front_gain(draws)


def _no_closed_form(why: str) -> UnsupportedError:
    return UnsupportedError(
        f"qLogHypervolumeGain has no closed form here: {why}. Use BoTorch's "
        "`qLogNoisyExpectedHypervolumeImprovement`."
    )


@dataclass
class _Start:
    """Draws at the baseline and the pending points, for batches of one size, dtype and device."""

    X_pending: Tensor | None
    layout: tuple[int, torch.dtype, torch.device]
    draws: Draws
    gain: FrontGain

    @cached_property
    def first_gain(self) -> ConditionalGain:
        return self._gain_given(None)

    def value_of(self, batch: Tensor) -> Tensor:
        """The log of the sum of the gains of `q x d` points, each given those before it."""
        points = batch.detach()
        draws = self.draws
        logs = [self.first_gain(points[:1])]
        with no_grad_allowing_autograd():
            for i in range(1, len(points)):
                draws = self.gain.extended(draws, points[i - 1 : i])
                logs.append(self.gain(draws)(points[i : i + 1]))
        value = torch.cat(logs).logsumexp(0)
        if not (batch.requires_grad and torch.is_grad_enabled()):
            return value

        # The batch's gain depends on a point only through what that adds to all the others.
        for i in range(len(points)):
            others = torch.cat([points[:i], points[i + 1 :]])
            log_gain = self._gain_given(others)(batch[i : i + 1]).squeeze(0)
            share = (log_gain - value).detach().clamp_max(0).exp()
            value = value + share * (log_gain - log_gain.detach())
        return value

    def _gain_given(self, X: Tensor | None) -> ConditionalGain:
        with no_grad_allowing_autograd():
            if X is None:
                return self.gain(self.draws)
            return self.gain(self.gain.extended(self.draws, X))
