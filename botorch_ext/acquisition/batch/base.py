"""What the batch acquisition functions share: samples, a baseline, objectives and constraints."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.posteriors import Posterior
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext._botorch import training_inputs
from botorch_ext.acquisition.contracts import GreedyCriterion
from botorch_ext.acquisition.outcomes import NoClosedForm, Outcomes, Probes, read_outcomes
from botorch_ext.acquisition.parameters import as_batch, average_ensemble, cast_result
from botorch_ext.models.frozen.fused_gp import as_frozen
from botorch_ext.models.gaussian.predictions import (
    as_gaussian,
    count_independent_outputs,
    rows_are_independent,
    unfrozen_chunk_size,
)
from botorch_ext.models.gaussian_posterior import GaussianPosterior, largest_variance
from botorch_ext.numerics.autodiff import apply_formula, no_grad_allowing_autograd
from botorch_ext.numerics.chunks import chunk_rows, map_rows
from botorch_ext.numerics.gp.linalg import cholesky
from botorch_ext.numerics.improvement.batch_maximum import Feasibility, log_step
from botorch_ext.numerics.improvement.given_a_draw import log_interval_probability
from botorch_ext.numerics.improvement.single_point import log_pi

# What all Monte Carlo acquisition functions share: pending points, chunks, ensembles and
# constraints.

Constraints = list[Callable[[Tensor], Tensor]]

# Chunks are recomputed in the backward pass. So work of up to this many cache-sized chunks is done
# in one piece, and larger work in pieces of the second size.
_WHOLE_UP_TO = 16
_PIECE = 2
_TYPICAL_DRAWS = 256


def gaussian_if_possible(
    acqf: AcquisitionFunction, X: Tensor, transform: PosteriorTransform | None = None
) -> Posterior:
    """The posterior at X, with jitter that scales with the outcome where it is Gaussian."""
    posterior = acqf.model.posterior(X, posterior_transform=transform)
    return as_gaussian(posterior) or posterior


def after_baseline(X_baseline: Tensor | None, X: Tensor) -> Tensor:
    """Each batch of X with the baseline in front, so that all batches share its draws."""
    if X_baseline is None:
        return X
    if X_baseline.shape[-1] != X.shape[-1]:
        raise ValueError(f"`X_baseline` must be n x {X.shape[-1]}; got {tuple(X_baseline.shape)}.")
    return torch.cat([X_baseline.to(X).expand(*X.shape[:-2], -1, -1), X], -2)


def baseline_size(X_baseline: Tensor | None) -> int:
    """The number of baseline points, which is 0 if there is no baseline."""
    return 0 if X_baseline is None else X_baseline.shape[-2]


def is_feasible_in(constraints: Constraints | None, samples: Tensor) -> Tensor:
    """Whether every constraint is at most 0, `S x batch x q`."""
    is_feasible = torch.ones_like(samples[..., 0], dtype=torch.bool)
    for constraint in constraints or ():
        is_feasible = is_feasible & (constraint(samples) <= 0)
    return is_feasible


def reflect_minimised(posterior: Posterior, samples: Tensor, signs: Tensor | float) -> Tensor:
    """Reflect Gaussian samples of minimised outputs in their mean.

    Their distribution stays, and minimising Y becomes maximising −Y draw by draw.
    """
    if not isinstance(posterior, GaussianPosterior):
        return samples
    return samples + (1 - signs) * (posterior.mean - samples)


def log_feasibility(constraints: Constraints, samples: Tensor, eta: float, fat: bool) -> Tensor:
    """The log of a smooth indicator that every constraint is at most 0, `S x batch x q`."""
    slack = torch.stack([-constraint(samples) for constraint in constraints], -1).double()
    return log_step(slack, eta, fat).sum(-1)


def score_batches(
    acqf: AcquisitionFunction,
    X: Tensor,
    score: Callable[[Tensor], Tensor],
    numbers_per_batch: Callable[[int], int],
    batched: bool,
    num_baseline: int = 0,
) -> Tensor:
    """Append the pending points to X and `score` it in chunks.

    Args:
        acqf: Holds the model and the pending points.
        X: `batch x q x d`.
        score: Gives `batch x (ensemble)` float64 values.
        numbers_per_batch: The memory that one batch of a given size takes up.
        batched: Whether the acquisition function has parameters that are tied to rows of X.
        num_baseline: How many further points `score` draws along with each batch.
    """
    X = as_batch(X)
    model = acqf.model
    pending = acqf.X_pending
    q = check.batch_size(X.shape[-2])
    if pending is not None:
        if pending.shape[-1] != X.shape[-1]:
            raise ValueError(f"`X_pending` must be k x {X.shape[-1]}; got {tuple(pending.shape)}.")
        q += pending.shape[-2]
        batched = batched or pending.dim() > 2

    def score_chunk(points: Tensor) -> Tensor:
        if pending is not None:
            points = torch.cat([points, pending.to(points).expand(*points.shape[:-2], -1, -1)], -2)
        value = score(points)
        if is_ensemble(model) and value.dim() > points.dim() - 2:
            value = average_ensemble(acqf, value)
        return cast_result(acqf, value, X.dtype)

    if batched or not rows_are_independent(model):
        return score_chunk(X)
    # The baseline's covariance, factor and draws.
    for_baseline = model.num_outputs * num_baseline * (num_baseline + _TYPICAL_DRAWS)
    size = _chunk_size(numbers_per_batch(q) + for_baseline, X)
    if as_frozen(model) is None:
        size = min(size, unfrozen_chunk_size(model, X.shape[-2] + num_baseline, X))
    return map_rows(score_chunk, X.flatten(0, -3), size).view(X.shape[:-2])


def _chunk_size(numbers_per_batch: int, X: Tensor) -> int:
    whole = chunk_rows(numbers_per_batch, X.device, caches=_WHOLE_UP_TO)
    if X.shape[:-2].numel() <= whole:
        return whole
    least = math.ceil(whole / _WHOLE_UP_TO)
    return chunk_rows(numbers_per_batch, X.device, least=least, caches=_PIECE)


# A batch's objective and constraints as Gaussians, given each draw at the baseline.


@dataclass(frozen=True)
class BatchOutcomes:
    """The k functions of `Outcomes` at q points, in float64. The objective is the first.

    Attributes:
        draws: `k x batch x q x S`.
        mean: Given each draw at the baseline, in that shape.
        root: The Cholesky factor of the covariance given the baseline, `k x batch x q x q`.
        widths: Those of the constraints that are intervals, which come last.
    """

    draws: Tensor
    mean: Tensor
    root: Tensor
    widths: Tensor

    @classmethod
    def of(
        cls, posterior: GaussianPosterior, samples: Tensor, outcomes: Outcomes, n: int
    ) -> "BatchOutcomes":
        """Split a posterior and its samples at n baseline points followed by a batch."""
        weights = outcomes.weights
        offsets = outcomes.offsets
        output_root = posterior.root.double()
        cov = torch.tensordot(weights.square(), output_root @ output_root.mT, 1)
        root = cholesky(cov, largest_variance(cov))
        mean = (posterior.mean.double() @ weights.T + offsets).movedim(-1, 0).unsqueeze(-1)
        draws = (samples.double() @ weights.T + offsets).transpose(0, -1)

        batch_mean = mean[..., n:, :]
        if n:
            residuals = draws[..., :n, :] - mean[..., :n, :]
            whitened = torch.linalg.solve_triangular(root[..., :n, :n], residuals, upper=False)
            batch_mean = batch_mean + root[..., n:, :n] @ whitened
        draws = draws[..., n:, :]
        return cls(draws, batch_mean.expand_as(draws), root[..., n:, n:], outcomes.widths)

    def objective(self) -> tuple[Tensor, Tensor, Tensor]:
        """The objective's samples and means, `S x batch x q`, and its covariance."""
        root = self.root[0]
        return self.draws[0].movedim(-1, 0), self.mean[0].movedim(-1, 0), root @ root.mT

    def feasibility(self, eta: float) -> Feasibility | None:
        """The constraints in each sample, or None. Violations count in units of `eta` σ."""
        if len(self.draws) == 1:
            return None
        draws = self.draws[1:]
        root = self.root[1:]
        eye = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
        inverse_root = torch.linalg.solve_triangular(root, eye.expand_as(root), upper=False)
        # Each point given all the others, from the precision matrix.
        variance = inverse_root.square().sum(-2).reciprocal().unsqueeze(-1)
        mean = draws - variance * (inverse_root.mT @ (inverse_root @ (draws - self.mean[1:])))
        sigma = variance.sqrt()

        num_one_sided = len(draws) - len(self.widths)
        logs = []
        excesses = []
        for j in range(len(draws)):
            excess = draws[j].clamp_min(0)
            if j < num_one_sided:
                logs.append(apply_formula(log_pi, -mean[j], sigma[j]))
            else:
                width = self.widths[j - num_one_sided]
                inside = partial(log_interval_probability, width=width)
                logs.append(apply_formula(inside, mean[j], sigma[j]))
                excess = excess + (-width - draws[j]).clamp_min(0)
            excesses.append(excess / (eta * root[j].square().sum(-1, keepdim=True).sqrt()))
        violation = torch.stack(excesses).sum(0)
        return Feasibility(violation.movedim(-1, 0), torch.stack(logs).sum(0).movedim(-1, 0))


