"""The marginal likelihood of a user's GP: with hand-written gradients, or by autograd."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import GaussianLikelihood
from linear_operator import to_dense, to_linear_operator
from torch import Tensor

from botorch_ext._versions import HadamardGaussianLikelihood
from botorch_ext.accel.fallback import FallBack
from botorch_ext.accel.fitting.coordinates import as_array
from botorch_ext.accel.fitting.problem import Problem
from botorch_ext.models.frozen.cached.terms import read_kernel
from botorch_ext.models.kernel_parser import parse_kernel
from botorch_ext.models.settings import lazy_kernels
from botorch_ext.numerics.ascent.newton import Evaluation
from botorch_ext.numerics.gp.kernels import KERNEL_SCALES
from botorch_ext.numerics.gp.likelihood import StationaryGPs, leave_one_out_score, marginal_score

# The likelihood of a GP with one RBF or Matérn kernel, without GPyTorch and without autograd.


class FusedLikelihood:
    """The likelihood of an RBF or Matérn GP. Any other trainable part raises `FallBack`.

    The hyperparameters that `StationaryGPs` takes are `x @ selector + fixed`.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        if problem.leaves_one_out:
            raise FallBack("the objective leaves one out")
        covariance = problem.covariance
        if covariance is None or covariance.x1.requires_grad:
            raise FallBack("the kernel's inputs are learned, or the covariance is no kernel's")
        n, f = covariance.x1.shape[-2:]
        members, width = problem.coordinates.start.shape
        self.selector = np.zeros((width, f + 3))
        self.fixed = np.zeros((members, f + 3))
        self._unread = set(problem.coordinates.parameters) - {problem.constant}

        kernel = self._read_kernel(covariance.kernel, f)
        known_noise = self._read_noise(n, f)
        if problem.constant is not None and not problem.finds_mean:
            if problem.constant.is_log:
                raise FallBack("the mean is bound to be positive")
            self.selector[problem.constant.columns, -1] = 1.0
        if self._unread:
            raise FallBack(f"`{min(entry.name for entry in self._unread)}` has no formula")
        self._order = None
        if (counts := self.selector.sum(1)).max() <= 1:
            self._order = self.selector.argmax(1), np.outer(counts, counts)
        features = problem.by_member(covariance.x1, n, f)
        y = problem.targets if problem.constant else problem.targets - problem.prior.mean
        self.gps = StationaryGPs(
            kernel=kernel,
            features=(features - features.mean(1, keepdim=True)) * KERNEL_SCALES[kernel],
            y=problem.by_member(y.unsqueeze(-1), n, 1),
            known_noise=known_noise,
            finds_mean=problem.finds_mean,
            least_share=problem.least_share,
        )

    def _read(self, raw: Tensor, value: Tensor, columns: slice) -> None:
        """Let a parameter, whose value broadcasts to `batch x 1 x columns`, give those logs."""
        parameter = self.problem.coordinates.find(raw)
        width = columns.stop - columns.start
        if parameter is None:
            self.fixed[:, columns] += np.log(as_array(self.problem.by_member(value, 1, width)))[
                :, 0
            ]
            return
        if not parameter.is_log:
            raise FallBack(f"`{parameter.name}` is not bound to be positive")
        self._unread.discard(parameter)
        # One lengthscale may serve all the features.
        block = self.selector[parameter.columns, columns]
        block += 1.0 if len(block) == 1 else np.eye(width)

    def _read_kernel(self, kernel: Any, f: int) -> str:
        """Read the outputscales and the lengthscales, and return the kernel's name."""
        parsed = parse_kernel(kernel)
        for scale in parsed.scales:
            self._read(scale.raw_outputscale, scale.outputscale[..., None, None], slice(f, f + 1))
        if parsed.stationary_name is None:
            raise FallBack(f"{type(parsed.base).__name__} has no formula")
        self._read(parsed.base.raw_lengthscale, parsed.base.lengthscale, slice(0, f))
        return parsed.stationary_name

    def _read_noise(self, n: int, f: int) -> Tensor | None:
        """Read the likelihood's learned noise, and return its known variances."""
        likelihood = self.problem.likelihood
        if not self.problem.has_plain_noise:
            raise FallBack(f"{type(likelihood).__name__} has no formula")
        known = None
        learned = likelihood.noise_covar
        if type(likelihood) is not GaussianLikelihood:
            known = self.problem.by_member(likelihood.noise_covar.noise.unsqueeze(-1), n, 1)
            learned = likelihood.second_noise_covar
        if learned is None:
            self.fixed[:, f + 1] = -np.inf
        else:
            self._read(learned.raw_noise, learned.noise.unsqueeze(-1), slice(f + 1, f + 2))
        return known

    def __call__(self, x: np.ndarray, members: np.ndarray) -> Evaluation:
        hyperparameters = x @ self.selector + self.fixed[members]
        value, gradient, curvature, mean = self.gps.likelihood(hyperparameters, members)
        return Evaluation(
            self.problem.with_mean(x, mean),
            value,
            gradient @ self.selector.T,
            self._by_coordinates(curvature),
        )

    def _by_coordinates(self, curvature: np.ndarray) -> np.ndarray:
        """`selector @ curvature @ selector.T`, without the cubic cost where it only reorders."""
        if self._order is None:
            return self.selector @ curvature @ self.selector.T
        columns, is_used = self._order
        return curvature.take(columns, 1).take(columns, 2) * is_used


# The likelihood of any exact GP: its own kernel and mean, and one backward pass through them.
#
# The derivatives by the covariance and by the mean have closed forms, so autograd never sees the
# factorisation.


class AutogradLikelihood:
    """Any exact GP's (pseudo-)likelihood, by autograd. Evaluating it moves the model."""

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
        score = leave_one_out_score if problem.leaves_one_out else marginal_score
        value, used_mean, grad_mean, grad_covariance = score(
            problem.by_member(covariance, n, n), y, given_mean, problem.least_share
        )
        pulls = [(covariance, grad_covariance.view(*shape, n))]
        if not problem.finds_mean:
            pulls.append((mean, grad_mean.view(shape)))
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
