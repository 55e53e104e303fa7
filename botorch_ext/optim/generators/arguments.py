"""Reading the arguments that `optimize_acqf` passes to a `gen_candidates` function."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, OneShotAcquisitionFunction
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.numerics.regions.polytope import LinearRows

Bound = float | Tensor | None
FixedFeatures = Mapping[int, float | Tensor] | None
# BoTorch's (indices, coefficients, right-hand side) for each constraint.
LinearConstraints = Sequence[tuple[Tensor, Tensor, float]] | None
# The inequalities and the equalities of a call.
ConstraintsOfCall = tuple[LinearConstraints, LinearConstraints]


def read_limits(
    X: Tensor, lower_bounds: Bound, upper_bounds: Bound, fixed_features: FixedFeatures
) -> tuple[Tensor, Tensor]:
    """Bounds shaped like X, `b x q x d`, with lower = upper wherever a feature is fixed."""

    def expand(bound: Bound, default: float) -> Tensor:
        given = default if bound is None else bound
        return check.as_double("bounds", given).to(X).expand_as(X).clone()

    lower = expand(lower_bounds, -math.inf)
    upper = expand(upper_bounds, math.inf)
    if not (lower <= upper).all():
        raise ValueError(f"Bounds must have lower <= upper; got {lower_bounds} and {upper_bounds}.")
    for column, value in (fixed_features or {}).items():
        if not -X.shape[-1] <= column < X.shape[-1]:
            raise ValueError(f"`fixed_features` names column {column}, but X has {X.shape[-1]}.")
        fixed = check.parameter(f"fixed_features[{column}]", value).to(X)
        if fixed.dim() == 1:
            # One value for each restart.
            fixed = fixed.unsqueeze(1)
        lower[..., column] = fixed
        upper[..., column] = fixed
    return lower, upper


def read_linear(
    inequalities: LinearConstraints, equalities: LinearConstraints, q: int, d: int
) -> LinearRows | None:
    """The constraints Σ coefficients · x[indices] ≥ or = right-hand side, on a flat batch.

    One on single points gives a row for each of the q points. Returns None if there is no
    constraint, and raises `ValueError` for one that names a number twice or outside the batch.
    """
    rows = []
    limits = []
    for constraints, most_excess in ((inequalities, math.inf), (equalities, 0.0)):
        for indices, coefficients, least in constraints or ():
            for places in _places_in_batch(indices, coefficients, q, d):
                rows.append(np.bincount(places, coefficients.tolist(), q * d))
                limits.append((float(least), float(least) + most_excess))
    return LinearRows(np.array(rows), *np.array(limits).T.copy()) if rows else None


def _places_in_batch(indices: Tensor, coefficients: Tensor, q: int, d: int) -> list[np.ndarray]:
    """For each row that a constraint gives, the places of its terms among the q · d numbers."""
    if indices.is_floating_point() or indices.shape[:1] != coefficients.shape:
        raise ValueError("A linear constraint needs a whole index for each coefficient.")
    given = np.array(indices.tolist(), dtype=int)
    if len(np.unique(given, axis=0)) < len(given):
        raise ValueError("A linear constraint names a number twice.")
    if given.ndim == 2:
        return [np.ravel_multi_index(tuple(given.T), (q, d))]
    return [np.ravel_multi_index((point, given), (q, d)) for point in range(q)]


def given_constraints(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The constraint keywords that hold a constraint."""
    known = ("inequality_constraints", "equality_constraints", "nonlinear_inequality_constraints")
    if unknown := set(keywords) - set(known):
        raise TypeError(f"Unexpected keyword arguments: {', '.join(sorted(unknown))}.")
    return {name: value for name, value in keywords.items() if value}


def refuse_constraints(name: str, keywords: Mapping[str, Any]) -> None:
    """Raise if any constraint on the inputs is given, for optimizers that know only bounds."""
    if given := given_constraints(keywords):
        raise UnsupportedError(
            f"`{name}` searches a box and cannot honour {', '.join(given)}. Use `optimize_acqf` "
            "with `gen_candidates_lbfgs`."
        )


def refuse_one_shot(name: str, acqf: AcquisitionFunction) -> None:
    """Raise for a one-shot acquisition function, in optimizers that score single points."""
    if isinstance(acqf, OneShotAcquisitionFunction):
        raise UnsupportedError(
            f"`{name}` cannot take {type(acqf).__name__}, whose points include those of its "
            "fantasies. Use `optimize_acqf`."
        )


def as_restarts(initial_conditions: Tensor) -> Tensor:
    """Starts as `b x q x d`; BoTorch also allows a lone `q x d`."""
    check.device(initial_conditions.device)
    X = torch.atleast_2d(initial_conditions.detach())
    return X.reshape(-1, *X.shape[-2:])
