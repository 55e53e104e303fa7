"""Seeded random numbers that leave the global generators alone."""

import contextlib
import random
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from functools import partialmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from botorch_ext import _checks as check
from botorch_ext.numerics.axes import Selection

Seed = int | np.random.Generator | None

# The precision of torch's Sobol engine.
_SOBOL_BITS = 30
_SHARES_GLOBALS = ContextVar("shares_globals", default=False)


class Generators(np.random.Generator):
    """A generator for each of R problems, so that none depends on which others run beside it.

    Each method gives what each generator would, along a problem axis: `k x R` numbers for a size of
    k, and `... x R x d` for a size of `... x d`.
    """

    def __init__(self, each: Sequence[np.random.Generator]) -> None:
        super().__init__(each[0].bit_generator)
        self.each = list(each)

    def select_problems(self, which: Selection) -> np.random.Generator:
        """The generators of some problems, or that of one."""
        if isinstance(which, int):
            return self.each[which]
        return Generators([self.each[i] for i in which])

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        """Children that each hold a child of every problem's generator."""
        by_problem = [rng.spawn(n_children) for rng in self.each]
        return [Generators(children) for children in zip(*by_problem, strict=True)]

    def _draw(self, method: str, *arguments: Any, **options: Any) -> np.ndarray:
        draws = [getattr(rng, method)(*arguments, **options) for rng in self.each]
        return np.stack(draws, -2 if np.ndim(draws[0]) > 1 else -1)

    exponential = partialmethod(_draw, "exponential")  # type: ignore[assignment]
    integers = partialmethod(_draw, "integers")  # type: ignore[assignment]
    lognormal = partialmethod(_draw, "lognormal")  # type: ignore[assignment]
    permutation = partialmethod(_draw, "permutation")  # type: ignore[assignment]
    random = partialmethod(_draw, "random")  # type: ignore[assignment]
    standard_normal = partialmethod(_draw, "standard_normal")  # type: ignore[assignment]
    uniform = partialmethod(_draw, "uniform")  # type: ignore[assignment]


def only_for(is_needed: Tensor, rng: np.random.Generator) -> np.random.Generator:
    """A generator for work that only some problems need. It leaves the others' streams alone."""
    if not isinstance(rng, Generators):
        return rng
    spare = np.random.default_rng(0)
    pairs = zip(rng.each, is_needed.tolist(), strict=True)
    return Generators([own if is_used else spare for own, is_used in pairs])


def generator(seed: Seed, source: torch.Generator | None = None) -> np.random.Generator:
    """A generator. With no seed it follows `source`, or `torch.manual_seed` as BoTorch does."""
    if isinstance(seed, np.random.Generator):
        return seed
    if seed is None:
        seed = int(torch.randint(2**62, (), generator=source, device="cpu"))
    return np.random.default_rng(check.count("seed", seed, 0))


def draw_seed(rng: np.random.Generator) -> int:
    """A seed for a library that takes an int. Of several problems, the first one's serves all."""
    return int(np.ravel(rng.integers(2**31))[0])


def sobol(n: int, d: int, rng: np.random.Generator) -> Tensor:
    """`n x (R) x d` quasi-random points inside the unit cube, in float64 on the CPU."""
    if not 0 < d <= SobolEngine.MAXDIM:
        return torch.from_numpy(rng.random((n, d)))
    with torch.device("cpu"):
        points = SobolEngine(d).draw(n, dtype=torch.float64)
    # A random digital shift keeps the net, and costs far less than the engine's own scrambling.
    shift = torch.from_numpy(rng.integers(2**_SOBOL_BITS, size=(1, d)))
    digits = (points * 2**_SOBOL_BITS).long().view(n, *[1] * (shift.dim() - 2), d) ^ shift
    return digits.double().add_(0.5).div_(2**_SOBOL_BITS)


def sobol_normal(n: int, d: int, rng: np.random.Generator) -> Tensor:
    """`n x (R) x d` quasi-random standard normal numbers, in float64 on the CPU."""
    if isinstance(rng, Generators):
        return torch.stack([sobol_normal(n, d, own) for own in rng.each], 1)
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
