"""The whole Pareto front."""

from collections.abc import Sequence

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.acquisition.constrained import log_hypervolume_improvement
from botorch_ext.acquisition.gains import FRONT_DRAWS, MOST_BOXES, FrontGain, GivenGain
from botorch_ext.acquisition.outcomes import Outcomes
from botorch_ext.models.gaussian.predictions import count_independent_outputs
from botorch_ext.numerics.improvement.hypervolume import non_dominated_boxes
from botorch_ext.numerics.outcomes.dominance import feasible_front, non_dominated
from botorch_ext.strategies.base import Strategy, batch_by_fantasies
from botorch_ext.strategies.step import Step
from botorch_ext.strategies.targeted import by_mei

# The default reference point lies this share of the front's extent beyond its Nadir point.
_MARGIN = 0.2
# In one iteration of so many it lies beyond every outcome, which draws the search to the ends of
# the front.
_WIDE_EVERY = 3


class Front(Strategy):
    """Cover the whole Pareto front, by the expected gain in hypervolume.

    Each point of a batch is the best addition to those chosen or pending, in closed form. Under
    noise the front is drawn from the model, as in `qLogHypervolumeGain`. A model whose posterior
    is not Gaussian gives one point at a time.

    Args:
        ref_point: The worst objectives that are of interest, in their own units and signs. It is
            the `target` of `minimize` under another name. By default it follows the front, and so
            no part is left out.
        constraints: How many of the outcomes, counted from the last, are constraints that are
            feasible up to 0.

    Example:
        >>> from botorch_ext import minimize
        >>> from botorch_ext.strategies import Front
        >>> def f(x):
        ...     return x[0], 1 - x[0] ** 2 + x[1]
        >>> minimize(f, [(0, 1)] * 2, 8, strategy=Front()).Y.shape
        torch.Size([8, 2])

    Source:
        This package's closed form of BoTorch's q-EHVI and noisy q-EHVI.
    """

    most_objectives = check.MAX_OBJECTIVES
    honours_constraints = True
    allows_for_noise = True
    expects_no_noise = True

    def __init__(
        self, ref_point: Sequence[float] | Tensor | None = None, *, constraints: int = 0
    ) -> None:
        self.ref_point = None if ref_point is None else check.point("ref_point", ref_point, None)
        self.constraints = check.count("constraints", constraints, 0)

    def orientation(
        self, m: int, maximize: bool | Sequence[bool], target: Sequence[float] | Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """The `signs` of the problem, and as its `target` the reference point."""
        if self.ref_point is None:
            return super().orientation(m, maximize, target)
        if target is not None:
            raise ValueError("`ref_point` and `target` say the same to `Front`. Give only one.")
        ref_point = check.point("ref_point", self.ref_point, m - self.constraints)
        return super().orientation(m, maximize, ref_point)

    def outcomes(self, objectives: int) -> int:
        """How many numbers an evaluation returns. A reference point says how many objectives."""
        if self.ref_point is not None:
            objectives = len(self.ref_point)
        return super().outcomes(objectives)

    def choose(self, step: Step, q: int) -> Tensor:
        """The greedy batch."""
        num_objectives = step.problem.num_objectives
        estimated = step.denoised() if step.problem.noisy else step
        X, Y = estimated.allowed
        outcomes = Y.double().cpu().numpy()
        front = feasible_front(outcomes, num_objectives)
        if not len(front):
            # Nothing is feasible yet, so any feasible outcome would be progress.
            return by_mei(estimated, Y[:, :num_objectives].amin(0), q)

        ref_point = step.problem.target
        if ref_point is None:
            is_wide = step.iteration % _WIDE_EVERY == 0
            ref_point = step.box.tensor(_reference(front, outcomes[:, :num_objectives], is_wide))
        incumbents = X[_rows_on_front(outcomes, num_objectives)]

        is_plain = q == 1 and not len(step.pending) and not step.problem.noisy
        if is_plain or count_independent_outputs(step.model, X[:2]) is None:
            return _by_believer(estimated, ref_point, q, incumbents)
        acqf = _hypervolume_gain(step, ref_point, front)
        return step.maximize(acqf, q, step.sample(incumbents), num_draws=FRONT_DRAWS)


def _reference(front: np.ndarray, objectives: np.ndarray, is_wide: bool) -> np.ndarray:
    """A point somewhat worse than the whole front, or if `is_wide` than all the objectives."""
    spread = np.ptp(objectives, axis=0)
    spread = np.where(spread > 0, spread, 1.0)
    if is_wide:
        return objectives.min(0) - _MARGIN * spread
    extent = np.ptp(front, axis=0)
    return front.min(0) - _MARGIN * np.where(extent > 0, extent, spread)


def _rows_on_front(outcomes: np.ndarray, num_objectives: int) -> list[int]:
    feasible = np.flatnonzero((outcomes[:, num_objectives:] <= 0).all(1))
    return feasible[non_dominated(outcomes[feasible, :num_objectives])].tolist()


def _by_believer(step: Step, ref_point: Tensor, q: int, incumbents: Tensor) -> Tensor:
    def build(model: Model, X: Tensor, Y: Tensor) -> AcquisitionFunction:
        return log_hypervolume_improvement(model, ref_point, Y)

    return batch_by_fantasies(step, q, build, incumbents=incumbents)


def _hypervolume_gain(step: Step, ref_point: Tensor, front: np.ndarray) -> GivenGain:
    """The gain over the observed front, or under noise over draws at the evaluated points."""
    outcomes = Outcomes.plain(len(ref_point), step.problem.num_outcomes, step.X.device)
    if step.problem.noisy:
        baseline, _ = step.allowed
        known = step.box.points(baseline.unique(dim=0), step.pending)
        gain = FrontGain(outcomes, ref_point.unsqueeze(0))
    else:
        known = step.pending
        lower, upper = non_dominated_boxes(front, ref_point.double().cpu().numpy(), MOST_BOXES)
        gain = FrontGain(outcomes, torch.from_numpy(lower), torch.from_numpy(upper))
    drawn_points = known if len(known) else None
    return GivenGain(step.model, drawn_points, gain)
