"""Columns of a box that need more than two bounds: uneven steps, and conditional ones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

# Discrete columns whose values are not the whole numbers. A value's count k says which it is.


@dataclass(frozen=True)
class LogGrid:
    """A column of evenly spaced values on a log scale: it holds log(low + k · step)."""

    low: float
    step: float

    def counts(self, values: Tensor) -> Tensor:
        """The k of each value, which need not be whole."""
        return (values.exp() - self.low) / self.step

    def values(self, counts: Tensor) -> Tensor:
        """The value of each k, with a negative one taken as 0."""
        return (self.low + self.step * counts.clamp_min(0)).log()


@dataclass(frozen=True)
class ListedGrid:
    """A column that holds one of some `levels`, which are in rising order."""

    levels: Tensor

    def counts(self, values: Tensor) -> Tensor:
        """The place of the level that is nearest to each value."""
        halfway = (self.levels[:-1] + self.levels[1:]) / 2
        return torch.bucketize(values.contiguous(), halfway).to(values.dtype)

    def values(self, counts: Tensor) -> Tensor:
        """The level at each place, or else the first or the last."""
        return self.levels[counts.long().clamp(0, len(self.levels) - 1)]


Grid = LogGrid | ListedGrid


def to_counts(X: Tensor, grids: Mapping[int, Grid]) -> Tensor:
    """The points with the count of its value in each of those columns."""
    if not grids:
        return X
    columns = list(X.unbind(-1))
    for j, grid in grids.items():
        columns[j] = grid.counts(columns[j])
    return torch.stack(columns, -1)


def from_counts(X: Tensor, grids: Mapping[int, Grid]) -> Tensor:
    """The inverse of `to_counts`."""
    if not grids:
        return X
    columns = list(X.unbind(-1))
    for j, grid in grids.items():
        columns[j] = grid.values(columns[j])
    return torch.stack(columns, -1)


# Conditional columns: those that have no effect while another column has certain values.


class Switch(NamedTuple):
    """The child is inactive while the parent, a discrete column, lies between `low` and `high`."""

    child: int
    parent: int
    low: float
    high: float


@dataclass(frozen=True)
class Switches:
    """r switches as tensors. Whatever switches a parent off must switch its children off too.

    Attributes:
        parents: The columns that decide, each after any that decide about it.
        reads: r columns, the parent of each switch.
        limits: `2 x r`.
        children: `r x d`, with a 1 in the column of each switch's child.
        resting: The d values that inactive columns have.
    """

    parents: list[int]
    reads: Tensor
    limits: Tensor
    children: Tensor
    resting: Tensor

    @classmethod
    def of(cls, switches: Sequence[Switch], resting: Tensor) -> "Switches":
        """Build the tensors from a list that has each column's conditions before its children's."""
        children, parents, low, high = (list(column) for column in zip(*switches, strict=True))
        roots = [j for j in parents if j not in children]
        in_order = dict.fromkeys([*roots, *(j for j in children if j in parents)])
        eye = torch.eye(len(resting), dtype=resting.dtype, device=resting.device)
        reads = torch.tensor(parents, device=resting.device)
        return cls(list(in_order), reads, resting.new_tensor([low, high]), eye[children], resting)

    def is_inactive(self, X: Tensor) -> Tensor:
        """Whether each entry of `... x d` points has no effect."""
        values = X[..., self.reads]
        is_switched = (self.limits[0] <= values) & (values <= self.limits[1])
        return is_switched.to(self.children) @ self.children > 0
