"""MGFI and generalised EI of a batch, with I = max(max_i Y_i − best_f, 0).

Both take the arguments of their single-point forms, and:

    sampler: By default 256 Sobol draws.
    objective: Maps samples of the outputs to the objective.
    constraints: Functions of the output samples that are at most 0 where feasible.
    X_pending: `k x d` points that are being evaluated.
    eta: The width of the smoothed constraints, as a share of their posterior spread.

On a Gaussian posterior each point's own improvement is integrated in closed form, so the value is
exact at q = 1 and sound at any g, t or distance from `best_f`. An `objective`, `constraints` or
another kind of posterior leaves only plain sampling, which warns where it would miss the tail.
"""

import math
import warnings
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.acquisition.monte_carlo import SampleReducingMCAcquisitionFunction
from botorch.acquisition.objective import MCAcquisitionObjective, PosteriorTransform
from botorch.acquisition.utils import repeat_to_match_aug_dim
from botorch.exceptions import SamplingWarning
from botorch.models.model import Model
from botorch.posteriors import Posterior
from botorch.sampling import MCSampler
from botorch.sampling.get_sampler import get_sampler
from botorch.utils.safe_math import logmeanexp
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext._botorch import batch_shape, training_inputs
from botorch_ext.acquisition.base import model_device, read_best_f
from botorch_ext.acquisition.conditional import ConditionalGain, best_excess
from botorch_ext.acquisition.monte_carlo import (
    Constraints,
    gaussian_if_possible,
    log_feasibility,
    mirror,
    score_batches,
)
from botorch_ext.models.gaussian.draws import Draws
from botorch_ext.models.gaussian.moments import floored_sigma
from botorch_ext.models.gaussian.posterior import GaussianPosterior
from botorch_ext.numerics.autodiff import Partials, apply_formula, cast_finite, savable
from botorch_ext.numerics.improvement.batch_maximum import log_expected_maximum
from botorch_ext.numerics.improvement.gains import log_gei_above, log_gei_gain, log_mgfi_gain
from botorch_ext.numerics.improvement.single_point import log_mean_exp, log_mgfi
from botorch_ext.numerics.improvement.smoothing import (
    log_positive_part,
    log_step,
    soft_maximum,
    spread,
)


def _largest(X: Tensor, *, dim: Any) -> Tensor:
    return soft_maximum(X.movedim(dim, -1))


