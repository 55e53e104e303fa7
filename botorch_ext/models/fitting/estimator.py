"""The default GP's priors, and the search for the posterior mode of its hyperparameters."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.models.fitting.replicates import group_rows, merge_results
from botorch_ext.models.frozen.fused import factorize
from botorch_ext.models.frozen.fused_gp import FrozenGP
from botorch_ext.numerics.ascent.newton import Evaluation, Objective, newton_ascent
from botorch_ext.numerics.autodiff import low_overhead
from botorch_ext.numerics.axes import Axes
from botorch_ext.numerics.gp.kernels import KERNEL_SCALES, Categories, embed, feature_map
from botorch_ext.numerics.gp.likelihood import StationaryGPs

# The priors of the default GP, on inputs in the unit cube and outcomes of unit variance.

# Two random categories lie about three times as far apart as two random numbers in [0, 1]. Twice
# that lengthscale puts more of the prior variance on main effects, and less on interactions.
CATEGORY_LENGTHSCALE_FACTOR = 6


@dataclass(frozen=True)
class LogNormal:
    """A log-normal prior, by its mode and the standard deviation of its log, within limits."""

    mode: float
    log_std: float
    low: float
    high: float


class Priors(NamedTuple):
    """The prior of each kind of hyperparameter."""

    lengthscale: LogNormal
    outputscale: LogNormal
    noise: LogNormal


class Expectations(NamedTuple):
    """What is believed of a function before its data are seen.

    Attributes:
        noise_free: It takes strong evidence to explain fine structure away as noise.
        smooth: From three inputs up, lengthscales are long. That helped the search for a target,
            and not that for a whole front.
        noisy_basins: There is noise, and behind it several basins. Without this belief, steep
            walls give long lengthscales, and the basins between them pass for noise. It is ignored
            in a space with categories.
    """

    noise_free: bool = False
    smooth: bool = False
    noisy_basins: bool = False


NO_EXPECTATIONS = Expectations()


def default_priors(d: int, dtype: torch.dtype, expected: Expectations) -> Priors:
    """The priors for d inputs."""
    # float32 cannot factorise a matrix whose noise is a millionth of its variance.
    least_noise = 1e-6 if dtype == torch.float64 else 1e-4
    most_outputscale = 1e4 if dtype == torch.float64 else 10.0
    outputscale = LogNormal(mode=1.0, log_std=2.0, low=1e-2, high=most_outputscale)
    # Growing with √d keeps the model's complexity steady, as BoTorch's default does.
    if expected.noise_free:
        lengthscale = LogNormal(mode=0.17 * math.sqrt(d), log_std=1.1, low=0.005, high=1e3)
        noise = LogNormal(mode=1e-6, log_std=2.0, low=least_noise, high=10.0)
    elif expected.noisy_basins:
        lengthscale = LogNormal(mode=0.12 * math.sqrt(d), log_std=0.7, low=0.005, high=1e3)
        outputscale = replace(outputscale, log_std=1.0)
        noise = LogNormal(mode=1e-2, log_std=1.5, low=least_noise, high=10.0)
    else:
        lengthscale = LogNormal(mode=0.25 * math.sqrt(d), log_std=0.9, low=0.005, high=1e3)
        noise = LogNormal(mode=1e-4, log_std=4.0, low=least_noise, high=10.0)
    if expected.smooth:
        long_mode = min(0.5 * math.sqrt(d), 0.25 * (d - 1))
        lengthscale = replace(lengthscale, mode=max(long_mode, lengthscale.mode))
    return Priors(lengthscale, outputscale, noise)


# The search for the posterior mode of the default GP's hyperparameters.

# From less noise than this, a cold start would explain real noise by short lengthscales.
_COLD_NOISE = 1e-2


class MAPEstimator:
    """Checked training data, and the hyperparameters that are most probable given them.

    X is `n x (R) x d`, Y and `Yvar` are `n x (R) x m`, and the bounds are `2 x (R) x d`. Each
    output of each problem is a GP of its own, in the order of `axes`.

    Hyperparameters travel as `M x (d + 2)` logs: lengthscales, outputscale, noise. They refer to
    inputs scaled by `input_offset` and `input_scale`, and outcomes by `Y_mean` and `Y_scale`. The
    noise is that of the results for which `Yvar` is NaN or not given.

    A NaN in Y is an outcome that was not measured, of which its GP knows nothing. For a single
    problem, unless `merges` is False, the results at each point become one of the `rows`, and the
    cost follows their number. With `shares_lengthscale`, one lengthscale comes first in place of
    those of all numeric columns.
    """

    def __init__(
        self,
        X: Tensor,
        Y: Tensor,
        bounds: Tensor,
        Yvar: Tensor | None = None,
        kernel: str = "matern52",
        categories: Categories = (),
        expected: Expectations = NO_EXPECTATIONS,
        merges: bool = True,
        shares_lengthscale: bool = False,
    ) -> None:
        check.choice("kernel", kernel, KERNEL_SCALES)
        if not X.is_floating_point():
            raise ValueError(f"`X` must hold floating-point numbers; got {X.dtype}.")
        self.kernel = kernel
        self.categories = categories
        self.dtype = X.dtype
        self.X = X.detach().double()
        self.Y = Y.detach().double()
        self.n = len(X)
        self.d = X.shape[-1]
        self.axes = Axes(Y.shape[-1], tuple(X.shape[1:-1]))
        if categories:
            expected = expected._replace(noisy_basins=False)
        self.priors = default_priors(self.d, X.dtype, expected)

        self.to_features = feature_map(self.d, categories, self.X)
        is_numeric = self.to_features.diagonal()
        lower, upper = bounds.to(self.X).unbind()
        self.input_offset = torch.where(is_numeric > 0, lower, 0.0)
        self.input_scale = torch.where((is_numeric > 0) & (upper > lower), upper - lower, 1.0)
        self.log_lengthscale_shift = math.log(CATEGORY_LENGTHSCALE_FACTOR) * (1 - is_numeric)
        # A 0/1 matrix that gives each column its lengthscale, unless each has its own.
        self._to_columns: Tensor | None = None
        if shares_lengthscale:
            self._to_columns = torch.cat(
                [is_numeric[None], torch.diag(1 - is_numeric)[is_numeric == 0]]
            )
            self.log_lengthscale_shift = (self._to_columns * self.log_lengthscale_shift).amax(1)
        self.num_lengthscales = len(self.log_lengthscale_shift)

        self.Y_mean = self.Y.nanmean(0).nan_to_num(0.0)
        self.Y_scale = self._outcome_scale()
        self.fixed_noise = None if Yvar is None else self._scaled_noise(Yvar)

        merges = merges and not self.axes.problems
        standardised = (self.Y - self.Y_mean) / self.Y_scale
        self.rows = merge_results(self.X, standardised, self.fixed_noise, merges)
        # Only where every row has the learned noise can one number stand for all of them.
        self._is_plain = bool((self.rows.learned_share == 1).all())
        if len(self.rows.X) > check.MAX_OBSERVATIONS:
            check.observations(len(group_rows(self.X)[0]) if merges else self.n)

    def _outcome_scale(self) -> Tensor:
        is_gap = self.Y.isnan()
        squares = (self.Y - self.Y_mean).square().nansum(0)
        deviation = (squares / ((~is_gap).sum(0) - 1).clamp_min(1)).sqrt()
        highest = self.Y.masked_fill(is_gap, -math.inf).amax(0)
        lowest = self.Y.masked_fill(is_gap, math.inf).amin(0)
        scale = torch.where(highest > lowest, deviation, 1.0)
        if not (scale.to(self.dtype).square().isfinite() & (scale > 0)).all():
            raise ValueError(
                f"The variance of `Y` is beyond the range of {self.dtype}; its largest value is "
                f"{self.Y.nan_to_num(0.0).abs().max():g}. Rescale it, or replace huge penalties "
                "by smaller ones."
            )
        return scale

    def _scaled_noise(self, Yvar: Tensor) -> Tensor:
        """The known noise variances, in units of the outcomes' variance."""
        given = check.as_double("Yvar", Yvar).to(self.X.device)
        if given.shape != self.Y.shape:
            raise ValueError(
                f"`Yvar` must have Y's shape {tuple(self.Y.shape)}; got {tuple(given.shape)}."
            )
        return (given / self.Y_scale**2).clamp_min(self.priors.noise.low)

    def _of_priors(self, read: Callable[[LogNormal], float]) -> np.ndarray:
        """One number from the prior of each of the hyperparameters."""
        lengthscale, outputscale, noise = map(read, self.priors)
        return np.array([lengthscale] * self.num_lengthscales + [outputscale, noise])

    @property
    def prior_mode(self) -> Tensor:
        """The log-hyperparameters that the prior favours."""
        shift = torch.nn.functional.pad(self.log_lengthscale_shift, (0, 2))
        return torch.from_numpy(self._of_priors(lambda prior: prior.mode)).to(shift).log() + shift

    def prior_table(self) -> np.ndarray:
        """Four rows: the mode, the precision and the two limits of each log-hyperparameter."""
        mode = self.prior_mode.cpu().numpy()
        precision = self._of_priors(lambda prior: prior.log_std) ** -2
        low = np.log(self._of_priors(lambda prior: prior.low))
        high = np.log(self._of_priors(lambda prior: prior.high))
        if self.fixed_noise is not None and not self.fixed_noise.isnan().any():
            low[-1] = high[-1] = mode[-1]
        return np.stack([mode, precision, low, high])

    def fit(self, start: Tensor | None = None, tolerance: float = 1e-4) -> tuple[Tensor, Tensor]:
        """The most probable log-hyperparameters, and the M log posteriors there."""
        starts = None if start is None else start.double().cpu().numpy()
        logs, values = self.find_modes(starts, np.arange(self.axes.num_gps), tolerance)
        return torch.from_numpy(logs).to(self.X), torch.from_numpy(values).to(self.X)

    def find_modes(
        self, starts: np.ndarray | None, gps: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """`fit` for some of the M GPs, with its arguments and results on the host."""
        mode, precision, low, high = self.prior_table()
        if starts is None:
            starts = np.tile([*mode[:-1], math.log(_COLD_NOISE)], (len(gps), 1))

        def log_posterior(logs: np.ndarray, searched: np.ndarray) -> Evaluation:
            _, value, gradient, curvature, _ = self._log_likelihood(logs, gps[searched])
            pull = (mode - logs) * precision
            value = value + 0.5 * (pull * (logs - mode)).sum(-1, keepdims=True)
            return Evaluation(logs, value, gradient + pull, curvature + np.diag(precision))

        with low_overhead(self.X.device):
            logs, values, _ = newton_ascent(log_posterior, starts[None], low, high, tolerance)
        return logs, values

    def scaled_features(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The kernel's features of `n x (R) x d` points, for lengthscales of 1.

        Also returns the 0/1 matrix that gives each feature its lengthscale.
        """
        unit = (X - self.input_offset) / self.input_scale
        centred = unit - unit.mean(0) * self.to_features.diagonal()
        # A category's own column has no lengthscale, and must not count beside its one-hot code.
        features = embed(centred, self.categories) * self.to_features.sum(0)
        to_features = self.to_features
        if self._to_columns is not None:
            features, to_features = _rotated(features, self._to_columns @ to_features)
        return features * KERNEL_SCALES[self.kernel], to_features

    @cached_property
    def _log_likelihood(self) -> Objective:
        """The log likelihood of all results, as a function of the log-hyperparameters."""
        features, to_features = self.scaled_features(self.rows.X)
        by_gp = self.axes.flatten_outcomes
        data = StationaryGPs(
            kernel=self.kernel,
            features=self.points_by_gp(features),
            y=by_gp(self.rows.Y),
        )
        if not self._is_plain:
            known_noise = by_gp(self.rows.known_noise)
            learned_share = by_gp(self.rows.learned_share)
            data = replace(data, known_noise=known_noise, learned_share=learned_share)
        # The mean is not among the hyperparameters here.
        to_logs = block_diag(to_features.cpu().numpy(), np.eye(2, 3))
        num_repeats = self.numbers_by_gp(self.rows.num_repeats).view(-1).cpu().numpy()
        scatter = self.numbers_by_gp(self.rows.scatter).view(-1).cpu().numpy()

        def log_likelihood(logs: np.ndarray, gps: np.ndarray) -> Evaluation:
            value, gradient, curvature, _ = data.likelihood(logs @ to_logs, gps)
            # The scatter of replicates about their means says more about the noise.
            log_noise = logs[:, -1]
            misfit = scatter[gps] * np.exp(-log_noise)
            value[:, 0] -= 0.5 * (num_repeats[gps] * log_noise + misfit)
            gradient[:, -2] -= 0.5 * (num_repeats[gps] - misfit)
            curvature[:, -2, -2] += 0.5 * misfit
            return Evaluation(logs, value, gradient @ to_logs.T, to_logs @ curvature @ to_logs.T)

        return log_likelihood

    def points_by_gp(self, X: Tensor) -> Tensor:
        """From `k x (R) x f` to `(M or 1) x k x f`. Without R, all problems get the same."""
        by_problem = X.reshape(len(X), -1, X.shape[-1]).expand(-1, self.axes.num_problems, -1)
        return self.axes.flatten_points(by_problem)

    def numbers_by_gp(self, values: Tensor) -> Tensor:
        """From `(R) x m` to `M x 1 x 1`."""
        return self.axes.flatten_outcomes(values.unsqueeze(0))

    def _row_noise(self, learned: Tensor) -> Tensor:
        """The variances of the rows, `M x (k or 1) x 1`, given the learned one, `M x 1 x 1`."""
        if self._is_plain:
            return learned
        by_gp = self.axes.flatten_outcomes
        return torch.addcmul(by_gp(self.rows.known_noise), by_gp(self.rows.learned_share), learned)

    def frozen(self, logs: Tensor) -> FrozenGP:
        """The frozen model, without the milliseconds that building the BoTorch one takes."""
        values = logs.exp().unsqueeze(1)
        noise = values[..., -1:]
        lengthscales = values[..., :-2]
        if self._to_columns is not None:
            lengthscales = lengthscales @ self._to_columns
        X, input_offset, input_scale = (
            self.points_by_gp(points).expand(self.axes.num_gps, -1, -1)
            for points in (self.rows.X, self.input_offset[None], self.input_scale[None])
        )
        state = factorize(
            self.axes,
            self.kernel,
            self.categories,
            X=X,
            Y=self.axes.flatten_outcomes(self.Y_mean + self.Y_scale * self.rows.Y),
            input_offset=input_offset,
            input_scale=input_scale,
            lengthscale=lengthscales * input_scale,
            outputscale=values[..., -2:-1],
            noise=self._row_noise(noise),
            fixed_noise=self.fixed_noise is not None,
            prior_mean=self.numbers_by_gp(self.Y_mean),
            outcome_scale=self.numbers_by_gp(self.Y_scale),
            dtype=self.dtype,
        )
        # A new observation has the noise of a single result, and not that of a row's mean.
        if self.fixed_noise is not None:
            known = self.axes.flatten_outcomes(self.fixed_noise)
            noise = torch.where(known.isnan(), noise, known).mean(1, keepdim=True)
        state = replace(state, noise=noise.to(self.dtype, copy=True))
        return FrozenGP(state.with_best_mean())

    def whiten(self, logs: Tensor, columns: Tensor) -> Tensor:
        """`n x (R) x c` values in coordinates where the one outcome's prior is uncorrelated.

        Every result must have the learned noise. Replicates give further rows: their deviations.
        """
        means = self.rows.means(columns)
        factor = self.frozen(logs).state.factor.view(*self.axes.problems, len(means), -1)
        whitened = torch.linalg.solve_triangular(factor, means.movedim(0, -2), upper=False)
        whitened = whitened.movedim(-2, 0)
        if self._is_plain:
            return whitened
        relative_noise = (logs[0, -1] - logs[0, -2]).exp().to(columns)
        deviations = columns - means[self.rows.row_of]
        return torch.cat([whitened, deviations / relative_noise.sqrt()])


def _rotated(features: Tensor, to_features: Tensor) -> tuple[Tensor, Tensor]:
    """Fewer features with the same distances: n points span at most n of the shared ones."""
    is_shared = to_features[0] > 0
    shared = features[..., is_shared].movedim(0, -1)
    spanned = torch.linalg.qr(shared).R.movedim(-1, 0)
    owners = to_features[:, is_shared][:, : spanned.shape[-1]]
    return (
        torch.cat([spanned, features[..., ~is_shared]], -1),
        torch.cat([owners, to_features[:, ~is_shared]], 1),
    )
