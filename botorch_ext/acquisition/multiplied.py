"""mEI and its batch forms (Gaudrie et al., "Targeting Solutions in Bayesian Multi-Objective
Optimization: Sequential and Batch Versions").

They reward predictions that beat a reference point in every objective. All take:

    model: A fitted BoTorch model with one output for each objective.
    ref_point: The point to beat, in the objectives' own units and signs.
    maximize: A bool, or one for each objective.
"""

from collections.abc import Sequence

import numpy as np
import torch
from botorch.acquisition.multi_objective import (
    MultiObjectiveAnalyticAcquisitionFunction,
    MultiObjectiveMCAcquisitionFunction,
)
from botorch.acquisition.multi_objective.objective import MCMultiOutputObjective
from botorch.models.model import Model
from botorch.sampling import MCSampler
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.acquisition.base import ClosedFormCriterion, Parameters, model_device
from botorch_ext.acquisition.conditional import ConditionalGain, multiplied_gain
from botorch_ext.acquisition.monte_carlo import (
    Constraints,
    gaussian_if_possible,
    log_feasibility,
    mirror,
    score_batches,
)
from botorch_ext.models.gaussian.draws import Draws
from botorch_ext.numerics.autodiff import Formula, Partials, savable
from botorch_ext.numerics.improvement.single_point import exponentiate, log_mean_exp, log_mei
from botorch_ext.numerics.improvement.smoothing import log_positive_part, soft_maximum

Point = Sequence[float] | Tensor
Directions = bool | Sequence[bool] | Tensor


def _store_target(
    criterion: torch.nn.Module, ref_point: Point, maximize: Directions, m: int | None
) -> None:
    point, device = check.point("ref_point", ref_point, m), model_device(criterion.model)  # type: ignore[arg-type]
    signs = check.signs(maximize, point.shape[-1])
    criterion.register_buffer("ref_point", point.to(device))
    criterion.register_buffer("signs", savable(signs.to(device)))
    # BoTorch's initialisers read `maximize` as a single bool.
    if (signs == signs[0]).all():
        criterion.maximize = bool(signs[0] > 0)  # type: ignore[assignment]


class MultipliedExpectedImprovement(ClosedFormCriterion, MultiObjectiveAnalyticAcquisitionFunction):
    """mEI: the product over objectives of the EI over `ref_point`.

    With independent outputs, and no observation that dominates `ref_point`, it is the expected
    hypervolume improvement there, at a cost linear in the objectives. With correlated outputs the
    product is not the expectation; `qMultipliedExpectedImprovement` then is.
    """

    _batch_form = "`qLogMultipliedExpectedImprovement`"

    def __init__(self, model: Model, ref_point: Point, *, maximize: Directions = True) -> None:
        super().__init__(model, allow_multi_output=True)
        _store_target(self, ref_point, maximize, model.num_outputs)

    @property
    def batched(self) -> bool:
        return self.get_buffer("ref_point").dim() > 1

    def _formula(self, get: Parameters) -> Formula:
        # The last axis of these two is the objectives', not a batch axis.
        ref_point = get("ref_point")
        axes = ref_point.dim() - self.get_buffer("ref_point").dim()
        ref_point = ref_point.movedim(-axes - 1, -1).squeeze(-2)
        signs = get("signs").flatten()

        def formula(mean: Tensor, sigma: Tensor) -> Partials:
            value, by_delta, by_sigma = log_mei((mean - ref_point) * signs, sigma)
            partials = value, by_delta * signs, by_sigma
            return partials if self._log else exponentiate(partials)

        return formula


class LogMultipliedExpectedImprovement(MultipliedExpectedImprovement):
    """The logarithm of `MultipliedExpectedImprovement`."""

    _log = True


