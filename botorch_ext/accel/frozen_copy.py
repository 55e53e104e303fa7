"""A copy of the user's acquisition function on frozen models, which is maximised in its place."""

import inspect
import pickle
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from types import FunctionType, MethodType, ModuleType
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction, OneShotAcquisitionFunction
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.sampling import MCSampler
from torch import Tensor

from botorch_ext._botorch import batch_shape, has_hooks, innermost, models_in
from botorch_ext.accel import internals
from botorch_ext.accel.fallback import FallBack
from botorch_ext.accel.forwards.base import FastForward
from botorch_ext.accel.internals import attributes_of, instance_attributes
from botorch_ext.accel.registry import support_for
from botorch_ext.acquisition.contracts import Criterion
from botorch_ext.acquisition.outcomes import NoClosedForm
from botorch_ext.models.frozen.expanded import freeze_with_expansion
from botorch_ext.optim.search.scoring import gradient_of_sum

# Finding out whether an acquisition function keeps state, which a search on a copy would lose.

# The packages whose classes are known to keep nothing from one call to the next but caches.
_LIBRARIES = {"botorch", "botorch_ext", "builtins", "collections", "functools", "gpytorch", "torch"}
# What keeps caches of its own, or is code.
_OPAQUE = (Model, MCSampler, FastForward, ModuleType, type)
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
    *("forward", "evaluate", "compute_best_f", internals.UTILITIES_METHOD),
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
    """Whether a value's class is the user's. A subclass that changes no method is not."""
    if type(value).__module__.partition(".")[0] in _LIBRARIES:
        return False
    if isinstance(value, AcquisitionFunction):
        return not (support_for(value))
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


# A copy of the user's acquisition function on frozen models.


class FrozenCopy:
    """An acquisition function copied onto frozen models. Raises `FallBack` if it cannot be.

    Attributes:
        original: The user's acquisition function, which is never called or changed before
            `hand_over`.
        acqf: The copy.
        refusal: Why no model is frozen, if none is.
        fast_forwards: The fast forwards of its parts, by their names. Its own is under "".
    """

    def __init__(self, original: AcquisitionFunction) -> None:
        if any(map(has_hooks, original.modules())):
            raise FallBack("the acquisition function or its model has hooks")
        self.original = original
        self.refusal: str | None = "the acquisition function shows no model"
        self.fast_forwards: dict[str, FastForward] = {}
        self._frozen: dict[Model, Model] = {}
        self._methods: dict[AcquisitionFunction, dict[str, Callable[..., Any]]] = {}
        self._freeze_models()
        try:
            self.acqf = internals.copy_onto(original, self._frozen)
        except (RuntimeError, TypeError) as error:
            raise FallBack(f"the acquisition function cannot be copied ({error})") from error
        self._state_at_first = users_state(self.acqf)

    @property
    def is_frozen(self) -> bool:
        """Whether any of the copy's models is frozen. If none is, it shares the user's."""
        return self.refusal is None

    def _freeze_models(self) -> None:
        reasons = []
        for position, model in enumerate(models_in(self.original)):
            # A further batch of models holds fantasies, whose parameters do not say all of them.
            if position and batch_shape(model):
                continue
            try:
                self._frozen[model] = freeze_with_expansion(model)
            except (UnsupportedError, ValueError) as error:
                reasons.append(str(error).partition(". Use")[0])
        self.refusal = None if self._frozen else next(iter(reasons), self.refusal)

    def _parts(self) -> Iterator[tuple[str, AcquisitionFunction]]:
        for name, part in self.acqf.named_modules():
            if isinstance(part, AcquisitionFunction):
                yield name, part

    def use_fast_forwards(self) -> list[str]:
        """Give each part its class's fast forward. Returns the reasons for any refusal."""
        reasons = []
        for name, part in list(self._parts()):
            support = support_for(part)
            if support is None or support.fast_forward is None or name in self.fast_forwards:
                continue
            try:
                self.fast_forwards[name] = support.fast_forward(
                    part, self.original.get_submodule(name)
                )
            except (FallBack, NoClosedForm) as reason:
                reasons.append(str(reason))
            else:
                self.replace_methods(part, self.fast_forwards[name].methods)
        return reasons

    def replace_methods(self, part: AcquisitionFunction, methods: dict[str, Any]) -> None:
        """Replace methods of one part of this copy. Further copies of it get their class's own."""
        self._methods.setdefault(part, {}).update(methods)
        vars(part).update(methods)

    @property
    def unknown_parts(self) -> list[AcquisitionFunction]:
        """The acquisition functions within that may keep state, or need more than a posterior."""
        parts = self._parts()
        return [
            part for name, part in parts if name not in self.fast_forwards and not _is_known(part)
        ]

    def try_out(self, X: Tensor) -> None:
        """Raise `FallBack` unless the copy scores `b x q x d` points, and is the same after."""
        name = type(self.acqf).__name__
        if any(isinstance(part, OneShotAcquisitionFunction) for part in self.unknown_parts):
            raise FallBack(f"this {name} needs fantasy models")
        users_parts = set(map(id, filter(_is_acqf, self.original.modules())))
        if not users_parts.isdisjoint(map(id, reachable(self.acqf))):
            raise FallBack(f"a function in this {name} refers to the acquisition function itself")
        try:
            gradient_of_sum(self.acqf, X)
        except Exception as error:
            raise FallBack(f"this {name} fails on the frozen model ({error!r})") from error
        self.check_state()

    def check_state(self) -> None:
        """Raise `FallBack` if the calls so far have changed what the user's objects hold."""
        if users_state(self.acqf) != self._state_at_first:
            raise FallBack(f"this {type(self.acqf).__name__} keeps state")

    def on_users_models(self) -> AcquisitionFunction:
        """The copy as it now is, but on the user's models and with its class's own methods."""
        for part, methods in self._methods.items():
            for name in methods:
                del vars(part)[name]
        thawed = {frozen: model for model, frozen in self._frozen.items()}
        acqf = internals.copy_onto(self.acqf, thawed)
        for part, methods in self._methods.items():
            vars(part).update(methods)
        return acqf

    def hand_over(self) -> None:
        """Give the user's object the samplers and paths that gave the values, as BoTorch would."""
        for name, part in self._parts():
            internals.hand_over(part, self.original.get_submodule(name))


def _is_acqf(module: object) -> bool:
    return isinstance(module, AcquisitionFunction)


def _is_known(acqf: AcquisitionFunction) -> bool:
    is_known_class = type(acqf).__module__.partition(".")[0] in ("botorch", "botorch_ext")
    is_known_wrapper = is_known_class and innermost(acqf) is not acqf
    support = support_for(acqf)
    needs_only_the_posterior = support is not None and not support.is_formula
    return isinstance(acqf, Criterion) or is_known_wrapper or needs_only_the_posterior
