"""Max-value and joint entropy search, with BoTorch's own floors and estimators."""

from typing import Any

import gpytorch
import torch
from botorch.acquisition import joint_entropy_search, max_value_entropy_search
from botorch.models.utils.gpytorch_modules import MIN_INFERRED_NOISE_LEVEL
from torch import Tensor

from botorch_ext.accel import internals
from botorch_ext.accel.fallback import FallBack
from botorch_ext.accel.forwards.base import (
    FastForward,
    base_samples,
    check_sampler,
    check_transform,
    independent_posterior,
    noisy_root,
    observation_noise,
)
from botorch_ext.models.gaussian.predictions import frozen_marginals
from botorch_ext.numerics.improvement.single_point import LOG_SQRT_2PI

_MES_FLOOR = max_value_entropy_search.CLAMP_LB
_JES_FLOOR = joint_entropy_search.CLAMP_LB
# So many of MES's noisy results tell the promising raw samples from the others.
_ROUGH_SAMPLES = 16


def _variance_cut(z: Tensor, floor: float) -> Tensor:
    """The share of its variance that a standard normal loses by being at most z."""
    ratio = (-0.5 * z * z - LOG_SQRT_2PI).exp() / torch.special.ndtr(z).clamp_min(floor)
    return ratio * (z + ratio)