# Finding out once whether an acquisition function's objective and constraints leave it a closed
# form.

_TRIAL_POINTS = 32


class _Finding(NamedTuple):
    """The outcomes of some callables, or why they have none."""

    callables: list[Any]
    outcomes: Outcomes | None
    obstacle: str = ""


class OutcomeCriterion(GreedyCriterion):
    """A `GreedyCriterion` that takes BoTorch's `objective` and `constraints`."""

    objective: Any
    constraints: Constraints | None
    _has_objective: bool
    _finding: _Finding | None = None

    @property
    def has_callables(self) -> bool:
        return self._has_objective or bool(self.constraints)

    @property
    def outcomes(self) -> Outcomes | None:
        """The objectives and the constraints, if they are affine and share no output."""
        return self._find().outcomes

    @property
    def obstacle(self) -> str:
        """The reason why the objective and the constraints have no closed form."""
        return self._find().obstacle

    def adopt(self, outcomes: Outcomes) -> None:
        """Use outcomes that were read elsewhere, with any posterior transform folded in."""
        self.posterior_transform = None
        self._finding = _Finding(self._callables(), outcomes)

    def gain_holds_at(self, X: Tensor) -> bool:
        if not self.has_callables:
            return True
        if self.outcomes is None:
            return False
        try:
            self.outcomes.check(Probes(self.model, X, self.posterior_transform))
        except NoClosedForm:
            return False
        return True

    def _outcomes_for(self, Y: Tensor) -> Outcomes:
        """The known affine map from `... x m` outputs to objectives and constraints."""
        if not self.has_callables:
            return Outcomes.plain(len(self.output_signs), Y.shape[-1], Y.device)
        assert self.outcomes is not None
        return self.outcomes.to(Y.device)

    def _callables(self) -> list[Any]:
        return [self.objective, *(self.constraints or ())]

    def _find(self) -> _Finding:
        """Probe the callables, unless they are the ones that were probed last."""
        callables = self._callables()
        if self._finding is None or self._finding.callables != callables:
            try:
                with no_grad_allowing_autograd():
                    self._finding = _Finding(callables, self._read())
            except (NoClosedForm, UnsupportedError) as obstacle:
                self._finding = _Finding(callables, None, str(obstacle))
        return self._finding

    def _read(self) -> Outcomes:
        X = trial_points(self.model)
        if X is None or not rows_are_independent(self.model):
            raise NoClosedForm(
                "the model is a batch of models, or does not show its training inputs"
            )
        if count_independent_outputs(self.model, X[:2], self.posterior_transform) is None:
            raise NoClosedForm("the outputs are not independent Gaussians, one of each for a point")
        probes = Probes(self.model, X, self.posterior_transform)
        outcomes = read_outcomes(self.objective, self.constraints, None, probes)
        if outcomes.num_objectives != len(self.output_signs):
            raise NoClosedForm(
                f"the objective does not give {len(self.output_signs)} values a point"
            )
        return outcomes


def trial_points(model: Model) -> Tensor | None:
    """Points at which σ is typical of what a search will meet, if the model shows its inputs."""
    inputs = training_inputs(model)
    if inputs is None or not len(inputs):
        return None
    # Every coordinate is a training point's, and so a valid category or task.
    shuffled = [column.roll(j) for j, column in enumerate(inputs.unbind(1))]
    X = torch.stack(shuffled, -1)[:_TRIAL_POINTS]
    is_whole = (inputs == inputs.round()).all(0)
    return torch.where(is_whole, X, torch.lerp(X, X.roll(1, 0), 0.5))
