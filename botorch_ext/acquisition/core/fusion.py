"""Chaining a formula's derivatives to a frozen model's, so that no autograd graph is built."""

from collections.abc import Callable

import torch
from torch import Tensor

from botorch_ext.models.frozen.contract import FrozenPosterior
from botorch_ext.numerics.ascent.searches import ValueAndGradient
from botorch_ext.numerics.autodiff import Formula, Partials, cast_finite


def fuse(frozen: FrozenPosterior, formula: Formula) -> ValueAndGradient:
    """The value and gradient of a formula of (μ, σ), each `b x S x m`, at `b x 1 x d` points."""
    dtype = frozen.dtype

    def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
        # The model puts the outputs first, and the formula puts them last.
        mean, sigma, pullback = frozen.marginals(x.transpose(0, 1).to(dtype))
        value, *partials = formula(mean.permute(1, 2, 0).double(), sigma.permute(1, 2, 0).double())
        gradient = pullback(*[cast_finite(partial.permute(2, 0, 1), dtype) for partial in partials])
        if len(gradient) > 1:
            gradient = gradient.sum(0, keepdim=True)
        return value, gradient.transpose(0, 1)

    return evaluate


def with_partials(function: Callable[[Tensor, Tensor], Tensor | Partials]) -> Formula:
    """A function of (μ, σ) as a formula. If it gives no derivatives, autograd takes them."""

    def formula(mean: Tensor, sigma: Tensor) -> Partials:
        result = function(mean, sigma)
        if not isinstance(result, Tensor):
            return result
        # Parameters may have added batch dimensions, and each entry needs derivatives of its own.
        shape = *result.shape[:-1], mean.shape[-1]
        with torch.inference_mode(False), torch.enable_grad():
            inputs = [t.detach().expand(shape).clone().requires_grad_() for t in (mean, sigma)]
            value = function(*inputs)
            assert isinstance(value, Tensor)
            if not value.requires_grad:
                raise ValueError(
                    "The formula's value has no gradient by μ or σ. Write it with torch's "
                    "functions, or return (value, derivative by μ, derivative by σ)."
                )
            partials = torch.autograd.grad(value.sum(), inputs, materialize_grads=True)
        return result, *partials

    return formula
