"""A random forest as a BoTorch model."""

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
        self._num_outputs, rng, trees = Y.shape[1], generator(seed), check.count("trees", trees)
        inputs, outcomes = (t.detach().double().cpu().numpy() for t in (X, Y))
        # scikit-learn splits in float32, and takes a tiny variance for none, so scale both sides.
        low, width = inputs.min(0), np.ptp(inputs, axis=0).clip(min=1e-300)
        nodes, roots, self._depth = [], [0], 0
        for y in outcomes.T:
            forest = RandomForestRegressor(trees, random_state=draw_seed(rng))
            forest.fit((inputs - low) / width, (y - y.mean()) / (y.std() or 1))
            for tree in (member.tree_ for member in forest.estimators_):
                own, column = np.arange(tree.node_count), tree.feature.clip(min=0)
                # A leaf is its own child, so all trees can take the same number of steps.
                below = np.column_stack([tree.children_left, tree.children_right])
                children = roots[-1] + np.where(below < 0, own[:, None], below)
                threshold = low[column] + tree.threshold * width[column]
                nodes.append(
                    (column, threshold, children, y.mean() + y.std() * tree.value[:, 0, 0])
                )
                roots.append(roots[-1] + tree.node_count)
                self._depth = max(self._depth, tree.max_depth)
        tables = [*map(np.concatenate, zip(*nodes, strict=True)), np.array(roots[:-1])]
        for name, table in zip(
            ("column", "threshold", "below", "value", "roots"), tables, strict=True
        ):
            self.register_buffer(name, torch.from_numpy(table).to(X.device))

    def forward(self, X: Tensor) -> Tensor:
        """Each tree's prediction, `batch x trees x q x m`, at `batch x q x d` points."""
        node, below = self.roots.expand(*X.shape[:-1], -1), self.below.view(-1)
        for _ in range(self._depth):
            node = below[
                2 * node + (X.detach().gather(-1, self.column[node]) > self.threshold[node])
            ]
        return self.value[node].unflatten(-1, (self._num_outputs, -1)).movedim(-1, -3).to(X.dtype)
