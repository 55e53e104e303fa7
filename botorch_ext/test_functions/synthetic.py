"""Closed-form problems."""

import math
from collections.abc import Mapping

import numpy as np
import torch
from botorch.test_functions import multi_objective
from botorch.test_functions.base import BaseTestProblem, MultiObjectiveTestProblem
from botorch.test_functions.synthetic import SyntheticTestFunction
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.space import Categorical


class _OnAnyVersion(BaseTestProblem):
    """A problem that defines `_evaluate_true`, which BoTorch calls only from version 0.14 on."""

    def evaluate_true(self, X: Tensor) -> Tensor:
        """The values at `batch x d` points, without noise and not negated."""
        if hasattr(BaseTestProblem, "_evaluate_true"):
            return super().evaluate_true(X)
        return self._evaluate_true(X)


class Himmelblau(_OnAnyVersion, SyntheticTestFunction):
    """(x₁² + x₂ − 11)² + (x₁ + x₂² − 7)² on [−5, 5]², with four minima of 0."""

    dim = 2
    continuous_inds = [0, 1]  # noqa: RUF012
    _bounds = [(-5.0, 5.0)] * 2
    _optimal_value = 0.0
    _optimizers = [  # noqa: RUF012
        (3.0, 2.0),
        (-2.805118087, 3.131312518),
        (-3.779310253, -3.283185991),
        (3.584428340, -1.848126527),
    ]

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return (X[..., 0] ** 2 + X[..., 1] - 11) ** 2 + (X[..., 0] + X[..., 1] ** 2 - 7) ** 2


class MFunction(_OnAnyVersion, SyntheticTestFunction):
    """−mean(sin⁶(5πx)) on the unit cube, with 5^d minima of −1."""

    _optimal_value = -1.0

    def __init__(self, dim: int = 2, noise_std: float | None = None, negate: bool = False) -> None:
        self.dim = check.count("dim", dim)
        self.continuous_inds = list(range(dim))
        self._bounds = [(0.0, 1.0)] * dim
        self._optimizers = [(0.1,) * dim]
        super().__init__(noise_std=noise_std, negate=negate)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return -torch.sin(5 * math.pi * X).pow(6).mean(-1)


class P1(_OnAnyVersion, MultiObjectiveTestProblem):
    """Parr's two objectives on the unit square, the first being Branin's function."""

    dim = num_objectives = 2
    continuous_inds = [0, 1]  # noqa: RUF012
    _bounds = [(0.0, 1.0)] * 2
    # The target of Gaudrie et al., and the true front's hypervolume up to it.
    _ref_point = [10.0, -23.0]  # noqa: RUF012
    _max_hv = 8.51

    def _evaluate_true(self, X: Tensor) -> Tensor:
        a = 15 * X[..., 0] - 5
        c = 15 * X[..., 1]
        wave = (1 - 1 / (8 * math.pi)) * a.cos() + 1
        bowl = c - 5.1 * a**2 / (4 * math.pi**2) - 6
        root = ((10.5 - a) * (a + 5.5) * (c + 0.5)).sqrt()
        return torch.stack(
            [(bowl + 5 * a / math.pi) ** 2 + 10 * wave, -root - bowl**2 / 30 - wave / 3], -1
        )


class ZDT3(_OnAnyVersion, multi_objective.ZDT3):
    """ZDT3 as published. BoTorch's has the same front, but lacks the factor g on f₂."""

    def _evaluate_true(self, X: Tensor) -> Tensor:
        first = X[..., 0]
        g = 1 + 9 * X[..., 1:].mean(-1)
        return torch.stack(
            [first, g - (first * g).sqrt() - first * torch.sin(10 * math.pi * first)], -1
        )


class SyntheticESP:
    """A synthetic problem with the shape of Rehbach et al.'s electrostatic precipitator.

    40 slots take one of 8 kinds and 9 take one of 2. Each choice has a random cost, and so has each
    pair of choices in neighbouring slots. It has nothing of the real flow simulation.

    Attributes:
        space: For `minimize`, which calls the instance with a dict.
    """

    def __init__(self, seed: int = 0) -> None:
        sizes = [8] * 40 + [2] * 9
        rng = np.random.default_rng(check.count("seed", seed, 0))
        self.space = {f"slot_{i}": Categorical(range(size)) for i, size in enumerate(sizes)}
        self._own = rng.random((49, 8)) * rng.exponential(size=(49, 1))
        self._pairs = 0.2 * rng.random((48, 8, 8))

    def __call__(self, point: Mapping[str, int]) -> float:
        kinds = np.array([point[name] for name in self.space])
        slots = np.arange(49)
        return float(
            self._own[slots, kinds].sum() + self._pairs[slots[:-1], kinds[:-1], kinds[1:]].sum()
        )
