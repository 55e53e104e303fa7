"""Aiming several objectives at a target, or at the centre of their Pareto front."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial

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
from botorch_ext.numerics.axes import host_tables, take_host_rows
from botorch_ext.numerics.outcomes.dominance import feasible_front
from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.sampling import draw_seed
from botorch_ext.optim.search.local import maximize_continuous
from botorch_ext.strategies.base import Strategy, batch_by_fantasies
from botorch_ext.strategies.problem import Problem
from botorch_ext.strategies.search import NUM_INCUMBENTS
from botorch_ext.strategies.step import Step
from botorch_ext.targeting.reference import edge_of_dominated, worst_margin
from botorch_ext.targeting.simulation import fronts_of_each_problem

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

    def anchored(self) -> Tensor:
        """The reference point, no further beyond the target than the observed front forces it.

        The paper's point is the projection of an outcome that may lie far from the target. It can
        land beyond the true front, and lead the search away.
        """
        target = self.target
        if target is None:
            return self.ref_point
        if _is_met(target, self.observed.numpy()):
            return edge_of_dominated(self.observed, torch.maximum(self.ideal, target), target)
        return target if (self.ref_point > target).any() else self.ref_point

    def _best_margin(self, front: Tensor) -> float:
        """By how much the front beats the reference point, in ranges from Nadir to Ideal."""
        margins = (front - self.ref_point) / (self.ideal - self.nadir)
        return float(margins.amin(1).max())


def forecast_fronts(step: Step, safeguards: Collection[str]) -> list[FrontForecast]:
    """Simulate the front of each problem. `safeguards` are those of `Targeted`, by name."""
    target = step.problem.target
    if target is not None:
        target = target.cpu()
    simulations = fronts_of_each_problem(
        step.model, step.box, step.problem.num_objectives, step.rng, trim="trim" in safeguards
    )
    forecasts = []
    for front, draws in zip(_observed_fronts(step), simulations, strict=True):
        observed = torch.from_numpy(front)
        simulated = [torch.from_numpy(draw) for draw in draws] or [observed]
        ideal, nadir = targeting.ideal_and_nadir(simulated)
        ref_point = targeting.moving_reference(
            observed, ideal, nadir, target, scaled="scale" in safeguards
        )
        forecasts.append(
            FrontForecast(
                observed=observed,
                simulated=simulated,
                ideal=ideal,
                nadir=nadir,
                target=target,
                ref_point=ref_point,
            )
        )
    return forecasts


def _observed_fronts(step: Step) -> list[np.ndarray]:
    """The feasible front of each problem's data."""
    _, Y = step.allowed
    return [feasible_front(own, step.problem.num_objectives) for own in host_tables(Y)]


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
    # Its thousands of draws are arithmetic, which gains nothing from a problem axis.
    return step.one_by_one(_ascend_jointly, greedy, ref_point.unsqueeze(0))


def _ascend_jointly(step: Step, greedy: Tensor, ref_point: Tensor) -> Tensor:
    box = step.box
    sampler = SobolQMCNormalSampler(torch.Size([_JOINT_DRAWS]), seed=draw_seed(step.rng))
    acqf = qLogConstrainedMEI(step.model, ref_point[0], step.pending, sampler)
    others = box.around(greedy, _JOINT_RESTARTS * len(greedy), step.rng)
    starts = box.points(greedy, others).view(-1, *greedy.shape)
    lower = torch.where(box.is_discrete, starts, box.lower)
    upper = torch.where(box.is_discrete, starts, box.upper)
    batches, values = maximize_continuous(acqf, starts, lower, upper, max_iter=_JOINT_ITERATIONS)
    return batches[int(values.argmax())]


