"""A GPyTorch kernel as a tree of terms that give plain tensors.

A call of GPyTorch's own costs many times its arithmetic: it builds lazy operators, transforms its
parameters and waits for the device. So the common kernels are read once, and any other is called.
Points are `... x N x f`, and hold only the columns that the kernel acts on.
"""

import operator
from abc import abstractmethod
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import torch
from botorch.models.kernels.categorical import CategoricalKernel
from botorch.models.kernels.linear_truncated_fidelity import LinearTruncatedFidelityKernel
from gpytorch.kernels import (
    AdditiveKernel,
    IndexKernel,
    Kernel,
    ProductKernel,
)
from linear_operator import to_dense
from torch import Tensor

from botorch_ext._versions import PositiveIndexKernel
from botorch_ext.models.kernel_parser import ParsedKernel, parse_kernel
from botorch_ext.numerics.gp.kernels import KERNEL_SCALES, correlate, correlation


def active_columns(kernel: Kernel, X: Tensor) -> Tensor:
    """The columns that the kernel acts on."""
    if kernel.active_dims is None:
        return X
    return X.index_select(-1, kernel.active_dims)


class Term(torch.nn.Module):
    """A kernel with fixed parameters. Its batch axes are the last before N."""

    @abstractmethod
    def between(self, left: Tensor, right: Tensor) -> Tensor:
        """The covariances, `... x N x n`."""

    @abstractmethod
    def variance(self, X: Tensor) -> Tensor:
        """What broadcasts to the variances, `... x N x 1`."""


def read_kernel(kernel: Kernel) -> Term:
    """The term that gives what `kernel.forward` does."""
    parsed = parse_kernel(kernel)
    term = _read_base(parsed)
    for scale in reversed(parsed.scales):
        term = _Scaled(term, scale.outputscale)
    return term


def _read_base(parsed: ParsedKernel) -> Term:
    """The term of a kernel without its outputscales."""
    kernel = parsed.base
    kind = parsed.base_class
    if parsed.stationary_name is not None:
        return _Stationary(kernel, parsed.stationary_name)
    if kind is AdditiveKernel:
        return _Combined(kernel, operator.add)
    if kind is ProductKernel:
        return _Combined(kernel, operator.mul)
    if kind is CategoricalKernel:
        return _Categorical(kernel)
    if kind in (IndexKernel, PositiveIndexKernel) and not kernel.batch_shape:
        return _Table(kernel)
    if kind is LinearTruncatedFidelityKernel and _has_one_fidelity(kernel):
        return _Fidelity(kernel)
    return _Called(kernel)


def _has_one_fidelity(kernel: Any) -> bool:
    parts = kernel.covar_module_unbiased, kernel.covar_module_biased
    return len(kernel.fidelity_dims) == 1 and all(part.active_dims is None for part in parts)


class _Called(Term):
    def __init__(self, kernel: Kernel) -> None:
        super().__init__()
        self.kernel = kernel

    def between(self, left: Tensor, right: Tensor) -> Tensor:
        return to_dense(self.kernel.forward(left, right))

    def variance(self, X: Tensor) -> Tensor:
        # Some kernels build a whole matrix to give its diagonal, so each point is a batch of one.
        alone = X.movedim(-2, 0).unsqueeze(-2)
        return self.between(alone, alone).squeeze(-2).movedim(0, -2)


class _Categorical(_Called):
    def variance(self, X: Tensor) -> Tensor:
        return X.new_ones(())


class _Scaled(Term):
    """A term times an outputscale. A `ScaleKernel` has taken over its base's active columns."""

    scale: Tensor

    def __init__(self, base: Term, outputscale: Tensor) -> None:
        super().__init__()
        self.base = base
        self.register_buffer("scale", outputscale[..., None, None])

    def between(self, left: Tensor, right: Tensor) -> Tensor:
        return self.scale * self.base.between(left, right)

    def variance(self, X: Tensor) -> Tensor:
        return self.scale * self.base.variance(X)


class _Combined(Term):
    def __init__(self, kernel: Any, combine: Callable[[Tensor, Tensor], Tensor]) -> None:
        super().__init__()
        self.combine = combine
        self.kernels = kernel.kernels
        self.terms: Any = torch.nn.ModuleList(map(read_kernel, kernel.kernels))

    def between(self, left: Tensor, right: Tensor) -> Tensor:
        each = [
            term.between(active_columns(kernel, left), active_columns(kernel, right))
            for kernel, term in zip(self.kernels, self.terms, strict=True)
        ]
        return reduce(self.combine, each)

    def variance(self, X: Tensor) -> Tensor:
        each = [
            term.variance(active_columns(kernel, X))
            for kernel, term in zip(self.kernels, self.terms, strict=True)
        ]
        return reduce(self.combine, each)


class _Fidelity(_Called):
    """BoTorch's fidelity kernel k₀ + (1 − s)(1 − s′)(1 + s s′)^p k₁, for fidelities s and s′."""

    power: Tensor

    def __init__(self, kernel: Any) -> None:
        super().__init__(kernel)
        (self.column,) = kernel.fidelity_dims
        self.unbiased = read_kernel(kernel.covar_module_unbiased)
        self.biased = read_kernel(kernel.covar_module_biased)
        self.register_buffer("power", kernel.power.unsqueeze(-1))

    def between(self, left: Tensor, right: Tensor) -> Tensor:
        x, s = self._split(left)
        z, t = self._split(right)
        weight = (1 - s) * (1 - t.mT) * (1 + s * t.mT).pow(self.power)
        return torch.addcmul(self.unbiased.between(x, z), weight, self.biased.between(x, z))

    def _split(self, X: Tensor) -> tuple[Tensor, Tensor]:
        before, fidelity, after = X.tensor_split([self.column, self.column + 1], -1)
        return torch.cat([before, after], -1), fidelity.clamp(0, 1)


class _Table(Term):
    """The covariance of tasks, which a single column names."""

    table: Tensor

    def __init__(self, kernel: Any) -> None:
        super().__init__()
        self.register_buffer("table", to_dense(kernel.covar_matrix))

    def between(self, left: Tensor, right: Tensor) -> Tensor:
        return self.table[left.long(), right.long().mT]

    def variance(self, X: Tensor) -> Tensor:
        return self.table.diagonal()[X.long()]


class _Stationary(Term):
    stretch: Tensor

    def __init__(self, kernel: Kernel, name: str) -> None:
        super().__init__()
        self.name = name
        self.register_buffer("stretch", KERNEL_SCALES[name] / kernel.lengthscale)

    def between(self, left: Tensor, right: Tensor) -> Tensor:
        # Centring keeps the expanded square of the distance accurate.
        center = right.detach().mean(-2, keepdim=True)
        x = (left - center) * self.stretch
        z = (right - center) * self.stretch
        return correlation(partial(correlate, self.name), x, z)

    def variance(self, X: Tensor) -> Tensor:
        return X.new_ones(())
