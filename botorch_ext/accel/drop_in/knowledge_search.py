"""The search for the one-shot knowledge gradient, whose batches hold their fantasies' solutions."""

import math
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.optim.initializers import gen_one_shot_kg_initial_conditions
from torch import Tensor

from botorch_ext.accel.drop_in.multistart import CopySearch, values_in_chunks
from botorch_ext.accel.forwards.knowledge import KnowledgeGradient
from botorch_ext.accel.frozen_copy import FrozenCopy
from botorch_ext.numerics.autodiff import no_grad_allowing_autograd
from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.regions.polytope import LinearRows
from botorch_ext.numerics.sampling import Seed, sobol
from botorch_ext.optim.greedy import repeats_an_earlier
from botorch_ext.optim.search.local import maximize_continuous
from botorch_ext.optim.search.multistart import multistart
from botorch_ext.optim.search.scoring import Scorer, gradient_of_sum

# BoTorch's search for the maxima of the value function.
_INNER_RESTARTS = 20
_INNER_SAMPLES = 1024
# Of those maxima, so many are offered to each fantasy.
_PEAKS = 4
# How often the fantasies take the best of each other's solutions, and then ascend.
_ROUNDS = 2
# As a share of a round's gain.
_ROUND_TOLERANCE = 3e-4
# The slopes along the inputs are compared at so many points, and up to this ratio.
_SLOPE_SAMPLES = 64
_MOST_STRETCH = 5.0


class KnowledgeSearch(CopySearch):
    """The search for the one-shot knowledge gradient, which gives each fantasy a good start."""

    # One batch holds many points, and each costs BoTorch a fantasy model.
    _CONFIRMED_STARTS = 0

    def __init__(self, frozen_copy: FrozenCopy, seed: Seed, wants_all: bool) -> None:
        super().__init__(frozen_copy, seed, wants_all)
        fast_forward = frozen_copy.fast_forwards[""]
        assert isinstance(fast_forward, KnowledgeGradient)
        self.fast_forward = fast_forward
        self.num_fantasies: int = fast_forward.acqf.num_fantasies
        frozen_copy.replace_methods(frozen_copy.acqf, {"evaluate": self.evaluate})

    def botorchs_starts(self, **arguments: Any) -> Tensor:
        starts = gen_one_shot_kg_initial_conditions(**arguments)
        assert starts is not None
        return starts

    def own_starts(self, *args: Any, **arguments: Any) -> Tensor | None:
        """None with `sample_around_best`, or under constraints, which bind the solutions too."""
        is_constrained = arguments["inequality_constraints"] or arguments["equality_constraints"]
        if is_constrained or arguments["options"].get("sample_around_best"):
            return None
        return super().own_starts(*args, **arguments)

    def choose(
        self,
        acqf: AcquisitionFunction,
        box: Box,
        X: Tensor,
        near: Tensor | None,
        count: int,
        options: dict[str, Any],
    ) -> Tensor | None:
        peaks = self._peaks(box, options)

        def offered(X: Tensor) -> Tensor:
            return torch.cat([peaks.expand(len(X), -1, -1), X], 1)

        def lower_bound(X: Tensor) -> Tensor:
            return self.fast_forward.utility(X, self.fast_forward.values(X, offered(X)).amax(-1))

        values = values_in_chunks(lower_bound, X, options)
        best = self.best_of(X, near, values, lower_bound, count, options)
        X = X[:count] if best is None else best
        return self._with_best_solutions(X, offered(X))

    def _peaks(self, box: Box, options: dict[str, Any]) -> Tensor:
        """The best local maxima of the value function as it is now."""
        restarts = options.get("num_inner_restarts", _INNER_RESTARTS)
        samples = box.sample(options.get("raw_inner_samples", _INNER_SAMPLES), self.rng)
        value = self.fast_forward.present_value
        found, _ = multistart(value, box, samples, restarts, self.rng, tolerance=_ROUND_TOLERANCE)
        maxima = found[:restarts]
        return maxima[~repeats_an_earlier(box, maxima)][:_PEAKS]

    def _with_best_solutions(self, X: Tensor, offered: Tensor) -> Tensor:
        """`b x q x d` points, followed by each fantasy's best of `b x k x d`."""
        choices = self.fast_forward.values(X, offered).argmax(-1).T
        return torch.cat([X, offered.take_along_dim(choices.unsqueeze(-1), 1)], 1)

    def ascend_within(
        self,
        acqf: AcquisitionFunction,
        starts: Tensor,
        lower: Tensor,
        upper: Tensor,
        linear: LinearRows | None,
        **settings: Any,
    ) -> tuple[Tensor, Tensor] | None:
        """None under constraints, which SciPy then takes."""
        if linear is not None:
            return None
        return super().ascend_within(acqf, starts, lower, upper, linear, **settings)

    def ascend(
        self, acqf: Scorer, X: Tensor, lower: Tensor, upper: Tensor, **settings: Any
    ) -> tuple[Tensor, Tensor]:
        q = X.shape[1] - self.num_fantasies
        stretch = self._stretch(lower[..., -1, :], upper[..., -1, :]).repeat(X.shape[1], 1)
        # Each solution has a share of 1 / S in the value.
        stretch[q:] *= math.sqrt(self.num_fantasies)
        settings["tolerance"] = _ROUND_TOLERANCE
        if settings.get("timeout_sec"):
            settings["timeout_sec"] /= _ROUNDS
        for turn in range(_ROUNDS):
            if turn:
                with no_grad_allowing_autograd():
                    X = self._with_best_solutions(X[:, :q], X)
            X, values = maximize_continuous(
                acqf, X, lower, upper, stretch=stretch.flatten(), **settings
            )
        return X, values

    def _stretch(self, lower: Tensor, upper: Tensor) -> Tensor:
        """Longer steps for the flatter inputs, which L-BFGS would have to learn for each point."""
        d = lower.shape[-1]
        lower, upper = (bound.reshape(-1, d)[0] for bound in (lower, upper))
        X = torch.lerp(lower, upper, sobol(_SLOPE_SAMPLES, d, self.rng).to(lower))
        _, gradient = gradient_of_sum(self.fast_forward.present_value, X.unsqueeze(1))
        slopes = (gradient[:, 0] * (upper - lower)).norm(dim=0)
        stretch = (slopes.max() / slopes).nan_to_num(1.0).clamp_max(_MOST_STRETCH)
        return stretch / stretch.median()

    @no_grad_allowing_autograd()
    def evaluate(self, X: Tensor, bounds: Tensor) -> Tensor:
        """In place of `qKnowledgeGradient.evaluate`: the value of a mixed `q x d` batch."""
        box = Box(bounds)
        offered = torch.cat([self._peaks(box, {}), X, box.sample(_INNER_SAMPLES, self.rng)])
        start = self._with_best_solutions(X.unsqueeze(0), offered.unsqueeze(0))
        lower, upper = (torch.cat([X, bound.expand(self.num_fantasies, -1)]) for bound in bounds)
        best, _ = self.ascend(self.frozen_copy.acqf, start, lower, upper)
        observed, solutions = best.split([len(X), self.num_fantasies], 1)
        values = self.fast_forward.values(observed, solutions, each_its_own=True)
        # Here BoTorch counts the cost of pending points and of trace observations too.
        return self.fast_forward.utility(self.fast_forward.all_observed(observed), values)
