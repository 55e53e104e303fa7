"""Finding out from a study's trials which parameters decide whether others are used."""

import math

import numpy as np

from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.regions.switches import Switch


def find_switches(box: Box, X: np.ndarray, has: np.ndarray, lacks: np.ndarray) -> list[Switch]:
    """The fewest parents that explain each parameter's absences, as a greedy search finds them.

    A wrong guess lasts until one trial contradicts it. A parameter with an absence that nothing
    explains, such as one that was added later, gets no switch.

    Args:
        box: The space.
        X: The trials' `n x d` points.
        has: Which parameters each trial has.
        lacks: Which ones each trial was completed without.
    """
    # A parent is used at least as often as its child. Of two that fit, fewer values are likelier.
    values = [len(np.unique(X[has[:, j], j])) for j in range(box.d)]
    order = sorted(range(box.d), key=lambda j: (-has[:, j].sum(), values[j]))
    switches: dict[int, list[Switch]] = {}
    for place, child in enumerate(order):
        if not lacks[:, child].any():
            continue
        candidates = [
            _switches_by(child, j, X[has[:, child], j], X[lacks[:, child] & has[:, j], j], box)
            for j in order[:place]
            if j in box.discrete and has[has[:, child], j].all()
        ]
        absences = np.where(has, X, math.nan)[lacks[:, child]]
        own = _covering(absences, [some for some in candidates if some])
        inherited = [s._replace(child=child) for o in own for s in switches.get(o.parent, [])]
        switches[child] = list(dict.fromkeys(own + inherited))
    return [switch for own in switches.values() for switch in own]


def _switches_by(
    child: int, parent: int, beside: np.ndarray, without: np.ndarray, box: Box
) -> list[Switch]:
    """The most that a parent can explain, given its values beside the child and without it."""
    if parent in box.category_columns:
        return [Switch(child, parent, code, code) for code in np.setdiff1d(without, beside)]
    below = without[without < beside.min(initial=math.inf)]
    above = without[without > beside.max(initial=-math.inf)]
    switches = []
    if len(below):
        switches.append(Switch(child, parent, -math.inf, below.max()))
    if len(above):
        switches.append(Switch(child, parent, above.min(), math.inf))
    return switches


def _covering(absences: np.ndarray, candidates: list[list[Switch]]) -> list[Switch]:
    """Those of a few parents, which together explain all the rows; or none."""
    explains = np.zeros((len(candidates), len(absences)), dtype=bool)
    for row, switches in zip(explains, candidates, strict=True):
        for _, parent, low, high in switches:
            row |= (low <= absences[:, parent]) & (absences[:, parent] <= high)
    if not explains.any(0).all():
        return []
    chosen = []
    while explains.size:
        best = int(explains.sum(1).argmax())
        chosen += candidates[best]
        explains = explains[:, ~explains[best]]
    return chosen
