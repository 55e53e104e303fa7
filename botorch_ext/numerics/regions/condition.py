"""A region that is known only by a test of its points, which may hold a thousandth of the box."""

import time
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

# From `N x d` points of the box to whether each is allowed.
Condition = Callable[[Tensor], Tensor]
# Gives up to so many points of the box, allowed or not.
Sampler = Callable[[int, np.random.Generator], Tensor]

# The search for allowed points ends with so many, or after so many trials.
_ENOUGH = 32
MOST_TRIALS = 2**17
_FIRST_TRIALS = 256
# A slow test that has passed nothing is given up after so many seconds.
_PATIENCE = 10.0
_WALKING_STEPS = 6


def first_points(condition: Condition, sample: Sampler) -> Tensor:
    """Some allowed points, or none. They are the same every time."""
    rng = np.random.default_rng(0)
    deadline = time.monotonic() + _PATIENCE
    found: list[Tensor] = []
    num_trials = 0
    while num_trials < MOST_TRIALS and (num_found := sum(map(len, found))) < _ENOUGH:
        if not num_found and time.monotonic() > deadline:
            break
        size = max(_FIRST_TRIALS, num_trials // 4)
        X = sample(size, rng)
        found.append(X[condition(X)])
        num_trials += size
    return torch.cat(found)


def walk(
    starts: Tensor,
    anywhere: Tensor,
    snap: Callable[[Tensor], Tensor],
    contains: Condition,
    rng: np.random.Generator,
) -> Tensor:
    """As many allowed points as there are `anywhere`, by random walks from allowed starts."""
    n, d = anywhere.shape
    X = starts[rng.integers(len(starts), size=n).tolist()]
    for step in range(_WALKING_STEPS):
        first, second = (rng.permutation(n).tolist() for _ in range(2))
        if step % 2:
            # Differences between the walkers take on the region's shape, however thin it is.
            lengths = torch.from_numpy(rng.random((n, 1))).to(X)
            trials = X + lengths * (X[first] - X[second])
        else:
            is_redrawn = torch.from_numpy(rng.random((n, d)) < 1.5 / d).to(X.device)
            trials = torch.where(is_redrawn, anywhere[first], X)
        trials = snap(trials)
        X = torch.where(contains(trials).unsqueeze(1), trials, X)
    return X


def last_inside(
    inside: Tensor,
    outside: Tensor,
    snap: Callable[[Tensor], Tensor],
    contains: Condition,
    steps: int,
) -> Tensor:
    """By bisection, an allowed point near the edge on each line from `inside` to `outside`."""
    found = inside
    for _ in range(steps):
        middle = (inside + outside) / 2
        point = snap(middle)
        is_inside = contains(point).unsqueeze(-1)
        found = torch.where(is_inside, point, found)
        inside = torch.where(is_inside, middle, inside)
        outside = torch.where(is_inside, outside, middle)
    return found
