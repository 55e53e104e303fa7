"""A random forest as a BoTorch model."""

from collections import defaultdict
from typing import Any

import numpy as np
import torch
from botorch.models.ensemble import EnsembleModel
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.numerics.sampling import Seed, draw_seed, generator


class RandomForest(EnsembleModel):
    """A scikit-learn forest for each output, whose trees are the members of the posterior.

    The trees are copied into tensors, so it predicts on any device. It has no gradient: use
    `gen_candidates_evolution`. Needs the `trees` extra.

    Args:
        X: `n x d` inputs.
        Y: `n x m` outcomes.
        trees: How many for each output.
        seed: Makes the forest repeatable. By default it follows `torch.manual_seed`.
    """

    roots: Tensor
    column: Tensor
    threshold: Tensor
    below: Tensor
    value: Tensor

    def __init__(self, X: Tensor, Y: Tensor, *, trees: int = 100, seed: Seed = None) -> None:
        try:
            from sklearn.ensemble import RandomForestRegressor
        except ImportError as error:
            raise ImportError("A forest needs scikit-learn: install botorch_ext[trees].") from error
        super().__init__()
        check.data(X, Y)
        self._num_outputs = Y.shape[1]
        rng = generator(seed)
        trees = check.count("trees", trees)
        inputs, outcomes = (t.detach().double().cpu().numpy() for t in (X, Y))
        # scikit-learn splits in float32, and takes a tiny variance for none, so scale both sides.
        low = inputs.min(0)
        width = np.ptp(inputs, axis=0).clip(min=1e-300)

        # The nodes of all trees are numbered in one sequence.
        tables: dict[str, list[np.ndarray]] = defaultdict(list)
        first_node = 0
        self._depth = 0
        for y in outcomes.T:
            forest = RandomForestRegressor(trees, random_state=draw_seed(rng))
            forest.fit((inputs - low) / width, (y - y.mean()) / (y.std() or 1))
            for tree in (member.tree_ for member in forest.estimators_):
                column = tree.feature.clip(min=0)
                tables["column"].append(column)
                tables["threshold"].append(low[column] + tree.threshold * width[column])
                tables["below"].append(first_node + _children(tree))
                tables["value"].append(y.mean() + y.std() * tree.value[:, 0, 0])
                tables["roots"].append(np.array([first_node]))
                first_node += tree.node_count
                self._depth = max(self._depth, tree.max_depth)
        for name, parts in tables.items():
            self.register_buffer(name, torch.from_numpy(np.concatenate(parts)).to(X.device))

    def forward(self, X: Tensor) -> Tensor:
        """Each tree's prediction, `batch x trees x q x m`, at `batch x q x d` points."""
        node = self.roots.expand(*X.shape[:-1], -1)
        children = self.below.view(-1)
        for _ in range(self._depth):
            goes_right = X.detach().gather(-1, self.column[node]) > self.threshold[node]
            node = children[2 * node + goes_right]
        by_output = self.value[node].unflatten(-1, (self._num_outputs, -1))
        return by_output.movedim(-1, -3).to(X.dtype)


def _children(tree: Any) -> np.ndarray:
    """The children of each node, `nodes x 2`. A leaf is its own, so all trees step alike."""
    children = np.column_stack([tree.children_left, tree.children_right])
    return np.where(children < 0, np.arange(tree.node_count)[:, None], children)
