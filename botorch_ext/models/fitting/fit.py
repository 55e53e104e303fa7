"""Fitting the default GP: once with `fit_gp`, or at each step of a run from a warm start."""

import math
from collections.abc import Sequence
from typing import Any, TypedDict, cast

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from botorch.models.transforms import Normalize, Standardize
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.priors import LogNormalPrior
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.models.fitting.estimator import (
    NO_EXPECTATIONS,
    Expectations,
    LogNormal,
    MAPEstimator,
)
from botorch_ext.models.frozen.fused_gp import FrozenGP
from botorch_ext.models.frozen.reader import read_fused
from botorch_ext.models.mixed_kernel import MixedKernel
from botorch_ext.models.settings import data_taken_as_given
from botorch_ext.numerics.axes import Selection
from botorch_ext.numerics.gp.kernels import KERNEL_SCALES, MATERN_ORDERS, Categories
from botorch_ext.numerics.regions.box import Box

# Fitting an ordinary BoTorch GP, fast.


def fit_gp(
    X: Tensor,
    Y: Tensor,
    bounds: Tensor | Box,
    *,
    Yvar: Tensor | None = None,
    warm_start: Model | None = None,
    kernel: str = "matern52",
    categories: Sequence[int] = (),
) -> SingleTaskGP:
    """Fit a `SingleTaskGP` through a fused marginal likelihood and gradient.

    The model normalises its inputs, standardises its outcomes, and has a constant mean and a scaled
    kernel with one lengthscale for each input. It carries the priors and limits of the fit, so
    `fit_gpytorch_mll` maximises the same function. Learned noise can fall to 1e-6 of the variance
    of Y (1e-4 in float32), so a deterministic simulator is all but interpolated.

    Given the data of R independent problems, it fits them all at once and returns a model of batch
    shape R. Each problem gets the model that it would get alone.

    Args:
        X: `n x d` inputs, or `R x n x d`.
        Y: `n x m` outcomes, or `R x n x m`. Each gets hyperparameters of its own.
        bounds: `2 x d`, or a `Box`, whose categories count as `categories`. Problems with one
            outcome and no categories may each have their own, `R x 2 x d`.
        Yvar: Known noise variances in the shape of Y, and its units squared. By default noise is
            learned.
        warm_start: An earlier model, frozen or not, whose hyperparameters start the search.
        kernel: "matern52", "matern32", "matern12" or "rbf".
        categories: Columns that hold the codes 0 to their upper bound, in no order.

    Example:
        >>> import torch
        >>> from botorch_ext.models import fit_gp
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
        >>> fit_gp(X, X.sin().sum(-1, keepdim=True), bounds).posterior(X).mean.shape
        torch.Size([10, 1])
    """
    _refuse_lists(X)
    has_problems = isinstance(X, Tensor) and isinstance(Y, Tensor) and X.dim() == 3
    box = Box.of_problems(bounds, len(X)) if has_problems else Box.of(bounds)
    if box.bounds.dim() > 2 and (categories or Y.shape[2:] > (1,)):
        raise ValueError(
            "Problems can have their own `bounds` only with one outcome and no categories. Scale "
            "their inputs to the same bounds."
        )
    upper = box.upper.tolist()
    columns = sorted({*categories, *box.category_columns})
    sizes = tuple((check.count("categories", j, 0, box.d - 1), int(upper[j]) + 1) for j in columns)
    if Yvar is not None:
        check.parameter("Yvar", Yvar, 0)
    if has_problems:
        check.data_of_problems(X, Y, box.d)
        if Yvar is not None and Yvar.shape != Y.shape:
            raise ValueError(
                f"`Yvar` must have Y's shape {tuple(Y.shape)}; got {tuple(Yvar.shape)}."
            )
        X, Y = X.transpose(0, 1), Y.transpose(0, 1)
        Yvar = None if Yvar is None else Yvar.transpose(0, 1)
    else:
        check.data(X, Y, box.d)
    # The model that is returned keeps every row.
    check.observations(len(X))
    estimator = MAPEstimator(X, Y, box.bounds, Yvar, kernel, sizes)
    start = None if warm_start is None else _read_start(warm_start, estimator)
    logs, _ = estimator.fit(start)
    return _build_model(estimator, logs)


