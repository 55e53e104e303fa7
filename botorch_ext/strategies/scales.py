"""The unit in which a strategy's MGFI measures improvement."""

from collections.abc import Callable
from typing import Literal

from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.strategies.core.step import Step

Scale = Literal["std"] | float | Callable[[Tensor], float | Tensor]


def checked_scale(scale: Scale, criterion: str) -> Scale:
    """The argument, or a `ValueError`."""
    if isinstance(scale, str):
        check.choice("scale", scale, ("std",))
        return scale
    if criterion != "mgfi":
        raise ValueError(f"Only 'mgfi' has a `scale`; got one for {criterion!r}.")
    return scale if callable(scale) else float(check.positive("scale", scale))


def scale_at(scale: Scale, step: Step) -> Tensor:
    """In the units of `step.Y`."""
    if isinstance(scale, str):
        return step.Y.std()
    unit = step.Y.new_ones(()) if step.units is None else step.units[0]
    value = scale(step.Y[:, 0] * unit) if callable(scale) else scale
    return check.positive("scale", value).to(unit.device) / unit
