"""A GP that also learns from *sources*: results of related processes, in units of their own.

It is the intrinsic coregionalisation model. The campaign and its sources are *tasks* that share one
kernel. Each has its own constant mean, outputscale and noise. Source s has the correlation ρ_s with
the campaign, and ρ_s ρ_t with another source t.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import Bounds, minimize
from torch import Tensor

from botorch_ext.models.fitting.estimator import Expectations, MAPEstimator
from botorch_ext.models.fitting.fit import RefittedGP
from botorch_ext.models.frozen.fused import FusedPosterior, concatenate
from botorch_ext.models.frozen.fused_gp import FrozenGP
from botorch_ext.models.gaussian.predictions import posterior_mean
from botorch_ext.numerics.gp.kernels import Categories, correlate, correlation
from botorch_ext.numerics.gp.likelihood import marginal_score
from botorch_ext.numerics.gp.linalg import cholesky_once
from botorch_ext.numerics.outcomes.scaling import likeliest_offset, log_warp

# Columns of `MAPEstimator.prior_table`: the mode, the precision and the two limits.
# For artanh ρ. A source is expected to be alike, but may be unrelated or opposite.
_CORRELATION_PRIOR = (1.5, 1.0, -3.8, 3.8)
# For the campaign's log-outputscale. Its first points are all good, so their spread says little.
_OUTPUTSCALE_PRIOR = (2.0, 1 / 16, math.log(1e-2), math.log(1e6))
# The prior variance of a task's mean, in units of its outputscale.
_MEAN_VARIANCE = 10.0
_SEARCH_OPTIONS = {"maxiter": 60, "ftol": 1e-5}
# With fewer points of its own than this, a campaign takes every source on trust.
_LEAST_TO_JUDGE = 4
# A source is left out if separate GPs have a log posterior that is higher by this much.
_BENEFIT_OF_DOUBT = 0.5


class Source(NamedTuple):
    """n results of one task. `Y` and `Yvar` are `n x m`, with NaN for what is unknown."""

    X: Tensor
    Y: Tensor
    Yvar: Tensor | None

    def of_output(self, j: int) -> "Source":
        """The results that have output j, with that output alone."""
        rows = ~self.Y[:, j].isnan()
        Yvar = None if self.Yvar is None else self.Yvar[rows, j : j + 1]
        return Source(self.X[rows], self.Y[rows, j : j + 1], Yvar)

    @property
    def varies(self) -> bool:
        """Whether the results of a single output differ."""
        return len(self.Y.unique()) > 1

    def warped(self, gp: RefittedGP, bounds: Tensor) -> tuple["Source", Tensor]:
        """The results of a single output under their likeliest `log_warp`, and its offset."""
        fitted = gp.fresh()
        fitted(self.X, self.Y, bounds)
        gaps = self.Y.max() - self.Y
        offset = likeliest_offset(gaps, partial(fitted.whiten, self.X, self.Y, bounds))
        return Source(self.X, log_warp(gaps, offset), None), offset


def with_useful_sources(
    gp: RefittedGP, sources: Sequence[Source], own: Source, bounds: Tensor
) -> RefittedGP:
    """A factory like `gp` with the sources that help to explain an output; if none does, `gp`.

    Even an uncorrelated source would do harm, by imposing its lengthscales.
    """

    def helps(source: Source, j: int) -> bool:
        pair = own.of_output(j), source.of_output(j)
        if not pair[1].varies:
            return False
        if len(pair[0].X.unique(dim=0)) < _LEAST_TO_JUDGE:
            return True
        tasks = [gp.estimator(X, Y, bounds, Yvar, gp.expected) for X, Y, Yvar in pair]
        _, together = _JointGP(tasks).fit()
        apart = sum(_JointGP([task]).fit()[1] for task in tasks)
        return together > apart - _BENEFIT_OF_DOUBT

    outputs = range(own.Y.shape[1])
    useful = [source for source in sources if any(helps(source, j) for j in outputs)]
    return TransferGP(useful, gp.categories, gp.expected) if useful else gp


class TransferGP(RefittedGP):
    """A factory for the default GP that uses sources. Its `fresh` factories do not.

    Its models predict the campaign's own outcomes. Each is fitted from cold.
    """

    def __init__(
        self, sources: Sequence[Source], categories: Categories, expected: Expectations
    ) -> None:
        super().__init__(categories, expected=expected)
        self.sources = sources

    def __call__(
        self, X: Tensor, Y: Tensor, bounds: Tensor, Yvar: Tensor | None = None
    ) -> FrozenGP:
        parts = []
        for j in range(Y.shape[1]):
            own, *sources = (task.of_output(j) for task in (Source(X, Y, Yvar), *self.sources))
            tasks = [own, *(source for source in sources if source.varies)]
            joint = _JointGP(
                [self.estimator(t.X, t.Y, bounds, t.Yvar, self.expected) for t in tasks]
            )
            parts.append(joint.posterior(joint.fit()[0]))
        return FrozenGP(concatenate(parts))

    def warped(self, X: Tensor, Y: Tensor, bounds: Tensor) -> tuple[Tensor, "TransferGP"]:
        """The campaign's outcomes under a `log_warp`, and a factory whose sources match them.

        A few results cannot tell their own offset. So theirs is the largest source's, as a multiple
        of the spread at the same points. Several outputs, or known noise, are left as they are.
        """
        if Y.shape[1] > 1 or any(source.Yvar is not None for source in self.sources):
            return Y, self
        warps = [source.warped(self, bounds) for source in self.sources]
        largest, _ = max(warps, key=lambda warp: len(warp[0].X))
        # In the source, each point's gap to the best plus the offset, in units of the offset.
        gaps = (-posterior_mean(self.fresh()(largest.X, largest.Y, bounds), X)).exp()
        multiple = (gaps.min() / gaps.std()).nan_to_num(1e6).clamp(1e-3, 1e6)
        factory = TransferGP([source for source, _ in warps], self.categories, self.expected)
        return log_warp(Y.max() - Y, multiple * Y.std()), factory


class _JointGP:
    """The merged results of some tasks with one output, the campaign's first.

    Its parameters are the log-lengthscales, each task's log-outputscale and log-noise, and then
    artanh ρ for each source.
    """

    def __init__(self, tasks: list[MAPEstimator]) -> None:
        self.tasks = tasks
        self.own = tasks[0]
        self.X, self.y, self.known_noise, self.learned_share, self.num_repeats, self.scatter = (
            torch.cat([getattr(task.rows, name) for task in tasks])
            for name in ("X", "Y", "known_noise", "learned_share", "num_repeats", "scatter")
        )
        sizes = [len(task.rows.X) for task in tasks]
        self.task_of = torch.from_numpy(np.repeat(np.arange(len(tasks)), sizes)).to(self.X.device)
        self.is_same_task = (self.task_of[:, None] == self.task_of).to(self.X)
        self.features, self.to_features = self.own.scaled_features(self.X)

    def _split(self, parameters: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The lengthscales, and each task's outputscale, noise and correlation with the first."""
        count = len(self.tasks)
        sizes = [self.own.num_lengthscales, 2 * count, count - 1]
        logs, by_task, z = parameters.split_with_sizes(sizes)
        outputscales, noises = by_task.exp().view(count, 2).T
        lengthscales = (logs @ self.to_features).exp()
        return lengthscales, outputscales, noises, torch.cat([z.new_ones(1), z.tanh()])

    def _unit_covariance(self, parameters: Tensor) -> Tensor:
        """The covariance of the results, each in units of its task's prior standard deviation."""
        lengthscales, outputscales, noises, correlations = self._split(parameters)
        points = self.features / lengthscales
        kernel = correlation(partial(correlate, self.own.kernel), points, points)
        rho = correlations[self.task_of]
        between_tasks = torch.where(self.is_same_task > 0, 1.0, rho[:, None] * rho)
        noise = self.known_noise[:, 0] + self.learned_share[:, 0] * noises[self.task_of]
        return kernel * between_tasks + torch.diag(noise / outputscales[self.task_of])

    @torch.enable_grad()
    def _log_likelihood(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """The log likelihood with the means integrated out, and its gradient."""
        parameters = parameters.clone().requires_grad_()
        _, outputscales, noises, _ = self._split(parameters)
        stds = outputscales.sqrt()[self.task_of]
        unit = self._unit_covariance(parameters) + _MEAN_VARIANCE * self.is_same_task
        covariance = unit * (stds[:, None] * stds)
        of_replicates = -0.5 * (self.num_repeats * noises.log() + self.scatter / noises).sum()
        score = marginal_score(covariance.detach()[None], self.y[None], self.y.new_zeros(()), 0)
        linearised = (covariance * score.grad_covariance[0]).sum() + of_replicates
        (gradient,) = torch.autograd.grad(linearised, parameters)
        return score.value.view(()) + of_replicates.detach(), gradient

    def _prior_table(self) -> np.ndarray:
        """`MAPEstimator.prior_table` for all the parameters."""
        count = self.own.num_lengthscales
        own, *sources = (task.prior_table() for task in self.tasks)
        if sources:
            own[:, count] = _OUTPUTSCALE_PRIOR
        of_correlations = np.tile(_CORRELATION_PRIOR, (len(sources), 1)).T
        return np.hstack([own, *(table[:, count:] for table in sources), of_correlations])

    def fit(self) -> tuple[Tensor, float]:
        """The most probable parameters, and their log posterior."""
        mode, precision, low, high = self._prior_table()

        def loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self._log_likelihood(self.X.new_tensor(parameters))
            pull = (mode - parameters) * precision
            log_posterior = float(value) + 0.5 * pull @ (parameters - mode)
            if not math.isfinite(log_posterior):
                # The line search needs a number to step back from.
                return 1e30, np.zeros_like(pull)
            return -log_posterior, -(gradient.cpu().numpy() + pull)

        # Every task starts from the fit of the one with the most points.
        largest = max(self.tasks, key=lambda task: len(task.rows.X))
        logs = largest.fit(tolerance=1e-2)[0][0].cpu().numpy()
        num_sources = len(self.tasks) - 1
        start = np.r_[logs, np.tile(logs[-2:], num_sources), [_CORRELATION_PRIOR[0]] * num_sources]
        found = minimize(
            loss, start.clip(low, high), jac=True, bounds=Bounds(low, high), options=_SEARCH_OPTIONS
        )
        return self.X.new_tensor(found.x), -found.fun

    def posterior(self, parameters: Tensor) -> FusedPosterior:
        """The campaign's posterior, in which the sources' rows count by their correlations."""
        _, outputscales, _, correlations = self._split(parameters)
        factor = cholesky_once(self._unit_covariance(parameters)[None], self.X.new_ones(1, 1))[0]

        # The tasks' means, by generalised least squares.
        y = self.y / outputscales.sqrt()[self.task_of, None]
        indicators = torch.nn.functional.one_hot(self.task_of).to(y)
        whitened = torch.linalg.solve_triangular(factor, torch.cat([y, indicators], 1), upper=False)
        values, design = whitened[:, :1], whitened[:, 1:]
        means = torch.linalg.solve(design.T @ design, design.T @ values)

        alone = self.own.frozen(parameters[None, : self.own.num_lengthscales + 2]).state
        points = alone.features(self.X[None].to(alone.dtype))
        return replace(
            alone,
            train_X=self.X[None].to(points),
            points=points,
            norms=points.square().sum(-1).unsqueeze(1),
            present=correlations[self.task_of].view(1, 1, -1).to(points),
            factor=factor[None].to(points),
            whitened=(values - design @ means)[None].to(points) * alone.std,
            offset=self.own.Y_mean.to(points) + means[0].to(points) * alone.std,
        )
