"""Reading the arguments that several of BoTorch's criteria share."""

import torch
from torch import Tensor

from botorch_ext.acquisition.outcomes import Obstacle


def single_number(name: str, tensor: Tensor) -> float:
    """A parameter that must not differ from row to row of X."""
    if tensor.numel() != 1 or not tensor.isfinite().all():
        raise Obstacle(f"`{name}` is not a single finite number")
    return float(tensor.detach())


def known_points(*sets: Tensor | None) -> Tensor | None:
    """The baseline and the pending points, each once, or None if there are none."""
    given = [X.detach() for X in sets if X is not None and X.numel()]
    if any(X.dim() != 2 for X in given):
        raise Obstacle("the baseline or the pending points have batch dimensions")
    if not given:
        return None
    X = torch.cat(given)
    return X.cpu().unique(dim=0).to(X.device)
