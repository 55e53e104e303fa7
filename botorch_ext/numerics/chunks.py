"""Evaluation in bounded memory."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

# How many numbers a temporary tensor should hold on a CPU, where those that fit the cache are
# faster than large ones.
_CPU_CHUNK = 2**17
_CPU_BUDGET = 2**30
# A GPU wants few launches, so its chunks are as large as this share of its memory allows.
_SHARE_OF_MEMORY = 0.25
# That of a device which does not say how much it has.
_ASSUMED_MEMORY = 8 * 2**30
# A chunk's formulas and their derivatives hold up to so many temporaries at once.
_TEMPORARIES = 64
_BYTES_PER_NUMBER = 8

_MOST_NUMBERS: ContextVar[int | None] = ContextVar("most_numbers", default=None)


@cache
def memory_budget(device: torch.device) -> int:
    """How many bytes one piece of work may take up on a device."""
    if device.type == "cpu":
        return _CPU_BUDGET
    total = _ASSUMED_MEMORY
    if device.type == "cuda":
        total = torch.cuda.get_device_properties(device).total_memory
    return int(_SHARE_OF_MEMORY * total)


@contextmanager
def chunks_of_at_most(numbers: int | None) -> Iterator[None]:
    """Keep a GPU's temporaries to so many numbers, though never below the size of a CPU's."""
    token = _MOST_NUMBERS.set(numbers)
    try:
        yield
    finally:
        _MOST_NUMBERS.reset(token)


def chunk_rows(width: int, device: torch.device, least: int = 1, caches: int = 1) -> int:
    """How many rows of `width` numbers to process at once.

    Args:
        width: How many numbers a row has in the largest temporary.
        device: Where the work is done.
        least: The fewest rows that are worth a call.
        caches: On a CPU, how many times larger than the cache a chunk may be.
    """
    if device.type == "cpu":
        return max(least, _CPU_CHUNK // max(width // caches, 1))
    numbers = memory_budget(device) // (_TEMPORARIES * _BYTES_PER_NUMBER)
    if (most := _MOST_NUMBERS.get()) is not None:
        numbers = min(numbers, max(most, _CPU_CHUNK))
    return max(least, numbers // max(width, 1))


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
