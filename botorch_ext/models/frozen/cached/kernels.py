"""GPyTorch's kernels evaluated to plain tensors."""

import operator
from functools import reduce

from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel
from linear_operator import to_dense
from torch import Tensor


def active_columns(kernel: Kernel, X: Tensor) -> Tensor:
    """The columns that the kernel acts on."""
    if kernel.active_dims is None:
        return X
    return X.index_select(-1, kernel.active_dims)


def covariance(kernel: Kernel, left: Tensor, right: Tensor) -> Tensor:
    """`kernel.forward` as a tensor, without the lazy operators that sums and products build.

    As for `forward`, the points hold the kernel's active columns only.
    """
    if type(kernel) is ScaleKernel:
        # It has taken over the active columns of its base kernel.
        return kernel.outputscale[..., None, None] * covariance(kernel.base_kernel, left, right)
    if type(kernel) is AdditiveKernel:
        return reduce(operator.add, _terms(kernel, left, right))
    if type(kernel) is ProductKernel:
        return reduce(operator.mul, _terms(kernel, left, right))
    return to_dense(kernel.forward(left, right))


def _terms(kernel: AdditiveKernel | ProductKernel, left: Tensor, right: Tensor) -> list[Tensor]:
    return [
        covariance(term, active_columns(term, left), active_columns(term, right))
        for term in kernel.kernels
    ]
