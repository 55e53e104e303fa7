"""Evaluation in bounded memory."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

# How many numbers a temporary tensor should hold. On a CPU, those that fit the cache are faster
# than large ones; a GPU wants few launches.
_CPU_CHUNK = 2**17
_ACCELERATOR_CHUNK = 2**24


def chunk_rows(width: int, device: torch.device, least: int = 1) -> int:
    """How many rows of `width` numbers to process at once."""
    budget = _CPU_CHUNK if device.type == "cpu" else _ACCELERATOR_CHUNK
    return max(least, budget // max(width, 1))


def slices(total: int, size: int) -> list[slice]:
    """Consecutive slices of `size` that cover `total` rows."""
    return [slice(start, start + size) for start in range(0, total, size)]


def map_rows(function: Callable[[Tensor], Tensor], X: Tensor, rows: int) -> Tensor:
    """Apply `function` to `rows` leading rows at a time; the backward pass recomputes them."""
    if len(X) <= rows:
        return function(X)
    chunks = slices(len(X), rows)
    if torch.is_grad_enabled() and X.requires_grad:
        parts = [
            checkpoint(function, X[chunk], use_reentrant=False, preserve_rng_state=False)
            for chunk in chunks
        ]
        return torch.cat(parts)
    # Small results kept between large temporaries would fragment the heap, so allocate once.
    first = function(X[:rows])
    result = first.new_empty(len(X), *first.shape[1:])
    result[:rows] = first
    for chunk in chunks[1:]:
        result[chunk] = function(X[chunk])
    return result
