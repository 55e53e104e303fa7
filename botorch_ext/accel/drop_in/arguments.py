"""The arguments that the drop-in's functions share."""

from typing import Any

import numpy as np
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.accel.drop_in.routes import Route
from botorch_ext.acquisition.contracts import GreedyCriterion
from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.regions.polytope import LinearRows

Options = dict[str, Any] | None
LinearConstraints = list[tuple[Tensor, Tensor, float]] | None

# A gain bounds its own memory, and is a logarithm.
_NOT_FOR_A_GAIN = ("alpha", "batch_limit", "init_batch_limit", "nonnegative")


def bounds_tensor(bounds: Tensor | Box) -> Tensor:
    """The bounds as BoTorch takes them."""
    if not isinstance(bounds, Box):
        return bounds
    if bounds.discrete:
        raise UnsupportedError("For a `Box` with discrete columns, use `optimize_acqf_greedy`.")
    return bounds.bounds


def is_plain_box(bounds: object) -> bool:
    """Whether the bounds are `2 x d`, finite and in order."""
    if not (isinstance(bounds, Tensor) and bounds.is_floating_point() and bounds.dim() == 2):
        return False
    return len(bounds) == 2 and bool(bounds.isfinite().all() and (bounds[0] <= bounds[1]).all())


def linear_rows(
    inequalities: LinearConstraints, equalities: LinearConstraints, d: int
) -> LinearRows | None:
    """BoTorch's constraints on single points, Σ coefficients · x[indices] ≥ or = rhs."""
    constraints = [*(inequalities or ()), *(equalities or ())]
    if not constraints:
        return None
    weights = np.zeros((len(constraints), d))
    for row, (indices, coefficients, _) in zip(weights, constraints, strict=True):
        row[indices.tolist()] = coefficients.tolist()
    low = np.array([float(rhs) for _, _, rhs in constraints])
    high = low.copy()
    high[: len(inequalities or ())] = np.inf
    return LinearRows(weights, low, high)


def is_on_one_point(constraint: tuple[Tensor, Tensor, float], d: int) -> bool:
    """Whether a linear constraint is well formed, and names each of its columns once."""
    indices, coefficients, _ = constraint
    if indices.dim() != 1 or indices.shape != coefficients.shape or indices.is_floating_point():
        return False
    columns = indices.tolist()
    return len(set(columns)) == len(columns) and all(0 <= column < d for column in columns)


def options_for_gain(options: Options) -> dict[str, Any]:
    """The options that apply when BoTorch's search is given a closed form."""
    return {name: value for name, value in (options or {}).items() if name not in _NOT_FOR_A_GAIN}


def check_batch_size(route: Route, q: int) -> None:
    """Rule the closed form out unless it can give q points."""
    if route.reading is None:
        return
    if not (isinstance(q, int) and 1 <= q <= check.MAX_Q):
        route.rule_out_closed_form(f"q is not from 1 to {check.MAX_Q}")
    elif q > 1 and not isinstance(route.reading.criterion, GreedyCriterion):
        route.rule_out_closed_form("the criterion scores one point at a time")


def check_initialiser(route: Route, options: Options, has_own: bool) -> None:
    """Rule the closed form out if the starts are chosen by looking into the user's criterion."""
    if route.reading is not None and (has_own or (options or {}).get("sample_around_best")):
        route.rule_out_closed_form("an `ic_generator` or `sample_around_best` reads the criterion")


def starts_have_one_point(starts: Tensor | None) -> bool:
    """BoTorch takes the size of a batch from any starts that it is given, whatever q is."""
    return starts is None or starts.shape[-2:-1] == (1,)


def seed_option(options: Options) -> int | None:
    """BoTorch's seed, which may be negative, as one of NumPy's."""
    seed = (options or {}).get("seed")
    return None if seed is None else int(seed) % 2**64
