"""Points as a frozen model sees them, for the covariance between two sets. Autograd follows it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class Block:
    """b batches of q points, for M members of a model that share their code."""

    features: Tensor  # M x b x q x f, the points as the kernel sees them
    with_data: Tensor  # M x b x q x n, their prior covariance with the training points
    factor: Tensor  # M x n x n, that of the training points
    kernel: Callable[[Tensor, Tensor], Tensor]  # the prior covariance of two sets of features
    unit: Tensor  # M x 1 x 1, from the kernel's covariances to those of the outcomes

    @cached_property
    def weights(self) -> Tensor:
        """Those of the training values in the mean at each point, `M x b x q x n`."""
        rows = self.with_data.flatten(1, 2)
        rows = torch.linalg.solve_triangular(self.factor.mT, rows, upper=True, left=False)
        rows = torch.linalg.solve_triangular(self.factor, rows, upper=False, left=False)
        return rows.reshape(self.with_data.shape)

    def covariance(self, other: Self) -> Tensor:
        """As in `Projection`, for the same b."""
        explained = self.weights @ other.with_data.mT
        return (self.kernel(self.features, other.features) - explained) * self.unit.unsqueeze(1)

    def first(self, q: int) -> Self:
        """So many points of each batch."""
        return replace(self, features=self.features[:, :, :q], with_data=self.with_data[:, :, :q])

    def as_one_batch(self) -> Self:
        """With b = 1."""
        features = self.features.flatten(1, 2).unsqueeze(1)
        return replace(self, features=features, with_data=self.with_data.flatten(1, 2).unsqueeze(1))


@dataclass(frozen=True)
class Projection:
    """The posterior at b batches of q points.

    Attributes:
        mean: `M x b x q`.
        blocks: Those of the M members, in order.
    """

    mean: Tensor
    blocks: tuple[Block, ...]

    @classmethod
    def of_all(cls, parts: list[Self]) -> Self:
        """The members of several projections of the same points."""
        blocks = tuple(block for part in parts for block in part.blocks)
        return cls(_joined([part.mean for part in parts]), blocks)

    @property
    def prior_variance(self) -> Tensor:
        """About that of a point, `M x 1 x 1 x 1`: what rounding errors are relative to."""
        each = [block.factor[:, :1, :1].square() * block.unit for block in self.blocks]
        return _joined(each).unsqueeze(1)

    def first(self, q: int) -> Self:
        """So many points of each batch."""
        blocks = tuple(block.first(q) for block in self.blocks)
        return replace(self, mean=self.mean[:, :, :q], blocks=blocks)

    def covariance(self, other: Self) -> Tensor:
        """That of each batch with the other's batch of k points, `M x b x q x k`.

        Only these points need a solve, and only once. So let them be the fewer, or the fixed.
        """
        pairs = zip(self.blocks, other.blocks, strict=True)
        return _joined([own.covariance(theirs) for own, theirs in pairs])

    def loadings(self, root: Tensor, other: Self) -> Tensor:
        """How far the other's means move for each standard normal number of a draw here.

        Args:
            root: The Cholesky factor of the draw's covariance, `M x b x q x q`.
            other: If b is 1 here, it may have any number of batches.

        Returns:
            `M x b x q x k`.
        """
        members, b, k = other.mean.shape
        if root.shape[1] == b:
            return torch.linalg.solve_triangular(root, self.covariance(other), upper=False)
        blocks = tuple(block.as_one_batch() for block in other.blocks)
        together = replace(other, mean=other.mean.reshape(members, 1, -1), blocks=blocks)
        return self.loadings(root, together).reshape(members, -1, b, k).transpose(1, 2)


def _joined(tensors: list[Tensor]) -> Tensor:
    return tensors[0] if len(tensors) == 1 else torch.cat(tensors)
