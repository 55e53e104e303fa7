"""The geometry of a front. It is small and full of branches, so it is done on the host."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.acquisition.parameters import Directions, Point
from botorch_ext.numerics.outcomes.dominance import non_dominated

Fronts = Tensor | Sequence[Tensor]

# How far past the edge of the dominated region the reference point moves, as a share of its way.
_HAIR = 1e-9
# At how many places along the line the uncertainty is measured.
_STATIONS = 1000


class _Frame:
    """Fronts and points as NumPy arrays in which larger is better, and the way back."""

    def __init__(self, name: str, sets: Fronts, maximize: Directions) -> None:
        listed = [sets] if isinstance(sets, Tensor) and sets.dim() < 3 else list(sets)
        tables = [check.parameter(name, Y).cpu() for Y in listed]
        shapes = [tuple(Y.shape) for Y in tables]
        are_tables = all(len(shape) == 2 and 0 not in shape for shape in shapes)
        if not are_tables or len({shape[1] for shape in shapes}) != 1:
            raise ValueError(
                f"`{name}` must hold n x m outcomes, with n at least 1; got shapes {shapes}."
            )
        is_floating = isinstance(listed[0], Tensor) and listed[0].is_floating_point()
        self._like = listed[0] if is_floating else tables[0]
        self._signs = check.signs(maximize, shapes[0][1]).cpu().numpy()
        signed = [Y.numpy() * self._signs for Y in tables]
        self.fronts = [Y[non_dominated(Y)] for Y in signed]

    def read(self, name: str, point: Point) -> np.ndarray:
        return check.point(name, point, len(self._signs)).cpu().numpy().reshape(-1) * self._signs

    def write(self, point: np.ndarray) -> Tensor:
        return torch.from_numpy(point * self._signs).to(self._like)

    def line(
        self, ideal: Point, nadir: Point, target: Point | None
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """The corners of the broken line from the Nadir to the Ideal, and the unit of distance."""
        top = self.read("ideal", ideal)
        bottom = self.read("nadir", nadir)
        if (top < bottom).any():
            raise ValueError(
                f"`ideal` must be at least as good as `nadir` in every objective; got {ideal} and "
                f"{nadir}. Check `maximize`."
            )
        corners = [bottom, top] if target is None else [bottom, self.read("target", target), top]
        return corners, _unit(top - bottom, np.vstack([*corners, *self.fronts]))


def _unit(span: np.ndarray, points: np.ndarray) -> np.ndarray:
    """`span`, or where a one-point front leaves it 0, the range of the points."""
    ranges = np.ptp(points, axis=0)
    fallback = np.where(ranges > 0, ranges, 1.0)
    return np.where(span > 0, span, fallback)


def ideal_and_nadir(fronts: Fronts, *, maximize: Directions = True) -> tuple[Tensor, Tensor]:
    """The best and the worst value of each objective on the front: medians, over several fronts.

    Args:
        fronts: One set of `n x m` outcomes, or several such as `simulate_fronts` gives. Dominated
            points are ignored.
    """
    frame = _Frame("fronts", fronts, maximize)
    ideal, nadir = np.median([(Y.max(0), Y.min(0)) for Y in frame.fronts], 0)
    return frame.write(ideal), frame.write(nadir)


def _nearest_on(
    corners: list[np.ndarray], front: np.ndarray, unit: np.ndarray
) -> tuple[int, np.ndarray]:
    """The point of a broken line that is nearest to the front, and the index of its segment."""
    found = []
    for index, (start, end) in enumerate(pairwise(corners)):
        along = (end - start) / unit
        offsets = (front - start) / unit
        shares = (offsets @ along / max(along @ along, 1e-300)).clip(0, 1)
        gaps = np.linalg.norm(offsets - np.outer(shares, along), axis=1)
        found.append((gaps.min(), index, start + shares[gaps.argmin()] * (end - start)))
    return min(found, key=lambda entry: entry[0])[1:]


def front_center(Y: Tensor, ideal: Point, nadir: Point, *, maximize: Directions = True) -> Tensor:
    """The projection on the Ideal–Nadir line of the non-dominated outcome that is nearest to it."""
    frame = _Frame("Y", Y, maximize)
    corners, unit = frame.line(ideal, nadir, None)
    return frame.write(_nearest_on(corners, frame.fronts[0], unit)[1])


def _dominates(better: np.ndarray, worse: np.ndarray) -> np.ndarray:
    return np.asarray((better >= worse).all(-1) & (better > worse).any(-1))


def moving_reference(
    Y: Tensor,
    ideal: Point,
    nadir: Point,
    target: Point | None = None,
    *,
    maximize: Directions = True,
    scaled: bool = True,
) -> Tensor:
    """R̂: the reference point for mEI, near the observed front and not dominated by it.

    It is the point nearest to the front on the line from the target to the Nadir if the target
    dominates an outcome of the front, on that to the Ideal if the target is dominated, and on both
    otherwise. With no target it is the centre. It then moves toward the Ideal until nothing
    dominates it.

    Args:
        Y: `n x m` observed outcomes.
        scaled: Whether distances are in units of Nadir − Ideal, or as in the paper in the
            objectives' own.
    """
    frame = _Frame("Y", Y, maximize)
    front = frame.fronts[0]
    corners, unit = frame.line(ideal, nadir, target)
    if not scaled:
        unit = np.ones_like(unit)
    # An estimated Ideal may fall short of what has been observed.
    corners[-1] = np.maximum(corners[-1], front.max(0))

    # The corners are the Nadir, the target and the Ideal.
    searched = slice(0, None)
    if target is not None and _dominates(corners[1], front).any():
        searched = slice(0, 2)
    elif target is not None and _dominates(front, corners[1]).any():
        searched = slice(1, None)
    segment, point = _nearest_on(corners[searched], front, unit)
    for corner in corners[searched.start + segment + 1 :]:
        point = _move_until_not_dominated(point, corner, front)
    return frame.write(point)


def edge_of_dominated(Y: Tensor, ideal: Tensor, nadir: Tensor) -> Tensor:
    """The first point from the Nadir toward the Ideal that no row of Y dominates."""
    frame = _Frame("Y", Y, maximize=True)
    front = frame.fronts[0]
    (bottom, top), _ = frame.line(ideal, nadir, None)
    return frame.write(_move_until_not_dominated(bottom, np.maximum(top, front.max(0)), front))


def _move_until_not_dominated(
    point: np.ndarray, corner: np.ndarray, front: np.ndarray
) -> np.ndarray:
    """The first point on the way to `corner` that the front does not dominate, or else `corner`."""
    while (dominating := front[_dominates(front, point)]).size and (point != corner).any():
        is_rising = corner > point
        shares = (dominating - point)[:, is_rising] / (corner - point)[is_rising]
        # The share of the way at which the last of them is passed in some objective.
        share = shares.min(1, initial=1.0).max()
        if share >= 1 - _HAIR:
            return corner
        # On the edge itself, the point would still be weakly dominated.
        point = np.nextafter(point + (share + _HAIR) * (corner - point), corner)
    return point


def line_uncertainty(
    fronts: Fronts,
    ideal: Point,
    nadir: Point,
    target: Point | None = None,
    *,
    maximize: Directions = True,
) -> float:
    """The mean of p(1 − p) along Ideal–target–Nadir; p is the share of fronts that dominate there.

    If the place where the front crosses the line has a standard deviation of s line lengths, this
    is s / √π. So 1e-3 means that it is known to about 0.2% of the line.
    """
    frame = _Frame("fronts", fronts, maximize)
    corners, unit = frame.line(ideal, nadir, target)
    lengths = np.cumsum([0, *np.linalg.norm(np.diff(corners, axis=0) / unit, axis=1)])
    stations = (np.arange(_STATIONS) + 0.5) / _STATIONS * lengths[-1]
    line = [np.interp(stations, lengths, column) for column in np.transpose(corners)]

    def covered(front: np.ndarray) -> np.ndarray:
        return np.logical_and.reduce([front[:, [j]] >= z for j, z in enumerate(line)]).any(0)

    p = np.mean([covered(front) for front in frame.fronts], 0)
    return float(np.mean(p * (1 - p)))


def worst_margin(values: np.ndarray, goal: np.ndarray | None) -> np.ndarray:
    """Each row's worst margin over `goal`, by default the Nadir, in ranges of the front."""
    # Quartering is exact, and keeps the difference of any two finite numbers finite.
    values = values / 4
    front = values[non_dominated(values)]
    goal = front.min(0) if goal is None else goal / 4
    margins = (values - goal) / _unit(np.ptp(front, axis=0), values)
    # An objective that never varies would tie every row.
    return margins.min(1, initial=np.inf, where=np.ptp(values, axis=0) > 0)