class _GivenMaxima(FastForward):
    """The acquisition functions of one point that hold samples of the maximum."""

    least_raw_samples = 1024

    def __init__(self, acqf: Any, original: Any) -> None:
        super().__init__(acqf, original)
        check_transform(acqf)
        self.model = internals.model_before_fantasies(acqf)
        self.frozen = independent_posterior(self.model)
        self.noise = observation_noise(self.model)
        self.maxima = acqf.posterior_max_values.flatten()

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The mean of what is maximised and its variance, each `b x 1`."""
        if X.shape[1] != 1:
            raise ValueError("The acquisition function scores one point at a time.")
        mean, sigma = frozen_marginals(self.frozen, X)
        return self.acqf.weight * mean[:, 0], sigma[:, 0].square()

    def pending_loadings(self, X: Tensor) -> Tensor:
        """The loadings of `b x 1 x d` points on noisy results at the k pending ones, `b x k`."""
        pending = self.frozen.project(self.acqf.X_pending.unsqueeze(0))
        root = noisy_root(pending, self.noise)
        return pending.loadings(root, self.frozen.project(X))[0, :, :, 0]


class MaxValue(_GivenMaxima):
    """MES of Wang and Jegelka (2017), for noisy results as in Takeno et al. (2020)."""

    def __init__(self, acqf: Any, original: Any) -> None:
        super().__init__(acqf, original)
        check_sampler(acqf.sampler)
        check_sampler(acqf.fantasies_sampler)
        self.normal = base_samples(acqf.sampler, 2, 1, 1, self.noise).flatten()

    def rough(self, X: Tensor) -> Tensor:
        return self.score(X, _ROUGH_SAMPLES)

    def score(self, X: Tensor, count: int | None = None) -> Tensor:
        """`count` is how many of the noisy results are used."""
        acqf = self.acqf
        mean, variance = self.moments(X)
        if acqf.X_pending is not None:
            loadings = self.pending_loadings(X)
            fantasies = base_samples(acqf.fantasies_sampler, 0, loadings.shape[1], 1, mean)
            mean = mean + acqf.weight * loadings @ fantasies[0]
            variance = variance - loadings.square().sum(-1, keepdim=True)
        return self._information(mean, variance, self.normal[:count]).mean(1)

    def _information(self, mean: Tensor, variance: Tensor, normal: Tensor) -> Tensor:
        """The information gain, `b x fantasies`, averaged over the maxima and noisy results."""
        noisy_sigma = (variance[..., None, None] + self.noise).sqrt()
        variance = variance[..., None, None].clamp_min(_MES_FLOOR)
        loading = variance / noisy_sigma
        sigma_given = (variance - loading.square()).clamp_min(_MES_FLOOR).sqrt()
        gap = self.maxima.unsqueeze(1) - mean[..., None, None]
        gap_given = torch.addcmul(gap, loading, normal, value=-self.acqf.weight)

        below = torch.special.ndtr(gap * variance.rsqrt()).clamp_min(_MES_FLOOR)
        below_given = torch.special.ndtr(gap_given / sigma_given).clamp_min(_MES_FLOOR)
        density_ratio = below_given / below
        half_square = 0.5 * normal.square()
        log_norm = noisy_sigma.log() + LOG_SQRT_2PI
        surprise = density_ratio * (half_square + log_norm - density_ratio.log())

        # The surprise of a result that knows nothing of the maximum is the control variate.
        variance_of_surprise, mean_surprise = torch.var_mean(surprise, (-2, -1))
        control = half_square - half_square.mean()
        covariance = surprise.mean(-2) @ control / len(normal)
        correlation = covariance * (control.var() * variance_of_surprise).rsqrt()
        entropy_given = mean_surprise - correlation * (half_square.mean() - 0.5)
        return log_norm[..., 0, 0] + 0.5 - entropy_given


class Gibbon(_GivenMaxima):
    """GIBBON, of Moss et al. (2021)."""

    def score(self, X: Tensor) -> Tensor:
        mean, variance = self.moments(X)
        noisy_variance = (variance + self.noise[0]).clamp_min(_MES_FLOOR)
        variance = variance.clamp_min(_MES_FLOOR)
        cut = _variance_cut((self.maxima - mean) * variance.rsqrt(), _MES_FLOOR)
        kept = 1 - variance / noisy_variance * cut
        information = -0.5 * kept.clamp_min(_MES_FLOOR).log().mean(1)
        if self.acqf.X_pending is None:
            return information
        return information + self._repulsion(X, noisy_variance[:, 0])

    def _repulsion(self, X: Tensor, noisy_variance: Tensor) -> Tensor:
        """GIBBON's term for pending points. As in BoTorch, it skips the model's transforms."""
        transform: Any = self.model.input_transform
        points = self.acqf.X_pending.unsqueeze(0)
        root = noisy_root(self.frozen.project(points), self.noise)
        pending = self.frozen.project(transform.untransform(points))
        loadings = pending.loadings(root, self.frozen.project(transform.untransform(X)))
        explained = (loadings[0] / self.frozen.outcome_scale.square()).square().sum((1, 2))
        margin = 1e-6 if explained.dtype == torch.float32 else 1e-12
        left = torch.maximum(noisy_variance, explained * (1 + margin)) - explained
        return 0.5 * (left / noisy_variance).log()


class JointEntropy(FastForward):
    """Joint entropy search, by the lower bound of Hvarfner et al. (2022)."""

    least_raw_samples = 1024

    def __init__(self, acqf: Any, original: Any) -> None:
        super().__init__(acqf, original)
        check_transform(acqf)
        model = acqf.initial_model
        self.frozen = independent_posterior(model)
        if acqf.estimation_type != "LB" or model.num_outputs != 1:
            raise FallBack("the estimate is not the lower bound for one output")
        self.noise = observation_noise(model)
        optimum_noise = self.noise
        if acqf.condition_noiseless:
            optimum_noise = MIN_INFERRED_NOISE_LEVEL * self.frozen.outcome_scale.square()
        self.maxima = acqf.optimal_outputs.view(-1, 1)

        # BoTorch transforms the optima, and its model then does so again.
        inputs = model.transform_inputs(acqf.optimal_inputs)
        self.optima = self.frozen.project(inputs.transpose(0, 1))
        variance = self.optima.covariance(self.optima).diagonal(0, -2, -1)
        sigma = (variance + optimum_noise).sqrt()
        self.root = torch.diag_embed(sigma)

        # GPyTorch gives the optimum its own noise in the variance, but not always in the mean.
        given = acqf.conditional_model.posterior(inputs, observation_noise=True)
        shifts = given.mean.flatten() - self.optima.mean
        self.surprises = (shifts * sigma / variance).view(-1, 1)
        variance_given = variance * optimum_noise / sigma.square()
        self.noise_given = (given.variance.flatten() - variance_given).mean()

    def score(self, X: Tensor) -> Tensor:
        points = self.frozen.project(self.with_pending(X))
        root = noisy_root(points, self.noise)[0]
        entropy = root.diagonal(0, -2, -1).log().sum(-1)

        # The axes are the batch, the optima and the points.
        loadings = self.optima.loadings(self.root, points)[0]
        mean = torch.addcmul(points.mean.transpose(0, 1), loadings, self.surprises)
        variance = root.square().sum(-1).unsqueeze(1) - self.noise - loadings.square()
        variance = variance.clamp_min(gpytorch.settings.min_variance.value(variance.dtype))
        cut = _variance_cut((self.maxima - mean) * variance.rsqrt(), _JES_FLOOR)
        variance_given = variance * (1 - cut).clamp_min(_JES_FLOOR) + self.noise_given
        return entropy - 0.5 * variance_given.log().sum(-1).mean(-1)
