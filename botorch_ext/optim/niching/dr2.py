"""The niching DR2 evolution strategy (Wang, 2018, Algorithm 9), in the unit cube."""

import math
import time
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from botorch_ext.numerics.regions.box import Box
from botorch_ext.optim.search.separation import identify_peaks

# λ, the offspring of each search point, and κ, the generations after which an explorer restarts.
OFFSPRING = 10
RESTART_PERIOD = 10
# DR2's constant in the update of the scales.
_SCALE_BIAS = 0.35
# Limits that keep δ and s from collapsing or exploding.
_STEP_SIZE_LIMITS = (1e-9, 0.5)
_SCALE_LIMITS = (1e-3, 10)


def _split(state: Tensor) -> tuple[Tensor, ...]:
    """A state, `n x (1 + 2d)`, holds each point's step size δ, its scales s and its path Z."""
    d = state.shape[1] // 2
    return state.split([1, d, d], dim=1)


def _adapt(state: Tensor, z: Tensor) -> Tensor:
    """DR2's update, given the `n x d` standard normal steps that were selected."""
    d = z.shape[1]
    c = 1 / math.sqrt(d)
    k = math.sqrt(c / (2 - c))
    step_size, scales, path = _split(state)
    path = (1 - c) * path + c * z
    length = torch.linalg.vector_norm(path, dim=1, keepdim=True)
    step_size = step_size * ((length / (k * math.sqrt(d)) - 1 + 1 / (5 * d)) * c).exp()
    scales = scales * (path.abs() / k + _SCALE_BIAS) ** (1 / d)
    return torch.cat([step_size.clamp(*_STEP_SIZE_LIMITS), scales.clamp(*_SCALE_LIMITS), path], 1)


def evolve_niches(
    score: Callable[[Tensor], Tensor],
    box: Box,
    starts: Tensor,
    q: int,
    radius: float,
    generations: int,
    rng: np.random.Generator,
    deadline: float,
) -> Tensor:
    """Follow q peaks with the first q of the starts, and explore for others with the rest.

    Returns the peaks, followed by the points that the explorers had reached at their last restart.
    """
    size, d = starts.shape
    x = box.to_unit(starts)
    first_step_size = x.new_full((1, 1), radius / 2 / math.sqrt(d))
    first_state = torch.cat([first_step_size, x.new_ones(1, d), x.new_zeros(1, d)], 1)
    state = first_state.expand(size, -1)
    first_child = box.tensor(np.arange(size)).long() * OFFSPRING
    explorers = x[q:]

    for generation in range(generations):
        phase = generation % RESTART_PERIOD
        if phase == 0:
            # One transfer of random numbers serves a whole period.
            noise = box.tensor(rng.standard_normal((RESTART_PERIOD, size, OFFSPRING, d)))
            restart_points = box.tensor(rng.random((RESTART_PERIOD, size, d)))

        step_size, scales, _ = _split(state)
        z = noise[phase]
        offspring = torch.addcmul(x.unsqueeze(1), (step_size * scales).unsqueeze(1), z)
        offspring = offspring.clamp(0, 1).view(-1, d)
        points = box.from_unit(offspring)
        values = score(points)

        # A peak inherits the state of its parent. An explorer goes on with its own best child.
        peaks, is_peak = identify_peaks(box.features(points), values, radius, q)
        best_child = first_child + values.view(size, OFFSPRING).argmax(1)
        selected = torch.cat([peaks, best_child[q:]])
        x = offspring.index_select(0, selected)
        parents = state.index_select(0, selected // OFFSPRING)
        state = _adapt(parents, z.reshape(-1, d).index_select(0, selected))
        if generation == generations - 1 or time.monotonic() > deadline:
            break

        period_ends = phase == RESTART_PERIOD - 1
        if period_ends:
            explorers = x[q:]
        explorers_go_on = is_peak.new_full((size - q,), not period_ends)
        goes_on = torch.cat([is_peak, explorers_go_on]).unsqueeze(1)
        x = torch.where(goes_on, x, restart_points[phase])
        state = torch.where(goes_on, state, first_state)
    return box.from_unit(torch.cat([x, explorers]))
