"""Seeded random numbers that leave the global generators alone."""

import contextlib
import random
from collections.abc import Iterator
from contextvars import ContextVar

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from botorch_ext import _checks as check

Seed = int | np.random.Generator | None

# The precision of torch's Sobol engine.
_SOBOL_BITS = 30
_SHARES_GLOBALS = ContextVar("shares_globals", default=False)


def generator(seed: Seed, source: torch.Generator | None = None) -> np.random.Generator:
    """A generator. With no seed it follows `source`, or `torch.manual_seed` as BoTorch does."""
    if isinstance(seed, np.random.Generator):
        return seed
    if seed is None:
        seed = int(torch.randint(2**62, (), generator=source, device="cpu"))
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
    digits = (points * 2**_SOBOL_BITS).long() ^ torch.from_numpy(
        rng.integers(2**_SOBOL_BITS, size=d)
    )
    return (digits.double() + 0.5) / 2**_SOBOL_BITS


def sobol_normal(n: int, d: int, rng: np.random.Generator) -> Tensor:
    """n quasi-random standard normal vectors, in float64 on the CPU."""
    if not 0 < d <= SobolEngine.MAXDIM:
        return torch.from_numpy(rng.standard_normal((n, d)))
    # With few draws in many dimensions, only full scrambling decorrelates the columns.
    with torch.device("cpu"):
        points = SobolEngine(d, scramble=True, seed=draw_seed(rng)).draw(n, dtype=torch.float64)
    return torch.special.ndtri(points.clamp(1e-10, 1 - 1e-10))


def torch_generator(seed: int) -> torch.Generator:
    """A generator of torch's own, on the CPU."""
    return torch.Generator("cpu").manual_seed(seed)


@contextlib.contextmanager
def sharing_globals() -> Iterator[None]:
    """Mark this thread as running beside the user's code, so that `seeded_globals` does nothing."""
    token = _SHARES_GLOBALS.set(True)
    try:
        yield
    finally:
        _SHARES_GLOBALS.reset(token)


@contextlib.contextmanager
def seeded_globals(seed: int, device: torch.device) -> Iterator[None]:
    """Seed the global generators, and put them back afterwards.

    This is for other people's code alone, such as a model factory. Another thread that draws
    meanwhile gets numbers from the wrong stream, so this package's own code never needs it.
    """
    if _SHARES_GLOBALS.get():
        yield
        return
    generators = [torch.default_generator]
    if device.type == "cuda":
        index = torch.cuda.current_device() if device.index is None else device.index
        generators.append(torch.cuda.default_generators[index])
    torch_states = [source.get_state() for source in generators]
    numpy_state = np.random.get_state()
    python_state = random.getstate()
    try:
        for source in generators:
            source.manual_seed(seed)
        np.random.seed(seed)
        random.seed(seed)
        yield
    finally:
        for source, state in zip(generators, torch_states, strict=True):
            source.set_state(state)
        np.random.set_state(numpy_state)
        random.setstate(python_state)
