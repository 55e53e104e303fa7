"""A criterion of BoTorch's own class that holds nothing but its recipe, until it is first read.

Such a shell has no attributes, so whatever reads, sets or copies one reaches a hook on its class,
which builds it. The hooks stay for as long as any shell does, whether the switch is on or off.
"""

import threading
import weakref
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction

from botorch_ext.accel.constructors.recipes import Recipe
from botorch_ext.accel.fallback import Attempt, accounted, fast_or_botorchs, is_within_a_call
from botorch_ext.accel.readers.state import is_known_attribute

# Where a shell keeps its recipe, and the call that says it is a shell no more.
_KEY = "_unbuilt"
# Reentrant, since a shell may be collected at any time.
_lock = threading.RLock()
_num_shells: Counter[type] = Counter()


def construct(
    kind: type[Recipe],
    constructor: Callable[..., None],
    criterion: AcquisitionFunction,
    /,
    *args: Any,
    **kwargs: Any,
) -> None:
    """In place of BoTorch's `constructor`."""
    build_now = partial(constructor, criterion, *args, **kwargs)
    if type(criterion) is not kind.criterion or vars(criterion):
        # A subclass's constructor goes on to use what this one makes.
        build_now()
        return

    def defer(attempt: Attempt) -> Recipe:
        recipe = kind(constructor, args, kwargs)
        _add_shell(kind.criterion)
        vars(criterion)[_KEY] = recipe, weakref.finalize(criterion, _drop_shell, kind.criterion)
        attempt.took("deferred")
        return recipe

    fast_or_botorchs(kind.criterion.__name__, defer, build_now)


def is_deferred(criterion: object) -> bool:
    """Whether it is still a shell."""
    return _KEY in vars(criterion)


def built_or_stand_in(criterion: AcquisitionFunction) -> AcquisitionFunction:
    """The criterion; or for a shell that is slow to build, a stand-in with the same draws."""
    if (unbuilt := vars(criterion).get(_KEY)) is not None:
        recipe, _ = unbuilt
        with recipe.lock:
            if is_deferred(criterion) and recipe.stand_in is not None:
                return recipe.stand_in
    _build(criterion)
    return criterion


def _build(criterion: torch.nn.Module) -> None:
    if (unbuilt := vars(criterion).get(_KEY)) is None:
        return
    recipe, release = unbuilt
    with recipe.lock:
        if not is_deferred(criterion):
            return
        is_part_of_a_call = is_within_a_call()
        with accounted(type(criterion).__name__) as attempt:
            if not is_part_of_a_call:
                attempt.took("built when read")
            vars(criterion).update(vars(recipe.build()))
        del vars(criterion)[_KEY]
        release()


def _getattr(criterion: AcquisitionFunction, name: str) -> Any:
    unbuilt = vars(criterion).get(_KEY)
    if unbuilt is not None and name == "model":
        return unbuilt[0].model
    # Ax, for one, asks whether the criterion has what only other classes do.
    if is_known_attribute(criterion, name):
        _build(criterion)
    if name in vars(criterion):
        return vars(criterion)[name]
    return torch.nn.Module.__getattr__(criterion, name)


def _setattr(criterion: torch.nn.Module, name: str, value: Any) -> None:
    _build(criterion)
    torch.nn.Module.__setattr__(criterion, name, value)


def _getstate(criterion: torch.nn.Module) -> dict[str, Any]:
    _build(criterion)
    return torch.nn.Module.__getstate__(criterion)


_HOOKS = {"__getattr__": _getattr, "__setattr__": _setattr, "__getstate__": _getstate}


def _add_shell(cls: type) -> None:
    with _lock:
        _num_shells[cls] += 1
        for name, hook in _HOOKS.items():
            setattr(cls, name, hook)


def _drop_shell(cls: type) -> None:
    with _lock:
        _num_shells[cls] -= 1
        if not _num_shells[cls]:
            for name in _HOOKS:
                delattr(cls, name)
