"""The expected utility of a batch's best improvement, of which q-MGFI and q-GEI are two cases."""

import math
import warnings
from abc import abstractmethod
from functools import partial
from typing import Any, cast

import numpy as np
import torch
from botorch.acquisition.monte_carlo import SampleReducingMCAcquisitionFunction
from botorch.acquisition.objective import MCAcquisitionObjective, PosteriorTransform
from botorch.acquisition.utils import repeat_to_match_aug_dim
from botorch.exceptions import SamplingWarning
from botorch.models.model import Model
from botorch.posteriors import Posterior, TorchPosterior
from botorch.sampling import MCSampler
from botorch.sampling.get_sampler import get_sampler
from botorch.utils.safe_math import logmeanexp
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext._botorch import batch_shape, keeps_forward
from botorch_ext.acquisition.batch.base import (
    BatchOutcomes,
    Constraints,
    OutcomeCriterion,
    after_baseline,
    baseline_size,
    gaussian_if_possible,
    is_feasible_in,
    log_feasibility,
    reflect_minimised,
    score_batches,
    trial_points,
)
from botorch_ext.acquisition.gains import ConditionalGain, best_so_far
from botorch_ext.acquisition.parameters import (
    point_set,
    read_baseline,
    read_best_f,
    store_parameters,
    varies_by_row,
)
from botorch_ext.models.gaussian.conditioning import Draws
from botorch_ext.models.gaussian.predictions import floored_sigma, problem_shape
from botorch_ext.models.gaussian_posterior import GaussianPosterior
from botorch_ext.numerics.autodiff import Formula, Partials, cast_finite
from botorch_ext.numerics.improvement.batch_maximum import log_expected_maximum, soft_maximum
from botorch_ext.numerics.improvement.single_point import log_mean_exp, of_excess

# Plain sampling covers a tail as far out as it has about this many draws.
_DRAWS_IN_TAIL = 32
# How many draws at each point a trial at construction takes.
_TRIAL_DRAWS = 64


def _soft_maximum(X: Tensor, *, dim: Any) -> Tensor:
    return soft_maximum(X.movedim(dim, -1))