def by_probability(
    step: Step, target: Tensor, q: int, otherwise: Callable[[Step, int], Tensor]
) -> Tensor:
    """Reach the region soon: its likeliest point, then mEI. If no point is likely, `otherwise`.

    mEI alone holds out for a wide margin, and so needs more evaluations to get there.
    """
    log_probability = log_probability_of_dominating(step.model, target)
    raw_samples = step.sample(_incumbents(step, target, NUM_INCUMBENTS))
    likeliest = step.maximize(log_probability, 1, raw_samples)

    def choose(step: Step, is_likely: bool, likeliest: Tensor) -> Tensor:
        if not is_likely:
            return otherwise(step, q)
        if len(step.pending):
            return by_mei(step, target, q)
        rest = by_mei(step.after(likeliest), target, q - 1)
        return step.box.points(likeliest, rest)

    is_likely = log_probability(likeliest.unsqueeze(-2)).exp() > _LEAST_PROBABILITY
    return step.by_case(is_likely, choose, likeliest)


def by_hypervolume(step: Step, ref_point: Tensor, q: int) -> Tensor:
    """Cover the front in the region: expected hypervolume improvement, by kriging believer."""
    sigma_factor = _SIGMA_FACTOR * min(_FEW_OBJECTIVES / ref_point.shape[-1], 1.0)

    def build(model: Model, X: Tensor, Y: Tensor) -> AcquisitionFunction:
        return log_hypervolume_improvement(model, ref_point, Y, sigma_factor)

    incumbents = _incumbents(step, ref_point, _HYPERVOLUME_INCUMBENTS)
    return batch_by_fantasies(step, q, build, incumbents=incumbents)


def _incumbents(step: Step, ref_point: Tensor, count: int) -> Tensor:
    """The evaluated points that violate the constraints least, and then best beat `ref_point`."""
    X, outcomes = step.allowed if step.has_other_contexts else (step.X, step.Y)
    m = ref_point.shape[-1]
    corners = host_tables(ref_point.expand(1, *step.box.problems, m))[:, 0]
    rows = []
    for Y, corner in zip(host_tables(outcomes), corners, strict=True):
        constraints = Y[:, m:]
        violation = (constraints.clip(min=0) / (constraints.std(0) + _LEAST_SPREAD)).sum(1)
        rows.append(np.lexsort((-worst_margin(Y[:, :m], corner), violation))[:count])
    return take_host_rows(X, rows)


# Which search to use, and for which region.

# After convergence the reference point moves this share of the way to the Nadir.
_WIDENING = 0.2
_SAFEGUARDS = ("scale", "anchor", "trim")


