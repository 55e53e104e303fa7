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
from botorch_ext.acquisition.outcomes import Outcomes
from botorch_ext.models.gaussian.conditioning import Draws
from botorch_ext.numerics.autodiff import Formula, Partials
from botorch_ext.numerics.axes import host_tables
from botorch_ext.numerics.improvement.given_a_draw import weigh_by_feasibility
from botorch_ext.numerics.improvement.hypervolume import log_ehvi, non_dominated_boxes
from botorch_ext.numerics.improvement.single_point import log_pi
from botorch_ext.numerics.outcomes.dominance import feasible_front

# Beyond this many boxes the hypervolume improvement is a lower bound.
MAX_BOXES = 200


class qLogConstrainedMEI(qLogMultipliedExpectedImprovement):
    """log q-mEI whose constraints are plain outputs, which keeps the greedy closed form."""

    def __init__(
        self, model: Model, ref_point: Tensor, X_pending: Tensor, sampler: MCSampler | None = None
    ) -> None:
        m = ref_point.shape[-1]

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
            self.set_X_pending(X_pending.movedim(0, -2))

    @property
    def has_closed_gain(self) -> bool:
        return True

    def gain_holds_at(self, X: Tensor) -> bool:
        return True

    def _outcomes_for(self, Y: Tensor) -> Outcomes:
        return Outcomes.plain(len(self.signs), Y.shape[-1], Y.device)


def log_hypervolume_improvement(
    model: Model, ref_point: Tensor, Y: Tensor, sigma_factor: float = 1.0
) -> ConditionalGain:
    """log EHVI: the volume that one feasible point is expected to add to the front of Y.

    Args:
        model: That of one problem, or of R.
        ref_point: `(R) x objectives`.
        Y: The `n x (R) x m` outcomes so far.
        sigma_factor: What the objectives' σ is multiplied by.
    """
    m = ref_point.shape[-1]
    corners = host_tables(ref_point.expand(1, *Y.shape[1:-1], m))[:, 0]
    boxes = [
        non_dominated_boxes(feasible_front(own, m), corner, MAX_BOXES)
        for own, corner in zip(host_tables(Y), corners, strict=True)
    ]
    # A problem with fewer boxes than another repeats its own, as padding.
    counts = np.array([len(lower) for lower, _ in boxes])
    most = int(counts.max())
    tables = {
        "lower": np.stack([np.resize(lower, (most, m)) for lower, _ in boxes]),
        "upper": np.stack([np.resize(upper, (most, m)) for _, upper in boxes]),
        "is_padding": np.arange(most) >= counts[:, None],
    }
    parameters = {
        name: torch.from_numpy(table).view(*Y.shape[1:-1], most, -1).to(ref_point.device)
        for name, table in tables.items()
    }

    def formula(mean: Tensor, sigma: Tensor, **boxes: Tensor) -> Partials:
        value, grad_mean, grad_sigma = log_ehvi(mean, sigma * sigma_factor, **boxes)
        return value, grad_mean, grad_sigma * sigma_factor

    return _of_one_point(model, formula, m, terms=most, **parameters)


def log_probability_of_dominating(model: Model, target: Tensor) -> ConditionalGain:
    """The log of the probability that one point is feasible and beats `target` throughout."""

    def formula(mean: Tensor, sigma: Tensor) -> Partials:
        value, *partials = log_pi(mean - target, sigma)
        return value.sum(-1, keepdim=True), *partials

    return _of_one_point(model, formula, len(target), terms=1)


def _of_one_point(
    model: Model, formula: Formula, m: int, terms: int, **parameters: Tensor
) -> ConditionalGain:
    """A formula of m objectives times the probability of feasibility, as a first point's gain."""

    def build(**own: Tensor) -> Formula:
        return weigh_by_feasibility(partial(formula, **own), model.num_outputs - m)

    no_draws = Draws(model, None, torch.zeros(model.num_outputs, 0, 1))
    return ConditionalGain.of(no_draws, build, terms, **parameters)
