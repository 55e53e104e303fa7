"""The batch forms of mEI."""

import math
from abc import abstractmethod

import numpy as np
import torch
from botorch.acquisition.multi_objective import MultiObjectiveMCAcquisitionFunction
from botorch.acquisition.multi_objective.objective import MCMultiOutputObjective
from botorch.models.model import Model
from botorch.sampling import MCSampler
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext._botorch import keeps_forward, selected_outputs
from botorch_ext.acquisition.batch.base import (
    Constraints,
    OutcomeCriterion,
    after_baseline,
    baseline_size,
    gaussian_if_possible,
    is_feasible_in,
    log_feasibility,
    reflect_minimised,
    score_batches,
)
from botorch_ext.acquisition.contracts import Criterion
from botorch_ext.acquisition.gains import ConditionalGain, multiplied_gain
from botorch_ext.acquisition.parameters import (
    Directions,
    Point,
    read_baseline,
    read_ref_point,
    show_direction,
    store_parameters,
)
from botorch_ext.models.gaussian.conditioning import Draws
from botorch_ext.models.gaussian.predictions import problem_shape
from botorch_ext.numerics.improvement.batch_maximum import (
    log_difference,
    log_positive_part,
    soft_maximum,
)
from botorch_ext.numerics.improvement.single_point import log_mean_exp


class _MultipliedMonteCarlo(MultiObjectiveMCAcquisitionFunction, Criterion):
    """Samples of Y − R, which a subclass reduces to a value."""

    _default_sample_shape = torch.Size([512])
    X_baseline: Tensor | None = None
    ref_point: Tensor
    signs: Tensor
    objective: MCMultiOutputObjective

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
        self.posterior_transform = None
        self.constraints = constraints
        self.eta = float(check.positive("eta", eta))
        self._has_objective = objective is not None
        parameters = read_ref_point(ref_point, maximize, _num_objectives(model, objective))
        store_parameters(self, **parameters)
        show_direction(self, parameters["signs"])

    @property
    def batched(self) -> bool:
        """Whether there is a reference point for each row of X."""
        return self.ref_point.dim() > 1 + len(problem_shape(self.model))

    def forward(self, X: Tensor) -> Tensor:
        """Score `batch x q x d` points."""
        numbers_per_point = self.sample_shape.numel() * self.model.num_outputs
        return score_batches(
            self,
            X,
            self._score,
            lambda q: q * numbers_per_point,
            self.batched,
            baseline_size(self.X_baseline),
        )

    def _score(self, X: Tensor) -> Tensor:
        X = after_baseline(self.X_baseline, X)
        posterior = gaussian_if_possible(self, X)
        samples = self.get_posterior_samples(posterior)
        if not self._has_objective:
            samples = reflect_minimised(posterior, samples, self.signs.to(samples))
        last_sample_dim = len(self.sample_shape) - 1
        values = self.objective(samples, X=X).flatten(0, last_sample_dim)
        if values.shape[-1] != len(self.signs):
            check.point("ref_point", self.ref_point, values.shape[-1])

        ref_point = self.ref_point.to(X.device, torch.float64)
        # Axes for the q points and for any ensemble.
        for _ in range(values.dim() - X.dim()):
            ref_point = ref_point.unsqueeze(-2)
        excess = (values - ref_point) * self.signs.to(X.device)
        samples = samples.flatten(0, last_sample_dim)

        n = baseline_size(self.X_baseline)
        log_feasible = None
        if self.constraints:
            at_batch = samples[..., n:, :]
            log_feasible = log_feasibility(self.constraints, at_batch, self.eta, fat=self._log)
        log_threshold = None
        if n:
            log_volumes = excess[..., :n, :].detach().clamp_min(0).log().sum(-1)
            if self.constraints:
                is_feasible = is_feasible_in(self.constraints, samples[..., :n, :])
                log_volumes = log_volumes.masked_fill(~is_feasible, -math.inf)
            log_threshold = log_volumes.amax(-1, keepdim=True)
        return self._reduce(excess[..., n:, :], log_feasible, log_threshold)

    @abstractmethod
    def _reduce(
        self, excess: Tensor, log_feasible: Tensor | None, log_threshold: Tensor | None
    ) -> Tensor:
        """The `batch` values.

        Args:
            excess: Y − R, `S x batch x q x m`.
            log_feasible: `S x batch x q`.
            log_threshold: The log of the baseline's best volume, `S x batch x 1`.
        """


