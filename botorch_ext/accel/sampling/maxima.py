"""The samples of the maximum that MES and GIBBON draw when they are built."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from scipy.special import log_ndtr
from torch import Tensor

from botorch_ext.accel.fallback import Attempt, fast_or_botorchs
from botorch_ext.accel.sampling.moments import confirmed_posterior
from botorch_ext.acquisition.outcomes import Obstacle
from botorch_ext.models.gaussian.predictions import frozen_marginals

_QUARTILES = np.array([0.25, 0.5, 0.75])
# BoTorch's.
_LEAST_SIGMA = 1e-4
_NEWTON_STEPS = 100
_NEWTON_TOLERANCE = 1e-10


def sample_maxima(
    botorchs: Callable[..., Tensor],
    model: Model,
    candidate_set: Tensor,
    num_samples: int,
    posterior_transform: PosteriorTransform | None = None,
    maximize: bool = True,
) -> Tensor:
    """In place of BoTorch's Gumbel sampler, and with the same random numbers."""

    @torch.no_grad()
    def fast(attempt: Attempt) -> Tensor:
        if posterior_transform is not None or candidate_set.dim() != 2 or model.num_outputs != 1:
            raise Obstacle("there is a posterior transform, a batch, or more than one output")
        _, frozen = confirmed_posterior(model, candidate_set)
        mean, sigma = (
            t.flatten().double().cpu().numpy() for t in frozen_marginals(frozen, candidate_set)
        )
        signed = mean if maximize else -mean
        low, median, high = quartiles_of_maximum(signed, sigma.clip(_LEAST_SIGMA))
        scale = (low - high) / (math.log(math.log(4 / 3)) - math.log(math.log(4)))
        location = median + scale * math.log(math.log(2))
        uniform = torch.rand(num_samples, 1, dtype=candidate_set.dtype, device=candidate_set.device)
        attempt.took("frozen")
        return location - scale * (-uniform.log()).log()

    given = model, candidate_set, num_samples, posterior_transform, maximize
    return fast_or_botorchs("sampling of maxima", fast, partial(botorchs, *given))


def quartiles_of_maximum(mean: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Those of the largest of independent normal numbers."""
    # The log of its distribution function is concave, so Newton's steps rise to the root.
    level = np.full((3, 1), (mean - sigma).max())
    for _ in range(_NEWTON_STEPS):
        z = (level - mean) / sigma
        logs = log_ndtr(z)
        slope = (np.exp(-0.5 * z * z - logs) / sigma).sum(1) / math.sqrt(2 * math.pi)
        shortfall = np.log(_QUARTILES) - logs.sum(1)
        level[:, 0] += shortfall / slope
        if shortfall.max() < _NEWTON_TOLERANCE:
            break
    return level[:, 0]
