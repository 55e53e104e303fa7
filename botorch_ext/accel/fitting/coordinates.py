"""The trainable parameters of a model as one row of numbers for each member of its batch.

A prior is on the constrained value, with no Jacobian, so the maximum is the same in any
coordinates. Here a positive value is searched by its logarithm, and a constraint is a bound.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gpytorch.constraints import Interval
from torch import Tensor
from torch.nn import Parameter

from botorch_ext.accel.fallback import FallBack

# A transformed constraint reaches its ends only at infinite raw values. A value stays away from
# them by this share of its size.
_MARGIN = 1e-6
# The greatest size of a logarithm that no constraint bounds.
_LOG_LIMITS = {torch.float64: 60.0, torch.float32: 30.0}


def as_array(tensor: Tensor) -> np.ndarray:
    """A tensor as a float64 array on the host."""
    return tensor.detach().cpu().numpy().astype(float, copy=False)


@dataclass(frozen=True, eq=False)
class Hyperparameter:
    """A trainable parameter, and where its coordinates are.

    Attributes:
        name: As in `named_parameters`.
        raw: The model's own.
        constraint: That which gives the value from it.
        columns: Its place in a row.
        is_log: Whether the coordinates are the logarithms of the value.
    """

    name: str
    raw: Parameter
    constraint: Interval | None
    columns: slice
    is_log: bool

    @property
    def is_transformed(self) -> bool:
        """Whether the value differs from the raw parameter."""
        return self.constraint is not None and self.constraint.enforced

    def value(self) -> Tensor:
        """The parameter's constrained value, as the model has it now."""
        return self.raw if self.constraint is None else self.constraint.transform(self.raw)

    def assign(self, value: Tensor) -> None:
        """Change the model, in place as BoTorch does. Autograd must be off."""
        raw = value.reshape(self.raw.shape)
        if self.constraint is not None:
            raw = self.constraint.inverse_transform(raw)
        self.raw.copy_(raw)