class _Stage(Enum):
    """How far a run has come, which decides its search."""

    NOTHING_FEASIBLE = auto()
    ONE_OBJECTIVE = auto()
    TARGET_AHEAD = auto()
    TARGET_MET = auto()
    MOVING_REFERENCE = auto()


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
        safeguards: Which of three additions to the paper are used: all, none, or a list of names.
            "scale" measures distances in units of Nadir − Ideal. "anchor" lets the reference point
            pass the target only as far as the observed front has. "trim" drops from the simulated
            fronts the extremes that are due to chance.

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
    safeguards: bool | Collection[str] = True

    def __init__(
        self,
        widen: bool = True,
        *,
        constraints: int = 0,
        stop: bool = False,
        tolerance: float = 1e-3,
        joint: bool | None = None,
        safeguards: bool | Collection[str] = True,
    ) -> None:
        check.choice("joint", joint, (None, False, True))
        if isinstance(safeguards, Collection) and not isinstance(safeguards, str):
            for name in safeguards:
                check.choice("safeguards", name, _SAFEGUARDS)
        else:
            check.choice("safeguards", safeguards, (False, True))
        self.safeguards = safeguards
        self.widen = widen
        self.joint = not widen if joint is None else joint
        self.stop = stop
        self.constraints = check.count("constraints", constraints, 0)
        self.tolerance = float(check.positive("tolerance", tolerance))

    @property
    def _safeguards(self) -> Collection[str]:
        if isinstance(self.safeguards, Collection):
            return self.safeguards
        return _SAFEGUARDS if self.safeguards else ()

    def runs_in_lockstep(self, box: Box, problem: Problem) -> bool:
        """Whether it takes R problems at once: unless it may stop them, each at its own time."""
        return not self.stop

    def choose(self, step: Step, q: int) -> Tensor:
        """The points of the search that suits how far the run has come."""

        def for_outcomes(step: Step, outcomes: tuple[int, ...]) -> Tensor:
            step = step.restricted_to(list(outcomes))
            stages = [self._stage(step, front) for front in _observed_fronts(step)]
            return step.by_case(stages, partial(self._at_stage, q=q))

        informative = [_informative_outcomes(Y, step.problem) for Y in host_tables(step.Y)]
        return step.with_shared_fit().by_case(informative, for_outcomes)

    def _stage(self, step: Step, front: np.ndarray) -> _Stage:
        target = step.problem.target
        if not len(front):
            return _Stage.NOTHING_FEASIBLE
        if step.problem.num_objectives == 1:
            return _Stage.ONE_OBJECTIVE
        if not self.widen or target is None:
            return _Stage.MOVING_REFERENCE
        return _Stage.TARGET_MET if _is_met(target, front) else _Stage.TARGET_AHEAD

    def _at_stage(self, step: Step, stage: _Stage, q: int) -> Tensor:
        if stage is _Stage.NOTHING_FEASIBLE:
            # Any feasible outcome would be progress.
            return by_mei(step, step.Y[..., : step.problem.num_objectives].amin(0), q)
        if stage is _Stage.ONE_OBJECTIVE:
            # With the best feasible value as its reference point, mEI is constrained EI.
            best_values = step.box.tensor([front[0] for front in _observed_fronts(step)])
            return by_mei(step, best_values.view(*step.box.problems, 1), q)
        if stage is _Stage.MOVING_REFERENCE:
            return self._follow_moving_reference(step, q)

        target = step.problem.target
        assert target is not None
        if stage is _Stage.TARGET_AHEAD:
            return by_probability(step, target, q, otherwise=self._follow_moving_reference)
        if self.stop and forecast_fronts(step, self._safeguards)[0].has_converged(self.tolerance):
            step.report.converged = True
        return by_hypervolume(step, target, q)

    def _follow_moving_reference(self, step: Step, q: int) -> Tensor:
        """The paper's method, and with `widen` the hypervolume once that has converged."""
        aims = [self._aim(forecast) for forecast in forecast_fronts(step, self._safeguards)]
        ref_points, converged = zip(*aims, strict=True)
        if self.stop and all(converged):
            step.report.converged = True

        def choose(step: Step, has_converged: bool, ref_point: Tensor) -> Tensor:
            if has_converged and self.widen:
                return by_hypervolume(step, ref_point[0], q)
            return (by_joint_mei if self.joint else by_mei)(step, ref_point[0], q)

        stacked = torch.stack(ref_points).view(1, *step.box.problems, -1)
        return step.by_case(converged, choose, stacked.to(step.Y.device))

    def _aim(self, forecast: FrontForecast) -> tuple[Tensor, bool]:
        """One problem's reference point, and whether its search has converged."""
        if self.widen and forecast.target is None:
            forecast = forecast.with_attainable_centre()
        converged = (self.stop or self.widen) and forecast.has_converged(self.tolerance)

        ref_point = forecast.anchored() if "anchor" in self._safeguards else forecast.ref_point
        if converged and self.widen:
            ref_point = torch.minimum(ref_point, ref_point.lerp(forecast.nadir, _WIDENING))
        return ref_point, converged


def _is_met(target: Tensor, front: np.ndarray) -> bool:
    return bool((front >= target.cpu().numpy()).all(1).any())


def _informative_outcomes(Y: np.ndarray, problem: Problem) -> tuple[int, ...]:
    """The outcomes that vary, any constraint that is never met, and at least one objective."""
    lowest = Y.min(0)
    highest = Y.max(0)
    objectives = [j for j in range(problem.num_objectives) if highest[j] > lowest[j]]
    constraints = [
        j
        for j in range(problem.num_objectives, problem.num_outcomes)
        if highest[j] > lowest[j] or lowest[j] > 0
    ]
    return *(objectives or [0]), *constraints
