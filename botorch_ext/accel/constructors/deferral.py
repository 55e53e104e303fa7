"""Building a qLogNEHVI whose sampled Pareto fronts are split into boxes only when it is first read.

All that depends on the model, on torch's generator or on GPyTorch's settings happens in the
constructor, as in BoTorch. What waits is a function of the sampled outcomes alone.

Until then the object is a shell without attributes. Whatever reads, sets or copies it reaches a
hook on its class, which completes it. The hooks stay for as long as any shell does, whether the
switch is on or off.
"""

import inspect
import threading
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.multi_objective import qLogNoisyExpectedHypervolumeImprovement
from torch import Tensor

from botorch_ext._botorch import batch_shape
from botorch_ext.accel.constructors.pruning import pruned_baseline
from botorch_ext.accel.fallback import Attempt, accounted, fast_or_botorchs, is_within_a_call
from botorch_ext.accel.readers.quick_front import QuickNoisyHypervolume
from botorch_ext.accel.readers.state import is_known_attribute
from botorch_ext.acquisition.outcomes import Obstacle
from botorch_ext.numerics.autodiff import no_grad_allowing_autograd

_CLASS = qLogNoisyExpectedHypervolumeImprovement
# BoTorch's pruning is as fast on a smaller baseline than this.
LEAST_PRUNED = 40
# The one entry of a shell's `__dict__`.
_KEY = "_unbuilt"
# Reentrant, since a shell may be collected at any time.
_lock = threading.RLock()
_num_shells = 0


@dataclass(frozen=True)
class _Unbuilt:
    """What a shell holds.

    Attributes:
        stand_in: The finished acquisition function, but with this package's boxes.
        release: Notes that there is one shell fewer.
    """

    stand_in: QuickNoisyHypervolume
    release: Callable[[], object]
    lock: threading.RLock = field(default_factory=threading.RLock)


def construct(
    constructor: Callable[..., None], acqf: AcquisitionFunction, /, *args: Any, **kwargs: Any
) -> None:
    """In place of qLogNEHVI's `__init__`, which is given as `constructor`."""
    by_botorch = partial(constructor, acqf, *args, **kwargs)
    if type(acqf) is not _CLASS or vars(acqf):
        # A subclass's constructor goes on to use what this one makes.
        by_botorch()
        return

    def fast(attempt: Attempt) -> AcquisitionFunction:
        arguments = _checked_arguments(constructor, args, kwargs)
        can_wait = _splits_fronts_one_by_one(arguments)
        if arguments["prune_baseline"] and len(arguments["X_baseline"]) >= LEAST_PRUNED:
            arguments |= {"X_baseline": pruned_baseline(arguments), "prune_baseline": False}
        elif not can_wait:
            raise Obstacle("there is little or nothing to prune, and no split of fronts to defer")
        cls = QuickNoisyHypervolume if can_wait else _CLASS
        built = cls.__new__(cls)
        constructor(built, **arguments)
        if not isinstance(built, QuickNoisyHypervolume):
            vars(acqf).update(vars(built))
        elif built.fronts_need_gradients:
            vars(acqf).update(built.attributes_with_botorchs_boxes())
        else:
            _add_shell()
            vars(acqf)[_KEY] = _Unbuilt(built, weakref.finalize(acqf, _drop_shell))
        route = "deferred" if is_deferred(acqf) else "quick pruning"
        attempt.took(route)
        return acqf

    fast_or_botorchs(_CLASS.__name__, fast, by_botorch)


def _checked_arguments(
    constructor: Callable[..., None], args: tuple, kwargs: dict[str, Any]
) -> dict[str, Any]:
    """All the constructor's arguments by name. Raises `Obstacle` unless they are the usual kind."""
    bound = inspect.signature(constructor).bind(None, *args, **kwargs)
    bound.apply_defaults()
    arguments = dict(bound.arguments)
    del arguments["self"]
    baseline = arguments["X_baseline"]
    if not (isinstance(baseline, Tensor) and baseline.dim() == 2 and len(baseline)):
        raise Obstacle("`X_baseline` is not an `n x d` tensor of one or more points")
    if batch_shape(arguments["model"]):
        raise Obstacle("the model is a batch of models")
    return arguments


def _splits_fronts_one_by_one(arguments: dict[str, Any]) -> bool:
    """Whether BoTorch would loop over the samples for exact boxes, and need them for nothing else.

    For two objectives it splits all the fronts at once.
    """
    is_exact = arguments["alpha"] == 0
    return len(arguments["ref_point"]) > 2 and is_exact and bool(arguments["incremental_nehvi"])


def is_deferred(acqf: object) -> bool:
    """Whether an acquisition function is still a shell."""
    return _KEY in vars(acqf)


def built_or_stand_in(acqf: AcquisitionFunction) -> AcquisitionFunction:
    """The acquisition function itself; or for a shell, its stand-in with the same samples."""
    unbuilt = vars(acqf).get(_KEY)
    return acqf if unbuilt is None else unbuilt.stand_in


def _build(acqf: torch.nn.Module) -> None:
    if (unbuilt := vars(acqf).get(_KEY)) is None:
        return
    with unbuilt.lock:
        if not is_deferred(acqf):
            return
        is_part_of_a_call = is_within_a_call()
        with accounted(_CLASS.__name__) as attempt, no_grad_allowing_autograd():
            if not is_part_of_a_call:
                attempt.took("built when read")
            vars(acqf).update(unbuilt.stand_in.attributes_with_botorchs_boxes())
        del vars(acqf)[_KEY]
        unbuilt.release()


def _getattr(acqf: AcquisitionFunction, name: str) -> Any:
    unbuilt = vars(acqf).get(_KEY)
    if unbuilt is not None and name == "model":
        return unbuilt.stand_in.model
    # Ax, for one, asks whether the object has what only other classes do.
    if is_known_attribute(acqf, name):
        _build(acqf)
    if name in vars(acqf):
        return vars(acqf)[name]
    return torch.nn.Module.__getattr__(acqf, name)


def _setattr(acqf: torch.nn.Module, name: str, value: Any) -> None:
    _build(acqf)
    torch.nn.Module.__setattr__(acqf, name, value)


def _getstate(acqf: torch.nn.Module) -> dict[str, Any]:
    _build(acqf)
    return torch.nn.Module.__getstate__(acqf)


_HOOKS = {"__getattr__": _getattr, "__setattr__": _setattr, "__getstate__": _getstate}


def _add_shell() -> None:
    global _num_shells
    with _lock:
        _num_shells += 1
        for name, hook in _HOOKS.items():
            setattr(_CLASS, name, hook)


def _drop_shell() -> None:
    global _num_shells
    with _lock:
        _num_shells -= 1
        if not _num_shells:
            for name in _HOOKS:
                delattr(_CLASS, name)
