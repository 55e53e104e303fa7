"""Constraints between the inputs: linear ones, limits on how many are used, and tests."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse import issparse

from botorch_ext import _checks as check
from botorch_ext.numerics.regions.polytope import LinearRows
from botorch_ext.numerics.regions.sparsity import Sparsity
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


@dataclass(frozen=True)
class AtMost:
    """No more than k of these variables differ from 0. The search chooses which.

    The others are exactly 0. A variable that cannot be 0 always counts toward k.

    Args:
        k: How many may be used.
        names: Those of `Real` or `Integer` variables, or their columns in a space with no names.

    Example:
        >>> from botorch_ext import AtMost, Linear, Optimizer, Real
        >>> space = {name: Real(0, 1) for name in ["water", "oil", "wax", "clay", "talc"]}
        >>> rules = [Linear(dict.fromkeys(space, 1), low=1, high=1), AtMost(2, space)]
        >>> point = Optimizer(space, maximize=True, input_constraints=rules).ask()[0]
        >>> sum(share > 0 for share in point.values()) <= 2
        True
    """

    k: int
    names: Iterable[Any]

    def __post_init__(self) -> None:
        object.__setattr__(self, "k", check.count("k", self.k, 0))
        names = tuple(self.names) if isinstance(self.names, Iterable) else ()
        if not names or len(set(names)) < len(names):
            raise ValueError(f"`names` must list variables, each once; got {self.names!r}.")
        object.__setattr__(self, "names", names)


# From a point, as the objective takes it, to whether it is allowed.
Test = Callable[[Any], bool]


def _listed(constraints: Any) -> list[Any]:
    if constraints is None:
        return []
    return list(constraints) if isinstance(constraints, list | tuple) else [constraints]


def _is_test(constraint: Any) -> bool:
    """Whether a constraint is a test of one point. The schedule called `Linear` is none."""
    if not callable(constraint):
        return isinstance(constraint, NonlinearConstraint)
    try:
        inspect.signature(constraint).bind(None)
    except TypeError:
        return False
    except ValueError:
        # A built-in function may not say what it takes.
        pass
    return True


def read_tests(constraints: Any) -> list[Test]:
    """The constraints that are not linear, each as a test of one point."""
    tests = filter(_is_test, _listed(constraints))
    return [_TrueOrFalse(test) if callable(test) else _InRange(test) for test in tests]


@dataclass(frozen=True)
class _TrueOrFalse:
    function: Callable[[Any], Any]

    def __call__(self, point: Any) -> bool:
        answer = self.function(point)
        if isinstance(answer, bool | np.bool_):
            return bool(answer)
        is_array = isinstance(answer, np.ndarray | torch.Tensor)
        if is_array and math.prod(answer.shape) == 1 and isinstance(answer.item(), bool):
            return bool(answer)
        raise ValueError(
            f"A function in `input_constraints` must return True or False; got {answer!r} for "
            f"{point}. Compare a number with its limit, or use SciPy's `NonlinearConstraint`."
        )


class _InRange:
    """A limit on a function of a point. One that fails on a dict is given its values."""

    def __init__(self, constraint: NonlinearConstraint) -> None:
        self.function = constraint.fun
        ends = constraint.lb, constraint.ub
        self.low, self.high = (check.not_nan("input_constraints", end).numpy() for end in ends)
        if (self.low >= self.high).any():
            raise ValueError(
                "A `NonlinearConstraint` needs `lb` below `ub`. For an equality, work out one "
                "variable from the others, or give it a tolerance."
            )
        self.takes_values: bool | None = None

    def __call__(self, point: Any) -> bool:
        if self.takes_values is None:
            self.takes_values = isinstance(point, dict) and self._needs_values(point)
        levels = self._levels(_values_of(point)) if self.takes_values else self._levels(point)
        return bool(((self.low <= levels) & (levels <= self.high)).all())

    def _levels(self, point: Any) -> np.ndarray:
        return np.asarray(self.function(point), dtype=np.float64)

    def _needs_values(self, point: dict[str, Any]) -> bool:
        try:
            self._levels(point)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            try:
                self._levels(_values_of(point))
            except Exception:
                raise error from None
            return True
        return False


def _values_of(point: dict[str, Any]) -> np.ndarray:
    values = list(point.values())
    if all(isinstance(value, int | float) for value in values):
        return np.array(values, dtype=np.float64)
    return np.fromiter(values, object, len(values))


def read_constraints(
    constraints: Any, variables: list[Variable], names: list[str] | None
) -> LinearRows | None:
    """The linear constraints, as rows over all the variables; None if there are none."""
    constraints = [
        each for each in _listed(constraints) if not (_is_test(each) or isinstance(each, AtMost))
    ]
    if not constraints:
        return None
    keys = list(names or range(len(variables)))
    parts = [_rows_of(constraint, keys) for constraint in constraints]
    weights, low, high = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    _refuse_choices(weights, variables, keys)
    return LinearRows(weights, low, high)


def read_sparsity(
    constraints: Any, variables: list[Variable], names: list[str] | None
) -> Sparsity | None:
    """The `AtMost` constraints, on rows of all the variables; None if there are none."""
    constraints = [each for each in _listed(constraints) if isinstance(each, AtMost)]
    if not constraints:
        return None
    keys = list(names or range(len(variables)))
    for constraint in constraints:
        _refuse_unknown(constraint.names, keys)
    groups = np.array([[key in constraint.names for key in keys] for constraint in constraints])
    _refuse_choices(groups, variables, keys)
    limits = np.minimum([constraint.k for constraint in constraints], groups.sum(1))
    return Sparsity(np.where(groups.any(0), 0.0, np.nan), groups, limits)


def _refuse_unknown(named: Iterable[Any], keys: list[Any]) -> None:
    if unknown := [key for key in named if key not in keys]:
        raise ValueError(f"`input_constraints` names {unknown}, but the variables are {keys}.")


def _refuse_choices(weights: np.ndarray, variables: list[Variable], keys: list[Any]) -> None:
    for j in np.flatnonzero(weights.any(0)):
        if isinstance(variables[j], Categorical):
            raise ValueError(
                f"`input_constraints` names {keys[j]!r}, which is a list of choices. Make it a "
                "`Real` or an `Integer`, with a `step` if need be."
            )


def _rows_of(constraint: Any, keys: list[Any]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if isinstance(constraint, Linear):
        _refuse_unknown(constraint.weights, keys)
        weights = np.array([[constraint.weights.get(key, 0) for key in keys]], dtype=np.float64)
        return weights, np.array([float(constraint.low)]), np.array([float(constraint.high)])
    if not isinstance(constraint, LinearConstraint):
        raise ValueError(
            "`input_constraints` must hold `botorch_ext.Linear`, `AtMost`, functions that return "
            "True or False, or SciPy's `LinearConstraint` and `NonlinearConstraint`; got "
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
