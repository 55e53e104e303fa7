"""Dropping the points of a front that pay very much of one objective for very little of another.

Where an objective is constant along an edge of the space, the least variation there would otherwise
put a poor point on the front, and that point would set the Nadir. Larger is better.
"""

import numpy as np

# A point is dropped if it pays more than about 1 / α of one objective for a unit of another.
_ALPHA_LIMITS = (0.01, 0.3)
_OBSERVED_ALPHA = 0.2
# The Nadir is off by about σ / α on a flat edge, and by α / 2 on a convex front. So α is this
# multiple of √σ.
_ALPHA_PER_ROOT_SIGMA = 3
# What a point gains by more than so many σ is no variation of the draw, and keeps it on the front.
_REAL_GAIN = 4
# A front that would shrink to this share in every objective has a sharp knee, and is kept whole.
_COLLAPSE = 0.25


def trim_simulated(fronts: list[np.ndarray], sigma: np.ndarray) -> list[np.ndarray]:
    """Fronts of draws whose objectives have the typical standard deviations `sigma`."""
    if not fronts:
        return fronts
    extent = np.median([np.ptp(front, axis=0) for front in fronts], 0)
    unit = np.maximum(extent, sigma) + 1e-300
    relative_sigma = sigma / unit
    alpha = np.clip(_ALPHA_PER_ROOT_SIGMA * np.sqrt(relative_sigma.max()), *_ALPHA_LIMITS)
    return [_trim(front, unit, alpha, _REAL_GAIN * relative_sigma) for front in fronts]


def trim_observed(front: np.ndarray) -> np.ndarray:
    """A front of evaluated points."""
    return _trim(front, np.ptp(front, axis=0) + 1e-300, _OBSERVED_ALPHA, np.inf)


def _trim(
    front: np.ndarray, unit: np.ndarray, alpha: float, real_gain: np.ndarray | float
) -> np.ndarray:
    # lead[i, k] is by how much point i beats point k in each objective.
    lead = (front[:, None] - front[None]) / unit
    is_better_trade = lead + alpha * lead.sum(-1, keepdims=True) > 0
    displaces = (is_better_trade & (lead >= -real_gain)).all(-1)
    trimmed = front[~displaces.any(0)]
    has_collapsed = (np.ptp(trimmed, axis=0) <= _COLLAPSE * np.ptp(front, axis=0)).all()
    return front if has_collapsed else trimmed
