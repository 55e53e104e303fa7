"""Local search along the edge of a region that is known only by a test of its points."""

import numpy as np
import torch
from torch import Tensor

from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.regions.condition import last_inside
from botorch_ext.optim.search.scoring import Scorer, gradient_of_sum, score

_ROUNDS = 12
_TRIALS = 6
_BISECTIONS = 7
# So many of the searches go on along the edge.
_FINALISTS = 2
# In the unit cube, and what that is multiplied by after a round with a gain, and without.
_FIRST_RADIUS = 0.1
_AFTER_GAIN = 0.9
_AFTER_LOSS = 0.4


def along_the_edge(
    criterion: Scorer, box: Box, starts: Tensor, ends: Tensor, is_inside: Tensor
) -> Tensor:
    """Allowed points for `b x d` ascents from allowed starts, of which some ended outside.

    At a maximum on the edge the gradient points straight out. So each trial steps across the
    gradient, and then along it as far as is allowed.
    """
    X = last_inside(starts, ends, box.settled, box.contains, _BISECTIONS)
    X = torch.where((score(criterion, X) > score(criterion, starts)).unsqueeze(1), X, starts)
    values = score(criterion, X)
    # Only the tests are costly. The other rows stay, as a parameter may be tied to each.
    rows = values.masked_fill(is_inside, -torch.inf).argsort(descending=True)[:_FINALISTS]
    width = box.width.masked_fill(box.is_discrete, 0.0)
    if not width.any():
        return X

    rng = np.random.default_rng(0)
    radius = torch.full_like(X[rows, :1], _FIRST_RADIUS)
    for _ in range(_ROUNDS):
        outward = _uphill(criterion, box, X, width)[rows]
        across = box.tensor(rng.standard_normal((_TRIALS, *outward.shape))) * (width > 0)
        across = _unit(across - (across * outward).sum(-1, keepdim=True) * outward)
        centres = X[rows] + radius * width * across
        inner, outer = (box.snap(centres + side * radius * width * outward) for side in (-1, 1))
        found = last_inside(box.project(inner), outer, box.settled, box.contains, _BISECTIONS)

        trials = X.repeat(_TRIALS, 1, 1)
        trials[:, rows] = torch.where(box.contains(found).unsqueeze(-1), found, X[rows])
        best_values, index = score(criterion, trials).max(0)
        has_gained = (best_values > values).unsqueeze(1)
        X = torch.where(has_gained, trials.take_along_dim(index.view(1, -1, 1), 0)[0], X)
        values = torch.maximum(values, best_values)
        radius = radius * torch.where(has_gained[rows], _AFTER_GAIN, _AFTER_LOSS)
    return X


def _uphill(criterion: Scorer, box: Box, X: Tensor, width: Tensor) -> Tensor:
    """The steepest direction in the unit cube that the bounds allow."""
    _, gradient = gradient_of_sum(criterion, X.unsqueeze(1))
    gradient = gradient.squeeze(1).nan_to_num(0.0, 0.0, 0.0)
    is_held = torch.where(gradient > 0, box.upper, box.lower) == X
    return _unit((gradient * width).masked_fill(is_held, 0.0))


def _unit(vectors: Tensor) -> Tensor:
    return torch.nn.functional.normalize(vectors, dim=-1, eps=1e-30)