class BatchUtility(SampleReducingMCAcquisitionFunction, OutcomeCriterion):
    """log E[h(I); I > 0] with I = max_i (Y_i − best_f), for a utility h that a subclass defines.

    With a baseline, each draw's best feasible value there takes the place of best_f.

    Where the objective and the constraints are independent Gaussians, each point's own improvement
    is integrated in closed form. Anything else leaves only plain sampling.
    """

    _log = True
    _default_sample_shape = torch.Size([256])

    def __init__(
        self,
        model: Model,
        best_f: float | Tensor | None,
        *,
        X_baseline: Tensor | None,
        maximize: bool,
        sampler: MCSampler | None,
        objective: MCAcquisitionObjective | None,
        posterior_transform: PosteriorTransform | None,
        X_pending: Tensor | None,
        constraints: Constraints | None,
        eta: float,
    ) -> None:
        super().__init__(
            model,
            sampler,
            objective,
            posterior_transform,
            X_pending,
            sample_reduction=logmeanexp,
            q_reduction=_soft_maximum,
        )
        self.constraints = constraints
        self.eta = float(check.positive("eta", eta))
        self._sign = float(check.signs(maximize, 1))
        self.maximize = self._sign > 0
        self._has_objective = objective is not None
        self._has_checked_tail = False
        if X_baseline is None and best_f is not None:
            store_parameters(self, best_f=read_best_f(best_f, model))
        elif X_baseline is not None and best_f is None:
            self.X_baseline = read_baseline(X_baseline, model)
            store_parameters(self, infeasible_f=self._below_the_baseline())
        else:
            raise ValueError("Give either `best_f` or, for noisy data, `X_baseline`; not both.")

    @torch.no_grad()
    def _below_the_baseline(self) -> Tensor:
        """What a draw with no feasible baseline point has to beat: any feasible point should."""
        assert self.X_baseline is not None
        problems = problem_shape(self.model)
        objective = self._sign * self._trial_draws(point_set(self.X_baseline, problems))
        by_problem = objective.movedim((0, 1), (-2, -1)).reshape(*problems, -1)
        return self._sign * (2 * by_problem.amin(-1) - by_problem.amax(-1))

    # What a subclass defines. `excess` is a value less best_f, and delta is μ less that value.

    @abstractmethod
    def _log_utility(self, excess: Tensor) -> Tensor:
        """log h of each draw, smoothed so that it has a gradient below 0 too."""

    @abstractmethod
    def _log_utility_above(self, delta: Tensor, sigma: Tensor, excess: Tensor) -> Tensor:
        """log E[h(Y − best_f); Y − best_f > excess]."""

    @abstractmethod
    def _log_gain(self, delta: Tensor, sigma: Tensor, excess: Tensor, **own: Tensor) -> Partials:
        """The log of what a point adds to a draw that has improved by `excess` already.

        `own` are the subclass's parameters, by name.
        """

    @abstractmethod
    def _tail_depth(self, draws: Tensor) -> float:
        """How many standard deviations out the expectation's mass lies."""

    @property
    def _terms(self) -> int:
        """How many numbers the closed form holds for each value."""
        return 1

    def _parameter(self, name: str, like: Tensor) -> Tensor:
        """A parameter, shaped to broadcast against `... x batch x (ensemble) x q`."""
        tensor = self.get_buffer(name).to(like.device, torch.float64)
        if tensor.numel() == 1:
            return tensor.view(())
        has_ensemble_axis = is_ensemble(self.model) and len(batch_shape(self.model)) > 0
        inner_axes = [1, 1] if has_ensemble_axis else [1]
        return tensor.view(*tensor.shape, *inner_axes)

    # The value of a batch

    def forward(self, X: Tensor) -> Tensor:
        """Score `batch x q x d` points."""

        def numbers_per_batch(q: int) -> int:
            # Each draw compares all pairs of points, and has a closed form for each point.
            return self.sample_shape.numel() * q * (q + 8 * self._terms) // 4

        num_baseline = baseline_size(self.X_baseline)
        return score_batches(self, X, self._score, numbers_per_batch, self.batched, num_baseline)

    def _score(self, X: Tensor) -> Tensor:
        X = after_baseline(self.X_baseline, X)
        posterior = gaussian_if_possible(self, X, self.posterior_transform)
        if (gaussian := self._plain_gaussian(posterior)) is not None:
            return self._integrate(gaussian, X)
        samples = self._draw_outputs(posterior)
        if self._must_sample or not isinstance(posterior, GaussianPosterior):
            return self._average(samples, X, may_miss_tail=True)
        integrated = self._integrate_outcomes(posterior, samples)
        if not self.has_callables:
            return integrated
        # The callables were probed elsewhere. This choice does not wait for the device.
        is_affine = self._outcomes_for(samples).agrees(samples, X)
        return torch.where(is_affine, integrated, self._average(samples, X, may_miss_tail=False))

    @property
    def _must_sample(self) -> bool:
        return self.has_callables and self.outcomes is None

    def _plain_gaussian(self, posterior: Posterior) -> GaussianPosterior | None:
        """The posterior, if it is that of the objective and there is a `best_f` to beat."""
        is_plain = not self.has_callables and self.X_baseline is None
        return posterior if is_plain and isinstance(posterior, GaussianPosterior) else None

    def _draw(self, posterior: Posterior) -> Tensor:
        """Samples with a single leading axis, whatever the sampler's shape."""
        return self.get_posterior_samples(posterior).flatten(0, len(self.sample_shape) - 1)

    def _mean_excess(self, posterior: GaussianPosterior, X: Tensor) -> Tensor:
        """μ − best_f, `1 x batch x q`."""
        return self._sign * (posterior.joint[0].double() - self._parameter("best_f", X))

    def _integrate(self, posterior: GaussianPosterior, X: Tensor) -> Tensor:
        factor = posterior.root.double()
        mean = self._mean_excess(posterior, X)
        excess = GaussianPosterior.from_root(mean, factor.expand(*mean.shape, -1))
        draws = self._draw(excess)[..., 0]
        if mean.shape[-1] == 1:
            # One point's value does not depend on the draw.
            draws = draws[:1]
        return log_expected_maximum(draws, mean[0], excess.joint[1][0], self._log_utility_above)

    def _draw_outputs(self, posterior: Posterior) -> Tensor:
        samples = self._draw(posterior)
        if self._has_objective:
            return samples
        return reflect_minimised(posterior, samples, self._sign)

    def _integrate_outcomes(self, posterior: GaussianPosterior, samples: Tensor) -> Tensor:
        """`_integrate` with an affine objective, affine constraints or a baseline."""
        n = baseline_size(self.X_baseline)
        outcomes = self._outcomes_for(samples)
        at_baseline, is_feasible = outcomes.evaluate(samples[..., :n, :].double())
        to_beat = self._to_beat(at_baseline[..., 0], is_feasible[..., 0])
        batch = BatchOutcomes.of(posterior, samples, outcomes, n)
        draws, mean, cov = batch.objective()
        return log_expected_maximum(
            self._sign * (draws - to_beat),
            self._sign * (mean - to_beat),
            cov,
            self._log_utility_above,
            batch.feasibility(self.eta),
        )

    def _to_beat(self, at_baseline: Tensor, is_feasible: Tensor) -> Tensor:
        """`best_f`, or each draw's best feasible value of `... x n` at the baseline."""
        if self.X_baseline is None:
            return self._parameter("best_f", at_baseline)
        floor = self._parameter("infeasible_f", at_baseline)
        counted = torch.where(is_feasible, at_baseline, floor)
        return self._sign * (self._sign * counted).amax(-1, keepdim=True)

    def _average(self, samples: Tensor, X: Tensor, may_miss_tail: bool) -> Tensor:
        return log_mean_exp(soft_maximum(self._sample_utilities(samples, X, may_miss_tail)), 0)

    def _sample_utilities(self, samples: Tensor, X: Tensor, may_miss_tail: bool) -> Tensor:
        """The log of what each draw earns at each point, `S x batch x q`, by plain sampling."""
        n = baseline_size(self.X_baseline)
        objective = self.objective(samples, X=X).double()
        if may_miss_tail and not self._has_checked_tail:
            self._has_checked_tail = True
            self._warn_of_tail(objective[..., n:])
        if self.constraints:
            # An objective may itself be sampled, and so give several values for each draw.
            samples = repeat_to_match_aug_dim(samples, objective)
        if n:
            is_feasible = torch.ones_like(objective, dtype=torch.bool)
            if self.constraints:
                is_feasible = is_feasible_in(self.constraints, samples)
            to_beat = self._to_beat(objective[..., :n], is_feasible[..., :n])
            logs = self._log_utility(self._sign * (objective[..., n:] - to_beat))
        else:
            logs = self._sample_forward(objective)
        if self.constraints:
            logs = logs + log_feasibility(self.constraints, samples[..., n:, :], self.eta, fat=True)
        return logs

    def _sample_forward(self, obj: Tensor) -> Tensor:
        return self._log_utility(self._sign * (obj - self._parameter("best_f", obj)))

    def _non_reduced_forward(self, X: Tensor) -> Tensor:
        """Log-utilities for `PriorGuidedAcquisitionFunction` to weight and then reduce.

        Plain draws miss the tail. So they are shifted until each point alone, and then the
        unweighted batch, reduce to the values that `forward` gives.
        """
        X = after_baseline(self.X_baseline, X)
        posterior = gaussian_if_possible(self, X, self.posterior_transform)
        gaussian = self._plain_gaussian(posterior)
        logs = self._sample_utilities(self._draw_outputs(posterior), X, gaussian is None)
        if gaussian is not None:
            mean = self._mean_excess(gaussian, X)[0]
            sigma = floored_sigma(gaussian.joint[1][0].diagonal(0, -2, -1))
            each_alone = self._log_utility_above(mean, sigma, torch.zeros_like(mean))
            logs = logs - log_mean_exp(logs, 0) + each_alone
            shortfall = self._integrate(gaussian, X) - log_mean_exp(soft_maximum(logs), 0)
            logs = logs + shortfall.unsqueeze(-1)
        return cast_finite(logs, X.dtype).unflatten(0, (-1, *self.sample_shape[1:]))

    # Warning of what plain sampling misses

    def _warn_of_tail(self, draws: Tensor) -> None:
        """Warn if the draws do not reach as far out as the expectation's mass lies."""
        depth = self._tail_depth(draws.detach())
        covered = math.sqrt(2 * math.log(max(self.sample_shape.numel() / _DRAWS_IN_TAIL, 2)))
        if depth > covered:
            warnings.warn(
                f"{type(self).__name__} falls back to plain sampling unless its objective and "
                f"constraints are independent Gaussians. Its mass lies {depth:.1f} standard "
                f"deviations out and the draws cover {covered:.1f}, so it will be underestimated. "
                "Lower g or t, or pass a sampler with more draws.",
                SamplingWarning,
                stacklevel=2,
            )

    @torch.no_grad()
    def _warn_of_tail_early(self) -> None:
        """`optimize_acqf` swallows warnings, so give this one at construction too."""
        if self.batched or not self._must_sample:
            return
        if (X := trial_points(self.model)) is not None:
            self._warn_of_tail(self._trial_draws(X))

    def _trial_draws(self, points: Tensor) -> Tensor:
        """Draws of the objective at each of `N x (R) x d` points alone, the same every time."""
        new_axes = len(batch_shape(self.model)) - (points.dim() - 2)
        X = points.reshape(*points.shape[:-1], *[1] * new_axes, 1, -1)
        posterior = self.model.posterior(X, posterior_transform=self.posterior_transform)
        sampler = get_sampler(cast(TorchPosterior, posterior), torch.Size([_TRIAL_DRAWS]), seed=0)
        return self.objective(sampler(posterior), X=X).double()

    # As a `GreedyCriterion`

    @property
    def batched(self) -> bool:
        """Whether a parameter has a value for each row of X."""
        return any(varies_by_row(t.shape, self.model) for t in self.buffers(recurse=False))

    @property
    def output_signs(self) -> Tensor:
        """+1 if the outcome is maximised, else −1."""
        return check.signs(self.maximize, 1)

    # Its name in the first release.
    signs = output_signs

    @property
    def has_closed_gain(self) -> bool:
        """Whether `conditional_gain` describes this acquisition function."""
        return not (self._must_sample or self.batched) and keeps_forward(self, BatchUtility)

    def conditional_gain(self, draws: Draws, rng: np.random.Generator) -> ConditionalGain:
        """What a further point adds to the acquisition value, given samples at the batch so far."""
        outcomes = self._outcomes_for(draws.values)
        objective, is_feasible = outcomes.evaluate(draws.values)
        n = baseline_size(self.X_baseline)
        # One number for each problem goes against `(R) x S x 1`.
        own = {
            name: tensor.to(objective).view((-1, 1, 1) if tensor.numel() > 1 else ())
            for name, tensor in self.named_buffers(recurse=False)
        }
        if self.X_baseline is None:
            to_beat = own.pop("best_f")
        else:
            counted = torch.where(
                is_feasible[..., :n, 0], objective[..., :n, 0], own.pop("infeasible_f")
            )
            to_beat = self._sign * (self._sign * counted).amax(-1, keepdim=True)
        improvement = self._sign * (objective[..., n:, :] - to_beat.unsqueeze(-1))
        excess = best_so_far(improvement.masked_fill(~is_feasible[..., n:, :], 0.0), floor=0.0)

        def build(threshold: Tensor, **parameters: Tensor) -> Formula:
            log_gain = partial(self._log_gain, **parameters)
            return outcomes.lift(of_excess(log_gain, threshold, self._sign))

        threshold = to_beat + self._sign * excess
        return ConditionalGain.of(
            draws, build, self._terms, threshold=threshold, excess=excess, **own
        )
