"""Subsets of a box that have no formula: a list of points, or those that pass a test."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from botorch_ext.numerics.chunks import slices

# A region that is a list of points, and the recognition of rows among very many.

# How many numbers are hashed at once.
_CHUNK = 2**20


def row_keys(table: np.ndarray | Tensor) -> np.ndarray:
    """A 64-bit hash of each row. Two different rows share one about once in 10¹⁸."""
    if isinstance(table, Tensor):
        table = table.detach().cpu().numpy()
    n, d = table.shape
    multipliers = np.random.default_rng(0).integers(2**64, size=d, dtype=np.uint64) | np.uint64(1)
    keys = np.empty(n, dtype=np.uint64)
    for rows in slices(n, max(1, _CHUNK // d)):
        # Adding 0 turns −0 into 0. A round number differs from others only in its highest bits.
        bits = (table[rows].astype(np.float64) + 0.0).view(np.uint64)
        bits ^= bits >> np.uint64(32)
        bits ^= bits >> np.uint64(16)
        keys[rows] = bits @ multipliers
    return keys


def is_among(X: Tensor, others: Tensor) -> Tensor:
    """Whether each of `N x d` points is exactly one of the others."""
    return torch.from_numpy(np.isin(row_keys(X), row_keys(others))).to(X.device)


@dataclass(frozen=True)
class Listing:
    """Distinct points, `N x d`, in the order of their keys. The order given does not matter."""

    points: Tensor
    keys: np.ndarray

    @classmethod
    def of(cls, X: Tensor) -> Self:
        """The list of the distinct rows among any points."""
        keys, first = np.unique(row_keys(X), return_index=True)
        return cls(X[torch.from_numpy(first).to(X.device)], keys)

    def __len__(self) -> int:
        return len(self.keys)

    def where(self, is_kept: Tensor) -> Self:
        """Some of the points."""
        return type(self)(self.points[is_kept], self.keys[is_kept.cpu().numpy()])

    def contains(self, X: Tensor) -> Tensor:
        """Whether each of `... x d` points is listed."""
        keys = row_keys(X.reshape(-1, X.shape[-1]))
        is_listed = np.zeros(len(keys), dtype=bool)
        if len(self):
            is_listed = self.keys.take(self.keys.searchsorted(keys), mode="clip") == keys
        return torch.from_numpy(is_listed).to(X.device).view(X.shape[:-1])

    def without(self, X: Tensor) -> Tensor:
        """The points that are not among `k x d`."""
        is_kept = ~np.isin(self.keys, row_keys(X))
        return self.points[torch.from_numpy(is_kept).to(X.device)]


# A region that is known only by a test of its points, which may hold a thousandth of the box.

# From `N x d` points of the box to whether each is allowed.
Condition = Callable[[Tensor], Tensor]
# Gives up to so many points of the box, allowed or not.
Sampler = Callable[[int, np.random.Generator], Tensor]

# The search for allowed points ends with so many, or after so many trials.
ENOUGH_POINTS = 32
MOST_TRIALS = 2**17
_FIRST_TRIALS = 256
# A slow test that has passed nothing is given up after so many seconds for `MOST_TRIALS`.
_PATIENCE = 10.0
_WALKING_STEPS = 6


def first_points(condition: Condition, sample: Sampler, most_trials: int = MOST_TRIALS) -> Tensor:
    """Some allowed points, or none. They are the same every time."""
    rng = np.random.default_rng(0)
    deadline = time.monotonic() + _PATIENCE * most_trials / MOST_TRIALS
    found: list[Tensor] = []
    num_trials = 0
    while num_trials < most_trials and (num_found := sum(map(len, found))) < ENOUGH_POINTS:
        if not num_found and time.monotonic() > deadline:
            break
        size = max(_FIRST_TRIALS, num_trials // 4)
        X = sample(size, rng)
        found.append(X[condition(X)])
        num_trials += size
    return torch.cat(found)


def walk(
    starts: Tensor,
    anywhere: Tensor,
    snap: Callable[[Tensor], Tensor],
    contains: Condition,
    rng: np.random.Generator,
) -> Tensor:
    """Random walks from allowed starts, which give as many allowed points as `anywhere` has."""
    n, d = anywhere.shape
    X = starts[rng.integers(len(starts), size=n).tolist()]
    for step in range(_WALKING_STEPS):
        first, second = (rng.permutation(n).tolist() for _ in range(2))
        if step % 2:
            # Differences between the walkers take on the region's shape, however thin it is.
            lengths = torch.from_numpy(rng.random((n, 1))).to(X)
            trials = X + lengths * (X[first] - X[second])
        else:
            is_redrawn = torch.from_numpy(rng.random((n, d)) < 1.5 / d).to(X.device)
            trials = torch.where(is_redrawn, anywhere[first], X)
        trials = snap(trials)
        X = torch.where(contains(trials).unsqueeze(1), trials, X)
    return X


def last_inside(
    inside: Tensor,
    outside: Tensor,
    snap: Callable[[Tensor], Tensor],
    contains: Condition,
    steps: int,
) -> Tensor:
    """By bisection, an allowed point near the edge on each line from `inside` to `outside`."""
    found = inside
    for _ in range(steps):
        middle = (inside + outside) / 2
        point = snap(middle)
        is_inside = contains(point).unsqueeze(-1)
        found = torch.where(is_inside, point, found)
        inside = torch.where(is_inside, middle, inside)
        outside = torch.where(is_inside, outside, middle)
    return found