class Coordinates:
    """A model's trainable parameters as an `M x D` array, for the M GPs of its batch.

    Attributes:
        start: Where the model is, or the nearest point within the bounds.
        lower: The bounds of the search.
        upper: Likewise.
        is_log: Which of the D coordinates are logarithms.
    """

    def __init__(self, mll: Any, batch_shape: torch.Size) -> None:
        self.batch_shape = batch_shape
        self.parameters: list[Hyperparameter] = []
        blocks = [
            self._add(name, raw, constraint)
            for name, raw, constraint in mll.named_parameters_and_constraints()
            if raw.requires_grad and raw.numel()
        ]
        if not blocks:
            raise FallBack("no parameter is trainable")
        values, self._least, self._greatest = np.concatenate(blocks, -1)
        self.is_log = np.zeros(values.shape[1], dtype=bool)
        for parameter in self.parameters:
            self.is_log[parameter.columns] = parameter.is_log
        self.device = self.parameters[0].raw.device
        self.lower = self._point_of(self._least)
        self.upper = self._point_of(self._greatest)
        self.start = self._point_of(values)
        self._position = np.full_like(self.start, np.nan)

    def _add(self, name: str, raw: Parameter, constraint: Interval | None) -> np.ndarray:
        """Give a parameter its columns. Returns its values and their two limits, stacked."""
        if raw.shape[: len(self.batch_shape)] != self.batch_shape:
            raise FallBack("the members of the batch share a parameter")
        if raw.dtype not in _LOG_LIMITS:
            raise FallBack(f"a parameter is {raw.dtype}")
        block = np.empty((3, *raw.shape))
        if constraint is None:
            block[0] = as_array(raw)
            block[1] = -math.inf
            block[2] = math.inf
        else:
            block[1:] = np.broadcast_arrays(*_limits(constraint), block[0])[:2]
            block[0] = as_array(constraint.transform(raw)).clip(*block[1:])

        block = block.reshape(3, self.batch_shape.numel(), -1)
        is_log = bool(block[1].min() >= 0 and block[0].min() > 0)
        first = self.parameters[-1].columns.stop if self.parameters else 0
        columns = slice(first, first + block.shape[-1])
        self.parameters.append(Hyperparameter(name, raw, constraint, columns, is_log))
        return block

    def _point_of(self, values: np.ndarray) -> np.ndarray:
        limit = math.exp(_LOG_LIMITS[self.parameters[0].raw.dtype])
        return np.where(self.is_log, np.log(values.clip(1 / limit, limit)), values)

    def restrict(self, parameter: Hyperparameter, least: Any, greatest: Any) -> None:
        """Keep a parameter's value strictly between two further limits."""
        low, high = (as_array(torch.as_tensor(end)) for end in (least, greatest))
        margin = _MARGIN * (high - low)
        inner = [np.full(parameter.raw.shape, end) for end in (low + margin, high - margin)]
        for limits in (self._least, self._greatest):
            own = limits[:, parameter.columns]
            own[:] = own.clip(*(end.reshape(own.shape) for end in inner))
        self.lower = self._point_of(self._least)
        self.upper = self._point_of(self._greatest)
        self.start = self.start.clip(self.lower, self.upper)

    def find(self, raw: Tensor) -> Hyperparameter | None:
        """The entry of one of the model's parameters, if it is trainable."""
        return next((entry for entry in self.parameters if entry.raw is raw), None)

    def logs_of(self, name: str) -> np.ndarray:
        """Which coordinates are the logarithms of a parameter with this name, in any module."""
        is_named = np.zeros_like(self.is_log)
        for parameter in self.parameters:
            is_named[parameter.columns] = parameter.name.rpartition(".")[2] == name
        return is_named & self.is_log

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """The derivative of each value by its coordinate."""
        return np.exp(x * self.is_log)

    @torch.no_grad()
    def assign(self, x: np.ndarray, members: np.ndarray | slice = slice(None)) -> None:
        """Move the model to a point, or some of its members."""
        if np.array_equal(self._position[members], x):
            return
        self._position[members] = x
        values = np.where(self.is_log, self.slopes(self._position), self._position)
        on_device = torch.from_numpy(values.clip(self._least, self._greatest)).to(self.device)
        for parameter in self.parameters:
            parameter.assign(on_device[:, parameter.columns])

    def pull_back(self, pulls: Sequence[tuple[Tensor, Tensor]]) -> np.ndarray:
        """The gradient where the model stands, from some tensors and the gradients by them."""
        pulls = [(tensor, by) for tensor, by in pulls if tensor.requires_grad]
        grad_raw = torch.autograd.grad(
            [tensor for tensor, _ in pulls],
            [parameter.raw for parameter in self.parameters],
            [by.sum_to_size(tensor.shape).to(tensor.dtype) for tensor, by in pulls],
            materialize_grads=True,
        )
        grad_value = dict(zip(self.parameters, grad_raw, strict=True))
        if transformed := [parameter for parameter in self.parameters if parameter.is_transformed]:
            values = [parameter.value() for parameter in transformed]
            raws = [parameter.raw for parameter in transformed]
            slopes = torch.autograd.grad(values, raws, list(map(torch.ones_like, values)))
            for parameter, slope in zip(transformed, slopes, strict=True):
                grad_value[parameter] = grad_value[parameter] / slope
        rows = [gradient.reshape(len(self.start), -1) for gradient in grad_value.values()]
        return as_array(torch.cat(rows, -1)) * self.slopes(self._position)


def _limits(constraint: Interval) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value that a finite raw parameter gives."""
    least = as_array(constraint.lower_bound)
    greatest = as_array(constraint.upper_bound)
    if not constraint.enforced:
        return least, greatest

    def margin(end: np.ndarray) -> np.ndarray:
        size = np.where(end == 0, _MARGIN * (greatest - least), abs(end))
        return np.where(np.isfinite(size), _MARGIN * size, 0.0)

    return least + margin(least), greatest - margin(greatest)
