"""Criteria that aim at the region beyond a point, with outputs that are constraints.

Larger is better in the objectives, which come first. The other outputs are feasible up to 0.
"""

from functools import partial

import numpy as np
import torch
from botorch.acquisition.multi_objective.objective import GenericMCMultiOutputObjective
from botorch.models.model import Model
from torch import Tensor

from botorch_ext.acquisition.conditional import ConditionalGain
from botorch_ext.acquisition.multiplied import qLogMultipliedExpectedImprovement
from botorch_ext.models.gaussian.draws import Draws
from botorch_ext.numerics.autodiff import Formula, Partials
from botorch_ext.numerics.improvement.gains import weigh_by_feasibility
from botorch_ext.numerics.improvement.hypervolume import log_ehvi, non_dominated_boxes
from botorch_ext.numerics.improvement.single_point import log_pi

MAX_CELLS = 200


class ReachRegion(qLogMultipliedExpectedImprovement):
    """log q-mEI whose constraints are plain outputs, which keeps the greedy closed form."""

    has_closed_gain = True

    def __init__(self, model: Model, corner: Tensor, X_pending: Tensor) -> None:
        m, pending = len(corner), X_pending if len(X_pending) else None
        objective, limits = None, None
        if model.num_outputs > m:
            objective = GenericMCMultiOutputObjective(lambda samples, X=None: samples[..., :m])  # type: ignore[misc]
            limits = [partial(torch.select, dim=-1, index=j) for j in range(m, model.num_outputs)]
        super().__init__(model, corner, objective=objective, constraints=limits, X_pending=pending)  # type: ignore[arg-type]


def fill_region(
    model: Model, corner: Tensor, front: np.ndarray, doubt: float = 1.0
) -> ConditionalGain:
    """The log of the expected hypervolume that one point adds to `front` beyond `corner`.

    The objectives' σ is multiplied by `doubt`.
    """
    cells = non_dominated_boxes(front, corner.double().cpu().numpy(), MAX_CELLS)
    lower, upper = (torch.from_numpy(side).to(corner.device) for side in cells)

    def formula(mean: Tensor, sigma: Tensor) -> Partials:
        value, by_mean, by_sigma = log_ehvi(mean, sigma * doubt, lower, upper)
        return value, by_mean, by_sigma * doubt

    return _single_point(model, formula, len(corner), len(lower))


def hit_region(model: Model, corner: Tensor) -> ConditionalGain:
    """The log of the chance that one point is feasible and lies beyond `corner`."""

    def formula(mean: Tensor, sigma: Tensor) -> Partials:
        value, *partials = log_pi(mean - corner, sigma)
        return value.sum(-1, keepdim=True), *partials

    return _single_point(model, formula, len(corner), 1)


def _single_point(model: Model, formula: Formula, m: int, width: int) -> ConditionalGain:
    nothing = Draws(model, None, torch.zeros(model.num_outputs, 0, 1))
    return ConditionalGain(nothing, weigh_by_feasibility(formula, model.num_outputs - m), width)
