"""Which pending point a told point answers."""

from collections.abc import Set
from dataclasses import dataclass

import numpy as np

from botorch_ext.space.conversion import Space

# A told point this near a pending one, as a share of each range, was run in its place.
_NEAR = 0.1


@dataclass(frozen=True)
class Matches:
    """Ids of pending points, by the row of the told point.

    Attributes:
        same: Those that the told point equals, up to rounding.
        replaced: For other told points, those that they seem to have been run in place of.
    """

    same: dict[int, int]
    replaced: dict[int, int]


def match_pending(
    told: np.ndarray, pending: dict[int, list[float]], offered_again: Set[int], space: Space
) -> Matches:
    """Pair `n x d` told points with pending ones, the nearest pairs first."""
    ids = list(pending)
    waiting = np.array(list(pending.values())).reshape(-1, space.d)
    widths = space.rounding.widths
    slack = space.rounding.by_hand(told)
    reach = np.tile(_NEAR * widths * space.rounding.is_real, (len(told), 1))
    if space.pool is not None:
        # A candidate stands for itself, however like another it is.
        slack[space.pool.has(told)] = reach[space.pool.has(told)] = 0
    was_repeated = np.array([key in offered_again for key in ids], dtype=bool)

    same = []
    replaced = []
    for row, point in enumerate(told):
        gaps = abs(waiting - point)
        distances = (gaps / np.where(widths > 0, widths, 1.0)).sum(1)
        is_same = (gaps <= slack[row]).all(1)
        # A point that is offered twice and answered with another would come back for ever.
        is_replaced = (gaps <= reach[row]).all(1) | was_repeated
        same += [(distances[i], row, ids[i]) for i in np.flatnonzero(is_same)]
        replaced += [(distances[i], row, ids[i]) for i in np.flatnonzero(is_replaced)]

    exact = _nearest_first(same, taken={})
    return Matches(exact, _nearest_first(replaced, taken=exact))


def _nearest_first(pairs: list[tuple[float, int, int]], taken: dict[int, int]) -> dict[int, int]:
    """From (distance, row, id) to an id for each row, using no row or id twice."""
    chosen: dict[int, int] = {}
    used = set(taken.values())
    for _, row, key in sorted(pairs):
        if row not in taken and row not in chosen and key not in used:
            chosen[row] = key
            used.add(key)
    return chosen