class _BatchImprovement(SampleReducingMCAcquisitionFunction):
    _log = True
    _default_sample_shape = torch.Size([256])
    # How many moments a closed form holds at once.
    _terms = 1

    def __init__(
        self,
        model: Model,
        parameters: dict[str, Tensor],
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
            q_reduction=_largest,
        )
        self.constraints, self.eta = constraints, float(check.positive("eta", eta))
        self._sign = float(check.signs(maximize, 1))
        self.maximize = self._sign > 0
        self._plain_only = objective is not None or bool(constraints)
        self._has_objective, self._tail_checked = objective is not None, False
        for name, tensor in parameters.items():
            self.register_buffer(name, savable(tensor.to(model_device(model))))

    @property
    def batched(self) -> bool:
        """Whether a parameter has a value for each row of X."""
        return any(tensor.numel() > 1 for tensor in self.buffers(recurse=False))

    @property
    def signs(self) -> Tensor:
        """+1 if the outcome is maximised, else −1."""
        return check.signs(self.maximize, 1)

    def _get(self, name: str, like: Tensor) -> Tensor:
        """A parameter, shaped to broadcast against `... x batch x (members) x q`."""
        tensor = self.get_buffer(name).to(like.device, torch.float64)
        members = is_ensemble(self.model) and len(batch_shape(self.model)) > 0
        return (
            tensor.view(*tensor.shape, *[1] * (1 + members))
            if tensor.numel() > 1
            else tensor.view(())
        )

    def forward(self, X: Tensor) -> Tensor:
        """Score `batch x q x d` points."""
        draws = self.sample_shape.numel()
        return score_batches(
            self, X, self._score, lambda q: draws * q * (q + 8 * self._terms) // 4, self.batched
        )

    def _score(self, X: Tensor) -> Tensor:
        posterior = gaussian_if_possible(self, X, self.posterior_transform)
        if self._plain_only or not isinstance(posterior, GaussianPosterior):
            return log_mean_exp(soft_maximum(self._log_utilities(posterior, X)), 0)
        return self._integrate(posterior, X)

    def _mean_excess(self, posterior: GaussianPosterior, X: Tensor) -> Tensor:
        """μ − b, `1 x batch x q`."""
        return self._sign * (posterior.joint[0].double() - self._get("best_f", X))

    def _integrate(self, posterior: GaussianPosterior, X: Tensor) -> Tensor:
        factor = posterior.root.double()
        mean = self._mean_excess(posterior, X)
        centred = GaussianPosterior.from_root(mean, factor.expand(*mean.shape, -1))
        draws = self.get_posterior_samples(centred).flatten(0, len(self.sample_shape) - 1)
        draws = draws[:1] if mean.shape[-1] == 1 else draws
        return log_expected_maximum(draws[..., 0], mean[0], centred.joint[1][0], self._log_beyond)

    def _log_utilities(self, posterior: Posterior, X: Tensor) -> Tensor:
        """The log of what each draw earns at each point, `S x batch x q`, by plain sampling."""
        samples = self.get_posterior_samples(posterior).flatten(0, len(self.sample_shape) - 1)
        if not self._has_objective:
            samples = mirror(posterior, samples, self._sign)
        objective = self.objective(samples, X=X).double()
        is_final = self._plain_only or not isinstance(posterior, GaussianPosterior)
        if is_final and not self._tail_checked:
            self._tail_checked = True
            self._warn_of_tail(objective)
        logs = self._sample_forward(objective)
        if self.constraints:
            # An objective may itself be sampled, and so give several values for each draw.
            samples = repeat_to_match_aug_dim(samples, objective)
            logs = logs + log_feasibility(self.constraints, samples, self.eta, fat=True)
        return logs

    def _sample_forward(self, obj: Tensor) -> Tensor:
        return self._log_utility(self._sign * (obj - self._get("best_f", obj)))

    def _non_reduced_forward(self, X: Tensor) -> Tensor:
        """Log-utilities for `PriorGuidedAcquisitionFunction` to weight and then reduce.

        Plain draws miss the tail. So they are shifted until each point alone, and then the
        unweighted batch, reduce to the values that `forward` gives.
        """
        posterior = gaussian_if_possible(self, X, self.posterior_transform)
        logs = self._log_utilities(posterior, X)
        if not self._plain_only and isinstance(posterior, GaussianPosterior):
            mean = self._mean_excess(posterior, X)[0]
            sigma = floored_sigma(posterior.joint[1][0].diagonal(0, -2, -1))
            alone = self._log_beyond(mean, sigma, torch.zeros_like(mean))
            logs = logs - log_mean_exp(logs, 0) + alone
            missed = self._integrate(posterior, X) - log_mean_exp(soft_maximum(logs), 0)
            logs = logs + missed.unsqueeze(-1)
        return cast_finite(logs, X.dtype).unflatten(0, (-1, *self.sample_shape[1:]))

    def _warn_of_tail(self, excess: Tensor) -> None:
        """Warn if the draws do not reach as far out as the expectation's mass lies."""
        peak = self._peak(excess.detach())
        reach = math.sqrt(2 * math.log(max(self.sample_shape.numel() / 32, 2)))
        if peak > reach:
            warnings.warn(
                f"{type(self).__name__} falls back to plain sampling with an objective, "
                f"constraints or a non-Gaussian posterior. Its mass lies {peak:.1f} standard "
                f"deviations out and the draws cover {reach:.1f}, so it will be underestimated. "
                "Lower g or t, or pass a sampler with more draws.",
                SamplingWarning,
                stacklevel=2,
            )

    def _check_tail_early(self) -> None:
        """`optimize_acqf` swallows warnings, so give this one at construction too."""
        inputs = training_inputs(self.model)
        if not self._plain_only or inputs is None or self.batched:
            return
        # Between shuffled training coordinates σ is typical of what the search will meet.
        X = torch.stack([inputs[:, j].roll(j) for j in range(inputs.shape[1])], -1)
        X = torch.lerp(X, X.roll(1, 0), 0.5)[:32].unsqueeze(1)
        with torch.no_grad():
            posterior = self.model.posterior(X, posterior_transform=self.posterior_transform)
            samples = get_sampler(posterior, torch.Size([64]), seed=0)(posterior)  # type: ignore[arg-type]
            self._warn_of_tail(self.objective(samples, X=X).double())

    @property
    def has_closed_gain(self) -> bool:
        """Whether `conditional_gain` describes this criterion."""
        return (
            not (self._plain_only or self.batched)
            and type(self).forward is _BatchImprovement.forward
        )

    def conditional_gain(self, draws: Draws, rng: np.random.Generator) -> ConditionalGain:
        """What a further point adds to this criterion, given draws at the batch so far."""
        best_f, sign = self._get("best_f", draws.values), self._sign
        excess = best_excess(sign * (draws.values - best_f))
        bar = best_f + sign * excess

        def formula(mean: Tensor, sigma: Tensor) -> Partials:
            if self.maximize:
                return self._log_gain(mean - bar, sigma, excess)
            value, by_delta, by_sigma = self._log_gain(bar - mean, sigma, excess)
            return value, -by_delta, by_sigma

        return ConditionalGain(draws, formula, self._terms)

    def _log_beyond(self, delta: Tensor, sigma: Tensor, excess: Tensor) -> Tensor:
        raise NotImplementedError

    def _log_utility(self, excess: Tensor) -> Tensor:
        raise NotImplementedError

    def _log_gain(self, delta: Tensor, sigma: Tensor, excess: Tensor) -> Partials:
        raise NotImplementedError

    def _peak(self, excess: Tensor) -> float:
        raise NotImplementedError


