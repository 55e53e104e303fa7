"""Dropping the points of a front that pay very much of one objective for very little of another.

Where an objective is constant along an edge of the space, the least variation there would otherwise
put a poor point on the front, and that point would set the Nadir. Larger is better.
"""

import numpy as np

# A point is dropped if it pays more than about 1 / α of one objective for a unit of another. The
# Nadir is then off by about σ / α on a flat edge, and by α / 2 on a convex front. α = √(2σ)
# balances the two, within these limits.
_ALPHA_LIMITS = (0.01, 0.12)
# With more than two objectives, α is then multiplied by this.
_MORE_OBJECTIVES = 2.5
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
    alpha = np.clip(np.sqrt(2 * relative_sigma.max()), *_ALPHA_LIMITS)
    if len(sigma) > 2:
        # At an end of the front two objectives are flat, and a point can gain in both by chance.
        alpha *= _MORE_OBJECTIVES
    return [_trim(front, unit, alpha, _REAL_GAIN * relative_sigma) for front in fronts]


def _trim(front: np.ndarray, unit: np.ndarray, alpha: float, real_gain: np.ndarray) -> np.ndarray:
    # lead[i, k] is by how much point i beats point k in each objective.
    lead = (front[:, None] - front[None]) / unit
    is_better_trade = lead + alpha * lead.sum(-1, keepdims=True) > 0
    displaces = (is_better_trade & (lead >= -real_gain)).all(-1)
    trimmed = front[~displaces.any(0)]
    has_collapsed = (np.ptp(trimmed, axis=0) <= _COLLAPSE * np.ptp(front, axis=0)).all()
    return front if has_collapsed else trimmed
