"""Proving that an objective ignores X, by watching what it does with its arguments.

Values at trial points cannot show this: a cost may apply to one point in a million. But an
objective that applies no operation to X, and takes no branch by the values of the samples, applies
none at any other point either.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from botorch_ext.acquisition.core.probing.obstacle import Obstacle

# What may be asked of a tensor without learning any of its values.
_LAYOUT_PROPERTIES = ("shape", "ndim", "dtype", "device", "is_cuda", "requires_grad")
_LAYOUT_QUERIES = {
    *(vars(Tensor.__base__)[name].__get__ for name in _LAYOUT_PROPERTIES),
    Tensor.__len__,
    Tensor.dim,
    Tensor.is_floating_point,
    Tensor.ndimension,
    Tensor.numel,
    Tensor.size,
}


def check_ignores_x(
    objective: Callable[[Tensor, Tensor], Tensor], samples: Tensor, X: Tensor
) -> None:
    """Raise an `Obstacle` unless `objective(samples, X)` is sure not to depend on X's values."""
    points = _Points(X.clone())
    watcher = _Watcher(samples.clone())
    try:
        with watcher:
            objective(watcher.samples, points)
    except Exception as error:
        if not points.was_used:
            raise Obstacle(f"the objective failed when it was watched ({error!r})") from error
    if points.was_used:
        raise Obstacle("the objective depends on X")
    if watcher.has_read_values:
        raise Obstacle("the objective takes values out of torch, and so may depend on X")


class _Points(Tensor):
    """A tensor that notes its use in TorchScript, whose operations `_Watcher` does not see."""

    wrapped: Tensor
    was_used = False

    def __new__(cls, X: Tensor) -> "_Points":
        points = Tensor._make_wrapper_subclass(cls, X.shape, dtype=X.dtype, device=X.device)
        points.wrapped = X
        return points

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        _note_use(tensors_in([args, kwargs]))
        keywords = {name: _unwrapped(value) for name, value in (kwargs or {}).items()}
        return function(*_unwrapped(args), **keywords)


def _unwrapped(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_unwrapped(item) for item in value]
    return value.wrapped if isinstance(value, _Points) else value


def _note_use(operands: Iterable[Tensor]) -> None:
    for operand in operands:
        if isinstance(operand, _Points):
            operand.was_used = True


class _Watcher(TorchFunctionMode):
    """Notes any operation on X, and any that turns the samples into numbers, flags or arrays."""

    def __init__(self, samples: Tensor) -> None:
        super().__init__()
        self.samples = samples
        self.has_read_values = False
        # By identity. Holding the tensors keeps new ones from taking their identities.
        self._derived_from_samples = {id(samples): samples}

    def __torch_function__(
        self,
        function: Callable[..., Any],
        types: Sequence[type],
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        if function in _LAYOUT_QUERIES:
            return function(*args, **(kwargs or {}))
        operands = tensors_in([args, kwargs])
        _note_use(operands)
        result = function(*args, **(kwargs or {}))
        if any(id(operand) in self._derived_from_samples for operand in operands):
            # An assignment returns None, and writes into its first operand.
            outputs = operands[:1] if result is None else tensors_in(result)
            self.has_read_values |= not outputs
            self._derived_from_samples.update((id(output), output) for output in outputs)
        return result


def tensors_in(value: object) -> list[Tensor]:
    """The tensors in nested arguments or results."""
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return [tensor for item in value for tensor in tensors_in(item)]
    return [value] if isinstance(value, Tensor) else []
