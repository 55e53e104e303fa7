"""Inverse Hessians for a batch of independent quasi-Newton searches.

Vectors are rows, `b x 1 x D`. An update takes the step s, the fall y of the gradient along it,
`rho` = 1 / s·y, and `max_growth`, the largest factor by which the matrix may be scaled up. A search
that has nothing to learn passes rho = 0 and is scaled by that, so no search is ever branched on.
"""

import torch
from torch import Tensor


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Inner products, `b x 1 x 1`."""
    return (a * b).sum(-1, keepdim=True)


class DenseInverse:
    """BFGS on the whole matrix: a handful of tensor operations a step, for small problems."""

    def __init__(self, size: Tensor, dimension: int) -> None:
        self.matrix = size * torch.eye(dimension, dtype=size.dtype, device=size.device)

    def times(self, vector: Tensor) -> Tensor:
        return torch.bmm(vector, self.matrix)

    def update(self, s: Tensor, y: Tensor, rho: Tensor, max_growth: Tensor) -> None:
        Hy = self.times(y).mul_(rho)
        ratio = dot(y, Hy).abs_()
        # BFGS is slow to enlarge a matrix that is too small, as after leaving a steep slope, so
        # scale it up whenever the step shows that it is (Al-Baali's self-scaling).
        factor = torch.minimum(ratio.reciprocal(), max_growth).clamp_min_(1.0)
        # The rank-two update is symmetric, so it is ½(vᵀs + sᵀv) for this one vector v.
        v = (torch.addcmul(rho, rho, ratio.mul_(factor)) * s).addcmul_(Hy, factor, value=-2)
        self.matrix.mul_(factor).addcmul_(v.mT, s, value=0.5).addcmul_(s.mT, v, value=0.5)

    def keep(self, rows: Tensor) -> None:
        self.matrix = self.matrix.index_select(0, rows)


class LimitedInverse:
    """L-BFGS: time and memory linear in the dimension."""

    MEMORY = 10

    def __init__(self, size: Tensor, dimension: int) -> None:
        self.size = size
        self.pairs: list[tuple[Tensor, ...]] = []

    def times(self, vector: Tensor) -> Tensor:
        weights = []
        for s, y, rho in reversed(self.pairs):
            weights.append(dot(s, vector).mul_(rho))
            vector = torch.addcmul(vector, weights[-1], y, value=-1)
        vector = vector * self.size
        for (s, y, rho), weight in zip(self.pairs, reversed(weights), strict=True):
            vector = vector.addcmul_(weight.addcmul_(dot(y, vector), rho, value=-1), s)
        return vector

    def update(self, s: Tensor, y: Tensor, rho: Tensor, max_growth: Tensor) -> None:
        self.size = torch.where(rho > 0, dot(y * rho, y).reciprocal_(), self.size * max_growth)
        self.pairs = [*self.pairs[1 - self.MEMORY :], (s, y, rho)]

    def keep(self, rows: Tensor) -> None:
        self.size = self.size.index_select(0, rows)
        self.pairs = [tuple(t.index_select(0, rows) for t in pair) for pair in self.pairs]
