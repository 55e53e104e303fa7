"""Which search to use, and for which region."""

import numpy as np
import torch
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.numerics.outcomes.dominance import feasible_front
from botorch_ext.strategies.core.step import Step
from botorch_ext.strategies.core.strategy import Strategy
from botorch_ext.strategies.targeted.forecast import forecast_front
from botorch_ext.strategies.targeted.searches import (
    by_hypervolume,
    by_joint_mei,
    by_mei,
    by_probability,
)

# After convergence the reference point moves this share of the way to the Nadir.
_WIDENING = 0.2


class Targeted(Strategy):
    """Aim at a target, or with none at the centre of the front.

    It maximises mEI, or q-mEI for batches and pending points, at the moving reference point.
    A target out of reach leads to the nearest part of the front. As in the paper, the default model
    expects no noise, though it learns it from strong evidence.

    Args:
        widen: False is the paper's R/C-mEI, which keeps refining one point of the front. True takes
            the point that is likeliest to meet the target while that is plausible, and once it is
            met fills the target's region by hypervolume improvement. With no target, or one out of
            reach, it fills the region around the point that it has converged to.
        constraints: How many of the outcomes, counted from the last, are constraints that are
            feasible up to 0. `maximize` and `target` cover the objectives only.
        stop: End the run once it has converged.
        tolerance: The line uncertainty below which it has converged.
        joint: Whether q-mEI at the moving reference point is maximised over the whole batch at
            once, as in the paper. Point by point is faster. By default, if `widen` is False.
        safeguards: False drops three things that the paper does not have: trimming the simulated
            fronts, scaling distances by Nadir − Ideal, and keeping the reference point from passing
            a target that is not yet met.

    Example:
        >>> from botorch_ext import minimize
        >>> from botorch_ext.strategies import Targeted
        >>> def f(x):
        ...     return x[0], 1 - x[0] ** 2 + x[1]
        >>> strategy = Targeted()
        >>> minimize(f, [(0, 1)] * 2, 8, q=1, strategy=strategy, target=[0.6, 0.9]).Y.shape
        torch.Size([8, 2])

    Source:
        Gaudrie et al. (2020), "Targeting Solutions in Bayesian Multi-Objective Optimization:
        Sequential and Batch Versions"
    """

    most_objectives = check.MAX_OBJECTIVES
    honours_constraints = True
    expects_no_noise = True
    expects_smoothness = True
    # For subclasses whose constructor does not call this one.
    joint = False
    safeguards = True

    def __init__(
        self,
        widen: bool = True,
        *,
        constraints: int = 0,
        stop: bool = False,
        tolerance: float = 1e-3,
        joint: bool | None = None,
        safeguards: bool = True,
    ) -> None:
        check.choice("joint", joint, (None, False, True))
        check.choice("safeguards", safeguards, (False, True))
        self.safeguards = safeguards
        self.widen = widen
        self.joint = not widen if joint is None else joint
        self.stop = stop
        self.constraints = check.count("constraints", constraints, 0)
        self.tolerance = float(check.positive("tolerance", tolerance))

    def choose(self, step: Step, q: int) -> Tensor:
        """The points of the search that suits how far the run has come."""
        step = step.restricted_to(_informative_outcomes(step))
        num_objectives = step.problem.num_objectives
        target = step.problem.target
        _, allowed_Y = step.allowed
        front = feasible_front(allowed_Y.double().cpu().numpy(), num_objectives)

        if not len(front):
            # Nothing is feasible yet, so any feasible outcome would be progress.
            return by_mei(step, step.Y[:, :num_objectives].amin(0), q)
        if num_objectives == 1:
            # With the best feasible value as its reference point, mEI is constrained EI.
            return by_mei(step, step.box.tensor(front[0]), q)

        if self.widen and target is not None:
            if _is_met(target, front):
                return self._cover_target(step, front, target, q)
            batch = by_probability(step, target, q)
            if batch is not None:
                return batch
        return self._follow_moving_reference(step, front, q)

    def _cover_target(self, step: Step, front: np.ndarray, target: Tensor, q: int) -> Tensor:
        if self.stop and forecast_front(step, front, self.safeguards).has_converged(self.tolerance):
            step.report.converged = True
        return by_hypervolume(step, target, q)

    def _follow_moving_reference(self, step: Step, front: np.ndarray, q: int) -> Tensor:
        """The paper's method, and with `widen` the hypervolume once that has converged."""
        forecast = forecast_front(step, front, self.safeguards)
        if self.widen and step.problem.target is None:
            forecast = forecast.with_attainable_centre()
        converged = (self.stop or self.widen) and forecast.has_converged(self.tolerance)
        if converged and self.stop:
            step.report.converged = True

        ref_point = forecast.ref_point.to(step.Y.device)
        target = step.problem.target
        if self.safeguards and target is not None and _passes_unmet(ref_point, target, front):
            # An Ideal that is still a guess would lead the search away from a target not yet met.
            ref_point = target

        if converged and self.widen:
            widened = ref_point.lerp(forecast.nadir.to(step.Y.device), _WIDENING)
            return by_hypervolume(step, torch.minimum(ref_point, widened), q)
        if self.joint:
            return by_joint_mei(step, ref_point, q)
        return by_mei(step, ref_point, q)


def _is_met(target: Tensor, front: np.ndarray) -> bool:
    return bool((front >= target.cpu().numpy()).all(1).any())


def _passes_unmet(ref_point: Tensor, target: Tensor, front: np.ndarray) -> bool:
    return not _is_met(target, front) and bool((ref_point > target).any())


def _informative_outcomes(step: Step) -> list[int]:
    """The outcomes that vary, any constraint that is never met, and at least one objective."""
    problem = step.problem
    lowest = step.Y.amin(0).tolist()
    highest = step.Y.amax(0).tolist()
    objectives = [j for j in range(problem.num_objectives) if highest[j] > lowest[j]]
    constraints = [
        j
        for j in range(problem.num_objectives, problem.num_outcomes)
        if highest[j] > lowest[j] or lowest[j] > 0
    ]
    return (objectives or [0]) + constraints