def _num_objectives(model: Model, objective: MCMultiOutputObjective | None) -> int | None:
    """The number of objectives; None if that shows only once the objective is called."""
    if objective is None:
        return model.num_outputs
    outputs = selected_outputs(objective)
    return None if outputs is None else len(outputs)


class qMultipliedExpectedImprovement(_MultipliedMonteCarlo):
    """q-mEI: the expected volume that a batch's best point spans beyond a reference point.

        E[max_i ∏_j max(Y_j(x_i) − R_j, 0)]

    It maps `batch x q x d` points to `batch` values, by quasi-Monte Carlo. It is flat where no draw
    beats R, so optimise `qLogMultipliedExpectedImprovement`.

    Args:
        model: A fitted BoTorch model with one output for each objective.
        ref_point: R, the point to beat, in the objectives' own units and signs. Leading dimensions
            broadcast against `batch`.
        X_baseline: For noisy data: the `n x d` points evaluated so far. Each draw then counts only
            the volume by which it exceeds its own best feasible one at them.
        maximize: A bool, or one for each objective.
        sampler: By default 512 Sobol draws.
        objective: Maps samples of the outputs to objectives; `ref_point` is then in its space.
        constraints: Functions of the output samples that are at most 0 where feasible.
        X_pending: `k x d` points that are being evaluated. They count as part of every batch.
        eta: The width of the smoothed constraints, as a share of their posterior spread.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_ext.acquisition import qMultipliedExpectedImprovement
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = torch.stack([X[:, 0], 1 - X.square().sum(-1)], -1)
        >>> acqf = qMultipliedExpectedImprovement(SingleTaskGP(X, Y), ref_point=[0.5, 0.5])
        >>> acqf(torch.rand(5, 3, 2, dtype=torch.float64)).shape
        torch.Size([5])

    Source:
        Gaudrie et al. (2020), "Targeting Solutions in Bayesian Multi-Objective Optimization:
        Sequential and Batch Versions".
    """

    def __init__(
        self,
        model: Model,
        ref_point: Point,
        *,
        X_baseline: Tensor | None = None,
        maximize: Directions = True,
        sampler: MCSampler | None = None,
        objective: MCMultiOutputObjective | None = None,
        constraints: Constraints | None = None,
        X_pending: Tensor | None = None,
        eta: float = 1e-2,
    ) -> None:
        super().__init__(
            model,
            ref_point,
            maximize=maximize,
            sampler=sampler,
            objective=objective,
            constraints=constraints,
            X_pending=X_pending,
            eta=eta,
        )
        if X_baseline is not None:
            self.X_baseline = read_baseline(X_baseline, model)

    def _reduce(
        self, excess: Tensor, log_feasible: Tensor | None, log_threshold: Tensor | None
    ) -> Tensor:
        # The backward pass of `prod` looks for zeros on the host; a sum of logs does not.
        log_volume = excess.clamp_min(1e-300).log().sum(-1)
        volume = log_volume.exp() * (excess.amin(-1) > 0)
        if log_threshold is not None:
            volume = (volume - log_threshold.exp()).clamp_min(0)
        if log_feasible is not None:
            volume = volume * log_feasible.exp()
        return volume.amax(-1).mean(0)


