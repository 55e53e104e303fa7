"""The default surrogate of a run, refitted as the data grow."""

import math
from typing import TypedDict

import numpy as np
from torch import Tensor

from botorch_ext.models.fitting.estimator import MAPEstimator
from botorch_ext.models.fitting.priors import NO_EXPECTATIONS, Expectations
from botorch_ext.models.frozen.fused_gp import FrozenGP
from botorch_ext.numerics.gp.kernels import Categories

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

    def __call__(
        self, X: Tensor, Y: Tensor, bounds: Tensor, Yvar: Tensor | None = None
    ) -> FrozenGP:
        estimator = self._estimator(X, Y, bounds, Yvar, self.expected)
        previous = self._previous(estimator)
        n = max(estimator.n, self.num_results)
        if n >= min(_REFIT_AT_GROWTH * previous["fitted_at"], previous["fitted_at"] + _REFIT_AFTER):
            self.warm_start = _refit(estimator, previous, n)
        else:
            self.warm_start = previous
        logs = estimator.X.new_tensor(self.warm_start["logs"])
        logs[:, : estimator.num_lengthscales] -= math.log(self.shortening)
        return estimator.frozen(logs)

    def whiten(self, X: Tensor, Y: Tensor, bounds: Tensor, columns: Tensor) -> Tensor:
        """`MAPEstimator.whiten` under the last fit, or with none under the prior's mode."""
        estimator = self._estimator(X, Y, bounds, None, NO_EXPECTATIONS)
        if previous_logs := self._previous(estimator)["logs"]:
            logs = estimator.X.new_tensor(previous_logs)
        else:
            logs = estimator.prior_mode.expand(estimator.m, -1)
        return estimator.whiten(logs, columns)

    def _estimator(
        self, X: Tensor, Y: Tensor, bounds: Tensor, Yvar: Tensor | None, expected: Expectations
    ) -> MAPEstimator:
        is_wide = X.shape[1] > _MOST_LENGTHSCALES
        return MAPEstimator(
            X, Y, bounds, Yvar, self.kernel, self.categories, expected, shares_lengthscale=is_wide
        )

    def _previous(self, estimator: MAPEstimator) -> WarmStart:
        """The warm start, or an empty one unless it has the estimator's hyperparameters."""
        shape = estimator.m, estimator.num_lengthscales + 2
        if self.warm_start is not None and np.shape(self.warm_start["logs"]) == shape:
            return self.warm_start
        return WarmStart(logs=[], fitted_at=0, restarted_at=0)


def _refit(estimator: MAPEstimator, previous: WarmStart, n: int) -> WarmStart:
    """Fit from the previous hyperparameters, now and then from cold too, and keep the better."""
    restarted_at = previous["restarted_at"]
    fits = []
    if previous["logs"]:
        fits.append(estimator.fit(estimator.X.new_tensor(previous["logs"]), _TOLERANCE))
    if n >= _RESTART_AT_GROWTH * restarted_at:
        fits.append(estimator.fit(None, _TOLERANCE))
        restarted_at = n
    first_logs, first_values = fits[0]
    last_logs, last_values = fits[-1]
    logs = first_logs.where((first_values >= last_values).unsqueeze(1), last_logs)
    return WarmStart(logs=logs.tolist(), fitted_at=n, restarted_at=restarted_at)
