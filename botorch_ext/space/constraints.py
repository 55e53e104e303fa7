"""Linear constraints between the inputs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint
from scipy.sparse import issparse

from botorch_ext import _checks as check
from botorch_ext.numerics.regions.polytope import LinearRows
from botorch_ext.space.variables import Categorical, Variable


@dataclass(frozen=True)
class Linear:
    """low ≤ Σ weight · variable ≤ high, in the variables' own units. Equal ends make an equality.

    Args:
        weights: By the name of a `Real` or an `Integer`, or by its column in a space with no names.
        low: The least that the sum may be.
        high: The most.

    Example:
        >>> from botorch_ext import Linear, Optimizer, Real
        >>> space = {"water": Real(0, 1), "oil": Real(0, 1), "wax": Real(0, 0.2)}
        >>> shares = Linear({"water": 1, "oil": 1, "wax": 1}, low=1, high=1)
        >>> point = Optimizer(space, maximize=True, input_constraints=[shares]).ask()[0]
        >>> round(sum(point.values()), 12)
        1.0
    """

    weights: Mapping[Any, float]
    low: float = -math.inf
    high: float = math.inf

    def __post_init__(self) -> None:
        if not isinstance(self.weights, Mapping) or not self.weights:
            raise ValueError(f"`weights` must map variables to numbers; got {self.weights!r}.")
        object.__setattr__(self, "weights", dict(self.weights))
        check.parameter("weights", list(self.weights.values()))
        low = float(check.not_nan("low", self.low))
        high = float(check.not_nan("high", self.high))
        if low > high or (math.isinf(low) and math.isinf(high)):
            raise ValueError(f"Give `low`, `high` or both, with `low` ≤ `high`; got {low}, {high}.")


def read_constraints(
    constraints: Any, variables: list[Variable], names: list[str] | None
) -> LinearRows | None:
    """One constraint or several, as rows over all the variables. None if there are none."""
    if constraints is None:
        return None
    if not isinstance(constraints, list | tuple):
        constraints = [constraints]
    if not constraints:
        return None
    keys = list(names or range(len(variables)))
    parts = [_rows_of(constraint, keys) for constraint in constraints]
    weights, low, high = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    for j in np.flatnonzero(weights.any(0)):
        if isinstance(variables[j], Categorical):
            raise ValueError(
                f"`input_constraints` names {keys[j]!r}, which is a list of choices. Make it a "
                "`Real` or an `Integer`, with a `step` if need be."
            )
    return LinearRows(weights, low, high)


def _rows_of(constraint: Any, keys: list[Any]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if isinstance(constraint, Linear):
        if unknown := [key for key in constraint.weights if key not in keys]:
            raise ValueError(f"`input_constraints` names {unknown}, but the variables are {keys}.")
        weights = np.array([[constraint.weights.get(key, 0) for key in keys]], dtype=np.float64)
        return weights, np.array([float(constraint.low)]), np.array([float(constraint.high)])
    if not isinstance(constraint, LinearConstraint):
        raise ValueError(
            "`input_constraints` must hold `botorch_ext.Linear` or SciPy's `LinearConstraint`; got "
            f"{constraint!r}. For a limit on an outcome, use `constraints=`."
        )
    matrix = constraint.A.toarray() if issparse(constraint.A) else constraint.A
    weights = check.parameter("input_constraints", matrix).numpy()
    if weights.shape[1] != len(keys):
        raise ValueError(
            f"`input_constraints` needs a column for each of the {len(keys)} variables; got "
            f"{weights.shape[1]}."
        )
    low, high = (
        check.not_nan("input_constraints", e).numpy() for e in (constraint.lb, constraint.ub)
    )
    return weights, low, high
