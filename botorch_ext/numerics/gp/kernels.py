"""Stationary kernels of unit variance, with their derivatives, on scaled features."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

# (column, number of choices) of each categorical column
Categories = tuple[tuple[int, int], ...]
# `correlate`, with its kernel chosen.
Correlate = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

# What a point is multiplied by, besides 1 / lengthscale, so that the kernel needs no constants.
KERNEL_SCALES = {
    "rbf": 1.0,
    "matern12": 1.0,
    "matern32": math.sqrt(3),
    "matern52": math.sqrt(5),
}
MATERN_ORDERS = {"matern12": 0.5, "matern32": 1.5, "matern52": 2.5}
MATERN_NAMES = {nu: name for name, nu in MATERN_ORDERS.items()}
# How many tensors the size of a kernel matrix a prediction holds at once.
KERNEL_TEMPORARIES = 4
# The largest exponent by which a kernel is allowed to decay.
_FAR_IN_FLOAT64 = 70.0
_FAR_IN_FLOAT32 = 25.0


def distances(x: Tensor, z: Tensor) -> Tensor:
    """Euclidean distances that are exact near 0, which `torch.cdist`'s default is not."""
    return torch.cdist(x, z, compute_mode="donot_use_mm_for_euclid_dist")


def distances_within(x: Tensor, diagonal: float) -> Tensor:
    """The distances, `n x (R) x n`, among `n x (R) x f` points, with `diagonal` for each itself."""
    is_self = torch.eye(len(x), dtype=x.dtype, device=x.device) > 0
    x = x.movedim(0, -2)
    return distances(x, x).masked_fill(is_self, diagonal).movedim(-2, 0)


def embed(X: Tensor, categories: Categories) -> Tensor:
    """Append a one-hot code for each categorical column, given as (column, number of choices).

    Two different choices end up at distance 1, so a stationary kernel sees the Hamming distance.
    """
    if not categories:
        return X
    columns, last_codes, first_places = _one_hot_layout(X.shape[-1], tuple(categories), X.device)
    codes = X.detach().index_select(-1, columns).round().nan_to_num(0).clamp_min(0).long()
    places = torch.minimum(codes, last_codes) + first_places
    width = sum(size for _, size in categories)
    return torch.nn.functional.pad(X, (0, width)).scatter_(-1, places, math.sqrt(0.5))


# These two are cached, since a copy from the host at each evaluation would wait for the device.
@functools.lru_cache(maxsize=16)
def _one_hot_layout(d: int, categories: Categories, device: torch.device) -> tuple[Tensor, ...]:
    """For each categorical column: its index, its last code, and where its one-hot code begins."""
    with torch.inference_mode(False):
        columns, sizes = torch.tensor(categories, device="cpu").T
        return tuple(t.to(device) for t in (columns, sizes - 1, d + sizes.cumsum(0) - sizes))


@functools.lru_cache(maxsize=16)
def _feature_map(
    d: int, categories: Categories, dtype: torch.dtype, device: torch.device
) -> Tensor:
    owners = [*range(d), *(j for j, size in categories for _ in range(size))]
    with torch.inference_mode(False):
        matrix = torch.eye(d, dtype=dtype, device="cpu")[:, owners]
        for j, _ in categories:
            matrix[j, j] = 0
        return matrix.to(device)


def feature_map(d: int, categories: Categories, like: Tensor) -> Tensor:
    """A 0/1 matrix, `d x features`, that says which lengthscale each column of `embed` takes."""
    return _feature_map(d, tuple(categories), like.dtype, like.device)


def correlate(
    kernel: str, x: Tensor, z: Tensor, z_norms: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The kernel between `B x N x f` and `B x n x f` points, and its decay.

    The gradient of k(x, z) by x is decay · (z − x). `z_norms` caches ‖z‖², `B x 1 x n`.
    """
    # Further out the kernel is nothing to this dtype, and subnormal numbers are very slow.
    far = _FAR_IN_FLOAT64 if x.dtype == torch.float64 else _FAR_IN_FLOAT32
    if kernel == "matern12":
        # The kink at 0 would turn the rounding error of the expanded square into its root.
        r = distances(x, z).clamp_max(far)
        k = (-r).exp()
        return k, torch.where(r > 0, k / r, 0.0)
    if kernel == "rbf":
        k = _squared_distances(x, z, z_norms, times=-0.5).clamp_(-far, 0).exp_()
        return k, k
    r_squared = _squared_distances(x, z, z_norms, times=1.0).clamp_(0, far * far)
    r = r_squared.sqrt()
    exponential = r.neg().exp_()
    matern32 = torch.addcmul(exponential, exponential, r)
    if kernel == "matern32":
        return matern32, exponential
    matern52 = torch.addcmul(matern32, r_squared, exponential, value=1 / 3, out=r_squared)
    return matern52, matern32.mul_(1 / 3)


def _squared_distances(x: Tensor, z: Tensor, z_norms: Tensor | None, times: float) -> Tensor:
    """`times` · (‖z‖² − 2 x·z + ‖x‖²), in two passes over the result."""
    if z_norms is None:
        z_norms = (z * z).sum(-1).unsqueeze(-2)
    result = torch.baddbmm(z_norms, x, z.mT, beta=times, alpha=-2 * times)
    return result.add_((x * x).sum(-1, keepdim=True), alpha=times)


def pull_points(weights: Tensor, x: Tensor, z: Tensor) -> Tensor:
    """Σ_j weights_ij (z_j − x_i): the gradient by x, given decay times the gradient by k."""
    return torch.bmm(weights, z).addcmul_(weights.sum(-1, keepdim=True), x, value=-1)


def correlation(kernel: Correlate, x: Tensor, z: Tensor) -> Tensor:
    """The kernel between `... x N x f` and `... x n x f` points, as one autograd node."""
    return _Correlation.apply(kernel, x, z)


class _Correlation(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, kernel: Correlate, x: Tensor, z: Tensor) -> Tensor:
        ctx.shapes = x.shape, z.shape
        ctx.x = x.reshape(x.shape[:-2].numel(), *x.shape[-2:])
        ctx.z = z.reshape(len(ctx.x), *z.shape[-2:])
        k, ctx.decay = kernel(ctx.x, ctx.z)
        return k.view(*x.shape[:-1], z.shape[-2]).detach()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_k: Tensor) -> tuple[None, Tensor | None, Tensor | None]:
        weights = grad_k.reshape(ctx.decay.shape) * ctx.decay
        grad_x = grad_z = None
        if ctx.needs_input_grad[1]:
            grad_x = pull_points(weights, ctx.x, ctx.z).view(ctx.shapes[0])
        if ctx.needs_input_grad[2]:
            grad_z = pull_points(weights.mT, ctx.z, ctx.x).view(ctx.shapes[1])
        return None, grad_x, grad_z
