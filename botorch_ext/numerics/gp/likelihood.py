"""The log marginal likelihood of a GP, with its gradient and curvature, from one factorisation."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_ext.numerics.chunks import chunk_rows, slices
from botorch_ext.numerics.gp.kernels import correlate

_HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
_ROOT_TWO = math.sqrt(2)
# How many n x n matrices the likelihood holds at once.
_MATRICES = 4


class Density(NamedTuple):
    """M Gaussian log densities of n numbers each, with covariances K.

    Attributes:
        value: `M x 1 x 1`, or −inf where K is singular.
        mean: What was taken from the numbers to give the residuals r.
        alpha: K⁻¹r, `M x n x 1`, which is the derivative by the mean.
        inverse: K⁻¹, `M x n x n`. The derivative by K is ½(ααᵀ − K⁻¹).
    """

    value: Tensor
    mean: Tensor
    alpha: Tensor
    inverse: Tensor


def log_density(
    covariance: Tensor, y: Tensor, mean: Tensor | None, least_share: float = 0.0
) -> Density:
    """The Gaussian log density of `M x n x 1` numbers.

    Args:
        covariance: `M x n x n`.
        y: The numbers.
        mean: By default the constant that maximises the density.
        least_share: The covariance counts as singular if a number's variance, given those before
            it, is below this share of its own.
    """
    # LAPACK is column-major; transposing these symmetric matrices keeps every pass contiguous.
    factor, info = torch.linalg.cholesky_ex(covariance.mT)
    pivots = factor.diagonal(0, 1, 2)
    if least_share:
        # This is positive where a squared pivot is below that share of its variance.
        excess = covariance.diagonal(0, 1, 2).addcmul(pivots, pivots, value=-1 / least_share)
        info = torch.fmax(excess.amax(1), info)
    failed = (info > 0).view(-1, 1, 1)
    pivots.masked_fill_(failed.squeeze(1), 1.0)
    inverse = torch.cholesky_inverse(factor).mT

    if mean is None:
        # Generalised least squares.
        row_sums = inverse.sum(-1, keepdim=True)
        mean = (y * row_sums).sum(1, keepdim=True) / row_sums.sum(1, keepdim=True)
    # Triangular solves, since the inverse is too coarse for the value when the noise is tiny.
    whitened = torch.linalg.solve_triangular(factor, y - mean, upper=False)
    alpha = torch.linalg.solve_triangular(factor.mT, whitened, upper=True)
    half_log_det = pivots.log().sum(1).view(-1, 1, 1).add_(y.shape[1] * _HALF_LOG_TWO_PI)
    value = torch.baddbmm(half_log_det, whitened.mT, whitened, beta=-1, alpha=-0.5)
    return Density(value.masked_fill_(failed, -math.inf), mean, alpha, inverse)


class Score(NamedTuple):
    """An objective of M Gaussians over n numbers each, with its derivatives.

    Attributes:
        value: `M x 1 x 1`, or −inf where the covariance is singular.
        mean: What was taken from the numbers to give the residuals.
        grad_mean: `M x n x 1`.
        grad_covariance: `M x n x n`.
    """

    value: Tensor
    mean: Tensor
    grad_mean: Tensor
    grad_covariance: Tensor


def marginal_score(covariance: Tensor, y: Tensor, mean: Tensor | None, least_share: float) -> Score:
    """The log density of all the numbers together. The arguments are those of `log_density`."""
    value, mean, alpha, inverse = log_density(covariance, y, mean, least_share)
    return Score(value, mean, alpha, inverse.baddbmm_(alpha, alpha.mT, beta=-0.5, alpha=0.5))


def leave_one_out_score(
    covariance: Tensor, y: Tensor, mean: Tensor | None, least_share: float
) -> Score:
    """The sum of each number's log density given the others (Sundararajan and Keerthi, 2001).

    The arguments are those of `log_density`. With A = K⁻¹ and α = A r, number i given the others
    has the precision A_ii and misses its prediction by α_i / A_ii.
    """
    joint, used_mean, alpha, inverse = log_density(covariance, y, mean, least_share)
    precision = inverse.diagonal(0, 1, 2).unsqueeze(-1)
    if mean is None:
        # α is linear in a constant mean, so the best one is that of weighted least squares.
        rate = inverse.sum(-1, keepdim=True)
        weight = rate / precision
        shift = (weight * alpha).sum(1, keepdim=True) / (weight * rate).sum(1, keepdim=True)
        used_mean = used_mean + shift
        alpha = alpha - shift * rate
    misses = alpha / precision
    squares = alpha * misses
    value = 0.5 * (precision.log() - squares).sum(1, keepdim=True) - y.shape[1] * _HALF_LOG_TWO_PI

    grad_mean = inverse @ misses
    grad_precision = 0.5 * (1 + squares) / precision
    outer = grad_mean * alpha.mT
    grad_covariance = torch.baddbmm(
        outer + outer.mT, inverse, grad_precision * inverse, beta=0.5, alpha=-1
    )
    return Score(value.where(joint.isfinite(), -math.inf), used_mean, grad_mean, grad_covariance)


class Likelihood(NamedTuple):
    """Log likelihoods on the host, with their derivatives by the p hyperparameters.

    Attributes:
        value: `b x 1`.
        gradient: `b x p`.
        curvature: `b x p x p`, the average information ½(∂K α)ᵀK⁻¹(∂K α) of Gilmour, Thompson and
            Cullis (1995). It stands for minus the Hessian, and costs no further n³ operations.
        mean: The constant mean, `b x 1`.
    """

    value: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray
    mean: np.ndarray


@dataclass(frozen=True, kw_only=True)
class StationaryGPs:
    """The data of the M GPs of an `Axes`, with an RBF or Matérn kernel. Tensors may have 1 for M.

    Their p = f + 3 hyperparameters are the logs of each feature's lengthscale, of the outputscale
    and of the learned noise, and then the constant mean.

    Attributes:
        kernel: Its name.
        features: `M x n x f`, centred, and multiplied by the kernel's entry in `KERNEL_SCALES`.
        y: `M x n x 1`.
        known_noise: `M x n x 1` variances, beside the learned one.
        learned_share: `M x n x 1`, how much of the learned noise each point has. By default, all.
        finds_mean: Whether the best constant mean takes the place of the given one.
        least_share: As in `log_density`.
    """

    kernel: str
    features: Tensor
    y: Tensor
    known_noise: Tensor | None = None
    learned_share: Tensor | None = None
    finds_mean: bool = True
    least_share: float = 0.0

    def likelihood(self, hyperparameters: np.ndarray, gps: np.ndarray) -> Likelihood:
        """The likelihoods at b rows of hyperparameters. `gps` says which GP each row is for."""
        numbers = np.column_stack([np.exp(hyperparameters[:, :-1]), hyperparameters[:, -1], gps])
        together = chunk_rows(_MATRICES * self.y.shape[1] ** 2, self.y.device)
        # For each chunk, one copy goes to the device and one comes back.
        chunks = (torch.from_numpy(numbers[rows, None]) for rows in slices(len(numbers), together))
        packed = np.concatenate(
            [self._packed(chunk.to(self.y.device)).cpu().numpy() for chunk in chunks]
        )
        p = hyperparameters.shape[1]
        gradient = packed[:, 2 : 2 + p]
        gradient[:, -1] *= _ROOT_TWO
        return Likelihood(
            packed[:, :1], gradient, packed[:, 2 + p :].reshape(-1, p, p), packed[:, 1:2]
        )

    @cached_property
    def _constants(self) -> Tensor:
        """0, 1 and √2, `3 x 1 x 1 x 1`, made once and not in every evaluation."""
        return self.y.new_tensor([0.0, 1.0, _ROOT_TWO]).view(3, 1, 1, 1)

    def _packed(self, numbers: Tensor) -> Tensor:
        """The value, the mean, the gradient and the curvature in one row."""
        f = self.features.shape[-1]
        lengthscales, outputscale, learned_noise, mean, gps = numbers.split_with_sizes(
            [f, 1, 1, 1, 1], -1
        )

        def of_gps(tensor: Tensor) -> Tensor:
            return tensor if len(tensor) == 1 else tensor.index_select(0, gps.view(-1).long())

        if self.learned_share is not None:
            learned_noise = learned_noise * of_gps(self.learned_share)
        noise = learned_noise
        if self.known_noise is not None:
            noise = noise + of_gps(self.known_noise)
        points = of_gps(self.features) / lengthscales
        y = of_gps(self.y)

        k, decay = correlate(self.kernel, points, points)
        covariance = k.mul_(outputscale)
        decay = covariance if decay is k else decay.mul_(outputscale)
        covariance.diagonal(0, 1, 2).add_(noise.squeeze(-1))
        given_mean = None if self.finds_mean else mean
        value, mean, alpha, inverse = log_density(covariance, y, given_mean, self.least_share)

        # By the log of a lengthscale, ∂K_ik = decay_ik (x_i − x_k)². The square is expanded.
        # The RBF kernel is its own decay, and the noise on its diagonal would only add rounding.
        decay.diagonal(0, 1, 2).zero_()
        zeros, ones, root_two = self._constants.expand(3, *alpha.shape)
        squares = points.square()
        powers = torch.cat([ones, points, squares], -1)
        plain, linear, quadratic = torch.bmm(decay, powers * alpha).split_with_sizes([1, f, f], -1)
        of_lengthscales = quadratic.addcmul(squares, plain).addcmul_(points, linear, value=-2)
        of_outputscale = torch.addcmul(y - mean, noise, alpha, value=-1)
        # These are ∂K α. The last gives the mean its curvature, and 1 / √2 of its gradient.
        changes = torch.cat([of_lengthscales, of_outputscale, learned_noise * alpha, root_two], -1)
        curvature = torch.bmm(changes.mT, torch.bmm(inverse, changes)).mul_(0.5)

        # The gradient is ½(αᵀ∂K α − tr K⁻¹∂K). These are each row's terms of the traces.
        plain, linear, _ = torch.bmm(decay.mul_(inverse), powers).split_with_sizes([1, f, f], -1)
        spreads = (squares * plain).addcmul_(points, linear, value=-1)
        precisions = inverse.diagonal(0, 1, 2).unsqueeze(-1)
        traces = [
            2 * spreads,
            ones.addcmul(precisions, noise, value=-1),
            precisions * learned_noise,
            zeros,
        ]
        gradient = (
            torch.cat(traces, -1)
            .sum(1, keepdim=True)
            .baddbmm_(alpha.mT, changes, beta=-0.5, alpha=0.5)
        )
        return torch.cat([value, mean, gradient, curvature.view(len(value), 1, -1)], -1).squeeze(1)
