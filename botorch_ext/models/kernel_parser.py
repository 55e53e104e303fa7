"""Recognising a GPyTorch kernel, for both tiers of frozen GP and for the fused fit."""

from typing import Any, NamedTuple

from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, ScaleKernel

from botorch_ext._botorch import keeps_forward
from botorch_ext.numerics.gp.kernels import MATERN_NAMES


class ParsedKernel(NamedTuple):
    """A kernel as a base kernel inside any number of `ScaleKernel`s.

    Attributes:
        scales: The `ScaleKernel`s, outermost first. The first holds the base's `active_dims`.
        base: The kernel that they scale.
        base_class: The exact class of `base`, or None if the instance has a `forward` of its own,
            so that its class does not say what it computes.
    """

    scales: list[ScaleKernel]
    base: Any
    base_class: type[Kernel] | None

    @property
    def stationary_name(self) -> str | None:
        """The name in `numerics.gp.kernels` of an RBF or Matérn base; None for any other."""
        if self.base_class is RBFKernel:
            return "rbf"
        if self.base_class is MaternKernel:
            return MATERN_NAMES[self.base.nu]
        return None


def parse_kernel(kernel: Kernel) -> ParsedKernel:
    """Separate a kernel's outputscales from its base kernel."""
    scales = []
    while type(kernel) is ScaleKernel and keeps_forward(kernel, ScaleKernel):
        scales.append(kernel)
        kernel = kernel.base_kernel
    base_class = type(kernel) if keeps_forward(kernel, type(kernel)) else None
    return ParsedKernel(scales, kernel, base_class)