class qLogMultipliedExpectedImprovement(qMultipliedExpectedImprovement, OutcomeCriterion):
    """The log of q-mEI, smoothed so that it is never flat.

        log E[max_i ∏_j max(Y_j(x_i) − R_j, 0)]

    It maps `batch x q x d` points to `batch` values, by quasi-Monte Carlo. Where no draw beats R
    the value still rises toward it, but is no estimate of q-mEI. `LogMultipliedExpectedImprovement`
    and `optimize_acqf_greedy` are exact out there.

    Args:
        model: A fitted BoTorch model with one output for each objective.
        ref_point: R, the point to beat, in the objectives' own units and signs. Leading dimensions
            broadcast against `batch`.
        X_baseline: For noisy data: the `n x d` points evaluated so far. Each draw then counts only
            the volume by which it exceeds its own best feasible one at them.
        maximize: A bool, or one for each objective.
        sampler: By default 512 Sobol draws.
        objective: Maps samples of the outputs to objectives; `ref_point` is then in its space.
        constraints: Functions of the output samples that are at most 0 where feasible.
        X_pending: `k x d` points that are being evaluated. They count as part of every batch.
        eta: The width of the smoothed constraints, as a share of their posterior spread.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_ext.acquisition import qLogMultipliedExpectedImprovement
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = torch.stack([X[:, 0], 1 - X.square().sum(-1)], -1)
        >>> acqf = qLogMultipliedExpectedImprovement(SingleTaskGP(X, Y), ref_point=[0.5, 0.5])
        >>> acqf(torch.rand(5, 3, 2, dtype=torch.float64)).shape
        torch.Size([5])

    Source:
        Gaudrie et al. (2020), "Targeting Solutions in Bayesian Multi-Objective Optimization:
        Sequential and Batch Versions".
    """

    _log = True

    def _reduce(
        self, excess: Tensor, log_feasible: Tensor | None, log_threshold: Tensor | None
    ) -> Tensor:
        log_volume = log_positive_part(excess).sum(-1)
        if log_threshold is not None:
            log_volume = log_difference(log_volume, log_threshold)
        if log_feasible is not None:
            log_volume = log_volume + log_feasible
        return log_mean_exp(soft_maximum(log_volume), 0)

    @property
    def output_signs(self) -> Tensor:
        """+1 for each objective that is maximised, else −1."""
        return self.signs

    @property
    def has_closed_gain(self) -> bool:
        """Whether `conditional_gain` describes this acquisition function."""
        if self.batched or not keeps_forward(self, _MultipliedMonteCarlo):
            return False
        return not self.has_callables or self.outcomes is not None

    def conditional_gain(self, draws: Draws, rng: np.random.Generator) -> ConditionalGain:
        """What a further point adds to the acquisition value, given samples at the batch so far."""
        outcomes = self._outcomes_for(draws.values)
        return multiplied_gain(draws, outcomes, self.ref_point, self.signs, rng)


class MultipliedqExpectedImprovement(_MultipliedMonteCarlo):
    """mq-EI: the product over the objectives of each one's q-EI.

        ∏_j E[max_i max(Y_j(x_i) − R_j, 0)]

    It maps `batch x q x d` points to `batch` values, by quasi-Monte Carlo. It is the paper's
    counter-example: it gives each objective a point of its own, and none of them need beat R. To
    optimise, use `qLogMultipliedExpectedImprovement`.

    Args:
        model: A fitted BoTorch model with one output for each objective.
        ref_point: R, the point to beat, in the objectives' own units and signs. Leading dimensions
            broadcast against `batch`.
        maximize: A bool, or one for each objective.
        sampler: By default 512 Sobol draws.
        objective: Maps samples of the outputs to objectives; `ref_point` is then in its space.
        constraints: Functions of the output samples that are at most 0 where feasible.
        X_pending: `k x d` points that are being evaluated. They count as part of every batch.
        eta: The width of the smoothed constraints, as a share of their posterior spread.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_ext.acquisition import MultipliedqExpectedImprovement
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = torch.stack([X[:, 0], 1 - X.square().sum(-1)], -1)
        >>> acqf = MultipliedqExpectedImprovement(SingleTaskGP(X, Y), ref_point=[0.5, 0.5])
        >>> acqf(torch.rand(5, 3, 2, dtype=torch.float64)).shape
        torch.Size([5])

    Source:
        Gaudrie et al. (2020), "Targeting Solutions in Bayesian Multi-Objective Optimization:
        Sequential and Batch Versions".
    """

    def _reduce(
        self, excess: Tensor, log_feasible: Tensor | None, log_threshold: Tensor | None
    ) -> Tensor:
        improvement = excess.clamp_min(0)
        if log_feasible is not None:
            improvement = improvement * log_feasible.exp().unsqueeze(-1)
        return improvement.amax(-2).mean(0).prod(-1)
