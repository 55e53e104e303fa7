"""The niching DR2 evolution strategy (Wang's thesis, Algorithm 9), in the unit cube."""

import math
import time
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from botorch_ext.numerics.box import Box

OFFSPRING = 10
RESTART_PERIOD = 10


def identify_peaks(
    features: Tensor, values: Tensor, radius: float, q: int
) -> tuple[Tensor, Tensor]:
    """Take points best first, each at least `radius` from those before.

    Returns q indices and, since fewer points may qualify, whether each is a peak.
    """
    indices, heights = [], []
    for _ in range(q):
        height, index = values.max(0, keepdim=True)
        distance = torch.linalg.vector_norm(features - features.index_select(0, index), dim=-1)
        values = values.masked_fill(distance < radius, -math.inf)
        indices.append(index)
        heights.append(height)
    return torch.cat(indices), torch.cat(heights) > -math.inf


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
    """Follow q peaks with the first q of the starts, and look for others with the rest.

    Returns the peaks, followed by the points that the others had reached at their last restart.
    """
    size, d = starts.shape
    c = 1 / math.sqrt(d)
    k = math.sqrt(c / (2 - c))
    x = box.to_unit(starts)
    # A search point's D-set: its step size δ, its scales s and its path Z.
    new = torch.cat(
        [x.new_full((1, 1), radius / 2 / math.sqrt(d)), x.new_ones(1, d), x.new_zeros(1, d)], 1
    )
    state = new.expand(size, -1)
    slots = box.tensor(np.arange(size)).long()
    explorers = x[q:]

    for generation in range(generations):
        phase = generation % RESTART_PERIOD
        if phase == 0:
            # One transfer of random numbers serves a whole period.
            noise = box.tensor(rng.standard_normal((RESTART_PERIOD, size, OFFSPRING, d)))
            fresh = box.tensor(rng.random((RESTART_PERIOD, size, d)))
        z = noise[phase]
        step = (state[:, :1] * state[:, 1 : d + 1]).unsqueeze(1)
        offspring = torch.addcmul(x.unsqueeze(1), step, z).clamp(0, 1).view(-1, d)
        points = box.from_unit(offspring)
        values = score(points)

        peaks, found = identify_peaks(box.features(points), values, radius, q)
        best_child = slots * OFFSPRING + values.view(size, OFFSPRING).argmax(1)
        chosen = torch.cat([peaks, best_child[q:]])
        x, parent = offspring.index_select(0, chosen), state.index_select(0, chosen // OFFSPRING)
        path = (1 - c) * parent[:, d + 1 :] + c * z.reshape(-1, d).index_select(0, chosen)
        length = torch.linalg.vector_norm(path, dim=1, keepdim=True)
        delta = parent[:, :1] * ((length / (k * math.sqrt(d)) - 1 + 1 / (5 * d)) * c).exp()
        scales = parent[:, 1 : d + 1] * (path.abs() / k + 0.35) ** (1 / d)
        state = torch.cat([delta.clamp(1e-9, 0.5), scales.clamp(1e-3, 10), path], 1)

        if generation == generations - 1 or time.monotonic() > deadline:
            break
        carries_on = found.new_full((size - q,), phase < RESTART_PERIOD - 1)
        explorers = explorers if phase < RESTART_PERIOD - 1 else x[q:]
        alive = torch.cat([found, carries_on]).unsqueeze(1)
        x, state = torch.where(alive, x, fresh[phase]), torch.where(alive, state, new)
    return box.from_unit(torch.cat([x, explorers]))