def _refuse_lists(X: object) -> None:
    """Say what is needed of several problems, whose data are likely to come as a list."""
    if isinstance(X, list | tuple) and X and all(isinstance(part, Tensor) for part in X):
        raise ValueError(
            "Several problems must have equally many points, stacked as one `R x n x d` tensor; "
            f"got a list with the lengths {check.listed(map(len, X))}. Fit each length apart."
        )


def _read_start(model: Model, estimator: MAPEstimator) -> Tensor:
    """The log-hyperparameters of an earlier model."""
    try:
        state = read_fused(model).state
    except UnsupportedError as error:
        raise ValueError(f"`warm_start` must be a model that `freeze` accepts. {error}") from error
    found = state.axes.num_gps, state.d
    wanted = estimator.axes.num_gps, estimator.d
    if found != wanted or state.categories != estimator.categories:
        raise ValueError(
            f"`warm_start` has (outputs, inputs) = {found} and categories {state.categories}; the "
            f"data have {wanted} and {estimator.categories}."
        )
    to_features = estimator.to_features
    to_columns = (to_features / to_features.sum(1, keepdim=True)).T
    stretch = state.stretch[:, 0].to(to_features) @ to_columns
    names = np.repeat(state.kernels, state.axes.num_gps // len(state.kernels))
    kernel_scales = to_features.new_tensor([[KERNEL_SCALES[name]] for name in names])
    input_scale = estimator.points_by_gp(estimator.input_scale[None])[:, 0]
    lengthscale = kernel_scales / (stretch.abs() * input_scale)
    others = torch.cat([state.outputscale, state.noise], -1)[:, 0].to(to_features)
    return torch.cat([lengthscale, others], -1).log()


def _prior_arguments(
    name: str, prior: LogNormal, like: Tensor, shift: Tensor | float = 0.0
) -> dict[str, Any]:
    """The keywords that give a GPyTorch module's parameter this prior and its limits."""
    # Each needs memory of its own, or `load_state_dict` cannot write to it.
    location = like.new_tensor(math.log(prior.mode) + prior.log_std**2) + shift
    log_std = torch.full_like(location, prior.log_std)
    limits = Interval(like.new_tensor(prior.low), like.new_tensor(prior.high), transform=None)
    # `Interval` rounds its limits to the default dtype.
    limits.lower_bound = like.new_tensor(prior.low)
    limits.upper_bound = like.new_tensor(prior.high)
    return {
        f"{name}_prior": LogNormalPrior(location, log_std, validate_args=False),
        f"{name}_constraint": limits,
    }


def _build_kernel(estimator: MAPEstimator, batch: torch.Size, like: Tensor) -> ScaleKernel:
    priors = estimator.priors
    shift = estimator.log_lengthscale_shift.to(like.dtype)
    options = {
        "ard_num_dims": estimator.d,
        "batch_shape": batch,
        **_prior_arguments("lengthscale", priors.lengthscale, like, shift),
    }
    base: Kernel
    if estimator.categories:
        base = MixedKernel(estimator.kernel, estimator.categories, **options)
    elif estimator.kernel == "rbf":
        base = RBFKernel(**options)
    else:
        base = MaternKernel(MATERN_ORDERS[estimator.kernel], **options)
    outputscale = _prior_arguments("outputscale", priors.outputscale, like)
    return ScaleKernel(base, batch_shape=batch, **outputscale)


def _build_model(estimator: MAPEstimator, logs: Tensor) -> SingleTaskGP:
    """The BoTorch model with the given log-hyperparameters."""
    dtype = estimator.dtype
    priors = estimator.priors

    def problems_first(table: Tensor) -> Tensor:
        return table.movedim(0, -2).to(dtype, copy=True).contiguous()

    X = problems_first(estimator.X)
    problems = torch.Size(estimator.axes.problems)
    m = estimator.axes.outputs
    batch = torch.Size([*problems, m]) if m > 1 else problems
    kernel = _build_kernel(estimator, batch, X)

    likelihood = None
    Yvar = None
    if estimator.fixed_noise is None:
        noise = _prior_arguments("noise", priors.noise, X)
        likelihood = GaussianLikelihood(batch_shape=batch, **noise)
    else:
        Yvar = problems_first(estimator.fixed_noise * estimator.Y_scale**2)
    lower = estimator.input_offset
    bounds = torch.stack([lower, lower + estimator.input_scale], -2).to(dtype)
    # Standardize's own floor, 1e-8, is in the outcome's units.
    least_scale = float(estimator.Y_scale.min()) / 2
    with data_taken_as_given():
        model = SingleTaskGP(
            X,
            problems_first(estimator.Y),
            Yvar,
            likelihood=likelihood,
            covar_module=kernel,
            input_transform=Normalize(estimator.d, bounds=bounds, batch_shape=bounds.shape[:-2]),
            outcome_transform=Standardize(m, batch_shape=problems, min_stdv=least_scale),
        )

    def assign(parameter: Any, value: Tensor, prior: LogNormal | None = None) -> None:
        if prior is not None:
            value = value.clamp(prior.low, prior.high)
        # The estimator has the outputs first, and BoTorch has them after the problems.
        value = value.reshape(m, problems.numel(), -1).transpose(0, 1)
        parameter.data = value.reshape(parameter.shape).to(dtype, copy=True).contiguous()

    values = logs.exp()
    assign(kernel.base_kernel.raw_lengthscale, values[:, :-2], priors.lengthscale)
    assign(kernel.raw_outputscale, values[:, -2], priors.outputscale)
    if likelihood is not None:
        assign(likelihood.raw_noise, values[:, -1], priors.noise)
    prior_mean = estimator.frozen(logs).state.offset
    Y_mean, Y_scale = map(estimator.numbers_by_gp, (estimator.Y_mean, estimator.Y_scale))
    assign(model.mean_module.raw_constant, (prior_mean - Y_mean) / Y_scale)
    return model.eval()


# The default surrogate of a run, refitted as the data grow.

# A strategy's GP gets no more distinct points than this.
MODELLED_POINTS = 512
# With more columns than this, as a fingerprint has, the numbers among them share one lengthscale.
_MOST_LENGTHSCALES = 128
# One more point in a hundred hardly moves the hyperparameters, and fitting is costly.
_REFIT_AT_GROWTH = 1.05
# Of a subset, so many new points are a good part.
_REFIT_AFTER = 64
# A warm start alone would stay in a mode that early, scarce data happened to favour.
_RESTART_AT_GROWTH = 1.5
# In the log posterior. A search needs no more exact a fit.
_TOLERANCE = 1e-2


class WarmStart(TypedDict):
    """All that one fit hands to the next, in plain lists and numbers so that a journal can hold it.

    Attributes:
        logs: The log-hyperparameters of each output.
        fitted_at: How many observations there were at the last fit.
        restarted_at: How many there were at the last fit from cold.
    """

    logs: list[list[float]]
    fitted_at: int
    restarted_at: int


class RefittedGP:
    """A model factory for the GP of `fit_gp`, frozen, that starts each fit from the one before.

    Attributes:
        shortening: What the fitted lengthscales are divided by.
        num_results: How many there are, if it is given a subset of them.
        log_posterior: That of the hyperparameters at the last fit, summed over the outputs.
    """

    def __init__(
        self,
        categories: Categories,
        warm_start: WarmStart | None = None,
        expected: Expectations = NO_EXPECTATIONS,
        kernel: str = "matern52",
        shortening: float = 1.0,
    ) -> None:
        self.categories = categories
        self.warm_start = warm_start
        self.expected = expected
        self.kernel = kernel
        self.shortening = shortening
        self.num_results = 0
        self.log_posterior = -math.inf

    def __call__(
        self, X: Tensor, Y: Tensor, bounds: Tensor, Yvar: Tensor | None = None
    ) -> FrozenGP:
        estimator = self.estimator(X, Y, bounds, Yvar, self.expected)
        due = [gp._is_due(estimator) for gp in self.each]
        if any(due):
            _refit(estimator, self.each, np.array(due))
        logs = self._logs(estimator)
        logs[:, : estimator.num_lengthscales] -= math.log(self.shortening)
        return estimator.frozen(logs)

    def whiten(self, X: Tensor, Y: Tensor, bounds: Tensor, columns: Tensor) -> Tensor:
        """`MAPEstimator.whiten` under the last fit, or with none under the prior's mode."""
        estimator = self.estimator(X, Y, bounds, None, NO_EXPECTATIONS)
        return estimator.whiten(self._logs(estimator), columns)

    @property
    def each(self) -> list["RefittedGP"]:
        """The factory that keeps each problem's warm start."""
        return [self]

    def fresh(self, shortening: float = 1.0, kernel: str = "matern52") -> "RefittedGP":
        """A factory for the same columns and problems, with default priors and no warm start."""
        return RefittedGP(self.categories, kernel=kernel, shortening=shortening)

    def _logs(self, estimator: MAPEstimator) -> Tensor:
        """The `M x p` hyperparameters of the last fits, or failing any the prior's mode."""
        by_problem = [gp._previous(estimator)["logs"] for gp in self.each]
        if not all(by_problem):
            mode = [estimator.prior_mode.tolist()] * estimator.axes.outputs
            by_problem = [logs or mode for logs in by_problem]
        by_gp = np.stack(by_problem, 1).reshape(estimator.axes.num_gps, -1)
        return torch.from_numpy(by_gp).to(estimator.X)

    def _is_due(self, estimator: MAPEstimator) -> bool:
        """Whether the data have grown by enough to fit the hyperparameters again."""
        fitted_at = self._previous(estimator)["fitted_at"]
        n = max(estimator.n, self.num_results)
        return n >= min(_REFIT_AT_GROWTH * fitted_at, fitted_at + _REFIT_AFTER)

    def estimator(
        self, X: Tensor, Y: Tensor, bounds: Tensor, Yvar: Tensor | None, expected: Expectations
    ) -> MAPEstimator:
        """The estimator of this factory's GP for some data."""
        is_wide = X.shape[-1] > _MOST_LENGTHSCALES
        return MAPEstimator(
            X, Y, bounds, Yvar, self.kernel, self.categories, expected, shares_lengthscale=is_wide
        )

    def _previous(self, estimator: MAPEstimator) -> WarmStart:
        """The warm start, or an empty one unless it has the estimator's hyperparameters."""
        logs = [] if self.warm_start is None else self.warm_start["logs"]
        if len(logs) == estimator.axes.outputs and len(logs[0]) == estimator.num_lengthscales + 2:
            return cast(WarmStart, self.warm_start)
        return WarmStart(logs=[], fitted_at=0, restarted_at=0)


class RefittedGPs(RefittedGP):
    """The factories of R problems as one, which fits them all at once to `n x R x d` data."""

    def __init__(self, each: list[RefittedGP]) -> None:
        first = each[0]
        super().__init__(first.categories, None, first.expected, first.kernel, first.shortening)
        self._each = each

    @property
    def each(self) -> list[RefittedGP]:
        return self._each

    def fresh(self, shortening: float = 1.0, kernel: str = "matern52") -> RefittedGP:
        return RefittedGPs([gp.fresh(shortening, kernel) for gp in self._each])

    def select_problems(self, which: Selection) -> RefittedGP:
        """The factory of some of the problems, or of one. Its fits are remembered here too."""
        if isinstance(which, int):
            return self._each[which]
        return RefittedGPs([self._each[i] for i in which])


def _refit(estimator: MAPEstimator, factories: list[RefittedGP], is_due: np.ndarray) -> None:
    """Renew the warm start of each problem that is due.

    Its fit starts from the last one, and now and then from cold too, and the better is kept.
    """
    previous = [gp._previous(estimator) for gp in factories]
    n = np.array([max(estimator.n, gp.num_results) for gp in factories])
    restarted_at = np.array([start["restarted_at"] for start in previous])
    is_warm = is_due & np.array([bool(start["logs"]) for start in previous])
    is_cold = is_due & (n >= _RESTART_AT_GROWTH * restarted_at)

    m = estimator.axes.outputs
    logs = RefittedGPs(factories)._logs(estimator).cpu().numpy()
    values = np.full(len(logs), -np.inf)
    if is_warm.any():
        gps = np.flatnonzero(np.tile(is_warm, m))
        logs[gps], values[gps] = estimator.find_modes(logs[gps], gps, _TOLERANCE)
    if is_cold.any():
        gps = np.flatnonzero(np.tile(is_cold, m))
        cold_logs, cold_values = estimator.find_modes(None, gps, _TOLERANCE)
        is_better = (cold_values > values[gps]) | ~np.tile(is_warm, m)[gps]
        logs[gps[is_better]] = cold_logs[is_better]
        values[gps[is_better]] = cold_values[is_better]

    by_problem = logs.reshape(m, len(factories), -1).swapaxes(0, 1).tolist()
    restarted_at = np.where(is_cold, n, restarted_at)
    for r in np.flatnonzero(is_due):
        factories[r].log_posterior = float(values[r :: len(factories)].sum())
        factories[r].warm_start = WarmStart(
            logs=by_problem[r], fitted_at=int(n[r]), restarted_at=int(restarted_at[r])
        )
