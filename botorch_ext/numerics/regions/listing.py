"""A region that is a list of points, and the recognition of rows among very many."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from botorch_ext.numerics.chunks import slices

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
        """That of any points."""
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