class _MultipliedMonteCarlo(MultiObjectiveMCAcquisitionFunction):
    _default_sample_shape = torch.Size([512])
    ref_point: Tensor
    signs: Tensor
    objective: MCMultiOutputObjective
    # BoTorch's projecting wrapper reads this.
    posterior_transform = None

    def __init__(
        self,
        model: Model,
        ref_point: Point,
        *,
        maximize: Directions = True,
        sampler: MCSampler | None = None,
        objective: MCMultiOutputObjective | None = None,
        constraints: Constraints | None = None,
        X_pending: Tensor | None = None,
        eta: float = 1e-2,
    ) -> None:
        super().__init__(model, sampler=sampler, objective=objective, X_pending=X_pending)
        self.constraints, self.eta = constraints, float(check.positive("eta", eta))
        self._outputs_are_objectives = objective is None
        m = model.num_outputs if objective is None else None
        if (outcomes := getattr(objective, "outcomes", None)) is not None:
            m = len(outcomes)
        _store_target(self, ref_point, maximize, m)

    def forward(self, X: Tensor) -> Tensor:
        """Score `batch x q x d` points."""
        width = self.sample_shape.numel() * self.model.num_outputs
        return score_batches(self, X, self._score, lambda q: q * width, self.ref_point.dim() > 1)

    def _score(self, X: Tensor) -> Tensor:
        posterior = gaussian_if_possible(self, X)
        samples = self.get_posterior_samples(posterior)
        if self._outputs_are_objectives:
            samples = mirror(posterior, samples, self.signs.to(samples))
        draws = len(self.sample_shape) - 1
        values = self.objective(samples, X=X).flatten(0, draws)
        if values.shape[-1] != len(self.signs):
            check.point("ref_point", self.ref_point, values.shape[-1])
        ref_point = self.ref_point.to(X.device, torch.float64)
        for _ in range(values.dim() - X.dim()):
            ref_point = ref_point.unsqueeze(-2)
        log_weight = None
        if self.constraints:
            log_weight = log_feasibility(
                self.constraints, samples.flatten(0, draws), self.eta, fat=self._log
            )
        return self._reduce((values - ref_point) * self.signs.to(X.device), log_weight)

    def _reduce(self, excess: Tensor, log_weight: Tensor | None) -> Tensor:
        """From Y − R, `S x batch x q x m`, and log-feasibility, `S x batch x q`, to `batch`."""
        raise NotImplementedError


class qMultipliedExpectedImprovement(_MultipliedMonteCarlo):
    """q-mEI: E[max_i ∏_j (Y_j(x_i) − R_j)₊], by quasi-Monte Carlo.

    Args:
        sampler: By default 512 Sobol draws.
        objective: Maps samples of the outputs to objectives; `ref_point` is then in its space.
        constraints: Functions of the output samples that are at most 0 where feasible.
        X_pending: `k x d` points that are being evaluated.
        eta: The width of the smoothed constraints, as a share of their posterior spread.
    """

    def _reduce(self, excess: Tensor, log_weight: Tensor | None) -> Tensor:
        # The backward pass of `prod` looks for zeros on the host; a sum of logs does not.
        volume = excess.clamp_min(1e-300).log().sum(-1)
        volume = volume if log_weight is None else volume + log_weight
        return (volume.exp() * (excess.amin(-1) > 0)).amax(-1).mean(0)


class qLogMultipliedExpectedImprovement(qMultipliedExpectedImprovement):
    """The logarithm of `qMultipliedExpectedImprovement`, smoothed so that it is never flat.

    Where no draw beats `ref_point` the value still rises toward it, but is no estimate of q-mEI.
    `LogMultipliedExpectedImprovement` and `optimize_acqf_greedy` are exact out there.
    """

    _log = True

    @property
    def has_closed_gain(self) -> bool:
        """Whether `conditional_gain` describes this criterion."""
        plain = self._outputs_are_objectives and not self.constraints and self.ref_point.dim() == 1
        return plain and type(self).forward is _MultipliedMonteCarlo.forward

    def conditional_gain(self, draws: Draws, rng: np.random.Generator) -> ConditionalGain:
        """What a further point adds to this criterion, given draws at the batch so far."""
        return multiplied_gain(draws, self.ref_point, self.signs, rng)

    def _reduce(self, excess: Tensor, log_weight: Tensor | None) -> Tensor:
        volume = log_positive_part(excess).sum(-1)
        return log_mean_exp(soft_maximum(volume if log_weight is None else volume + log_weight), 0)


class MultipliedqExpectedImprovement(_MultipliedMonteCarlo):
    """mq-EI: ∏_j E[max_i (Y_j(x_i) − R_j)₊], with the arguments of q-mEI.

    The paper's counter-example: it gives each objective a point of its own, and none of them need
    beat `ref_point`. Use `qLogMultipliedExpectedImprovement` to optimise.
    """

    def _reduce(self, excess: Tensor, log_weight: Tensor | None) -> Tensor:
        gain = excess.clamp_min(0)
        gain = gain if log_weight is None else gain * log_weight.exp().unsqueeze(-1)
        return gain.amax(-2).mean(0).prod(-1)
