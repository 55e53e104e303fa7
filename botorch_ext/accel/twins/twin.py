"""A copy of the user's criterion on frozen models."""

from collections.abc import Callable, Iterator
from typing import Any

from botorch.acquisition import AcquisitionFunction, OneShotAcquisitionFunction
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from botorch_ext._botorch import batch_shape, has_hooks, innermost, models_in
from botorch_ext.accel import internals
from botorch_ext.accel.readers.table import needs_only_the_posterior
from botorch_ext.accel.twins.shortcut import Shortcut
from botorch_ext.accel.twins.state import reachable, users_state
from botorch_ext.accel.twins.table import shortcut_class
from botorch_ext.acquisition.contracts import Criterion
from botorch_ext.acquisition.outcomes import Obstacle
from botorch_ext.models.frozen.expanded import freeze_with_expansion
from botorch_ext.optim.search.scoring import gradient_of_sum


class Twin:
    """The constructor raises `Obstacle` if the criterion cannot be copied.

    Attributes:
        original: The user's criterion, which is never called or changed before `hand_over`.
        criterion: The copy.
        refusal: Why no model is frozen, if none is.
        shortcuts: Those that its parts have taken, by their names. Its own is under "".
    """

    def __init__(self, original: AcquisitionFunction) -> None:
        if any(map(has_hooks, original.modules())):
            raise Obstacle("the criterion or its model has hooks")
        self.original = original
        self.refusal: str | None = "the criterion shows no model"
        self.shortcuts: dict[str, Shortcut] = {}
        self._frozen: dict[Model, Model] = {}
        self._methods: dict[AcquisitionFunction, dict[str, Callable[..., Any]]] = {}
        self._freeze_models()
        try:
            self.criterion = internals.copy_onto(original, self._frozen)
        except (RuntimeError, TypeError) as error:
            raise Obstacle(f"the criterion cannot be copied ({error})") from error
        self._state_at_first = users_state(self.criterion)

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
        for name, part in self.criterion.named_modules():
            if isinstance(part, AcquisitionFunction):
                yield name, part

    def take_shortcuts(self) -> list[str]:
        """Give each part its class's shortcut. Returns the reasons against the others."""
        reasons = []
        for name, part in list(self._parts()):
            kind = shortcut_class(part)
            if kind is None or name in self.shortcuts:
                continue
            try:
                self.shortcuts[name] = kind(part, self.original.get_submodule(name))
            except Obstacle as obstacle:
                reasons.append(str(obstacle))
            else:
                self.replace_methods(part, self.shortcuts[name].methods)
        return reasons

    def replace_methods(self, part: AcquisitionFunction, methods: dict[str, Any]) -> None:
        """For the copy alone, and not for its own copies."""
        self._methods.setdefault(part, {}).update(methods)
        vars(part).update(methods)

    @property
    def unknown_parts(self) -> list[AcquisitionFunction]:
        """Those that may keep state, or need more of a model than its posterior."""
        parts = self._parts()
        return [part for name, part in parts if name not in self.shortcuts and not _is_known(part)]

    def try_out(self, X: Tensor) -> None:
        """Raise an `Obstacle` unless the copy scores `b x q x d` points, and is the same after."""
        name = type(self.criterion).__name__
        if any(isinstance(part, OneShotAcquisitionFunction) for part in self.unknown_parts):
            raise Obstacle(f"this {name} needs fantasy models")
        users_parts = set(map(id, filter(_is_criterion, self.original.modules())))
        if not users_parts.isdisjoint(map(id, reachable(self.criterion))):
            raise Obstacle(f"a function in this {name} refers to the criterion itself")
        try:
            gradient_of_sum(self.criterion, X)
        except Exception as error:
            raise Obstacle(f"this {name} fails on the frozen model ({error!r})") from error
        self.check_state()

    def check_state(self) -> None:
        """Raise an `Obstacle` if the calls so far have changed what the user's objects hold."""
        if users_state(self.criterion) != self._state_at_first:
            raise Obstacle(f"this {type(self.criterion).__name__} keeps state")

    def on_users_models(self) -> AcquisitionFunction:
        """The copy as it now is, but on the user's models and with its class's own methods."""
        for part, methods in self._methods.items():
            for name in methods:
                del vars(part)[name]
        thawed = {frozen: model for model, frozen in self._frozen.items()}
        criterion = internals.copy_onto(self.criterion, thawed)
        for part, methods in self._methods.items():
            vars(part).update(methods)
        return criterion

    def hand_over(self) -> None:
        """As in BoTorch, the user's criterion keeps the samplers and paths that gave the values."""
        for name, part in self._parts():
            internals.hand_over(part, self.original.get_submodule(name))


def _is_criterion(module: object) -> bool:
    return isinstance(module, AcquisitionFunction)


def _is_known(criterion: AcquisitionFunction) -> bool:
    is_known_class = type(criterion).__module__.partition(".")[0] in ("botorch", "botorch_ext")
    is_known_wrapper = is_known_class and innermost(criterion) is not criterion
    return (
        isinstance(criterion, Criterion) or is_known_wrapper or needs_only_the_posterior(criterion)
    )
