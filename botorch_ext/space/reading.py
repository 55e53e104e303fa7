"""The ways to give a space, each read as a list of variables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.optimize import Bounds
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.numerics.regions.box import Box
from botorch_ext.space.pool import Pool
from botorch_ext.space.variables import Categorical, Integer, Real, Variable


def read_variables(space: Any) -> list[Variable]:
    """The variables of a dict, a `Box`, a `Pool`, or bounds in any form."""
    if isinstance(space, Pool):
        return space.variables
    if check.is_pandas(space, "DataFrame") and 2 not in space.shape:
        raise ValueError("To choose among the rows of a table, pass `Pool(table)` as the `space`.")
    if isinstance(space, Mapping):
        return _named_variables(space)
    if isinstance(space, Box):
        return _box_variables(space)
    return [Real(low, high) for low, high in _read_bounds(space).T.tolist()]


def _named_variables(space: Mapping[Any, Any]) -> list[Variable]:
    has_names = all(isinstance(name, str) for name in space)
    has_variables = all(isinstance(variable, Variable) for variable in space.values())
    if not (space and has_names and has_variables):
        raise ValueError(
            f"`space` must map names to Real, Integer, Ordinal or Categorical; got {space!r}."
        )
    return list(space.values())


def _read_bounds(space: Any) -> Tensor:
    if isinstance(space, Tensor):
        return check.box_bounds(space).cpu().double()
    if isinstance(space, Bounds):
        return check.box_bounds(np.stack(np.broadcast_arrays(space.lb, space.ub)))
    table = check.as_double("space", space)
    if table.dim() != 2 or 2 not in table.shape:
        raise ValueError(
            "`space` must be a 2 x d tensor, scipy's Bounds, a list of (low, high) tuples or a "
            f"dict of Real, Integer and Categorical; got {space!r}."
        )
    as_pairs = table.shape[1] == 2
    if table.shape == (2, 2) and not all(isinstance(pair, tuple) for pair in space):
        as_rows = bool((table[0] <= table[1]).all())
        as_pairs = bool((table[:, 0] <= table[:, 1]).all())
        if as_rows and as_pairs:
            raise ValueError(
                f"`space` is ambiguous. For (low, high) pairs write "
                f"{[tuple(row) for row in table.tolist()]}; for a lower and an upper row write "
                f"torch.tensor({table.tolist()})."
            )
    if as_pairs:
        table = table.T
    return check.box_bounds(table)


def _box_variables(box: Box) -> list[Variable]:
    variables: list[Variable] = []
    for column, (low, high) in enumerate(box.bounds.T.tolist()):
        if column in box.category_columns:
            variables.append(Categorical(range(int(high) + 1)))
        elif column in box.discrete:
            variables.append(Integer(int(low), int(high)))
        else:
            variables.append(Real(low, high))
    return variables
