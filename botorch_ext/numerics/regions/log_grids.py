"""Columns that take evenly spaced values, but are searched and modelled on a log scale."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class LogGrid:
    """A column that holds log(low + k · step), for whole k."""

    low: float
    step: float


def to_counts(X: Tensor, grids: Mapping[int, LogGrid]) -> Tensor:
    """The points with k, which need not be whole, in each of those columns."""
    if not grids:
        return X
    columns = list(X.unbind(-1))
    for j, grid in grids.items():
        columns[j] = (columns[j].exp() - grid.low) / grid.step
    return torch.stack(columns, -1)


def from_counts(X: Tensor, grids: Mapping[int, LogGrid]) -> Tensor:
    """The inverse of `to_counts`, with a negative k taken as 0."""
    if not grids:
        return X
    columns = list(X.unbind(-1))
    for j, grid in grids.items():
        columns[j] = (grid.low + grid.step * columns[j].clamp_min(0)).log()
    return torch.stack(columns, -1)
