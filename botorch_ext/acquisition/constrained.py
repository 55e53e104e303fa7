"""mEI and related acquisition functions, for a model whose last outputs are constraints.

Larger is better in the objectives, which come first. The other outputs are feasible up to 0.
"""

from functools import partial

import numpy as np
import torch
from botorch.acquisition.multi_objective.objective import GenericMCMultiOutputObjective
from botorch.models.model import Model
from botorch.sampling import MCSampler
from torch import Tensor

from botorch_ext.acquisition.batch.base import Constraints
from botorch_ext.acquisition.batch.q_multiplied import qLogMultipliedExpectedImprovement
from botorch_ext.acquisition.gains import ConditionalGain
from botorch_ext.models.gaussian.conditioning import Draws
from botorch_ext.numerics.autodiff import Formula, Partials
from botorch_ext.numerics.improvement.given_a_draw import weigh_by_feasibility
from botorch_ext.numerics.improvement.hypervolume import log_ehvi, non_dominated_boxes
from botorch_ext.numerics.improvement.single_point import log_pi

# Beyond this many boxes the hypervolume improvement is a lower bound.
MAX_BOXES = 200


class qLogConstrainedMEI(qLogMultipliedExpectedImprovement):
    """log q-mEI whose constraints are plain outputs, which keeps the greedy closed form."""

    def __init__(
        self, model: Model, ref_point: Tensor, X_pending: Tensor, sampler: MCSampler | None = None
    ) -> None:
        m = len(ref_point)

        def first_outputs(samples: Tensor, X: Tensor | None = None) -> Tensor:
            return samples[..., :m]

        objective = None
        constraints: Constraints | None = None
        if model.num_outputs > m:
            objective = GenericMCMultiOutputObjective(first_outputs)
            constraints = [
                partial(torch.select, dim=-1, index=j) for j in range(m, model.num_outputs)
            ]
        super().__init__(
            model, ref_point, sampler=sampler, objective=objective, constraints=constraints
        )
        if len(X_pending):
            self.set_X_pending(X_pending)

    @property
    def has_closed_gain(self) -> bool:
        return True


def log_hypervolume_improvement(
    model: Model, ref_point: Tensor, front: np.ndarray, sigma_factor: float = 1.0
) -> ConditionalGain:
    """log EHVI: the volume that one feasible point is expected to add to `front`.

    The objectives' σ is multiplied by `sigma_factor`.
    """
    boxes = non_dominated_boxes(front, ref_point.double().cpu().numpy(), MAX_BOXES)
    lower, upper = (torch.from_numpy(corners).to(ref_point.device) for corners in boxes)

    def formula(mean: Tensor, sigma: Tensor) -> Partials:
        value, grad_mean, grad_sigma = log_ehvi(mean, sigma * sigma_factor, lower, upper)
        return value, grad_mean, grad_sigma * sigma_factor

    return _of_one_point(model, formula, len(ref_point), terms=len(lower))


def log_probability_of_dominating(model: Model, target: Tensor) -> ConditionalGain:
    """The log of the probability that one point is feasible and beats `target` throughout."""

    def formula(mean: Tensor, sigma: Tensor) -> Partials:
        value, *partials = log_pi(mean - target, sigma)
        return value.sum(-1, keepdim=True), *partials

    return _of_one_point(model, formula, len(target), terms=1)


def _of_one_point(model: Model, formula: Formula, m: int, terms: int) -> ConditionalGain:
    """A formula of m objectives times the probability of feasibility, as a first point's gain."""
    no_draws = Draws(model, None, torch.zeros(model.num_outputs, 0, 1))
    return ConditionalGain(no_draws, weigh_by_feasibility(formula, model.num_outputs - m), terms)
