"""The likelihood of a GP with one RBF or Matérn kernel, without GPyTorch and without autograd."""

from typing import Any

import numpy as np
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from botorch_ext._botorch import keeps_forward
from botorch_ext.accel.fitting.coordinates import as_array
from botorch_ext.accel.fitting.problem import Problem
from botorch_ext.acquisition.outcomes import Obstacle
from botorch_ext.numerics.ascent.newton import Evaluation
from botorch_ext.numerics.gp.kernels import KERNEL_SCALES, MATERN_NAMES
from botorch_ext.numerics.gp.likelihood import StationaryGPs


class FusedLikelihood:
    """An `Objective`. Raises `Obstacle` if the model has any other part that is trainable.

    The hyperparameters that `StationaryGPs` takes are `x @ selector + fixed`.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        covariance = problem.covariance
        if covariance is None or covariance.x1.requires_grad:
            raise Obstacle("the kernel's inputs are learned, or the covariance is no kernel's")
        n, f = covariance.x1.shape[-2:]
        members, width = problem.coordinates.start.shape
        self.selector = np.zeros((width, f + 3))
        self.fixed = np.zeros((members, f + 3))
        self._unread = set(problem.coordinates.parameters) - {problem.constant}

        kernel = self._read_kernel(covariance.kernel, f)
        known_noise = self._read_noise(n, f)
        if problem.constant is not None and not problem.finds_mean:
            if problem.constant.is_log:
                raise Obstacle("the mean is bound to be positive")
            self.selector[problem.constant.columns, -1] = 1.0
        if self._unread:
            raise Obstacle(f"`{min(entry.name for entry in self._unread)}` has no formula")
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
            raise Obstacle(f"`{parameter.name}` is not bound to be positive")
        self._unread.discard(parameter)
        # One lengthscale may serve all the features.
        block = self.selector[parameter.columns, columns]
        block += 1.0 if len(block) == 1 else np.eye(width)

    def _read_kernel(self, kernel: Any, f: int) -> str:
        while type(kernel) is ScaleKernel and keeps_forward(kernel, ScaleKernel):
            self._read(kernel.raw_outputscale, kernel.outputscale[..., None, None], slice(f, f + 1))
            kernel = kernel.base_kernel
        if type(kernel) not in (RBFKernel, MaternKernel) or not keeps_forward(kernel, type(kernel)):
            raise Obstacle(f"{type(kernel).__name__} has no formula")
        self._read(kernel.raw_lengthscale, kernel.lengthscale, slice(0, f))
        return "rbf" if type(kernel) is RBFKernel else MATERN_NAMES[kernel.nu]

    def _read_noise(self, n: int, f: int) -> Tensor | None:
        """Returns the known variances."""
        likelihood = self.problem.likelihood
        if not self.problem.has_plain_noise:
            raise Obstacle(f"{type(likelihood).__name__} has no formula")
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
