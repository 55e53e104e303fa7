"""Finding out whether a criterion of an unknown class keeps state, which a copy would lose."""

import inspect
from collections import deque
from collections.abc import Iterator, Mapping
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model
from botorch.sampling import MCSampler
from torch import Tensor

from botorch_ext._botorch import version_of
from botorch_ext.accel.internals import attributes_of
from botorch_ext.accel.twins.shortcut import Shortcut

# What keeps caches of its own, or is code.
_OPAQUE = (Model, MCSampler, Shortcut, ModuleType, type)
_DEEPEST = 8
# What BoTorch's noisy criteria note down at each call, for that call.
_SCRATCH = ("q_in", "q_out", "q_subset_indices", "baseline_samples", "baseline_obj")


def reachable(value: Any, depth: int = 0) -> Iterator[Any]:
    """The value and all that it holds, down to tensors and plain values."""
    if isinstance(value, _OPAQUE) or value is None or depth > _DEEPEST:
        return
    yield value
    for part in _parts(value):
        yield from reachable(part, depth + 1)


def _parts(value: Any) -> list[Any]:
    if isinstance(value, torch.nn.Module):
        return [part for name, part in attributes_of(value).items() if name not in _SCRATCH]
    if isinstance(value, FunctionType):
        variables = inspect.getclosurevars(value)
        used = [*variables.nonlocals.values(), *variables.globals.values()]
        return [part for part in used if not isinstance(part, FunctionType)]
    if isinstance(value, Mapping):
        return list(value.values())
    if isinstance(value, list | tuple | set | deque):
        return list(value)
    is_data = isinstance(value, Tensor) or inspect.ismethod(value)
    return [] if is_data else list(getattr(value, "__dict__", {}).values())


class Snapshot:
    """All that a criterion holds, besides its models and samplers."""

    def __init__(self, criterion: torch.nn.Module) -> None:
        # Kept, so that no new object can take the identity of one of them.
        self.objects = list(reachable(criterion))
        self.marks = list(map(_mark, self.objects))


def _mark(value: Any) -> object:
    """What changes when the value is replaced or written to."""
    if isinstance(value, Tensor):
        return id(value), version_of(value)
    if isinstance(value, np.ndarray):
        return value.tobytes()
    return id(value)
