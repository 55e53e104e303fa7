"""Which results a GP is given, when they are too many or too close together."""

import numpy as np
import torch
from torch import Tensor

from botorch_ext.numerics.gp.kernels import distances
from botorch_ext.numerics.outcomes.dominance import non_dominated
from botorch_ext.numerics.regions.subsets import row_keys

# The share of the subset that may go to a front.
_FRONT_SHARE = 0.25


def informative_rows(
    features: Tensor, Y: Tensor, num_objectives: int, is_allowed: Tensor | None, size: int
) -> Tensor:
    """The rows of `size` distinct points with all their replicates, in their order.

    Half are the points nearest to the best. The others thin out with the rank of their distance,
    so that each doubling of that rank has as many.

    Args:
        features: `n x f` coordinates.
        Y: `n x m` objectives with larger better, and then constraints that hold up to 0.
        num_objectives: How many of the m are objectives.
        is_allowed: Which rows may count as the best; by default all.
        size: How many points are kept.
    """
    _, first, point_of = np.unique(row_keys(features), return_index=True, return_inverse=True)
    if len(first) <= size:
        return torch.arange(len(features)).to(features.device)
    best = _best_rows(Y, num_objectives, is_allowed, int(_FRONT_SHARE * size))
    gaps = distances(features[first.tolist()], features[best.tolist()]).amin(1).cpu().numpy()

    half = size // 2
    far = np.geomspace(half, len(first) - 1, size - half).astype(int)
    # Where the steps are less than 1, no rank is to be taken twice.
    far = np.maximum(far, np.arange(half, size))
    kept = gaps.argsort(kind="stable")[np.concatenate([np.arange(half), far])]
    return torch.from_numpy(np.flatnonzero(np.isin(point_of, kept))).to(features.device)


def spaced_rows(features: Tensor, y: Tensor, spacing: float) -> Tensor:
    """The rows of points, best first, that are farther than `spacing` from all kept so far."""
    is_close = (distances(features, features) <= spacing).cpu().numpy()
    is_kept = np.zeros(len(y), dtype=bool)
    for row in y.argsort(descending=True, stable=True).tolist():
        is_kept[row] = not is_close[row, is_kept].any()
    return torch.from_numpy(np.flatnonzero(is_kept)).to(features.device)


def _best_rows(Y: Tensor, num_objectives: int, is_allowed: Tensor | None, most: int) -> np.ndarray:
    """The feasible front, or some points all along it. Failing that, the least infeasible point."""
    outcomes = Y.double().cpu().numpy()
    constraints = outcomes[:, num_objectives:]
    violation = (constraints.clip(min=0) / constraints.std(0).clip(min=1e-300)).sum(1)
    if is_allowed is not None:
        violation[~is_allowed.cpu().numpy()] = np.inf
    rows = np.flatnonzero(violation == violation.min())
    rows = rows[non_dominated(outcomes[rows, :num_objectives])]
    rows = rows[outcomes[rows, 0].argsort(kind="stable")]
    return rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).round().astype(int)]
