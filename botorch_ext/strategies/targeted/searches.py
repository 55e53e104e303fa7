"""Ways to choose points for a region of outcomes: all that dominate a reference point."""

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from botorch.sampling import SobolQMCNormalSampler
from torch import Tensor

from botorch_ext.acquisition.constrained import (
    log_hypervolume_improvement,
    log_probability_of_dominating,
    qLogConstrainedMEI,
)
from botorch_ext.numerics.outcomes.dominance import feasible_front
from botorch_ext.numerics.sampling import draw_seed
from botorch_ext.optim.search.local import maximize_continuous
from botorch_ext.strategies.core.believer import batch_by_fantasies
from botorch_ext.strategies.core.step import NUM_INCUMBENTS, Step
from botorch_ext.targeting.reference import worst_margin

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
    criterion = qLogConstrainedMEI(step.model, ref_point, step.pending)
    raw_samples = step.sample(_incumbents(step, ref_point, NUM_INCUMBENTS))
    return step.maximize(criterion, q, raw_samples)


def by_joint_mei(step: Step, ref_point: Tensor, q: int) -> Tensor:
    """Maximise q-mEI over all the batch's real columns at once, from the greedy batch and others.

    Under constraints on the inputs the greedy batch is kept.
    """
    box = step.box
    greedy = by_mei(step, ref_point, q)
    if q == 1 or box.is_constrained or box.is_discrete.all():
        return greedy
    sampler = SobolQMCNormalSampler(torch.Size([_JOINT_DRAWS]), seed=draw_seed(step.rng))
    criterion = qLogConstrainedMEI(step.model, ref_point, step.pending, sampler)
    others = box.around(greedy, _JOINT_RESTARTS * q, step.rng)
    starts = box.points(greedy, others).view(-1, q, box.d)
    lower = torch.where(box.is_discrete, starts, box.lower)
    upper = torch.where(box.is_discrete, starts, box.upper)
    batches, values = maximize_continuous(
        criterion, starts, lower, upper, max_iter=_JOINT_ITERATIONS
    )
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
