"""Seeded random numbers that leave the global generators alone."""

import contextlib
import random
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from botorch_ext import _checks as check

Seed = int | np.random.Generator | None


def generator(seed: Seed) -> np.random.Generator:
    """A generator. With no seed it follows `torch.manual_seed`, as BoTorch's optimizers do."""
    if isinstance(seed, np.random.Generator):
        return seed
    if seed is None:
        seed = int(torch.randint(2**62, (), device="cpu"))
    return np.random.default_rng(check.count("seed", seed, 0))


def draw_seed(rng: np.random.Generator) -> int:
    """A seed for a library that takes an int."""
    return int(rng.integers(2**31))


def sobol(n: int, d: int, rng: np.random.Generator) -> Tensor:
    """n quasi-random points inside the unit cube, in float64 on the CPU."""
    if not 0 < d <= SobolEngine.MAXDIM:
        return torch.from_numpy(rng.random((n, d)))
    with torch.device("cpu"):
        points = SobolEngine(d).draw(n, dtype=torch.float64)
    # A random digital shift keeps the net, and costs far less than the engine's own scrambling.
    digits = (points * 2**30).long() ^ torch.from_numpy(rng.integers(2**30, size=d))
    return (digits.double() + 0.5) / 2**30


def sobol_normal(n: int, d: int, rng: np.random.Generator) -> Tensor:
    """n quasi-random standard normal vectors, in float64 on the CPU."""
    if not 0 < d <= SobolEngine.MAXDIM:
        return torch.from_numpy(rng.standard_normal((n, d)))
    # With few draws in many dimensions, only full scrambling decorrelates the columns.
    with torch.device("cpu"):
        points = SobolEngine(d, scramble=True, seed=draw_seed(rng)).draw(n, dtype=torch.float64)
    return torch.special.ndtri(points.clamp(1e-10, 1 - 1e-10))


@contextlib.contextmanager
def seeded_globals(rng: np.random.Generator) -> Iterator[None]:
    """Seed the global generators for code that uses them, and put them back afterwards."""
    seed, numpy_state, python_state = draw_seed(rng), np.random.get_state(), random.getstate()
    with torch.random.fork_rng(devices=range(torch.cuda.device_count())):
        torch.default_generator.manual_seed(seed)
        torch.cuda.manual_seed_all(seed)
        np.random.seed(seed)
        random.seed(seed)
        try:
            yield
        finally:
            np.random.set_state(numpy_state)
            random.setstate(python_state)
