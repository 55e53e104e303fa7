"""The search for the one-shot knowledge gradient, whose batches hold their fantasies' solutions."""

import math
from typing import Any

import torch
from botorch.optim.initializers import gen_one_shot_kg_initial_conditions
from torch import Tensor

from botorch_ext.accel.drop_in.twin_search import TwinSearch
from botorch_ext.accel.twins.knowledge import KnowledgeGradient
from botorch_ext.accel.twins.twin import Twin
from botorch_ext.numerics.autodiff import no_grad_allowing_autograd
from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.sampling import sobol
from botorch_ext.optim.greedy import distinct_maxima
from botorch_ext.optim.search.local import maximize_continuous
from botorch_ext.optim.search.multistart import multistart
from botorch_ext.optim.search.scoring import gradient_of_sum

# BoTorch's search for the maxima of the value function.
_INNER_RESTARTS = 20
_INNER_SAMPLES = 1024
# Of those maxima, so many are offered to each fantasy.
_PEAKS = 4
# How often the fantasies take the best of each other's solutions, and then ascend.
_ROUNDS = 2
# As a share of a round's gain.
_TOLERANCE = 3e-4
# The slopes along the inputs are compared at so many points, and up to this ratio.
_SLOPE_SAMPLES = 64
_MOST_STRETCH = 5.0


class KnowledgeSearch(TwinSearch):
    """Each fantasy starts from the best of the present maxima and the points observed."""

    # One batch holds many points, and each costs BoTorch a fantasy model.
    _CONFIRMED_STARTS = 0

    def __init__(self, twin: Twin, seed: int | None, wants_all: bool) -> None:
        super().__init__(twin, seed, wants_all)
        shortcut = twin.shortcuts[""]
        assert isinstance(shortcut, KnowledgeGradient)
        self.shortcut = shortcut
        self.count: int = shortcut.criterion.num_fantasies
        twin.replace_methods(twin.criterion, {"evaluate": self.evaluate})

    def botorchs_starts(self, **arguments: Any) -> Tensor:
        starts = gen_one_shot_kg_initial_conditions(**arguments)
        assert starts is not None
        return starts

    def own_starts(
        self, box: Box, q: int, num_restarts: int, raw_samples: int, options: dict[str, Any]
    ) -> Tensor | None:
        peaks = self._peaks(box, options)

        def offered(X: Tensor) -> Tensor:
            return torch.cat([peaks.expand(len(X), -1, -1), X], 1)

        def lower_bound(X: Tensor) -> Tensor:
            return self.shortcut.utility(X, self.shortcut.values(X, offered(X)).amax(-1))

        X = self.sample(box, raw_samples, q)
        best = self.best_of(X, lower_bound, num_restarts, options)
        X = X[:num_restarts] if best is None else best
        return self._with_best_solutions(X, offered(X))

    def _peaks(self, box: Box, options: dict[str, Any]) -> Tensor:
        """The best local maxima of the value function as it is now."""
        restarts = options.get("num_inner_restarts", _INNER_RESTARTS)
        samples = box.sample(options.get("raw_inner_samples", _INNER_SAMPLES), self.rng)
        value = self.shortcut.present_value
        found, _ = multistart(value, box, samples, restarts, self.rng, tolerance=_TOLERANCE)
        return distinct_maxima(box, found[:restarts])[:_PEAKS]

    def _with_best_solutions(self, X: Tensor, offered: Tensor) -> Tensor:
        """`b x q x d` points, followed by each fantasy's best of `b x k x d`."""
        choices = self.shortcut.values(X, offered).argmax(-1).T
        return torch.cat([X, offered.take_along_dim(choices.unsqueeze(-1), 1)], 1)

    def ascend(
        self, X: Tensor, lower: Tensor, upper: Tensor, **settings: Any
    ) -> tuple[Tensor, Tensor]:
        q = X.shape[1] - self.count
        stretch = self._stretch(lower[..., -1, :], upper[..., -1, :]).repeat(X.shape[1], 1)
        # Each solution has a share of 1 / S in the value.
        stretch[q:] *= math.sqrt(self.count)
        settings["tolerance"] = _TOLERANCE
        if settings.get("timeout_sec"):
            settings["timeout_sec"] /= _ROUNDS
        for turn in range(_ROUNDS):
            if turn:
                with no_grad_allowing_autograd():
                    X = self._with_best_solutions(X[:, :q], X)
            X, values = maximize_continuous(
                self.twin.criterion, X, lower, upper, stretch=stretch.flatten(), **settings
            )
        return X, values

    def _stretch(self, lower: Tensor, upper: Tensor) -> Tensor:
        """Longer steps for the flatter inputs, which L-BFGS would have to learn for each point."""
        d = lower.shape[-1]
        lower, upper = (bound.reshape(-1, d)[0] for bound in (lower, upper))
        X = torch.lerp(lower, upper, sobol(_SLOPE_SAMPLES, d, self.rng).to(lower))
        _, gradient = gradient_of_sum(self.shortcut.present_value, X.unsqueeze(1))
        slopes = (gradient[:, 0] * (upper - lower)).norm(dim=0)
        stretch = (slopes.max() / slopes).nan_to_num(1.0).clamp_max(_MOST_STRETCH)
        return stretch / stretch.median()

    @no_grad_allowing_autograd()
    def evaluate(self, X: Tensor, bounds: Tensor) -> Tensor:
        """As the criterion's own method, which gives the value of a mixed batch of `q x d`."""
        box = Box(bounds)
        offered = torch.cat([self._peaks(box, {}), X, box.sample(_INNER_SAMPLES, self.rng)])
        start = self._with_best_solutions(X.unsqueeze(0), offered.unsqueeze(0))
        lower, upper = (torch.cat([X, bound.expand(self.count, -1)]) for bound in bounds)
        best, _ = self.ascend(start, lower, upper)
        observed, solutions = best.split([len(X), self.count], 1)
        values = self.shortcut.values(observed, solutions, each_its_own=True)
        # Here BoTorch counts the cost of pending points and of trace observations too.
        return self.shortcut.utility(self.shortcut.all_observed(observed), values)
