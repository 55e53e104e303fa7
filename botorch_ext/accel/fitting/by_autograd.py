"""The likelihood of any exact GP: its own kernel and mean, and one backward pass through them.

The derivative by the covariance K is W = ½(ααᵀ − K⁻¹), and by the mean it is α, so autograd never
sees the factorisation.
"""

from collections.abc import Callable

import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import HadamardGaussianLikelihood
from linear_operator import to_dense, to_linear_operator
from torch import Tensor

from botorch_ext.accel.fitting.coordinates import as_array
from botorch_ext.accel.fitting.problem import Problem
from botorch_ext.models.frozen.cached.terms import read_kernel
from botorch_ext.models.settings import lazy_kernels
from botorch_ext.numerics.ascent.newton import Evaluation
from botorch_ext.numerics.gp.likelihood import log_density


class AutogradLikelihood:
    """An `Objective` for one point of each member at a time. It moves the model."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        has_known_mean = problem.finds_mean or not problem.prior.mean.requires_grad
        has_fixed_inputs = (
            problem.covariance is not None and not problem.covariance.x1.requires_grad
        )
        self._needs_forward = not (has_known_mean and has_fixed_inputs)
        self._noise = _noise_reader(problem)
        # The first guess at the curvature. What is no logarithm may be in the targets' units.
        size = max(float(problem.targets.square().mean()), 1.0)
        self._guess = np.diag(np.where(problem.coordinates.is_log, 1.0, 1 / size))

    @torch.inference_mode(False)
    @torch.enable_grad()
    def __call__(self, x: np.ndarray, members: np.ndarray) -> Evaluation:
        problem = self.problem
        problem.coordinates.assign(x, members)
        mean, covariance = self._marginal()

        shape = problem.targets.shape
        n = shape[-1]
        y = problem.by_member(problem.targets.unsqueeze(-1), n, 1)
        given_mean = None if problem.finds_mean else problem.by_member(mean.unsqueeze(-1), n, 1)
        value, used_mean, alpha, inverse = log_density(
            problem.by_member(covariance, n, n), y, given_mean, problem.least_share
        )
        by_covariance = inverse.baddbmm_(alpha, alpha.mT, beta=-0.5, alpha=0.5)
        pulls = [(covariance, by_covariance.view(*shape, n))]
        if not problem.finds_mean:
            pulls.append((mean, alpha.view(shape)))
        gradient = problem.coordinates.pull_back(pulls)[members]

        numbers = as_array(torch.cat([value[:, 0], used_mean[:, 0]], -1))[members]
        point = problem.with_mean(x, numbers[:, 1:])
        guess = np.tile(self._guess, (len(x), 1, 1))
        return Evaluation(point, numbers[:, :1], gradient, guess, is_guess=True)

    def _marginal(self) -> tuple[Tensor, Tensor]:
        """The mean and the covariance of the targets."""
        problem = self.problem
        inputs = problem.model.train_inputs
        prior = problem.prior
        lazy = problem.covariance
        if self._needs_forward:
            with lazy_kernels():
                prior = problem.model(*inputs)
            lazy = problem.lazy_covariance(prior)
        if lazy is None:
            covariance = to_dense(prior.lazy_covariance_matrix)
        else:
            covariance = read_kernel(lazy.kernel).between(lazy.x1, lazy.x1)

        if self._noise is not None:
            return prior.mean, covariance + torch.diag_embed(
                self._noise().expand(problem.targets.shape)
            )
        dense = MultivariateNormal(prior.mean, to_linear_operator(covariance))
        marginal = problem.likelihood(dense, *map(problem.model.transform_inputs, inputs))
        return marginal.mean, to_dense(marginal.lazy_covariance_matrix)


def _noise_reader(problem: Problem) -> Callable[[], Tensor] | None:
    """What gives the noise variances without calling the likelihood, for the usual ones."""
    likelihood = problem.likelihood
    if problem.has_plain_noise:
        return lambda: likelihood.noise
    if type(likelihood) is not HadamardGaussianLikelihood or problem.targets.dim() > 1:
        return None
    inputs = problem.model.transform_inputs(problem.model.train_inputs[0]).detach()
    tasks = inputs[:, likelihood.task_feature_index or 0].long()
    is_of_task = tasks == torch.arange(likelihood.num_tasks).to(tasks).unsqueeze(1)
    return lambda: likelihood.noise @ is_of_task.to(inputs)
