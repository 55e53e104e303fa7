"""Finding out whether an acquisition function keeps state, which a search on a copy would lose."""

import inspect
import pickle
from collections import deque
from collections.abc import Iterator, Mapping
from functools import partial
from types import FunctionType, MethodType, ModuleType
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from botorch.sampling import MCSampler
from torch import Tensor

from botorch_ext.accel.internals import attributes_of, instance_attributes
from botorch_ext.accel.readers.table import needs_only_the_posterior
from botorch_ext.accel.twins.shortcut import Shortcut
from botorch_ext.accel.twins.table import shortcut_class

# The packages whose classes are known to keep nothing from one call to the next but caches.
_LIBRARIES = {"botorch", "botorch_ext", "builtins", "collections", "functools", "gpytorch", "torch"}
# What keeps caches of its own, or is code.
_OPAQUE = (Model, MCSampler, Shortcut, ModuleType, type)
# Attributes that a subclass inherits, and that change during any search.
_WORKING_ATTRIBUTES = {
    # BoTorch's notes for one call, and what it makes at the first call.
    *("q_in", "q_out", "q_subset_indices", "baseline_samples", "baseline_obj"),
    *("samples", "batch_size"),
    # What BoTorch derives from the pending points.
    *("X_pending", "_full_X_baseline", "_X_baseline_and_pending", "_baseline_L"),
    *("_baseline_best_f", "partitioning", "cell_lower_bounds", "cell_upper_bounds", "_prev_nehvi"),
    "posterior_max_values",
    # This package's caches, and the methods that it replaces in a copy.
    *("_last_read", "_pending", "_depth", "_has_checked_tail", "_start", "_front_gain", "_finding"),
    *("forward", "evaluate", "compute_best_f"),
}


def users_state(acqf: torch.nn.Module) -> list[object]:
    """The values held by the objects of the user's own classes within an acquisition function.

    Variables of closures and modules are left out, since a copy shares them with the original.
    """
    held = _walk(acqf, with_closures=False, is_users=False, seen={})
    return [_fingerprint(value) for value, is_users in held if is_users]


def reachable(acqf: torch.nn.Module) -> list[Any]:
    """Every object that an acquisition function holds or that its functions refer to."""
    return [value for value, _ in _walk(acqf, with_closures=True, is_users=False, seen={})]


def _walk(
    value: Any, with_closures: bool, is_users: bool, seen: dict[int, object]
) -> Iterator[tuple[Any, bool]]:
    """A value and all within it, each with whether an object of the user's class holds it."""
    if value is None or isinstance(value, _OPAQUE) or id(value) in seen:
        return
    is_users = is_users or _is_of_users_class(value)
    yield value, is_users
    parts = _parts(value, with_closures)
    if parts:
        seen[id(value)] = value
    for part in parts:
        yield from _walk(part, with_closures, is_users, seen)


def _is_of_users_class(value: Any) -> bool:
    """False for a subclass that replaces no method of a class that the fast routes know."""
    if type(value).__module__.partition(".")[0] in _LIBRARIES:
        return False
    if isinstance(value, AcquisitionFunction):
        return not (needs_only_the_posterior(value) or shortcut_class(value))
    return True


def _parts(value: Any, with_closures: bool) -> list[Any]:
    """What a value holds directly. The keys of a mapping count too."""
    if isinstance(value, Tensor):
        return []
    if isinstance(value, torch.nn.Module):
        held = attributes_of(value).items()
        if isinstance(value, AcquisitionFunction):
            return [part for name, part in held if name not in _WORKING_ATTRIBUTES]
        return [part for _, part in held]
    if isinstance(value, FunctionType):
        return _variables_of(value) if with_closures else []
    if isinstance(value, MethodType):
        return [value.__self__]
    if isinstance(value, partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, Mapping):
        return [*value.keys(), *value.values()]
    if isinstance(value, list | tuple | set | deque):
        return list(value)
    return list(instance_attributes(value).values())


def _variables_of(function: FunctionType) -> list[Any]:
    variables = inspect.getclosurevars(function)
    used = [*variables.nonlocals.values(), *variables.globals.values()]
    return [value for value in used if not isinstance(value, FunctionType)]


def _fingerprint(value: Any) -> object:
    """What changes when a value is written to, apart from the values that `_parts` finds in it."""
    if isinstance(value, Tensor):
        # By value: a write through `.data` or NumPy leaves a tensor's version as it is.
        numbers = value.detach().to_dense().flatten().contiguous().cpu()
        return value.shape, numbers.view(torch.uint8).numpy().tobytes()
    if isinstance(value, torch.nn.Module | FunctionType | MethodType) or _parts(value, False):
        return type(value)
    try:
        # Numbers, text, arrays, empty containers, and objects written in C, such as generators.
        return pickle.dumps(value)
    except Exception:
        return type(value)
