"""Hand-written derivatives as single autograd nodes, and the modes that autograd runs in."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from botorch_ext.numerics.chunks import slices

# A value, followed by its derivative by each of the leading arguments that gave it.
Partials = tuple[Tensor, ...]
# A function of float64 tensors that returns its own derivatives.
Formula = Callable[..., Partials]
# A vector-Jacobian product: from the gradients by a function's results to that by its input.
Pullback = Callable[..., Tensor]
# Two results and their pullback.
WithPullback = tuple[Tensor, Tensor, Pullback]

# The largest magnitude whose square is finite in float32.
_FLOAT32_LIMIT = 1e18


def low_overhead(device: torch.device) -> AbstractContextManager:
    """No autograd. Inference mode saves a quarter more on small tensors, where a device has it."""
    return torch.inference_mode() if device.type in ("cpu", "cuda") else torch.no_grad()


@contextmanager
def no_grad_allowing_autograd() -> Iterator[None]:
    """`torch.no_grad`, whose tensors autograd can keep even if the caller is in inference mode."""
    with torch.inference_mode(False), torch.no_grad():
        yield


def savable(tensor: Tensor) -> Tensor:
    """The tensor, or a copy that autograd can keep if it was made in inference mode."""
    if not tensor.is_inference():
        return tensor
    with no_grad_allowing_autograd():
        return tensor.clone()


def cast_finite(value: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast a float64 log-value or derivative down, so that even its square stays finite."""
    if dtype == torch.float64:
        return value
    return value.clamp(-_FLOAT32_LIMIT, _FLOAT32_LIMIT).to(dtype)


class _Formula(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, formula: Formula, *inputs: Tensor) -> Tensor:
        value, *partials = formula(*(x.double() for x in inputs))
        ctx.save_for_backward(*partials)
        ctx.layouts = [(x.shape, x.dtype) for x in inputs]
        return value

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_value: Tensor) -> tuple[Tensor | None, ...]:
        gradients = []
        for partial, (shape, dtype) in zip(ctx.saved_tensors, ctx.layouts, strict=True):
            gradient = (grad_value * partial).sum_to_size(shape)
            gradients.append(cast_finite(gradient, dtype))
        return None, *gradients


def apply_formula(formula: Formula, *inputs: Tensor) -> Tensor:
    """The float64 value of `formula(*inputs)`, with its partials as the backward pass."""
    return _Formula.apply(formula, *inputs)


class _Pullback(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, function: Callable[[Tensor], WithPullback], X: Tensor, rows: int
    ) -> tuple[Tensor, Tensor]:
        ctx.function = function
        ctx.rows = rows
        ctx.save_for_backward(X)
        total = X.shape[1]
        if total <= rows:
            first, second, ctx.pullback = function(X)
            # The pullback must not hold the very tensors that own this node: that is a cycle.
            return first.detach(), second.detach()
        results: list[Tensor] = []
        for chunk in slices(total, rows):
            parts = function(X[:, chunk])[:2]
            if not results:
                results = [part.new_empty(len(part), total, *part.shape[2:]) for part in parts]
            for result, part in zip(results, parts, strict=True):
                result[:, chunk] = part
        return results[0], results[1]

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_first: Tensor, grad_second: Tensor) -> tuple[None, Tensor, None]:
        (X,) = ctx.saved_tensors
        if X.shape[1] <= ctx.rows:
            gradient = ctx.pullback(grad_first, grad_second)
        else:
            parts = []
            for chunk in slices(X.shape[1], ctx.rows):
                *_, pullback = ctx.function(X[:, chunk])
                parts.append(pullback(grad_first[:, chunk], grad_second[:, chunk]))
            gradient = torch.cat(parts, 1)
        return None, gradient.sum_to_size(X.shape), None


def apply_with_pullback(
    function: Callable[[Tensor], WithPullback], X: Tensor, rows: int
) -> tuple[Tensor, Tensor]:
    """Run a function that returns two tensors and their pullback, as one autograd node.

    Axis 1 of X and of both results is cut into chunks of `rows`.
    """
    return _Pullback.apply(function, X, rows)
