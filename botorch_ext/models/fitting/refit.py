"""The default surrogate of a run, refitted as the data grow."""

from typing import TypedDict

from torch import Tensor

from botorch_ext.models.fitting.estimator import MAPEstimator
from botorch_ext.models.fitting.priors import NO_EXPECTATIONS, Expectations
from botorch_ext.models.frozen.fused_gp import FrozenGP
from botorch_ext.numerics.gp.kernels import Categories

# One more point in a hundred hardly moves the hyperparameters, and fitting is costly.
_REFIT_AT_GROWTH = 1.05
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
    """A model factory for the GP of `fit_gp`, frozen, that starts each fit from the one before."""

    def __init__(
        self,
        categories: Categories,
        warm_start: WarmStart | None = None,
        expected: Expectations = NO_EXPECTATIONS,
        kernel: str = "matern52",
    ) -> None:
        self.categories = categories
        self.warm_start = warm_start
        self.expected = expected
        self.kernel = kernel

    def __call__(
        self, X: Tensor, Y: Tensor, bounds: Tensor, Yvar: Tensor | None = None
    ) -> FrozenGP:
        estimator = MAPEstimator(X, Y, bounds, Yvar, self.kernel, self.categories, self.expected)
        previous = self._previous(estimator.m)
        if estimator.n >= _REFIT_AT_GROWTH * previous["fitted_at"]:
            self.warm_start = _refit(estimator, previous)
        else:
            self.warm_start = previous
        return estimator.frozen(estimator.X.new_tensor(self.warm_start["logs"]))

    def whiten(self, X: Tensor, Y: Tensor, bounds: Tensor, columns: Tensor) -> Tensor:
        """`MAPEstimator.whiten` under the last fit, or with none under the prior's mode."""
        estimator = MAPEstimator(X, Y, bounds, None, self.kernel, self.categories)
        if previous_logs := self._previous(estimator.m)["logs"]:
            logs = estimator.X.new_tensor(previous_logs)
        else:
            logs = estimator.prior_mode.expand(estimator.m, -1)
        return estimator.whiten(logs, columns)

    def _previous(self, m: int) -> WarmStart:
        """The warm start, or an empty one unless it is for m outputs."""
        if self.warm_start is not None and len(self.warm_start["logs"]) == m:
            return self.warm_start
        return WarmStart(logs=[], fitted_at=0, restarted_at=0)


def _refit(estimator: MAPEstimator, previous: WarmStart) -> WarmStart:
    """Fit from the previous hyperparameters, now and then from cold too, and keep the better."""
    restarted_at = previous["restarted_at"]
    fits = []
    if previous["logs"]:
        fits.append(estimator.fit(estimator.X.new_tensor(previous["logs"]), _TOLERANCE))
    if estimator.n >= _RESTART_AT_GROWTH * restarted_at:
        fits.append(estimator.fit(None, _TOLERANCE))
        restarted_at = estimator.n
    first_logs, first_values = fits[0]
    last_logs, last_values = fits[-1]
    logs = first_logs.where((first_values >= last_values).unsqueeze(1), last_logs)
    return WarmStart(logs=logs.tolist(), fitted_at=estimator.n, restarted_at=restarted_at)
