"""Hand-written derivatives as single autograd nodes, and evaluation in bounded memory."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.utils.checkpoint import checkpoint

Partials = tuple[Tensor, ...]
Formula = Callable[..., Partials]
Pullback = Callable[..., Tensor]
Pulled = tuple[Tensor, Tensor, Pullback]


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


def chunk_rows(width: int, device: torch.device, least: int = 1) -> int:
    """How many rows of `width` numbers to process at once.

    On a CPU, temporaries that fit the cache are faster than large ones; a GPU wants few launches.
    """
    budget = 2**17 if device.type == "cpu" else 2**24
    return max(least, budget // max(width, 1))


def map_rows(function: Callable[[Tensor], Tensor], X: Tensor, rows: int) -> Tensor:
    """Apply `function` to `rows` leading rows at a time; the backward pass recomputes them."""
    if len(X) <= rows:
        return function(X)
    if torch.is_grad_enabled() and X.requires_grad:
        parts = (
            checkpoint(
                function, X[start : start + rows], use_reentrant=False, preserve_rng_state=False
            )
            for start in range(0, len(X), rows)
        )
        return torch.cat(list(parts))
    # Small results kept between large temporaries would fragment the heap, so allocate once.
    first = function(X[:rows])
    result = first.new_empty(len(X), *first.shape[1:])
    result[:rows] = first
    for start in range(rows, len(X), rows):
        result[start : start + rows] = function(X[start : start + rows])
    return result


def narrow(value: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast a float64 log-value or derivative down, so that even its square stays finite."""
    return value if dtype == torch.float64 else value.clamp(-1e18, 1e18).to(dtype)


class _Formula(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, formula: Formula, *inputs: Tensor) -> Tensor:
        value, *partials = formula(*(x.double() for x in inputs))
        ctx.save_for_backward(*partials)
        ctx.layouts = [(x.shape, x.dtype) for x in inputs]
        return value

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        pairs = zip(ctx.saved_tensors, ctx.layouts, strict=True)
        return None, *(narrow((grad * p).sum_to_size(shape), dtype) for p, (shape, dtype) in pairs)


def differentiable(formula: Formula, *inputs: Tensor) -> Tensor:
    """The float64 value of `formula(*inputs)`, with its partials as the backward pass."""
    return _Formula.apply(formula, *inputs)


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, function: Callable[[Tensor], Pulled], X: Tensor, rows: int
    ) -> tuple[Tensor, Tensor]:
        ctx.function, ctx.rows = function, rows
        ctx.save_for_backward(X)
        if X.shape[1] <= rows:
            first, second, ctx.pullback = function(X)
            # The pullback must not hold the very tensors that own this node: that is a cycle.
            return first.detach(), second.detach()
        results: list[Tensor] = []
        for start in range(0, X.shape[1], rows):
            parts = function(X[:, start : start + rows])[:2]
            results = results or [p.new_empty(len(p), X.shape[1], *p.shape[2:]) for p in parts]
            for result, part in zip(results, parts, strict=True):
                result[:, start : start + rows] = part
        return results[0], results[1]

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, first: Tensor, second: Tensor) -> tuple[None, Tensor, None]:
        (X,) = ctx.saved_tensors
        if X.shape[1] <= ctx.rows:
            grad = ctx.pullback(first, second)
        else:
            cuts = (slice(start, start + ctx.rows) for start in range(0, X.shape[1], ctx.rows))
            grad = torch.cat([ctx.function(X[:, c])[2](first[:, c], second[:, c]) for c in cuts], 1)
        return None, grad.sum_to_size(X.shape), None


def fused(function: Callable[[Tensor], Pulled], X: Tensor, rows: int) -> tuple[Tensor, Tensor]:
    """Run a function that returns two tensors and their pullback, as one autograd node.

    Axis 1 of X and of both results is cut into chunks of `rows`.
    """
    return _Fused.apply(function, X, rows)
