"""The axes along which GPs are batched: problems, ensemble members and outputs.

| axis | letter | what happens along it |
| --- | --- | --- |
| independent problems | R | nothing is shared or reduced |
| members of an ensemble | E | acquisition values are averaged, in logs for log forms |
| outputs | m | the formula combines them, and their gradients by x are summed |
| restarts or candidates | b, N | the best is taken, for each problem |

As in BoTorch, the problems follow the candidates: a set of points is `N x (R) x d`, and their
outcomes are `N x (R) x m`. An axis in brackets is left out by a model that does not have it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

# Some of R problems by their indices, or one of them, which then loses its problem axis.
Selection = list[int] | int


@dataclass(frozen=True)
class Axes:
    """The shape of a set of independent GPs: one for each output, problem and ensemble member.

    Batched matrix products want them on a single axis, of length M = m R E and in that order. The
    methods here convert between that flat form and the one with an axis for each.

    Attributes:
        outputs: m.
        problems: (R,), or () for a single problem. Fantasy models may have several such axes.
        ensemble: (E,), or () for a model that is no ensemble.
    """

    outputs: int = 1
    problems: tuple[int, ...] = ()
    ensemble: tuple[int, ...] = ()

    @cached_property
    def batch_shape(self) -> tuple[int, ...]:
        """`(R) x (E)`, which is the `batch_shape` of the BoTorch model."""
        return *self.problems, *self.ensemble

    @cached_property
    def num_problems(self) -> int:
        """R, which is 1 for a single problem."""
        return math.prod(self.problems)

    @cached_property
    def num_gps(self) -> int:
        """M."""
        return self.outputs * math.prod(self.batch_shape)

    def flatten_points(self, X: Tensor) -> Tensor:
        """Give each GP its problem's points: from `N x R x d` to `M x N x d`.

        The GPs of a single problem share one `1 x N x d` set.
        """
        by_problem = X.transpose(0, 1)
        if self.num_problems in (1, self.num_gps):
            return by_problem
        shape = self.outputs, self.num_problems, math.prod(self.ensemble), len(X), X.shape[-1]
        return by_problem.unsqueeze(1).expand(shape).flatten(0, 2)

    def sum_gradients(self, gradient: Tensor) -> Tensor:
        """The pullback of `flatten_points`: sum over outputs and members, and not over problems."""
        if gradient.shape[0] > self.num_problems:
            by_axis = gradient.unflatten(0, (self.outputs, self.num_problems, -1))
            gradient = by_axis.sum((0, 2))
        return gradient.transpose(0, 1)

    def unflatten(self, values: Tensor) -> Tensor:
        """From `M x N x S` to `N x (R) x (E) x S x m`, as formulas take them."""
        if not self.batch_shape:
            return values.permute(1, 2, 0)
        by_axis = values.unflatten(0, (self.outputs, *self.batch_shape))
        return by_axis.movedim((-2, 0), (0, -1))

    def flatten(self, values: Tensor) -> Tensor:
        """From `N x (R) x (E) x S x m` to `M x N x S`."""
        if not self.batch_shape:
            return values.permute(2, 0, 1)
        return values.movedim((0, -1), (-2, 0)).flatten(0, -3)

    def flatten_outcomes(self, Y: Tensor) -> Tensor:
        """From `n x (R) x (E) x m` to `M x n x 1`."""
        return self.flatten(Y.unsqueeze(-2))


def select_problems(tensor: Tensor, which: Selection, axis: int) -> Tensor:
    """Some entries of a tensor's problem axis, counted from the end, unless it broadcasts there."""
    if tensor.dim() < -axis:
        return tensor
    if isinstance(which, int):
        return tensor.select(axis, which if tensor.shape[axis] > 1 else 0)
    if tensor.shape[axis] == 1:
        return tensor
    return tensor.index_select(axis, index_tensor(which, tensor.device))


def index_tensor(indices: object, device: torch.device) -> Tensor:
    """A list or an array of indices, on a device."""
    return torch.as_tensor(indices, dtype=torch.long, device="cpu").to(device)


def host_tables(values: Tensor) -> np.ndarray:
    """`N x (R) x k` values as one `N x k` table for each problem, in float64 on the host."""
    by_problem = values.reshape(len(values), -1, values.shape[-1]).transpose(0, 1)
    return by_problem.double().contiguous().cpu().numpy()


def take_host_rows(table: Tensor, rows: Sequence[np.ndarray]) -> Tensor:
    """`take_rows` of `N x (R) x d` points, given an array of k indices for each problem."""
    indices = index_tensor(np.stack(rows, -1), table.device)
    return take_rows(table, indices.view(-1, *table.shape[1:-1]))


def take_rows(table: Tensor, rows: Tensor) -> Tensor:
    """Each problem's own rows of `N x (R) x ...` points or values, given `k x (R)` indices."""
    if rows.dim() == 1:
        return table.index_select(0, rows)
    if table.dim() == 2:
        return table.gather(0, rows)
    # Copying whole points is several times as fast as gathering their numbers one by one.
    num_problems = rows.shape[1]
    problems = rows.new_ones(num_problems).cumsum(0) - 1
    flat_rows = torch.add(problems, rows, alpha=num_problems).flatten()
    return table.flatten(0, 1).index_select(0, flat_rows).unflatten(0, rows.shape)