class qLogMGFI(_BatchImprovement):
    """log(e^{−t} E[e^{tI / scale}; I > 0]) of a batch."""

    def __init__(
        self,
        model: Model,
        best_f: float | Tensor,
        t: float | Tensor,
        *,
        scale: float | Tensor = 1.0,
        maximize: bool = True,
        sampler: MCSampler | None = None,
        objective: MCAcquisitionObjective | None = None,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
        constraints: Constraints | None = None,
        eta: float = 1e-2,
    ) -> None:
        parameters = {
            "best_f": read_best_f(best_f, model),
            "t": check.parameter("t", t, 0),
            "scale": check.positive("scale", scale),
        }
        shared = maximize, sampler, objective, posterior_transform, X_pending, constraints, eta
        super().__init__(model, parameters, *shared)
        self._check_tail_early()

    def _log_beyond(self, delta: Tensor, sigma: Tensor, excess: Tensor) -> Tensor:
        t, scale = self._get("t", delta), self._get("scale", delta)
        formula = partial(log_mgfi, t=t, scale=scale)
        return apply_formula(formula, delta, sigma) + excess * (t / scale)

    def _log_gain(self, delta: Tensor, sigma: Tensor, excess: Tensor) -> Partials:
        return log_mgfi_gain(delta, sigma, excess, self._get("t", delta), self._get("scale", delta))

    def _log_utility(self, excess: Tensor) -> Tensor:
        growth = excess.clamp_min(0) / self._get("scale", excess) - 1
        return self._get("t", excess) * growth + log_step(excess, self.eta)

    def _peak(self, excess: Tensor) -> float:
        return float((spread(excess) * self._get("t", excess) / self._get("scale", excess)).max())


class qLogGeneralizedExpectedImprovement(_BatchImprovement):
    """log E[I^g; I > 0] of a batch. g = 1 is q-EI, and g = 0 is q-PI."""

    def __init__(
        self,
        model: Model,
        best_f: float | Tensor,
        g: int,
        *,
        maximize: bool = True,
        sampler: MCSampler | None = None,
        objective: MCAcquisitionObjective | None = None,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
        constraints: Constraints | None = None,
        eta: float = 1e-2,
    ) -> None:
        order = check.parameter("g", g, 0, check.MAX_ORDER, whole=True)
        if order.numel() != 1:
            raise ValueError(f"`g` must be a single number in the batch form; got {g}.")
        shared = maximize, sampler, objective, posterior_transform, X_pending, constraints, eta
        super().__init__(model, {"best_f": read_best_f(best_f, model)}, *shared)
        self.g = int(order)
        self._check_tail_early()

    @property
    def _terms(self) -> int:  # type: ignore[override]
        return max(self.g, 1)

    def get_extra_state(self) -> Tensor:
        """Put g in the `state_dict`; as a buffer it would be read from the device at each call."""
        return torch.tensor(self.g)

    def set_extra_state(self, state: Tensor) -> None:
        self.g = int(state)

    def _log_beyond(self, delta: Tensor, sigma: Tensor, excess: Tensor) -> Tensor:
        return apply_formula(partial(log_gei_above, g=self.g), delta, sigma, excess)

    def _log_gain(self, delta: Tensor, sigma: Tensor, excess: Tensor) -> Partials:
        return log_gei_gain(delta, sigma, excess, self.g)

    def _log_utility(self, excess: Tensor) -> Tensor:
        return self.g * log_positive_part(excess) if self.g else log_step(excess, self.eta)

    def _peak(self, excess: Tensor) -> float:
        return math.sqrt(self.g)
