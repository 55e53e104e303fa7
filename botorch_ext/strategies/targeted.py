"""Aiming several objectives at a target, or at the centre of their Pareto front."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from botorch.sampling import SobolQMCNormalSampler
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext import targeting
from botorch_ext.acquisition.constrained import (
    log_hypervolume_improvement,
    log_probability_of_dominating,
    qLogConstrainedMEI,
)
from botorch_ext.numerics.outcomes.dominance import feasible_front
from botorch_ext.numerics.sampling import draw_seed
from botorch_ext.optim.search.local import maximize_continuous
from botorch_ext.strategies.base import Strategy, batch_by_fantasies
from botorch_ext.strategies.search import NUM_INCUMBENTS
from botorch_ext.strategies.step import Step
from botorch_ext.targeting.reference import edge_of_dominated, worst_margin

# What the model expects of the front, and whether the search has got there.

# How many tolerances the observed front may lag behind the simulated ones at convergence.
_LAG_IN_TOLERANCES = 10


@dataclass(frozen=True, kw_only=True)
class FrontForecast:
    """Estimates from fronts that are simulated by the model. All tensors are on the CPU.

    Attributes:
        observed: The `k x objectives` feasible front of the data.
        simulated: The fronts of the model's draws.
        ideal: The estimated Ideal point.
        nadir: The estimated Nadir point.
        target: The user's, if any.
        ref_point: The moving reference point.
    """

    observed: Tensor
    simulated: list[Tensor]
    ideal: Tensor
    nadir: Tensor
    target: Tensor | None
    ref_point: Tensor

    def has_converged(self, tolerance: float) -> bool:
        """Whether the model is sure of the front near the target, and the data have reached it."""
        simulated_margin = np.median([self._best_margin(front) for front in self.simulated])
        lag = float(simulated_margin) - self._best_margin(self.observed)
        if lag > _LAG_IN_TOLERANCES * tolerance:
            return False
        uncertainty = targeting.line_uncertainty(
            self.simulated, self.ideal, self.nadir, self.target
        )
        return uncertainty < tolerance

    def with_attainable_centre(self) -> "FrontForecast":
        """Move the reference point to where the Nadir–Ideal line leaves the dominated region.

        The paper's point is a projection, which lies beyond a concave front. There mEI can only
        hope for a surprise. This one can be beaten until the centre itself has been evaluated.
        """
        return replace(self, ref_point=edge_of_dominated(self.observed, self.ideal, self.nadir))

    def _best_margin(self, front: Tensor) -> float:
        """By how much the front beats the reference point, in ranges from Nadir to Ideal."""
        margins = (front - self.ref_point) / (self.ideal - self.nadir)
        return float(margins.amin(1).max())


def forecast_front(step: Step, front: np.ndarray, safeguards: bool) -> FrontForecast:
    """Simulate the front, given the observed one. `safeguards` is as in `Targeted`."""
    observed = torch.from_numpy(front)
    target = step.problem.target
    if target is not None:
        target = target.cpu()
    draws = targeting.simulate_fronts(
        step.model,
        step.box,
        constraints=step.problem.num_constraints,
        trim=safeguards,
        seed=step.rng,
    )
    simulated = [draw.cpu().double() for draw in draws] or [observed]
    ideal, nadir = targeting.ideal_and_nadir(simulated)
    return FrontForecast(
        observed=observed,
        simulated=simulated,
        ideal=ideal,
        nadir=nadir,
        target=target,
        ref_point=targeting.moving_reference(observed, ideal, nadir, target, scaled=safeguards),
    )


# Ways to choose points for a region of outcomes: all that dominate a reference point.

# The probability of meeting the target is maximised only while some point has more than this.
_LEAST_PROBABILITY = 1e-3
# In the hypervolume improvement σ is multiplied by this factor, which favours points near the
# predicted front.
_SIGMA_FACTOR = 0.75
# Beyond this many objectives the factor falls in proportion. A point must be good in all of them
# at once, so an uncertain one seldom pays.
_FEW_OBJECTIVES = 4
# The hypervolume improvement has maxima all along the front, so its raw samples surround more of
# the evaluated points.
_HYPERVOLUME_INCUMBENTS = 8
# The joint search: its draws, its starts besides the greedy batch, and its iterations.
_JOINT_DRAWS = 2048
_JOINT_RESTARTS = 3
_JOINT_ITERATIONS = 30
# Keeps the violation of a constant constraint finite.
_LEAST_SPREAD = 1e-300


def by_mei(step: Step, ref_point: Tensor, q: int) -> Tensor:
    """Go deep into the region: mEI, or greedy q-mEI, weighted by feasibility."""
    if not q:
        return step.box.points()
    acqf = qLogConstrainedMEI(step.model, ref_point, step.pending)
    raw_samples = step.sample(_incumbents(step, ref_point, NUM_INCUMBENTS))
    return step.maximize(acqf, q, raw_samples)


def by_joint_mei(step: Step, ref_point: Tensor, q: int) -> Tensor:
    """Maximise q-mEI over all the batch's real columns at once, from the greedy batch and others.

    Under constraints on the inputs the greedy batch is kept.
    """
    box = step.box
    greedy = by_mei(step, ref_point, q)
    if q == 1 or box.is_constrained or box.is_discrete.all():
        return greedy
    sampler = SobolQMCNormalSampler(torch.Size([_JOINT_DRAWS]), seed=draw_seed(step.rng))
    acqf = qLogConstrainedMEI(step.model, ref_point, step.pending, sampler)
    others = box.around(greedy, _JOINT_RESTARTS * q, step.rng)
    starts = box.points(greedy, others).view(-1, q, box.d)
    lower = torch.where(box.is_discrete, starts, box.lower)
    upper = torch.where(box.is_discrete, starts, box.upper)
    batches, values = maximize_continuous(acqf, starts, lower, upper, max_iter=_JOINT_ITERATIONS)
    return batches[int(values.argmax())]


def by_probability(step: Step, target: Tensor, q: int) -> Tensor | None:
    """Get into the region soon: first its likeliest point, then mEI. None if none is likely.

    mEI alone holds out for a wide margin, and so needs more evaluations to get there.
    """
    log_probability = log_probability_of_dominating(step.model, target)
    raw_samples = step.sample(_incumbents(step, target, NUM_INCUMBENTS))
    likeliest = step.maximize(log_probability, 1, raw_samples)
    is_likely = log_probability(likeliest.unsqueeze(0)).exp() > _LEAST_PROBABILITY
    if not is_likely:
        return None
    if len(step.pending):
        return by_mei(step, target, q)
    rest = by_mei(step.after(likeliest), target, q - 1)
    return step.box.points(likeliest, rest)


def by_hypervolume(step: Step, ref_point: Tensor, q: int) -> Tensor:
    """Cover the front in the region: expected hypervolume improvement, by kriging believer."""
    sigma_factor = _SIGMA_FACTOR * min(_FEW_OBJECTIVES / len(ref_point), 1.0)

    def build(model: Model, Y: Tensor) -> AcquisitionFunction:
        front = feasible_front(Y.double().cpu().numpy(), len(ref_point))
        return log_hypervolume_improvement(model, ref_point, front, sigma_factor)

    incumbents = _incumbents(step, ref_point, _HYPERVOLUME_INCUMBENTS)
    return batch_by_fantasies(step, q, build, incumbents=incumbents)


def _incumbents(step: Step, ref_point: Tensor, count: int) -> Tensor:
    """The evaluated points that violate the constraints least, and then best beat `ref_point`."""
    X, outcomes = step.allowed if step.has_other_contexts else (step.X, step.Y)
    Y = outcomes.double().cpu().numpy()
    objectives = Y[:, : len(ref_point)]
    constraints = Y[:, len(ref_point) :]
    violation = (constraints.clip(min=0) / (constraints.std(0) + _LEAST_SPREAD)).sum(1)
    margin = worst_margin(objectives, ref_point.cpu().numpy())
    order = np.lexsort((-margin, violation))
    return X[order[:count].tolist()]


# Which search to use, and for which region.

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
