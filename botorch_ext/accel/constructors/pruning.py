"""The baseline points that qLogNEHVI keeps, found with a quicker test of dominance."""

from typing import Any

import moocore
import numpy as np
import torch
from torch import Tensor

from botorch_ext.accel.internals import draws_for_pruning


def pruned_baseline(arguments: dict[str, Any]) -> Tensor:
    """The points on the Pareto front of any sample, given the arguments of qLogNEHVI.

    The samples are BoTorch's own, so the points and the use of torch's generator are too.
    """
    X = arguments["X_baseline"]
    given = {name: arguments[name] for name in ("objective", "constraints", "marginalize_dim")}
    draws, is_feasible = draws_for_pruning(arguments["model"], X, **given)
    ref_point = torch.as_tensor(arguments["ref_point"], dtype=X.dtype, device=X.device)
    counts = (is_feasible & (draws > ref_point).all(-1)).cpu().numpy()
    is_kept = np.zeros(draws.shape[1], dtype=bool)
    for draw, is_counted in zip(draws.detach().double().cpu().numpy(), counts, strict=True):
        if (is_counted > is_kept).any():
            front = moocore.is_nondominated(draw[is_counted], maximise=True, keep_weakly=True)
            is_kept[is_counted] |= front
    # An input transform may give each point several outcomes.
    return X[np.flatnonzero(is_kept.reshape(len(X), -1).any(1)).tolist()]
